package floor

import "time"

// SetPolicy changes the policy in mid-call, unless it is invalid. T1 to T4 apply
// to what is under way. Requests that the policy no longer allows are denied,
// and talkers beyond its limit lose the floor at once.
func (s *Server) SetPolicy(out *Output, now time.Time, p Policy) error {
	if err := p.Validate(); err != nil {
		return err
	}
	t, old := turn{out, now}, s.policy
	if s.policy = p.withDefaults(); s.policy == old {
		return nil
	}
	t.Changed = true
	if !s.t4.IsZero() {
		s.t4 = s.t4.Add(s.policy.T4 - old.T4)
	}
	if p.T7 == 0 {
		s.t7 = retry{}
	}
	s.reviewQueue(t)
	s.shed(t)
	s.reviewTalkers(t)
	if flags := s.policy.indicator(); flags != s.indicator || p.Ambient != old.Ambient {
		s.indicator = flags
		for i := range s.talkers {
			if k := &s.talkers[i]; k.revoked.IsZero() {
				s.confirm(t, k)
			}
		}
		s.announce(t)
	}
	s.serveQueue(t)
	s.reportPositions(t)
	return nil
}

// reviewMember acts on a change in m's settings.
func (s *Server) reviewMember(t turn, m *member, before Member) {
	t.changedIf(s.queue.share(m.id) > 0)
	if m.MaxPriority < before.MaxPriority {
		for _, r := range s.queue.extract(func(r *request) bool { return r.member == m.id && r.priority > m.MaxPriority }) {
			s.prioritize(&r, m, r.priority)
			s.place(r)
		}
	}
	for i := range s.queue {
		if r := &s.queue[i]; r.member == m.id {
			r.queueing, r.private = r.queueing && m.Queueing, m.Privacy
		}
	}
	s.reviewQueue(t)
	s.reviewTalkers(t)
	s.serveQueue(t)
	s.reportPositions(t)
}

// reviewQueue denies the requests that could not be queued now.
func (s *Server) reviewQueue(t turn) {
	kept := 0
	for i := 0; i < len(s.queue); {
		r := &s.queue[i]
		var cause Cause
		switch {
		case !s.mayTalk(s.byID[r.member]):
			cause = DenyReceiveOnly
		case r.preemptor:
			i++
			continue
		case !r.queueing || s.policy.CutIn:
			cause = DenyTaken
		case kept >= s.policy.QueueSize:
			cause = DenyQueueFull
		default:
			i, kept = i+1, kept+1
			continue
		}
		s.deny(t, r, cause)
		s.queue.take(i)
		t.Changed = true
	}
}

// reviewTalkers revokes those who may no longer talk.
func (s *Server) reviewTalkers(t turn) {
	s.eachTalker(func(i int) {
		if !s.mayTalk(s.byID[s.talkers[i].member]) {
			s.revoke(t, i, RevokeNoPermission)
		}
	})
}

// shed removes the talkers that the policy has no room for. When dual floor is
// switched off, the overriding talker keeps the floor that it would have won.
func (s *Server) shed(t turn) {
	for {
		ordinary, overriding := s.split()
		i := 0
		switch {
		case len(overriding) > 0 && !s.policy.DualFloor:
		case len(ordinary) > s.policy.MaxTalkers:
			i = s.weakest()
		default:
			return
		}
		s.warn(t, &s.talkers[i], RevokeNoResources)
		s.end(t, i, EndRevoked)
	}
}
