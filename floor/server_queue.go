package floor

import "slices"

// queueFull reports whether the queue has no place for a request through m. A
// member that is not a known relay and already waits never gets the last place.
func (s *Server) queueFull(m *member) bool {
	free := s.policy.QueueSize - len(s.queue)
	if free <= 0 || m.Relay {
		return free <= 0
	}
	share := s.queue.share(m.id)
	return share >= maxShare || share > 0 && free == 1
}

// enqueue queues a new request and tells its sender (§6.3.5.4.4).
func (s *Server) enqueue(t turn, r request) {
	i := s.insert(r)
	s.tellPosition(t, i)
	t.emit(s.queue[i].queued())
	s.reportPositions(t)
}

// insert queues a request as the newest, and returns where.
func (s *Server) insert(r request) int {
	s.serial++
	r.serial = s.serial
	return s.place(r)
}

// place keeps the queue in order: a pre-emptor, then by priority, then by arrival.
func (s *Server) place(r request) int {
	i := len(s.queue)
	for ; i > 0; i-- {
		ahead := &s.queue[i-1]
		order := ahead.compare(&r)
		if !r.preemptor && (ahead.preemptor || order > 0 || order == 0 && ahead.serial < r.serial) {
			break
		}
	}
	s.queue = slices.Insert(s.queue, i, r)
	return i
}

// positionAt is what Queue Info says of index i. A pre-emptor can push the last
// of a full queue beyond what the field can count.
func positionAt(i int) uint8 {
	if i >= maxQueue {
		return PositionWithheld
	}
	return uint8(i + 1)
}

func (s *Server) tellPosition(t turn, i int) {
	r := &s.queue[i]
	t.changedIf(r.position != positionAt(i))
	r.position = positionAt(i)
	if r.queueing {
		s.sendPosition(t, r.party, QueueInfo{r.position, r.priority})
	}
}

// reportPositions updates those who asked for their position and have moved.
func (s *Server) reportPositions(t turn) {
	for i := range s.queue {
		if r := &s.queue[i]; r.watching && r.position != positionAt(i) {
			s.tellPosition(t, i)
		}
	}
}

// onPositionRequest handles Floor Queue Position Request (§6.3.5.4.7).
func (s *Server) onPositionRequest(t turn, who party) error {
	if len(s.talkers) == 0 || s.byParty(who) >= 0 {
		return ErrNoProcedure
	}
	info := QueueInfo{Position: NotQueued}
	if i := s.queue.find(who); i >= 0 {
		r := &s.queue[i]
		t.changedIf(!r.watching || r.position != positionAt(i))
		r.watching, r.position = true, positionAt(i)
		info = QueueInfo{r.position, r.priority}
	}
	s.sendPosition(t, who, info)
	return nil
}

// onCancel handles a request to cancel others' requests (§6.3.4.4.13, §6.3.5.4.12).
func (s *Server) onCancel(t turn, m *member, who party, msg Message) error {
	users, listed := msg.QueuedUsers()
	_, present := msg.field(MCPT, fieldQueuedUsers)
	// A garbled list must not read as no list, which means everyone.
	if purpose, ok := msg.QueuePurpose(); !ok || purpose != CancelRequest || present && !listed {
		return ErrNoProcedure
	}
	acknowledge(t, who, msg, FromControlling)
	result := CancelDone
	switch {
	case !m.MayCancel:
		result = CancelNotAuthorized
	case len(s.queue) == 0:
		result = CancelQueueEmpty
	case listed:
		result = s.cancelUsers(t, users)
	default:
		s.cancel(t, func(*request) bool { return true })
	}
	sendCancelResult(t, who, result)
	s.reportPositions(t)
	return nil
}

func (s *Server) cancelUsers(t turn, users Names) QueueResult {
	found := 0
	for i := range users.Len() {
		user := string(users.At(i))
		if user != "" && s.cancel(t, func(r *request) bool { return r.user == user }) > 0 {
			found++
		}
	}
	switch found {
	case 0:
		return CancelNoneQueued
	case users.Len():
		return CancelDone
	}
	return CancelSomeNotQueued
}

// cancel removes the requests that match, tells their senders and counts them.
func (s *Server) cancel(t turn, match func(*request) bool) int {
	cancelled := s.queue.extract(match)
	for _, r := range cancelled {
		if r.queueing && !s.byID[r.member].Release13 {
			t.send(r.member, t.start(QueuedRequests).QueuePurpose(CancelNotification).echo(r.track))
		} else { // it would not understand the notification
			s.sendCause(t, r.party, Deny, DenyOther, 0)
		}
		t.emit(r.ended(EventDequeued, EndCancelled))
	}
	return len(cancelled)
}
