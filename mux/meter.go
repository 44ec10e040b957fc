package mux

import (
	"sync/atomic"
	"time"
)

// Meter is the mutable state of a route for one burst. An Offload shares it
// with the Go path, so its layout is fixed: 64 bytes, in host byte order.
type Meter struct {
	// Packets and Bytes count the datagrams taken in, and their UDP payload.
	// Repeats that a trunk route drops are left out, and so is what exceeds its rate.
	Packets, Bytes atomic.Uint64
	// First and Last are arrival times on CLOCK_MONOTONIC, in nanoseconds.
	// They are zero until a packet comes.
	First, Last atomic.Int64
	// Due is when a route with a MaxRate will have its whole allowance again.
	Due atomic.Int64
	// Seen remembers the last 96 to 144 sequence numbers of a trunk route. They
	// fall into 1,365 blocks of 48 or 49. Block b lives in word b%3: b in the top
	// 15 bits, and bit seq%49 below. Another block replaces the word.
	Seen [3]atomic.Uint64
}

const (
	seenBlocks = 1365 // a multiple of the words, so that they take turns across a wrap too
	seenBits   = 49
)

// repeats records seq, and reports whether it had been seen.
func (m *Meter) repeats(seq uint16) bool {
	block, bit := uint64(seq)*seenBlocks>>16, uint64(1)<<(seq%seenBits)
	word := &m.Seen[block%uint64(len(m.Seen))]
	for {
		old := word.Load()
		next := block<<seenBits | bit
		if old>>seenBits == block {
			if old&bit != 0 {
				return true
			}
			next |= old
		}
		if word.CompareAndSwap(old, next) {
			return false
		}
	}
}

// exceeds reports whether a packet is over the rate, and else charges it. A
// stream stays on one core, so the rare race may let one more through.
func (m *Meter) exceeds(rate uint32, now instant) bool {
	if rate == 0 || rate > RateCeiling {
		return false
	}
	due := max(instant(m.Due.Load()), now).add(time.Duration(uint32(time.Second) / rate))
	if due > now.add(time.Second) {
		return true
	}
	m.Due.Store(int64(due))
	return false
}

func (m *Meter) count(size int, now instant) {
	m.Packets.Add(1)
	m.Bytes.Add(uint64(size))
	if m.First.Load() == 0 {
		m.First.CompareAndSwap(0, int64(now))
	}
	m.Last.Store(int64(now))
}

// Usage is what a route has taken in, on both paths.
type Usage struct {
	Packets, Bytes uint64    // since the flow was opened, or the burst that it adopted began
	First, Last    time.Time // of the present burst; zero if it has had no packet
}

// instant is a reading of the clock that meters use.
type instant int64

var epoch, epochInstant = time.Now(), monotonic()

func clock() instant { return epochInstant + instant(time.Since(epoch)) }

func (i instant) add(d time.Duration) instant { return i + instant(d) }

func (i instant) time() time.Time {
	if i == 0 {
		return time.Time{}
	}
	return epoch.Add(time.Duration(i - epochInstant))
}
