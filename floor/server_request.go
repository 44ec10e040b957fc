package floor

import "slices"

// onRequest handles Floor Request (§6.3.4.3.3, §6.3.4.4.8, §6.3.5.4.4).
func (s *Server) onRequest(t turn, m *member, who party, msg Message) error {
	if i := s.byParty(who); i >= 0 {
		if !s.talkers[i].revoked.IsZero() {
			return ErrNoProcedure
		}
		s.confirm(t, &s.talkers[i])
		return nil
	}
	m.noteTrack(t, who)
	r := s.readRequest(m, who, msg)
	switch {
	case !s.mayTalk(m):
		s.deny(t, &r, DenyReceiveOnly)
	case s.alone(m):
		s.deny(t, &r, DenyAlone)
	default:
		if r.rank < rankPeril && s.mustYield(m, who) {
			r.rank, r.priority = 0, 0
		}
		s.arbitrate(t, m, r)
	}
	return nil
}

// alone reports whether m has nobody to talk to, as far as the server can know.
func (s *Server) alone(m *member) bool { return len(s.members) == 1 && !m.Relay && !m.tracked }

// mustYield reports whether who outlasted T2 while others waited, and some of
// those have yet to finish. Without this rule a jammed button with a high
// priority would keep them from the floor for ever.
func (s *Server) mustYield(m *member, who party) bool {
	past := m.conduct()
	if past.overranAt == 0 || !past.overran.is(who) {
		return false
	}
	waited := func(r request) bool { return r.position != 0 && r.serial <= past.overranAt }
	return slices.ContainsFunc(s.queue, waited) ||
		slices.ContainsFunc(s.talkers, func(k talker) bool { return waited(k.request) })
}

// arbitrate decides the request of someone who may talk and is not talking.
func (s *Server) arbitrate(t turn, m *member, r request) {
	if i := s.queue.find(r.party); i >= 0 {
		old := &s.queue[i]
		if old.ssrc != 0 {
			r.ssrc = old.ssrc
		}
		if order := r.compare(old); order == 0 && !s.preempts(&r) || order <= 0 && old.preemptor {
			t.changedIf(old.ssrc != r.ssrc)
			old.ssrc = r.ssrc
			s.tellPosition(t, i)
			return
		}
		r.watching, t.Changed = s.queue.take(i).watching, true
	}
	switch {
	case s.hasRoom(&r):
		s.grantNow(t, r)
	case s.policy.CutIn || s.preempts(&r):
		s.preempt(t, r)
	case !r.queueing:
		s.deny(t, &r, DenyTaken)
	case s.queueFull(m):
		s.deny(t, &r, DenyQueueFull)
	default:
		s.enqueue(t, r)
	}
	s.reportPositions(t)
}

// hasRoom reports whether r can be granted without disturbing anyone.
func (s *Server) hasRoom(r *request) bool {
	return len(s.talkers) == 0 ||
		len(s.talkers) < s.policy.MaxTalkers && (r.preemptor || r.rank > 0 || !s.byID[r.member].Solo)
}

// preempts reports whether r outranks a talker and everyone else who waits.
func (s *Server) preempts(r *request) bool {
	return len(s.talkers) > 0 && r.rank > s.talkers[s.weakest()].rank &&
		!slices.ContainsFunc(s.queue, func(q request) bool { return q.rank >= r.rank && !q.is(r.party) })
}

// weakest returns the talker that a pre-emptor would displace: the overriding
// one, whose place it needs, or else the oldest of the lowest priority.
func (s *Server) weakest() int {
	weakest := 0
	for i := range s.talkers {
		if k := &s.talkers[i]; k.overriding || k.compare(&s.talkers[weakest].request) < 0 {
			weakest = i
		}
	}
	return weakest
}

// preempt makes room for r, which waits at the front of the queue for as long
// as that takes (§6.3.4.4.7). Under dual floor it talks alongside instead.
func (s *Server) preempt(t turn, r request) {
	if i := s.weakest(); s.talkers[i].overriding {
		s.revoke(t, i, RevokePreempted)
	}
	leaving := slices.ContainsFunc(s.talkers, func(k talker) bool { return !k.revoked.IsZero() })
	if s.policy.DualFloor && !leaving {
		s.grant(t, r, true)
		s.announceOverride(t)
		return
	}
	s.unseatPreemptor(t)
	r.preemptor = true
	s.insert(r)
	if !leaving { // else a place is coming free, and T3 must not start over
		s.revoke(t, s.weakest(), RevokePreempted)
	}
	if i := s.queue.find(r.party); i >= 0 {
		s.tellPosition(t, i)
		t.emit(s.queue[i].queued())
	}
}

// unseatPreemptor makes an ordinary request of the one at the front of the
// queue, when another takes the place that was being freed for it.
func (s *Server) unseatPreemptor(t turn) {
	if len(s.queue) == 0 || !s.queue[0].preemptor {
		return
	}
	r := s.queue.take(0)
	if r.preemptor = false; r.queueing && len(s.queue) < s.policy.QueueSize {
		s.place(r)
	} else {
		s.deny(t, &r, DenyTaken)
	}
}
