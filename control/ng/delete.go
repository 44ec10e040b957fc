package ng

import (
	"errors"
	"slices"
)

func (s *Server) delete(r *request, w *reply) error {
	if r.callID == "" {
		return errNoCallID
	}
	var err error = errNothingToDelete
	if c := s.calls[r.callID]; c != nil {
		t := s.edit(c)
		if err = t.delete(r); err == nil {
			if !r.fast { // before the plane forgets the figures
				if view, err := s.media.Call(s.ctx, c.Name); err == nil {
					writeTotals(w, c, view)
				}
			}
			t.commit()
		}
	}
	if errors.Is(err, errNothingToDelete) && !r.fatal { // repeats are normal
		r.warning, err = err.Error(), nil
	}
	return err
}

func (t *change) delete(r *request) error {
	from := t.tagged(r.fromTag)
	if t.hosted() {
		return t.deleteMember(r)
	}
	if r.hangup {
		r.branch = ""
	}
	// A refused re-INVITE brings the same delete as a BYE does. It is told by the
	// offer that is still open; a BYE at that moment brings a second, for the 487.
	offerer := from
	if r.fromTag == "" {
		offerer = t.find(func(p *party) bool {
			return p.Offer != nil && (r.rollback || r.branch != "" && p.Offer.Branch == r.branch)
		})
	}
	if offerer != nil && t.reoffers(offerer) && !r.hangup && (r.rollback || !t.namesOtherFork(r, offerer)) {
		r.warning = "the unanswered offer was withdrawn, and the call goes on"
		return t.withdraw(offerer)
	}
	if r.rollback {
		return nil
	}
	doomed, err := t.targets(r, from)
	if err != nil {
		return err
	}
	delay := t.deleteDelay
	if r.deleteDelay != nil {
		delay = *r.deleteDelay
	}
	// A fork that loses must not keep the caller's media from those that remain.
	if len(doomed) == 1 && t.hasRival(doomed[0]) {
		delay = 0
	}
	for _, p := range doomed {
		if at := t.now.Add(delay); p.DeleteAt.IsZero() || at.Before(p.DeleteAt) {
			p.DeleteAt = at
		}
	}
	t.removeDue()
	return nil
}

// reoffers reports whether a party's dialog is established, and waits for the answer to its offer.
func (t *change) reoffers(p *party) bool {
	if p.Offer == nil || !p.Answered || t.now.Sub(p.Offer.Since) > offerTime {
		return false
	}
	if p.Offer.Crossed && t.now.Sub(p.Offer.Since) > spentTime { // its 491 would have come at once
		return false
	}
	to := t.leg(p.Offer.To)
	return to != nil && to.Answered
}

// namesOtherFork reports whether a delete is for another fork than the one that has the party's offer.
func (t *change) namesOtherFork(r *request, offerer *party) bool {
	if r.branch != "" && r.branch == offerer.Offer.Branch {
		return false
	}
	named := t.tagged(r.toTag)
	if named == nil {
		named = t.fork(offerer, r.branch)
	}
	return named != nil && named.Leg != offerer.Offer.To || named == nil && t.isSpent(r.branch, t.now)
}

func (t *change) withdraw(p *party) error {
	open := p.Offer
	if !open.Crossed {
		if err := t.media.Rollback(t.ctx, t.Name, p.Leg); err != nil {
			return err
		}
	}
	p.Offer, p.Settings, t.Priority = nil, open.Settings, open.Priority
	t.spend(open.Branch, t.now)
	return t.apply()
}

// targets returns the parties that a delete is for.
func (t *change) targets(r *request, from *party) ([]*party, error) {
	to, fork := t.tagged(r.toTag), t.fork(from, r.branch)
	if to != nil && r.fromTag != "" && (from == nil || from.tag() != r.fromTag || from.Peer == to.Leg && to.Peer != from.Leg) {
		to = nil // it is a losing fork that hangs up, and the caller stays
	}
	switch {
	case to != nil && to.tag() != r.toTag: // a fork that another has replaced on their common ports
		to.untag(r.toTag)
		return nil, nil
	case to != nil:
		return []*party{to}, nil
	case fork != nil:
		return []*party{fork}, nil
	case t.isSpent(r.branch, t.now):
		return nil, errNothingToDelete
	case r.fromTag == "" && r.toTag == "":
		return t.Parties, nil
	case from == nil, r.toTag != "" && from.Answered && t.tagged(r.toTag) == nil:
		return nil, errNothingToDelete
	case from.tag() != r.fromTag:
		from.untag(r.fromTag)
		return nil, nil
	}
	// Who hangs up takes its partner along, though forks that were never deleted cling to it.
	if peer := t.leg(from.Peer); peer != nil && peer.Peer == from.Leg && from.Answered {
		return []*party{from, peer}, nil
	}
	return []*party{from}, nil
}

// hasRival reports whether a party is one of several forks that are still wanted.
func (t *change) hasRival(p *party) bool {
	return t.find(func(other *party) bool { return other != p && other.Peer == p.Peer && other.DeleteAt.IsZero() }) != nil
}

func (t *change) removeDue() {
	due := func(p *party) bool { return !p.DeleteAt.IsZero() && !p.DeleteAt.After(t.now) }
	for _, p := range t.Parties {
		if due(p) {
			t.spend(p.Branch, t.now)
		}
	}
	t.remove(due)
}

// deleteDue ends a delay.
func (s *Server) deleteDue(id text) {
	if c := s.calls[id]; c != nil {
		t := s.edit(c)
		t.removeDue()
		t.commit()
	}
}

// deleteMember has no delay: who has left must not keep the floor, or hear the group.
func (t *change) deleteMember(r *request) error {
	doomed := t.Parties
	if r.fromTag != "" || r.toTag != "" {
		p := t.member(r)
		if p == nil {
			return errNothingToDelete
		}
		doomed = []*party{p}
	}
	if r.rollback {
		for _, p := range doomed {
			if err := t.media.Rollback(t.ctx, t.Name, p.Leg); err != nil {
				return err
			}
		}
		return nil
	}
	doomed = slices.Clone(doomed)
	t.remove(func(p *party) bool { return slices.Contains(doomed, p) })
	return nil
}
