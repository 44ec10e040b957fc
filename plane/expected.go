package plane

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
)

// expectedHosts remembers, for a moment, the hosts whose floor messages have
// overtaken an answer. The address book does not know them yet, but they know
// our SDP, so their speech is worth holding. Hosts that collide share a slot:
// at worst a stranger's packets are held in vain.
type expectedHosts struct {
	seed  maphash.Seed
	until [1024]atomic.Int64
}

func newExpectedHosts() *expectedHosts { return &expectedHosts{seed: maphash.MakeSeed()} }

func (x *expectedHosts) slot(host netip.Addr) *atomic.Int64 {
	return &x.until[maphash.Comparable(x.seed, host.As16())%uint64(len(x.until))]
}

func (x *expectedHosts) add(host netip.Addr, until moment) { x.slot(host).Store(int64(until)) }

func (x *expectedHosts) has(host netip.Addr) bool {
	until := moment(x.slot(host).Load())
	return until != 0 && present() < until
}
