package floor

import (
	"slices"
	"time"
)

// allocate returns an audio SSRC that the call is not using: the proposed one
// if possible (§14.3.6).
func (s *Server) allocate(proposed SSRC) SSRC {
	inUse := func(n uint32) bool {
		return s.bySSRC(SSRC(n)) >= 0 || slices.ContainsFunc(s.queue, func(r request) bool { return r.ssrc == SSRC(n) })
	}
	if proposed != 0 && !inUse(uint32(proposed)) {
		return proposed
	}
	return SSRC(s.drawUnless(inUse))
}

// grantNow grants a request for which there is room, and tells everyone.
func (s *Server) grantNow(t turn, r request) {
	s.grant(t, r, false)
	s.announce(t)
}

// grant makes a talker of r (§6.3.4.4.2). The caller tells the others.
func (s *Server) grant(t turn, r request, overriding bool) {
	if r.ssrc == 0 {
		r.ssrc = s.allocate(0)
	}
	m := s.byID[r.member]
	s.talkers = append(s.talkers, talker{request: r, overriding: overriding, since: t.now})
	k := &s.talkers[len(s.talkers)-1]
	k.checked, k.solitary = t.now, s.alone(m)
	if r.position != 0 {
		k.t20 = startRetry(t.now, s.policy.T20)
	}
	s.t7 = retry{}
	if !k.solitary { // T4 is what ends a call that nobody answers
		s.t4 = time.Time{}
	}
	s.chargeGrant(t.now, m)
	s.begin(t, k)
	s.confirm(t, k)
}

// confirm sends Floor Granted, and sees to it that it arrives.
func (s *Server) confirm(t turn, k *talker) {
	s.repeatGranted(t, k)
	if s.byID[k.member].Acks {
		k.unacked = startRetry(t.now, s.policy.AckTimeout)
	}
}

// repeatGranted sends Floor Granted with what is left of T2 (§6.3.4.4.8).
func (s *Server) repeatGranted(t turn, k *talker) {
	_, allowed := s.limits(k)
	switch {
	case s.policy.Ambient:
		allowed = maxDuration
	case !k.first.IsZero():
		allowed = max(allowed-t.now.Sub(k.first), time.Second)
	}
	s.sendGranted(t, k, allowed)
}

// endSolitude starts T1 for a talker who was waiting for someone to join. Its
// Floor Granted may have come before its call was set up, so it gets another.
func (s *Server) endSolitude(t turn) {
	if len(s.talkers) == 0 || !s.talkers[0].solitary {
		return
	}
	k := &s.talkers[0]
	k.solitary, k.since, k.restored, s.t4 = false, t.now, time.Time{}, time.Time{}
	t.Changed = true
	if !k.acked && k.first.IsZero() && k.revoked.IsZero() {
		s.confirm(t, k)
	}
}

// revoke tells a talker to stop (§6.3.4.5.2). Its speech is forwarded for T3
// more, so that last words get through; cut-in and dual floor allow no grace.
func (s *Server) revoke(t turn, i int, cause Cause) {
	s.warn(t, &s.talkers[i], cause)
	if s.policy.CutIn || s.talkers[i].overriding {
		s.end(t, i, EndRevoked)
	}
}

func (s *Server) warn(t turn, k *talker, cause Cause) {
	if !k.revoked.IsZero() {
		return
	}
	k.revoked, k.checked, k.cause = t.now, t.now, cause
	k.t8, k.t20, k.unacked = t.now.Add(s.policy.T8), retry{}, retry{}
	s.sendRevoke(t, k)
	t.emit(k.refused(EventRevoked, cause))
}

func (s *Server) sendRevoke(t turn, k *talker) {
	s.sendCause(t, k.party, Revoke, k.cause, s.flagsOf(k))
}

// end takes a talker off the floor, and passes it on (§6.3.4.3.2).
func (s *Server) end(t turn, i int, how Ending) {
	k := s.talkers[i]
	s.talkers = slices.Delete(s.talkers, i, i+1)
	s.finish(t, &k, how)
	if m := s.byID[k.member]; m != nil && k.cause == RevokeTooLong {
		past := m.editConduct()
		past.overran, past.overranAt = k.party, s.serial
	}
	switch {
	case k.overriding:
		s.announceOverrideEnd(t, &k)
	case len(s.talkers) == 0:
		if !s.serveQueue(t) {
			s.enterIdle(t)
		}
	case s.talkers[0].overriding:
		s.promote(t)
	default:
		next := slices.ContainsFunc(s.queue, func(r request) bool { return s.hasRoom(&r) })
		s.announceRelease(t, &k, next)
		s.serveQueue(t)
	}
}

// promote makes the overriding talker an ordinary one. Its timers keep their
// starting points (§6.3.6.3.9).
func (s *Server) promote(t turn) {
	k := &s.talkers[0]
	k.overriding = false
	if s.byID[k.member] != nil {
		s.confirm(t, k)
	}
	s.announce(t)
}

// serveQueue grants the waiting requests that there is room for, if any.
func (s *Server) serveQueue(t turn) bool {
	served := false
	for i := 0; i < len(s.queue); {
		if !s.hasRoom(&s.queue[i]) {
			i++
			continue
		}
		s.grant(t, s.queue.take(i), false)
		served = true
	}
	if served {
		s.announce(t)
		s.reportPositions(t)
	}
	return served
}

func (s *Server) enterIdle(t turn) {
	s.startIdleTimers(t.now)
	s.announce(t)
	t.emit(Event{Kind: EventIdle})
	if s.policy.Broadcast {
		t.emit(Event{Kind: EventBroadcastEnded})
	}
}

// eachTalker visits the present talkers, newest first. In that order the visitor
// may end a talker, and have others granted, without upsetting the indexes to come.
func (s *Server) eachTalker(visit func(i int)) {
	for i := len(s.talkers) - 1; i >= 0; i-- {
		visit(i)
	}
}
