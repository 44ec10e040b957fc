package plane

import (
	"runtime/debug"
	"slices"

	"mediaproxy/control"
)

// run makes a change to a locked call. A panic ends that call and no other, and
// is returned as an error.
func (w *work) run(c *call, f func(*change)) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			w.plane.cfg.Log.Error("a fault ended a call", "call", c.Name, "panic", cause, "stack", string(debug.Stack()))
			w.scrap(c)
			err = refuse(control.ErrFailed, "an internal fault ended call %q; the log has the details", c.Name)
		}
	}()
	f(w.begin(c))
	w.replayEarly(c)
	return nil
}

// scrap frees all that a call may hold, wherever its last change stopped. It
// trusts neither the floor machine nor the routes to match the records.
func (w *work) scrap(c *call) {
	t, p := &w.change, w.plane
	w.floor.Reset()
	w.answered = nil
	for _, claim := range c.claims {
		if claim != nil {
			w.withdraw(claim)
		}
	}
	// A leg that was leaving may be off the call's list already.
	c.legs = slices.DeleteFunc(c.legs, func(l *leg) bool { return l == nil })
	for _, e := range t.edits {
		if !slices.Contains(c.legs, e.leg) && (e.leg.call.Load() == c || e.leg.call.Load() == nil) {
			c.legs = append(c.legs, e.leg)
		}
	}
	if p.cfg.Store != nil {
		p.cfg.Store.Write(c.erasure(nil)...)
	}
	t.events = t.events[:0]
	for _, l := range c.legs {
		if l.call.Load() != c {
			continue
		}
		// An edited leg may be in the indexes as it was, as it is, or both.
		was, seated := l.legRecord, l.Agreed
		if i := slices.IndexFunc(t.edits, func(e edit) bool { return e.leg == l }); i >= 0 && l.edited {
			if was = t.edits[i].before; i >= t.seated {
				seated = was.Agreed
			}
		}
		neighbours, _ := p.book.reseat(p.seatings(nil, l, seated), nil) // only taking a seat can fail
		w.neighbours = append(w.neighbours, neighbours...)
		t.scrapLeg(l, was)
	}
	for _, local := range t.bound {
		if _, owned := p.owners.Load(local); !owned && !slices.Contains(w.closing, local) {
			w.closing = append(w.closing, local)
		}
	}
	c.legs, c.byName, c.speaking, c.claims, c.arbiter = nil, nil, nil, nil, nil
	t.edits, t.ended = t.edits[:0], reasonFailed
	if c.stage == stageLive && !c.home {
		t.finishCall()
	}
	c.stage = stageEnded
	p.events.publish(t.events...)
	p.scheduler.set(c, 0)
	if listed, _ := p.calls.Load(c.Name); listed == c {
		p.calls.Delete(c.Name)
	}
}

func (t *change) scrapLeg(l *leg, was legRecord) {
	is := l.legRecord
	l.Agreed, l.Pending, l.Keys, l.Bursts, l.Reserved, l.Removed = nil, nil, nil, nil, 0, true
	for _, r := range [...]legRecord{was, is} {
		for local, paired := range r.ownPorts() {
			if owner, _ := t.plane.owners.Load(local); owner == l {
				t.disown(local, paired)
			}
		}
		t.indexSpeaker(edit{leg: l, before: r})
	}
	t.syncHosts(edit{leg: l, before: was})
	t.syncKeys(edit{leg: l, before: was})
	if t.unlist(l); l.PES != nil {
		t.emitFree(control.SessionEnded, l.PES, reasonFailed)
	}
}
