package plane

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"mediaproxy/control"
	"mediaproxy/mux"
)

// change is one transaction on a locked call. It edits the records in place and
// remembers what they were. All that can fail comes before reserve; after it,
// commit brings the ports, indexes, floor and routes into line with the records.
type change struct {
	*work
	call      *call
	now       moment
	before    callRecord
	edits     []edit
	bound     []netip.AddrPort // ports opened for it
	events    []control.Event
	seated    int    // how many of the edits the address book has
	ended     string // why the call ends, if it does
	regrouped bool   // a leg has come, gone or moved
	admitted  bool   // the call is new, and within the limits
	stale     bool   // the routes must be worked out again, though no leg changed
}

// edit is a leg as it was before the change.
type edit struct {
	leg    *leg
	before legRecord
	fresh  bool
}

// begin starts a change. A work has one at a time.
func (w *work) begin(c *call) *change {
	t := &w.change
	clear(t.edits)
	*t = change{
		work: w, call: c, now: present(), before: c.callRecord,
		edits: t.edits[:0], bound: t.bound[:0], events: t.events[:0],
	}
	c.reportSpeech()
	return t
}

// edit must come before any change to a leg's record.
func (t *change) edit(l *leg) *leg {
	if !l.edited {
		t.edits = append(t.edits, edit{leg: l, before: l.legRecord})
		l.edited = true
		l.Bursts = slices.Clone(l.Bursts)
	}
	return l
}

// ensureLeg returns a leg to edit, which it creates if need be.
func (t *change) ensureLeg(name control.LegID) (*leg, error) {
	c := t.call
	if l := c.named(name); l != nil {
		return t.edit(l), nil
	}
	if err := checkName("leg", string(name)); err != nil {
		return nil, err
	}
	if len(c.legs) >= control.MaxLegsPerCall {
		return nil, refuse(control.ErrFull, "the limit of %d legs in one call is reached", control.MaxLegsPerCall)
	}
	if err := cmp.Or(t.admitCall(), t.plane.admitRecord()); err != nil {
		return nil, err
	}
	l := &leg{legRecord: legRecord{Name: control.LegID(strings.Clone(string(name))), Settings: &plainSettings, edited: true}}
	if err := t.plane.legs.add(l, t.legLimit(), t.now); err != nil {
		return nil, err
	}
	c.add(l)
	t.edits = append(t.edits, edit{leg: l, before: legRecord{Settings: l.Settings}, fresh: true})
	return l, nil
}

// remove takes a leg out of the call.
func (t *change) remove(l *leg) {
	t.edit(l)
	for i := range l.Bursts {
		t.endBurst(l, &l.Bursts[i])
	}
	l.Agreed, l.Pending, l.Bursts, l.Reserved, l.Removed = nil, nil, nil, 0, true
}

// end removes the call.
func (t *change) end(reason string) {
	for _, l := range t.call.legs {
		t.remove(l)
	}
	t.ended = reason
}

// emit queues an event, which is published if the change is committed.
func (t *change) emit(e control.Event) {
	e.Time, e.Call = t.now.time(), t.call.Name
	t.events = append(t.events, e)
}

// reserve enters the edited legs' addresses in the book. It is the last step
// that can fail, and only when a session has changed.
func (t *change) reserve() error {
	var room [2][8]seating
	leave, take := room[0][:0], room[1][:0]
	for _, e := range t.edits[t.seated:] {
		if e.before.Agreed != e.leg.Agreed {
			leave, take = t.plane.seatings(leave, e.leg, e.before.Agreed), t.plane.seatings(take, e.leg, e.leg.Agreed)
		}
	}
	if !slices.Equal(leave, take) {
		neighbours, err := t.plane.book.reseat(leave, take)
		if err != nil {
			return err
		}
		t.neighbours = append(t.neighbours, neighbours...)
	}
	t.seated = len(t.edits)
	return nil
}

// abort puts everything back.
func (t *change) abort() {
	c, p := t.call, t.plane
	for _, e := range t.edits {
		if e.fresh {
			e.leg.Removed = true
		} else {
			e.leg.legRecord = e.before
		}
	}
	t.sweepLegs()
	for _, local := range t.bound {
		p.mux.Abandon(local)
	}
	if c.callRecord = t.before; c.stage == stageNew {
		p.calls.Delete(c.Name)
	}
}

// commit makes the change take effect.
func (t *change) commit() {
	c, p := t.call, t.plane
	if err := t.reserve(); err != nil {
		panic("plane: a change that was not reserved takes a seat: " + err.Error())
	}
	if c.stage == stageNew {
		c.stage = stageLive
		p.callCount.Add(1)
		p.totals.calls.Add(1)
		p.events.publish(control.Event{Time: t.now.time(), Type: control.CallCreated, Call: c.Name})
	}
	t.syncFloor()
	t.reconcile()
	for _, e := range t.edits {
		t.syncPorts(e)
		t.syncHosts(e)
		t.syncLeg(e)
	}
	if len(t.edits) > 0 || t.stale || c.Priority != t.before.Priority {
		t.reroute()
	}
	t.sendFloorMessages()
	t.noteBursts()
	for _, e := range t.edits {
		if e.fresh {
			c.legCount++
		}
		if l := e.leg; l.Removed {
			c.departed = addTraffic(c.departed, l.received)
			t.emit(control.Event{Type: control.LegEnded, Leg: l.Name, User: l.User, Received: new(l.received)})
		}
	}
	t.sweepLegs()
	if t.ended != "" {
		t.finishCall()
	}
	p.events.publish(t.events...)
	t.schedule()
	if t.ended != "" { // last, so that a new call of this name comes after these events
		p.calls.Delete(c.Name)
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

// sweepLegs ends the edits, and forgets the legs that are removed.
func (t *change) sweepLegs() {
	c, removed := t.call, false
	for _, e := range t.edits {
		if e.leg.edited = false; e.leg.Removed {
			removed = true
			delete(c.byName, e.leg.Name)
			t.plane.legs.remove(e.leg, t.now)
		}
	}
	if removed {
		c.legs = slices.DeleteFunc(c.legs, func(l *leg) bool { return l.Removed })
	}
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
	if e.before.Agreed != l.Agreed {
		l.heard = l.heard.carried(e.before.Agreed, l.Agreed)
	}
	if l.early != nil && !l.awaitsAnswer() {
		t.answered = append(t.answered, l)
	}
	c.choresAt = earliest(c.choresAt, t.plane.choresDue(l))
}

func (t *change) dscp() mux.DSCP { return t.plane.dscp(classOf(t.call.Priority)) }

func addTraffic(a, b control.Traffic) control.Traffic {
	return control.Traffic{Packets: a.Packets + b.Packets, Bytes: a.Bytes + b.Bytes}
}
