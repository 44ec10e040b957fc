// Both programs are in one object, so that they share its maps.

#include "tc.h"
#include "xdp.h"
