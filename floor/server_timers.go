package floor

import "time"

// supervision is what a Server keeps about a talker to enforce its timers. T1,
// T2 and T3 are not stored: they follow from the talker's packet times and the
// policy of the moment.
type supervision struct {
	checked     time.Time // up to here, every packet has been reported
	solitary    bool      // nobody else has joined yet, so T1 does not run
	t20         retry
	unacked     retry // Floor Granted awaits its Floor Ack
	acked       bool
	firstStored bool  // the start of T2 has been reported as a change
	cause       Cause // of its revocation
	t8          time.Time
}

// limits returns T1 and T2, or an overriding talker's T11 and T12.
func (s *Server) limits(k *talker) (silence, burst time.Duration) {
	if k.overriding {
		return s.policy.T11, s.policy.T12
	}
	return s.policy.T1, s.policy.T2
}

// t1 returns when k will have been silent too long. Floor Revoke stops the
// timer, and the next packet restarts it (§6.3.4.4.4, §6.3.4.5.3).
func (s *Server) t1(k *talker) time.Time {
	if k.solitary || !k.revoked.IsZero() && !k.last.After(k.revoked) {
		return time.Time{}
	}
	silence, _ := s.limits(k)
	return k.quietSince().Add(silence)
}

// t2 returns when k will have talked too long (§6.3.4.4.5).
func (s *Server) t2(k *talker) time.Time {
	if k.first.IsZero() || !k.revoked.IsZero() || s.policy.Ambient {
		return time.Time{}
	}
	_, burst := s.limits(k)
	return k.first.Add(burst)
}

func (s *Server) t3(k *talker) time.Time {
	if k.revoked.IsZero() {
		return time.Time{}
	}
	return k.revoked.Add(s.policy.T3)
}

// unseen returns the earliest expiry of a timer that a packet not yet reported
// may have started. A Tick by then learns of the packet in time to be exact.
func (s *Server) unseen(k *talker) time.Time {
	silence, burst := s.limits(k)
	switch {
	case !k.revoked.IsZero() && !k.last.After(k.revoked):
		return k.checked.Add(silence)
	case k.revoked.IsZero() && k.first.IsZero():
		return k.checked.Add(burst)
	}
	return time.Time{}
}

// Deadline returns when Tick is next needed, if at all.
func (s *Server) Deadline() (time.Time, bool) {
	at := earliest(earliest(s.wake, s.mendAt), earliest(s.t4, s.t7.at))
	for i := range s.talkers {
		k := &s.talkers[i]
		for _, timer := range [...]time.Time{s.t1(k), s.t2(k), s.t3(k), s.unseen(k), k.t8, k.t20.at, k.unacked.at} {
			at = earliest(at, timer)
		}
	}
	return at, !at.IsZero()
}

// Tick runs the timers that are due.
func (s *Server) Tick(out *Output, now time.Time) {
	t := turn{out, now}
	if due(s.mendAt, now) {
		s.mend(t)
	}
	s.eachTalker(func(i int) { s.tickTalker(t, i) })
	if due(s.t7.at, now) { // §6.3.4.3.4
		if s.t7.again(now, s.policy.T7, s.policy.C7) {
			s.announce(t)
		}
		t.changedIf(!s.t7.running())
	}
	if due(s.t4, now) { // §6.3.4.3.5
		s.t4 = now.Add(s.policy.T4)
		t.emit(Event{Kind: EventInactive})
	}
	s.tickMembers(t)
}

func (s *Server) tickTalker(t turn, i int) {
	k := &s.talkers[i]
	k.checked = t.now
	if !k.firstStored && !k.first.IsZero() {
		k.firstStored, t.Changed = true, true
	}
	switch {
	case due(s.t3(k), t.now): // §6.3.4.5.5
		s.end(t, i, EndRevoked)
	case due(s.t1(k), t.now): // §6.3.4.4.3, §6.3.4.5.6
		s.end(t, i, EndSilent)
	case due(s.t2(k), t.now): // §6.3.4.4.4
		s.revoke(t, i, RevokeTooLong)
	case due(k.t8, t.now): // §6.3.5.6.3
		k.t8 = t.now.Add(s.policy.T8)
		s.sendRevoke(t, k)
	default: // §6.3.4.4.9
		unheard := due(k.t20.at, t.now) && k.t20.again(t.now, s.policy.T20, s.policy.C20)
		unacked := due(k.unacked.at, t.now) && k.unacked.backOff(t.now, s.policy.AckTimeout, s.policy.AckLimit)
		if unheard || unacked {
			s.repeatGranted(t, k)
		}
	}
}

func (s *Server) startIdleTimers(now time.Time) {
	s.t4, s.t7 = now.Add(s.policy.T4), retry{}
	if s.policy.T7 != 0 {
		s.t7 = startRetry(now, s.policy.T7)
	}
}
