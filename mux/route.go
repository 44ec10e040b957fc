package mux

import "net/netip"

// SSRC identifies a source of RTP.
type SSRC uint32

// DSCP is a Differentiated Services code point, 0 to 63.
type DSCP uint8

// MaxTargets is the most copies that one route makes of a packet.
const MaxTargets = 16384

// RateCeiling is the highest rate that a route can be limited to.
const RateCeiling = 1<<24 - 1

// Tap sees a packet as it arrived, with the key of its route. The packet is good
// until it returns. Calls are concurrent, and may hold locks of the Mux: it must
// be quick, and must not call the Mux or a Flow.
type Tap = func(Key, []byte)

// Key selects the packets of one route. A packet is looked up by its SSRC
// first, and under Any if that finds nothing.
type Key struct {
	Local netip.AddrPort // where the packet arrives
	From  netip.AddrPort
	SSRC  SSRC // zero when Any is set
	Any   bool
}

// Target is one copy of a packet.
type Target struct {
	Local netip.AddrPort // a bound port, which the copy leaves from
	To    netip.AddrPort // of the same family as Local
	DSCP  DSCP
}

// Route says what becomes of the packets that a Key selects.
type Route struct {
	// Targets must not change once the route is set. With none, packets are
	// metered, then dropped as DropNoListener, or as DropBlocked if Blocked is set.
	Targets []Target
	Blocked bool
	// Tap shows each packet that is metered to the Mux's Tap.
	Tap bool
	// MaxRate is the most packets a second, and the most at once after a
	// second's pause. The rest are dropped, unmetered, as DropRateLimited. Zero is
	// no limit, and neither is a rate above RateCeiling.
	MaxRate uint32
	// SSRC is written into each copy if Rewrite is set.
	SSRC    SSRC
	Rewrite bool
	// Trunk drops repeats of a sequence number: the far end may send one copy
	// for each listener.
	Trunk bool
	// Opaque forwards every datagram unread, for media that is not RTP. It
	// needs a Key with Any, and excludes Rewrite and Trunk.
	Opaque bool
	// Burst names the talk burst. A new value forgets the sequence numbers and
	// the packet times of the last one.
	Burst uint64
}
