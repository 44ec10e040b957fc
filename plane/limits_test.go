package plane

import (
	"fmt"
	"sync/atomic"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/state"
	"mediaproxy/mux"
)

func TestADrainRefusesOnlyWhatIsNew(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	r.establish("ann", r.peer().end())
	if !must(r.plane.Drain(r.ctx, true))(t).Draining {
		t.Error("the status does not say so")
	}
	_, err := r.plane.PutCall(r.ctx, "new", control.CallSettings{Priority: control.Emergency})
	r.refused(err, control.ErrFull, "draining")
	_, err = r.plane.OfferSession(r.ctx, "new", r.peer().end().sdp())
	r.refused(err, control.ErrFull, "draining")
	r.refused(r.borrow("new", "ann", true), control.ErrFull, "draining")
	r.member("bob")
	r.ring("g", "ann")
	if s := must(r.plane.Drain(r.ctx, false))(t); s.Calls != 1 || s.Totals.Calls != 1 || s.Totals.Refused != 3 {
		t.Errorf("status %+v", s)
	}
	hosted(r, "new")
}

func TestAFullDiskRefusesNewCallsAndKeepsTheOld(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("old", r.peer().end(), r.peer().end())
	r.store.SetFull(true)
	_, err := r.plane.Offer(r.ctx, "new", "a", a.sdp(), "b")
	r.refused(err, control.ErrFull, "can be stored")
	r.exchange("old", a, a.sdp("mc_queueing"), b, b.sdp())
	grant(a, b, 1)
	if b.hears(a.talk(1)); r.status().Trouble == "" {
		t.Error("the status shows no trouble")
	}
	r.store.SetFull(false)
}

func TestEmergencyCallsKeepAReserve(t *testing.T) {
	t.Parallel()
	for cause, limit := range map[string]func(*Config){
		"limit of 6 legs":    func(c *Config) { c.MaxLegs = 6 },
		"kept for emergency": func(c *Config) { c.Low, c.High = 20000, 20099 },
	} {
		r := newRig(t, limit)
		a, b := r.peer().older(), r.peer().older()
		var err error
		for i := 0; err == nil; i++ {
			_, err = r.plane.Offer(r.ctx, control.CallID(fmt.Sprint(i)), "a", a.sdp(), "b")
		}
		r.refused(err, control.ErrFull, cause)
		must(r.plane.PutCall(r.ctx, "sos", control.CallSettings{Priority: control.Emergency}))(t)
		r.relay("sos", a, b)
		b.hears(a.talk(1))
	}
}

func TestOneLegsFloodIsLimited(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.StreamRate = 5 })
	a, b := r.relay("loud", r.peer().older(), r.peer().older())
	c, d := r.relay("calm", r.peer().older(), r.peer().older())
	limited := func() uint64 { return r.status().Drops[mux.DropRateLimited.String()] }
	r.eventually("speech is limited", func() bool {
		a.audio.send(a.audioPort(), a.words(1, 20)...)
		return limited() > 0
	})
	d.hears(c.talk(1))
	r.drain()
	before := limited()
	r.eventually("control messages are limited", func() bool {
		for range 100 {
			b.say(b.message(floor.QueuePositionInfo))
		}
		return limited() > before
	})
	grant(c, d, 2)
}

func TestABlockedLegIsNotHeard(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().older())
	r.set("c", "a", control.LegSettings{Blocked: true})
	a.talk(1)
	r.dropped(mux.DropBlocked, 3)
	a.hears(b.talk(2))
	r.set("c", "a", control.LegSettings{})
	b.hears(a.talk(1))
}

// trap is a store whose next write can be made to panic, in the midst of a commit.
type trap struct {
	state.Store
	armed atomic.Bool
}

func (s *trap) Write(ops ...state.Op) {
	if s.armed.Swap(false) {
		panic("sprung")
	}
	s.Store.Write(ops...)
}

func TestAPanicEndsOnlyItsCall(t *testing.T) {
	t.Parallel()
	for name, provoke := range map[string]func(r *rig, ann *end){
		"in a packet": func(_ *rig, ann *end) { ann.say(ann.message(floor.Request)) },
		"in a request": func(r *rig, _ *end) {
			_, err := r.plane.Offer(r.ctx, "g", "new", r.peer().older().sdp(), "")
			r.refused(err, control.ErrFailed, `call "g"`)
		},
		"in a deletion": func(r *rig, _ *end) { r.refused(r.plane.DeleteCall(r.ctx, "g"), control.ErrFailed, `call "g"`) },
		"before the commit": func(r *rig, _ *end) {
			r.cfg.Store.(*trap).armed.Store(false)
			r.refused(r.plane.request("g", mustExist, func(t *change) error {
				_, _ = t.makeOffer(must(t.ensureLeg("new"))(r.T))
				t.wipe(t.call.named("ann"))
				panic("midway")
			}, nil), control.ErrFailed, `call "g"`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, func(c *Config) { c.Store = &trap{Store: c.Store} })
			hosted(r, "g")
			next, ann := r.follow(), r.join("ann", r.peer().older(), control.LegSettings{})
			r.member("bob")
			r.establish("cat", r.peer().end())
			r.ok(r.borrow("g", "cat", false))
			a, b := r.relay("other", r.peer().end(), r.peer().end())

			r.cfg.Store.(*trap).armed.Store(true)
			r.faults = 1
			provoke(r, ann)
			if e := next(control.CallEnded); e.Call != "g" || e.Reason != "failed" {
				t.Errorf("event %+v", e)
			}
			grant(a, b, 1)
			b.hears(a.talk(1))
			r.checkNothingLeaks()
		})
	}
}
