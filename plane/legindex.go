package plane

import (
	"crypto/rand"
	"encoding/binary"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// ssrcRest keeps the retransmissions of one leg, which end within 6 s
// (TS 24.380 §11.1.1), from reaching the next.
const ssrcRest = 10 * time.Second

// legIndex finds a leg by our mc_floor_ssrc, and hands those values out.
type legIndex struct {
	bySSRC *xsync.Map[floor.SSRC, *leg] // nil while a value rests

	mu      sync.Mutex // guards writes, and what follows
	live    int
	resting []restingSSRC // oldest first
}

type restingSSRC struct {
	ssrc  floor.SSRC
	until moment
}

func newLegIndex() *legIndex {
	return &legIndex{bySSRC: xsync.NewMap[floor.SSRC, *leg]()}
}

// randomSSRC cannot be predicted from the values that other peers were given.
func randomSSRC() floor.SSRC {
	var b [4]byte
	_, _ = rand.Read(b[:]) // never fails
	return floor.SSRC(binary.BigEndian.Uint32(b[:]))
}

func (x *legIndex) get(ssrc floor.SSRC) *leg {
	l, _ := x.bySSRC.Load(ssrc)
	return l
}

func (x *legIndex) count() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.live
}

// add gives a new leg its SSRC.
func (x *legIndex) add(l *leg, limit int, now moment) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.live >= limit {
		return refuse(control.ErrFull, "the limit of %d legs is reached", limit)
	}
	for len(x.resting) > 0 && now > x.resting[0].until {
		x.bySSRC.Delete(x.resting[0].ssrc)
		x.resting = x.resting[1:]
	}
	x.draw(l)
	x.live++
	return nil
}

func (x *legIndex) draw(l *leg) {
	for taken := true; taken; {
		if l.id = randomSSRC(); l.id != 0 {
			_, taken = x.bySSRC.LoadOrStore(l.id, l)
		}
	}
}

// rename gives a leg another SSRC, before anybody was told of its first.
func (x *legIndex) rename(l *leg) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.bySSRC.Delete(l.id)
	x.draw(l)
}

// adopt enters a restored leg, whatever the limit is now.
func (x *legIndex) adopt(l *leg) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.bySSRC.Store(l.id, l)
	x.live++
}

func (x *legIndex) remove(l *leg, now moment) {
	x.mu.Lock()
	defer x.mu.Unlock()
	l.call.Store(nil)
	x.bySSRC.Store(l.id, nil)
	x.resting = append(x.resting, restingSSRC{l.id, now.add(ssrcRest)})
	x.live--
}
