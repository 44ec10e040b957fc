package mux

import (
	"errors"
	"net/netip"
)

// ErrDeclined is what Put returns for a route that is not the offload's business.
var ErrDeclined = errors.New("the offload leaves the route to Go")

// Offload is a mirror of the routes that forwards packets before they reach a
// socket. It takes what the Go path would forward and sends the same bytes;
// everything else it leaves untouched: misses, RTCP, RTP without a payload and
// whatever it cannot parse. Calls for different keys may be concurrent.
type Offload interface {
	// Start is called once, before any route is put. The offload hands each
	// copy that it cannot send itself, already rewritten, to the Sender, which
	// it uses from one goroutine. The Tap may be nil.
	Start(Sender, Tap)
	// Adopt returns the meter of a route that has outlived an earlier process,
	// or nil. The meter stays the offload's until it is Put.
	Adopt(Key) *Meter
	// Restored removes the earlier process's hosts, and those of its routes that
	// have not been Put.
	Restored()
	// NewMeter returns a zeroed meter that both paths can reach, or nil if
	// there is none left.
	NewMeter() *Meter
	// FreeMeter gives a meter back. Packets in flight may still touch it.
	FreeMeter(*Meter)
	// Put installs or replaces a route in one step. If it fails, the key has
	// no route in the offload.
	Put(Key, Route, *Meter) error
	// Delete removes a route, if it is there.
	Delete(Key)
	// Know and Forget count the legs that expect packets from a host. Packets
	// without a route may be dropped in a flood, those of other hosts first.
	Know(netip.Addr)
	Forget(netip.Addr)
	// Bound says whether a port is the Mux's. Only such ports are guarded.
	Bound(port netip.AddrPort, bound bool)
	// Counts reports the copies that the offload sent, and what it dropped.
	Counts() Counts
}

// Sender queues datagrams and sends them in batches, in order.
type Sender interface {
	// Copy queues a copy of speech. The payload may be reused at once.
	Copy(t Target, payload []byte)
	// Flush sends what is queued.
	Flush()
}
