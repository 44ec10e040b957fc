package plane

import (
	"context"
	"sync/atomic"
	"time"

	"mediaproxy/control"
)

// This file says what the proxy takes on, and counts what it has.

// totals are the counts behind control.Totals.
type totals struct {
	calls, refused, bursts atomic.Uint64
	ended                  map[string]*atomic.Uint64 // fixed at the start
}

func newTotals() *totals {
	t := &totals{ended: map[string]*atomic.Uint64{}}
	for _, reason := range []string{reasonDeleted, reasonUnanswered, reasonIdle, reasonFailed} {
		t.ended[reason] = new(atomic.Uint64)
	}
	return t
}

func (t *totals) view() control.Totals {
	v := control.Totals{Calls: t.calls.Load(), Refused: t.refused.Load(), Bursts: t.bursts.Load(), Ended: map[string]uint64{}}
	for reason, n := range t.ended {
		v.Ended[reason] = n.Load()
	}
	return v
}

// Drain implements control.API.
func (p *Plane) Drain(ctx context.Context, draining bool) (control.Status, error) {
	if p.draining.Swap(draining) != draining {
		p.cfg.Log.Info("drain", "draining", draining, "calls", p.callCount.Load())
	}
	return p.Status(ctx)
}

// reserveShare is the part of a limit that only calls of a higher class may use.
const reserveShare = 50

// legLimit is the most legs, and the most calls, up to which the call may grow.
// The reserve lies above MaxLegs, so that normal calls get all that it says.
func (t *change) legLimit() int {
	limit := t.plane.cfg.MaxLegs
	if t.call.Priority != control.Normal {
		limit += max(16, limit/reserveShare)
	}
	return limit
}

// admitCall decides on a call or a session that the change creates.
func (t *change) admitCall() error {
	switch p := t.plane; {
	case t.call.stage != stageNew || t.admitted:
		return nil
	case p.draining.Load():
		return refuse(control.ErrFull, "the proxy is draining, and takes no new calls or sessions")
	case !t.call.home && p.callCount.Load() >= int64(t.legLimit()):
		return refuse(control.ErrFull, "the limit of %d calls is reached", p.cfg.MaxLegs)
	}
	t.admitted = true
	return t.plane.admitRecord()
}

// admitRecord refuses what could not be stored.
func (p *Plane) admitRecord() error {
	if p.cfg.Store != nil {
		if err := p.cfg.Store.Admit(); err != nil {
			return refuse(control.ErrFull, "nothing new can be stored: %v", err)
		}
	}
	return nil
}

// admitPorts keeps the last ports of an address from the new legs of normal
// calls. A range of a few dozen ports has none to spare.
func (t *change) admitPorts(l *leg, face *iface) error {
	cfg := &t.plane.cfg
	size := int(cfg.High-cfg.Low) + 1
	if size < 100 || l.Agreed != nil || t.call.Priority != control.Normal {
		return nil
	}
	const widest = 2 // of the ports that one stream takes
	reserve := max(12, size/reserveShare)
	if size-sharedPorts-int(face.owned.Load())-widest*len(t.bound) < reserve+widest {
		return refuse(control.ErrFull, "no free media ports on %s in %d-%d, but for the %d that are kept for emergency calls",
			face.Addr, cfg.Low, cfg.High, reserve)
	}
	return nil
}

// controlRate is how many relayed control messages, and how many reports, a leg may send in
// a second, or at once. Our own floor has its policy's rate besides.
const controlRate = 500

// pace is the moment up to which those so far are paid for.
type pace moment

// exceeded books one more, and reports whether it is one too many.
func (p *pace) exceeded(now moment) bool {
	paid := max(moment(*p), now).add(time.Second / controlRate)
	if paid.since(now) > time.Second {
		return true
	}
	*p = pace(paid)
	return false
}

// packetRate is the most that a route takes in a second.
func (p *Plane) packetRate(s *stream) uint32 {
	if s.Purpose == forSpeech {
		return p.cfg.StreamRate
	}
	return 10 * p.cfg.StreamRate
}
