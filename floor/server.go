package floor

import "time"

// Server is the floor control server of one call (§6.3): the general machine,
// a machine for each member, and dual floor. It is an [Arbiter].
type Server struct {
	call
	queue  requests
	serial uint64 // of the newest request
	t4     time.Time
	t7     retry

	mendAt     time.Time // set by Restore
	talkerLost bool      // Restore dropped a talker, and nobody has been told
}

var _ Arbiter = (*Server)(nil)

// NewServer returns a server with no members. It calls draw for each audio
// SSRC, again if the result is 0 or already in use in this call. The error is
// that of [Policy.Validate].
func NewServer(p Policy, draw func() uint32) (*Server, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	s := &Server{call: newCall(p, draw)}
	s.indicator = s.policy.indicator()
	return s, nil
}

// Join adds a member (§6.3.5.2.2). An originator whose implicit request finds
// nobody else in the call is granted all the same, and its T1 waits for company.
func (s *Server) Join(out *Output, now time.Time, id MemberID, settings Member, implicit Implicit) Answer {
	if s.closed {
		return Answer{}
	}
	if s.byID[id] != nil {
		s.Update(out, now, id, settings, Implicit{})
		return s.answer(id, implicit)
	}
	t := turn{out, now}
	settings.Upstream = false
	m := s.add(id, settings)
	s.reroute(t)
	s.endSolitude(t)
	if len(s.talkers) == 0 && s.t4.IsZero() {
		s.startIdleTimers(now)
		t.Changed = true
	}
	if (implicit.Request || s.policy.Ambient) && s.mayTalk(m) {
		r := s.ownRequest(m, m.MaxPriority)
		r.ssrc = s.allocate(implicit.SSRC)
		if s.hasRoom(&r) {
			s.grantNow(t, r)
			return s.answer(id, implicit)
		}
		if r.rank = 0; r.queueing && !s.policy.CutIn && !s.queueFull(m) {
			s.enqueue(t, r)
		}
	}
	s.tell(t, m, nil)
	return s.answer(id, implicit)
}

// Update changes a member's settings, and takes from it whatever they no longer
// allow. An implicit request is that of an upgrade (§6.3.4.3.6, §6.3.4.4.12).
func (s *Server) Update(out *Output, now time.Time, id MemberID, settings Member, implicit Implicit) Answer {
	m := s.byID[id]
	if m == nil {
		return Answer{}
	}
	t := turn{out, now}
	if before := m.Member; settings != before {
		s.reconfigure(t, m, settings)
		s.reviewMember(t, m, before)
	}
	if !implicit.Request || !s.mayTalk(m) {
		return Answer{}
	}
	r := s.upgradeRequest(m)
	if i := s.byParty(r.party); i < 0 {
		r.ssrc = s.allocate(implicit.SSRC)
		s.arbitrate(t, m, r)
	} else if k := &s.talkers[i]; k.revoked.IsZero() {
		t.changedIf(r.rank > k.rank)
		k.rank = max(k.rank, r.rank)
		s.confirm(t, k)
	}
	return s.answer(id, implicit)
}

// answer says how a member's implicit request stands.
func (s *Server) answer(id MemberID, implicit Implicit) Answer {
	if !implicit.Request {
		return Answer{}
	}
	if i := s.byParty(party{member: id}); i >= 0 && s.talkers[i].revoked.IsZero() {
		return Answer{Accepted: true, Granted: true, SSRC: s.talkers[i].ssrc}
	}
	if i := s.queue.find(party{member: id}); i >= 0 {
		return Answer{Accepted: true, SSRC: s.queue[i].ssrc}
	}
	return Answer{}
}

// Leave removes a member, with its grants and requests (§6.3.5.8.2).
func (s *Server) Leave(out *Output, now time.Time, id MemberID) {
	m := s.byID[id]
	if m == nil {
		return
	}
	t := turn{out, now}
	t.changedIf(s.hasRecord(m))
	s.remove(m)
	s.reroute(t)
	for _, r := range s.queue.extract(func(r *request) bool { return r.member == id }) {
		t.emit(r.ended(EventDequeued, EndLeft))
	}
	s.eachTalker(func(i int) {
		if s.talkers[i].member == id {
			s.end(t, i, EndLeft)
		}
	})
	s.reportPositions(t)
}

// Resend tells one member of its grants, its place in the queue and the talkers.
func (s *Server) Resend(out *Output, now time.Time, id MemberID) {
	m := s.byID[id]
	if m == nil {
		return
	}
	t := turn{out, now}
	for i := range s.talkers {
		switch k := &s.talkers[i]; {
		case k.member != id:
		case k.revoked.IsZero():
			s.confirm(t, k)
		default:
			s.sendRevoke(t, k)
		}
	}
	for i := range s.queue {
		if s.queue[i].member == id {
			s.tellPosition(t, i)
		}
	}
	s.tell(t, m, nil)
}

// Receive handles a member's message (§6.3.5).
func (s *Server) Receive(out *Output, now time.Time, from MemberID, msg Message) error {
	m := s.byID[from]
	if m == nil {
		return ErrNoMember
	}
	t, who, kind := turn{out, now}, sender(from, msg), msg.Type()
	if kind == Ack {
		s.onAck(m, who, msg)
		return nil
	}
	// Giving something up is never refused: that would punish those who wait.
	yields := kind == Release && (s.byParty(who) >= 0 || s.queue.find(who) >= 0)
	if !yields && !s.admit(now, m, who) {
		return ErrRateLimited
	}
	if kind != Release && m.sendsMedia(who) {
		return ErrNoProcedure
	}
	switch kind {
	case Request:
		return s.onRequest(t, m, who, msg)
	case Release:
		s.onRelease(t, m, who, msg)
		return nil
	case QueuePositionRequest:
		return s.onPositionRequest(t, who)
	case QueuedRequests:
		return s.onCancel(t, m, who, msg)
	case RevokeRequest:
		return s.onRevokeRequest(t, m, msg)
	case MediaFlowControl:
		return s.controlFlow(t, m, who, msg, FromControlling)
	default:
		return ErrNoProcedure
	}
}

func (s *Server) onAck(m *member, who party, msg Message) {
	kind, _ := msg.AckedType()
	if kind != Granted {
		m.acked(kind)
		return
	}
	for i := range s.talkers {
		if k := &s.talkers[i]; m.owns(k, who.track) {
			k.unacked, k.acked = retry{}, true
		}
	}
}

// onRelease ends a grant or withdraws a request. Anyone else who releases has
// missed something, and is told the state (§6.3.5.3.7, §6.3.5.4.5, §6.3.5.7.4).
func (s *Server) onRelease(t turn, m *member, who party, msg Message) {
	acknowledge(t, who, msg, FromControlling)
	m.pardon(t)
	if i := s.byParty(who); i >= 0 {
		s.end(t, i, EndReleased)
		return
	}
	if i := s.queue.find(who); i >= 0 {
		r := s.queue.take(i)
		t.emit(r.ended(EventDequeued, EndReleased))
	}
	s.tell(t, m, who.track)
	s.reportPositions(t)
}

// Snapshot describes the floor.
func (s *Server) Snapshot() Snapshot {
	snap := s.snapshot()
	for i := range s.queue {
		snap.Queue = append(snap.Queue, s.queue[i].waiter())
	}
	return snap
}

// Close stops all speech, messages and timers for good (§6.3.4.6.2).
func (s *Server) Close(out *Output) { *s = Server{call: s.shut(out)} }
