//go:build !linux

package mux

// monotonic is shared with no offload here, so it only has to be above zero.
func monotonic() instant { return 1 }
