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
	confirmed []*leg // those whose signalled address was heard for the first time
	created   bool   // the call is new
	restoring bool   // the records come from the store
	admitted  bool   // the call is new, and within the limits
	stale     bool   // the routes must be worked out again, though no leg changed
}

// edit is a leg as it was before the change.
type edit struct {
	leg    *leg
	before legRecord
	heard  pathSet
	fresh  bool
	unseen bool // its end is no news
}

// begin starts a change. A work has one at a time.
func (w *work) begin(c *call) *change {
	t := &w.change
	clear(t.edits)
	*t = change{
		work: w, call: c, now: present(), before: c.callRecord,
		edits: t.edits[:0], bound: t.bound[:0], events: t.events[:0], confirmed: t.confirmed[:0],
	}
	c.reportSpeech()
	return t
}

// edit must come before any change to a leg's record.
func (t *change) edit(l *leg) *leg {
	if !l.edited {
		t.edits = append(t.edits, edit{leg: l, before: l.legRecord, heard: l.heard})
		l.edited = true
		l.Bursts = slices.Clone(l.Bursts)
	}
	return l
}

// isFresh reports whether the change has just created a leg.
func (t *change) isFresh(l *leg) bool {
	last := len(t.edits) - 1
	return last >= 0 && t.edits[last].leg == l && t.edits[last].fresh
}

var errCallFull = refuse(control.ErrFull, "the limit of %d legs in one call is reached", control.MaxLegsPerCall)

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
		return nil, errCallFull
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

// remove takes a leg out of the call. A session is only given back.
func (t *change) remove(l *leg) {
	if l.PES != nil && !t.call.home {
		t.giveBack(l, control.Disconnect{})
	} else {
		t.wipe(l)
	}
}

// wipe ends a leg.
func (t *change) wipe(l *leg) {
	t.edit(l)
	for i := range l.Bursts {
		t.endBurst(l, &l.Bursts[i])
	}
	l.Agreed, l.Pending, l.Keys, l.Bursts, l.Reserved, l.Removed = nil, nil, nil, nil, 0, true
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
// that can fail, and only when a session or a key has changed.
func (t *change) reserve() error {
	var room [2][8]seating
	leave, take := room[0][:0], room[1][:0]
	for _, e := range t.edits[t.seated:] {
		if err := t.reclaim(e); err != nil {
			return err
		}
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
			e.leg.Agreed, e.leg.Removed = nil, true
		} else {
			e.leg.legRecord = e.before
		}
	}
	t.sweepLegs()
	for _, local := range t.bound {
		p.mux.Abandon(local)
	}
	if c.callRecord = t.before; c.stage == stageNew && !c.home {
		p.calls.Delete(c.Name)
	}
}

func (t *change) dscp() mux.DSCP { return t.plane.dscp(classOf(t.call.Priority)) }

func addTraffic(a, b control.Traffic) control.Traffic {
	return control.Traffic{Packets: a.Packets + b.Packets, Bytes: a.Bytes + b.Bytes}
}
