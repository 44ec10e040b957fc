package hosts

import "net/netip"

// Guest is a child process with a network of its own, for a parent that has
// CAP_NET_ADMIN but may neither make nor enter a network namespace, both of
// which take CAP_SYS_ADMIN. Any user may make one inside a user namespace, so
// the child does; and since BPF cannot be loaded from there, the parent stays.
//
// Unlike a Pair, a Guest puts one end of its link on this machine. That end
// goes when the child does, however it ends.
type Guest struct {
	*Process
	Wire Wire
}

// Wire is the veth pair to a Guest. The child must be told of it, and Plug it in.
type Wire struct {
	Device          string // the name of both ends
	HostIP, GuestIP netip.Addr
}
