package floor

import "time"

// Grant gives a member the floor on a dispatcher's order, pre-empting a talker
// of any priority if need be. It fails with [ErrNoMember], with [ErrNotAllowed]
// if the member may not talk, or with [ErrNoProcedure] while it is being revoked.
func (s *Server) Grant(out *Output, now time.Time, id MemberID) error {
	m := s.byID[id]
	switch {
	case m == nil:
		return ErrNoMember
	case !s.mayTalk(m):
		return ErrNotAllowed
	}
	t, r := turn{out, now}, s.ownRequest(m, m.MaxPriority)
	if i := s.byParty(r.party); i >= 0 {
		if !s.talkers[i].revoked.IsZero() {
			return ErrNoProcedure
		}
		return nil
	}
	if i := s.queue.find(r.party); i >= 0 {
		r = s.queue.take(i)
	}
	// The user may not be expecting it, so it is repeated as if it had waited.
	r.position = 1
	r.rank |= rankPreemptive
	if s.hasRoom(&r) {
		s.grantNow(t, r)
	} else {
		s.preempt(t, r)
	}
	s.reportPositions(t)
	return nil
}

// Revoke takes the floor from a member, and from every user behind it, with the
// usual grace. It fails with [ErrNoMember], or [ErrNoProcedure] if none talks.
func (s *Server) Revoke(out *Output, now time.Time, id MemberID) error {
	if s.byID[id] == nil {
		return ErrNoMember
	}
	return s.revokeIf(turn{out, now}, RevokeByRequest, func(k *talker) bool { return k.member == id })
}

// RevokeAll takes the floor from every talker. The queue is then served as usual.
func (s *Server) RevokeAll(out *Output, now time.Time) {
	t := turn{out, now}
	s.eachTalker(func(i int) { s.revoke(t, i, RevokeByRequest) })
}

// ClearQueue cancels every waiting request.
func (s *Server) ClearQueue(out *Output, now time.Time) {
	s.cancel(turn{out, now}, func(*request) bool { return true })
}

// onRevokeRequest handles Floor Revoke Request (§6.3.5.4.15).
func (s *Server) onRevokeRequest(t turn, m *member, msg Message) error {
	if !m.MayRevoke {
		return ErrNotAllowed
	}
	user, _ := msg.RevokedUser()
	return s.revokeIf(t, RevokeByRequest, func(k *talker) bool { return len(user) > 0 && k.user == string(user) })
}

// revokeIf revokes the talkers that match, or reports that there are none.
func (s *Server) revokeIf(t turn, cause Cause, match func(*talker) bool) error {
	err := ErrNoProcedure
	s.eachTalker(func(i int) {
		if match(&s.talkers[i]) {
			s.revoke(t, i, cause)
			err = nil
		}
	})
	return err
}
