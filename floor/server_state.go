package floor

import (
	"slices"
	"time"
)

func (s *Server) code(c *coder, records *[]record) {
	s.call.code(c, records)
	codeList(c, &s.queue, (*request).code)
	codeNumber(c, &s.serial)
	c.time(&s.t4, s.policy.T4)
	c.retry(&s.t7, s.policy.T7)
	c.flags(&s.talkerLost)
}

// AppendState appends what Restore needs.
func (s *Server) AppendState(dst []byte) []byte {
	c, records := writeState(dst, ofServer), s.records()
	s.code(c, &records)
	return c.sealed()
}

// Restore makes a new server go on from a stored state.
func (s *Server) Restore(now time.Time, state []byte, members map[MemberID]Member) error {
	if !s.isFresh() {
		return errNotFresh
	}
	next := Server{call: newCall(s.policy, s.draw)}
	var records []record
	if len(state) > 0 {
		c, err := readState(now, state, ofServer)
		if err != nil {
			return err
		}
		if next.code(c, &records); !c.whole() || !next.plausible() {
			return errDamaged
		}
	}
	if next.closed {
		s.Close(new(Output))
		return nil
	}
	next.indicator = s.indicator
	next.admitAll(members, records)
	next.resume(now)
	*s = next
	return nil
}

// plausible reports whether the talkers and the queue could have been a server's.
func (s *Server) plausible() bool {
	if len(s.queue) > maxQueue+1 {
		return false
	}
	for i := range s.talkers {
		if k := &s.talkers[i]; k.ssrc == 0 || k.stopped || s.bySSRC(k.ssrc) != i || s.byParty(k.party) != i {
			return false
		}
	}
	for i := range s.queue {
		r := &s.queue[i]
		promised := r.ssrc != 0 && (s.bySSRC(r.ssrc) >= 0 || slices.ContainsFunc(s.queue[:i], func(q request) bool { return q.ssrc == r.ssrc }))
		if promised || s.queue.find(r.party) != i || s.byParty(r.party) >= 0 {
			return false
		}
	}
	return true
}

// resume drops what belongs to members that are gone. Whatever has to be sent
// because of that waits for the next Tick.
func (s *Server) resume(now time.Time) {
	gone := func(r request) bool { return s.byID[r.member] == nil }
	talkers := len(s.talkers)
	s.queue = slices.DeleteFunc(s.queue, gone)
	s.talkers = slices.DeleteFunc(s.talkers, func(k talker) bool { return gone(k.request) })
	s.talkerLost = s.talkerLost || len(s.talkers) < talkers
	if len(s.talkers) > 0 {
		s.talkers[0].overriding = false
	}
	if s.policy.T7 == 0 || len(s.talkers) > 0 {
		s.t7 = retry{}
	}
	switch {
	case s.talkerLost || len(s.talkers)+len(s.queue) > 0:
		s.mendAt = now
	case s.t4.IsZero() && len(s.members) > 0:
		s.startIdleTimers(now)
	}
	s.resumeDelivery(now)
}

// mend squares a restored floor with the members and the policy that it met. If
// those are the ones it was stored with, nothing happens.
func (s *Server) mend(t turn) {
	lost := s.talkerLost
	s.mendAt, s.talkerLost = time.Time{}, false
	t.changedIf(lost)
	if len(s.members) > 1 {
		s.endSolitude(t)
	}
	s.reviewQueue(t)
	s.shed(t)
	s.reviewTalkers(t)
	switch {
	case s.serveQueue(t):
	case len(s.talkers) == 0 && (lost || s.t4.IsZero()):
		s.enterIdle(t)
	case lost:
		s.announce(t)
	}
	s.reportPositions(t)
}
