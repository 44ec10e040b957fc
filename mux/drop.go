package mux

import "sync/atomic"

// Drop is the reason why a packet, or one copy of it, went no further.
type Drop uint8

// The reasons for a drop. docs/api.md describes each.
const (
	DropMalformed Drop = iota
	DropTooLarge
	DropStranger
	DropUnknownSSRC
	DropUnannounced
	DropKeepAlive
	DropRepeat
	DropNoListener
	DropNotPermitted
	DropUnexpected
	DropHoldFull
	DropReceiveQueue
	DropSendFailed
	DropUnauthentic
	DropReplayed
	DropBlocked
	DropRateLimited
	DropStrangerFlood
	DropPeerFlood
	numDrops
)

var dropNames = [numDrops]string{
	DropMalformed:     "malformed",
	DropTooLarge:      "too_large",
	DropStranger:      "wrong_source",
	DropUnknownSSRC:   "unknown_floor_ssrc",
	DropUnannounced:   "unannounced",
	DropKeepAlive:     "keep_alive",
	DropRepeat:        "repeat",
	DropNoListener:    "no_listener",
	DropNotPermitted:  "not_permitted",
	DropUnexpected:    "unexpected_message",
	DropHoldFull:      "hold_full",
	DropReceiveQueue:  "receive_queue_full",
	DropSendFailed:    "send_failed",
	DropUnauthentic:   "unauthentic",
	DropReplayed:      "replayed",
	DropBlocked:       "blocked",
	DropRateLimited:   "rate_limited",
	DropStrangerFlood: "stranger_flood",
	DropPeerFlood:     "peer_flood",
}

func (d Drop) String() string { return dropNames[d] }

// Counts are the totals of one path.
type Counts struct {
	Copies uint64           // media packets sent
	Drops  [numDrops]uint64 // indexed by Drop
}

// counters belong to one writer, so that cores share no cache line.
type counters struct {
	copies atomic.Uint64
	drops  [numDrops]atomic.Uint64
}

func (c *counters) addTo(total *Counts) {
	total.Copies += c.copies.Load()
	for d := range c.drops {
		total.Drops[d] += c.drops[d].Load()
	}
}
