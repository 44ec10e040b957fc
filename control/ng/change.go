package ng

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"mediaproxy/control"
)

// change is one command's work on a call. The command edits the copy; apply
// gives the plane its settings, and then commit keeps it or undo takes them back.
type change struct {
	*Server
	*call
	before *call // nil if the call is new
	now    time.Time
}

func (s *Server) edit(c *call) change {
	return change{Server: s, call: c.clone(), before: c, now: time.Now()}
}

// apply gives the plane the settings of the copy.
func (t *change) apply() error { return t.move(t.before, t.call) }

// undo leaves the plane as it was before a command that failed with err.
func (t *change) undo(err error) error {
	if t.before == nil {
		t.release(t.call, nil)
		return err
	}
	t.release(t.call, t.before)
	t.note("settings were not put back", t.ID, t.move(t.call, t.before))
	return err
}

// move takes the plane from one record's settings to another's. What has not
// changed costs no request.
func (s *Server) move(from, to *call) error {
	if from == nil {
		from = &call{}
	}
	if to.Priority != from.Priority {
		priority := cmp.Or(to.Priority, control.Normal)
		if _, err := s.media.PutCall(s.ctx, to.Name, control.CallSettings{Priority: priority}); err != nil {
			return err
		}
	}
	for _, p := range to.Parties {
		var old control.LegSettings
		if was := from.leg(p.Leg); was != nil {
			old = from.settings(was)
		}
		if settings := to.settings(p); settings != old {
			switch settings.FloorKey { // the plane keeps a key that is left out
			case old.FloorKey:
				settings.FloorKey = nil
			case nil:
				settings.FloorKey = &control.FloorKey{}
			}
			if _, err := s.media.PutLeg(s.ctx, to.Name, p.Leg, settings); err != nil {
				return err
			}
		}
	}
	return nil
}

// release deletes from the plane what one record has and the other lacks.
func (s *Server) release(had, has *call) {
	empty := has == nil || len(has.Parties) == 0
	if empty && !had.hosted() {
		s.note("a call was not deleted", had.ID, s.media.DeleteCall(s.ctx, had.Name))
		return
	}
	for _, p := range had.Parties {
		if empty || has.leg(p.Leg) == nil {
			s.note("a leg was not deleted", had.ID, s.media.DeleteLeg(s.ctx, had.Name, p.Leg))
		}
	}
	if empty {
		s.closeGroup(had)
	}
}

// commit makes the copy the record. A call ends with its last party.
func (t *change) commit() {
	if t.before != nil {
		t.release(t.before, t.call)
	}
	t.replace(t.before, t.call)
}

// replace changes the tables, the timer and the stored record. next may have no parties.
func (s *Server) replace(old, next *call) {
	s.unindex(old)
	if len(next.Parties) > 0 {
		s.index(next)
	}
	s.save(next)
}

func (s *Server) index(c *call) {
	s.calls[c.ID] = c
	if c.hosted() {
		s.join(c)
	} else if string(c.Name) != string(c.ID) {
		s.renamed[c.Name] = c.ID
	}
	if at := c.nextDelete(); !at.IsZero() {
		s.timers[c.ID] = time.AfterFunc(time.Until(at), func() { s.locked(func() { s.deleteDue(c.ID) }) })
	}
}

func (s *Server) unindex(c *call) {
	if c == nil {
		return
	}
	delete(s.calls, c.ID)
	if c.hosted() {
		s.leave(c)
	} else {
		delete(s.renamed, c.Name)
	}
	if timer := s.timers[c.ID]; timer != nil {
		timer.Stop()
		delete(s.timers, c.ID)
	}
}

// inspect returns the plane's view of a call, and drops from the record what
// the plane no longer has. The record is nil if nothing is left.
func (s *Server) inspect(c *call) (*call, control.Call, error) {
	view, err := s.media.Call(s.ctx, c.Name)
	if err != nil && !errors.Is(err, control.ErrNotFound) {
		return c, view, err
	}
	return s.reconcile(c, view), view, nil
}

func (s *Server) reconcile(c *call, view control.Call) *call {
	gone := func(p *party) bool { _, there := view.Legs[p.Leg]; return !there }
	if !slices.ContainsFunc(c.Parties, gone) {
		return c
	}
	t := s.edit(c)
	if t.remove(gone); view.ID == "" {
		s.replace(c, t.call)
	} else {
		t.commit()
	}
	return s.calls[c.ID]
}

// follow forgets the calls and legs that end in the plane: by a timer, say, or
// at a dispatcher's hand.
func (s *Server) follow(feed control.Feed) {
	for {
		e, err := feed.Next()
		if err != nil {
			return
		}
		if e.Type != control.LegEnded && e.Type != control.CallEnded {
			continue
		}
		s.locked(func() {
			// The name may be in use again by now, so the plane has the last word.
			if c := s.owner(e.Call, e.Leg); c != nil {
				_, _, err := s.inspect(c)
				s.note("a call was not checked", c.ID, err)
			}
		})
	}
}

// owner returns the record that has a leg of the plane, or with no leg a relayed call.
func (s *Server) owner(name control.CallID, leg control.LegID) *call {
	id, renamed := s.renamed[name]
	if g := s.groups[name]; g != nil {
		id = g.members[leg]
	} else if !renamed {
		id = text(name)
	}
	if c := s.calls[id]; c != nil && c.Name == name && (leg == "" || c.leg(leg) != nil) {
		return c
	}
	return nil
}
