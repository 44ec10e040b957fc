package plane

import (
	"slices"

	"mediaproxy/control"
)

// commit makes the change take effect.
func (t *change) commit() {
	c, p := t.call, t.plane
	if err := t.reserve(); err != nil {
		panic("plane: a change that was not reserved takes a seat: " + err.Error())
	}
	if t.created = c.stage == stageNew; t.created {
		t.startCall()
	}
	t.syncFloor()
	t.reconcile()
	for _, e := range t.edits {
		t.syncPorts(e)
		t.syncHosts(e)
		t.syncKeys(e)
		t.syncLeg(e)
		t.syncSession(e)
	}
	if len(t.edits) > 0 || t.stale || c.Priority != t.before.Priority {
		t.reroute()
	}
	t.noteBursts()
	t.countLegs()
	t.store()
	t.sendFloorMessages()
	returning := t.sweepLegs()
	if t.ended != "" && c.home {
		c.stage = stageEnded
	} else if t.ended != "" {
		t.finishCall()
	}
	p.events.publish(t.events...)
	t.schedule()
	for _, l := range returning {
		t.rehome(l)
	}
	if t.ended != "" && !c.home { // last, so that a new call of this name comes after these events
		p.calls.Delete(c.Name)
	}
}

func (t *change) startCall() {
	c, p := t.call, t.plane
	if c.stage = stageLive; !c.home {
		p.callCount.Add(1)
		p.totals.calls.Add(1)
		p.events.publish(control.Event{Time: t.now.time(), Type: control.CallCreated, Call: c.Name})
	}
}

// finishCall closes the books of a call that ends.
func (t *change) finishCall() {
	c, p := t.call, t.plane
	c.stage = stageEnded
	c.captures.end()
	t.emit(control.Event{Type: control.CallEnded, Reason: t.ended, Received: new(c.departed), Record: &control.Record{
		Role: c.Role, Priority: c.Priority, Created: c.Created.time(), Legs: int(c.legCount), Bursts: int(c.burstCount),
	}})
	p.callCount.Add(-1)
	p.totals.ended[t.ended].Add(1)
}

// countLegs books the legs that have come and gone.
func (t *change) countLegs() {
	c := t.call
	for _, e := range t.edits {
		if e.fresh {
			c.legCount++
		}
		if l := e.leg; l.Removed && !e.unseen && !c.home {
			c.departed = addTraffic(c.departed, l.received)
			event := control.Event{Type: control.LegEnded, Leg: l.Name, User: l.User, Received: new(l.received)}
			if l.PES != nil {
				event.Session = l.PES.Name
			}
			t.emit(event)
		}
	}
}

// sweepLegs ends the edits, and forgets the legs that are removed. It returns
// those that are sessions, and need a home.
func (t *change) sweepLegs() (returning []*leg) {
	c, removed := t.call, false
	for _, e := range t.edits {
		l := e.leg
		if l.edited = false; !l.Removed {
			continue
		}
		if removed = true; c.byName[l.Name] == l {
			delete(c.byName, l.Name)
		}
		if l.returns() {
			returning = append(returning, l)
		} else {
			t.unlist(l)
		}
	}
	if removed {
		c.legs = slices.DeleteFunc(c.legs, func(l *leg) bool { return l.Removed })
	}
	return returning
}

func (t *change) unlist(l *leg) {
	if l.PES != nil {
		t.plane.sessions.Delete(l.PES.Name)
	}
	t.plane.legs.remove(l, t.now)
}

// syncLeg updates what the call keeps about an edited leg.
func (t *change) syncLeg(e edit) {
	c, l := t.call, e.leg
	switch i := slices.Index(c.speaking, l); {
	case i < 0 && len(l.Bursts) > 0:
		c.speaking = append(c.speaking, l)
	case i >= 0 && len(l.Bursts) == 0:
		c.speaking = slices.Delete(c.speaking, i, i+1)
	}
	t.indexSpeaker(e)
	if e.before.Agreed != l.Agreed && !t.restoring {
		l.heard = l.heard.carried(e.before.Agreed, l.Agreed)
	}
	if l.early != nil && !l.awaitsAnswer() {
		t.answered = append(t.answered, l)
	}
	c.choresAt = earliest(c.choresAt, t.plane.choresDue(l))
}
