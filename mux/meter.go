package mux

import (
	"sync/atomic"
	"time"
)

// Meter is the mutable state of a route for one burst. An Offload shares it
// with the Go path, so its layout is fixed: 64 bytes, in host byte order.
type Meter struct {
	// Packets and Bytes count the datagrams taken in, and their UDP payload.
	// Repeats that a trunk route drops are left out.
	Packets, Bytes atomic.Uint64
	// First and Last are arrival times on CLOCK_MONOTONIC, in nanoseconds.
	// They are zero until a packet comes.
	First, Last atomic.Int64
	// Seen remembers the last 128 sequence numbers of a trunk route. Block
	// b = seq/32 lives in word b%4: b in the upper half, bit seq%32 in the
	// lower. Another block replaces the word.
	Seen [4]atomic.Uint64
}

// repeats records seq, and reports whether it had been seen.
func (m *Meter) repeats(seq uint16) bool {
	block, bit := uint64(seq/32), uint64(1)<<(seq%32)
	word := &m.Seen[block%uint64(len(m.Seen))]
	for {
		old := word.Load()
		next := block<<32 | bit
		if old>>32 == block {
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
	Packets, Bytes uint64    // since the flow was opened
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
