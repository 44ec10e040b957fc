package bench

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	verifyCopies = 100                   // in flight at once, or one packet's
	verifyWait   = 2 * time.Second       // for a copy that is owed
	silence      = time.Second           // after which an overloaded relay holds nothing more
	strayWait    = 20 * time.Millisecond // for one that is not
)

// arrival is a datagram that reached a peer.
type arrival struct {
	to      netip.AddrPort
	payload string
}

// flush waits until a relay that still owes packets has fallen silent. One more
// packet of each stream wakes a relay that has left some in a socket.
func (t *trial) flush(streams []*stream) error {
	if !t.missing {
		return nil
	}
	t.missing = false
	for _, s := range streams {
		if err := t.tell(s.from, s.to, s.next()); err != nil {
			return err
		}
	}
	_, _, err := t.settleWithin(silence, 0, math.MaxUint64)
	return err
}

// verify sends one more packet of every stream, and checks that exactly its
// listeners get exactly its bytes. A capture would add to the relay's bill, so
// this is apart from the measurement, which only counts.
func (t *trial) verify(streams []*stream) error {
	if err := t.flush(streams); err != nil {
		return err
	}
	next, stop, err := t.capture()
	if err != nil {
		return err
	}
	defer stop()
	owed := map[arrival]bool{}
	collect := func(wait time.Duration) (more bool, err error) {
		a, err := next(wait)
		if a == nil {
			return false, err
		}
		if !owed[*a] {
			return false, fmt.Errorf("listener %s got a packet that was not its due: %x", a.to, a.payload)
		}
		delete(owed, *a)
		return true, nil
	}
	for some := range slices.Chunk(streams, max(1, verifyCopies/len(streams[0].listeners))) {
		for _, s := range some {
			packet := s.next()
			if err := t.tell(s.from, s.to, packet); err != nil {
				return err
			}
			for _, listener := range s.listeners {
				owed[arrival{listener, string(packet)}] = true
			}
		}
		for len(owed) > 0 {
			if more, err := collect(verifyWait); err != nil {
				return err
			} else if !more {
				return fmt.Errorf("%d listeners did not hear their talker", len(owed))
			}
		}
	}
	_, err = collect(strayWait)
	return err
}
