package floor

import "cmp"

// fromMember handles a message on its way to the server.
func (n *NonControlling) fromMember(t turn, m *member, msg Message) error {
	who, kind := sender(m.id, msg), msg.Type()
	if kind == Ack {
		n.onAck(t, m, who, msg)
		return nil
	}
	if i := n.byParty(who); kind == Release && (i >= 0 && !n.talkers[i].stopped || n.asked.find(who) >= 0) {
		n.onRelease(t, m, who, msg) // giving something up is never refused
		return nil
	}
	if !n.admit(t.now, m, who) {
		return ErrRateLimited
	}
	switch {
	case kind == Release:
		n.onRelease(t, m, who, msg)
		return nil
	case m.sendsMedia(who):
		return ErrNoProcedure
	case kind == Request:
		n.onRequest(t, m, who, msg)
		return nil
	case kind == MediaFlowControl:
		return n.controlFlow(t, m, who, msg, FromNonControlling)
	}
	return n.onQuery(t, m, who, msg)
}

// onQuery passes on the messages that leave no trace here. The server sees only
// the rights of the whole leg, so a member's own are checked first.
func (n *NonControlling) onQuery(t turn, m *member, who party, msg Message) error {
	switch kind := msg.Type(); {
	case n.upstream == nil, kind != QueuePositionRequest && kind != QueuedRequests && kind != RevokeRequest:
		return ErrNoProcedure
	case kind == RevokeRequest && !m.MayRevoke:
		return ErrNotAllowed
	case kind == QueuedRequests && !m.MayCancel:
		acknowledge(t, who, msg, FromNonControlling)
		sendCancelResult(t, who, CancelNotAuthorized)
	case kind != QueuePositionRequest && n.upstream.Release13:
		return ErrNoProcedure
	default:
		n.sendUp(t, m, who, copyFor(t, n.upstream, msg))
	}
	return nil
}

// onRequest handles Floor Request (§6.5.4.2).
func (n *NonControlling) onRequest(t turn, m *member, who party, msg Message) {
	m.noteTrack(t, who)
	r := n.readRequest(m, who, msg)
	limit := maxShare
	if m.Relay {
		limit = maxQueue
	}
	switch {
	case !n.mayTalk(m):
		n.deny(t, &r, DenyReceiveOnly)
	case n.upstream == nil || len(who.track) > maxValue-4: // no room for our reference
		n.deny(t, &r, DenyNoResources)
	case n.asked.find(who) < 0 && n.asked.share(m.id) >= limit:
		n.deny(t, &r, DenyQueueFull)
	default:
		n.ask(t, m, r)
	}
}

// ask sends a request to the server, and remembers it until that has decided.
func (n *NonControlling) ask(t turn, m *member, r request) {
	n.sendRequest(t, m, &r)
	if i := n.byParty(r.party); i >= 0 && !n.talkers[i].stopped {
		return
	}
	if i := n.asked.find(r.party); i >= 0 {
		r.position = n.asked[i].position
		t.changedIf(!r.repeats(&n.asked[i]))
		n.asked[i] = r
		return
	}
	n.asked, t.Changed = append(n.asked, r), true
}

// sendRequest writes the request afresh, so that it claims no more than its
// member is entitled to and reveals no more than it allows.
func (n *NonControlling) sendRequest(t turn, m *member, r *request) {
	b := t.startFor(n.upstream, Request)
	if r.priority != 0 {
		b = b.Priority(r.priority)
	}
	if !r.private && r.user != "" {
		b = b.User(r.user)
	}
	if b = b.flags(r.rank.indicator()); !r.private {
		b = b.details(r)
	}
	n.sendUp(t, m, r.party, b)
}

// onRelease handles Floor Release (§6.5.4.4).
func (n *NonControlling) onRelease(t turn, m *member, who party, msg Message) {
	m.pardon(t)
	if i := n.byParty(who); i >= 0 {
		n.stop(t, &n.talkers[i], EndReleased)
	}
	if i := n.asked.find(who); i >= 0 {
		r := n.asked.take(i)
		t.Changed = true
		dequeued(t, &r, EndReleased)
	}
	if n.upstream == nil {
		acknowledge(t, who, msg, FromNonControlling)
		n.tell(t, m, who.track)
		return
	}
	n.sendUp(t, m, who, copyFor(t, n.upstream, msg))
}

// onAck passes on a Floor Ack that the server asked for, and no other.
func (n *NonControlling) onAck(t turn, m *member, who party, msg Message) {
	kind, ok := msg.AckedType()
	if !ok || m.acked(kind) || m.relayed&(1<<kind) == 0 || n.upstream == nil {
		return
	}
	if who.track == nil {
		m.relayed &^= 1 << kind
	} else if !n.admit(t.now, m, who) { // several users may owe one each
		return
	}
	n.sendUp(t, m, who, copyFor(t, n.upstream, msg))
}

// sendUp sends a message to the server with m's reference added to Track Info.
func (n *NonControlling) sendUp(t turn, m *member, who party, b Builder) {
	path := who.path()
	if who.track == nil {
		kind := cmp.Or(m.ParticipantType, "unknown")
		path = TrackInfo{Queueing: true, ParticipantType: []byte(kind[:min(len(kind), maxParticipantType)])}
	}
	path.Queueing = path.Queueing && m.Queueing
	// Without its Track Info, the message would speak for the whole leg.
	if tracked := b.TrackInfo(path, m.reference); len(tracked.buf) > len(b.buf) {
		t.changedIf(!m.referenced)
		m.referenced = true
		t.send(n.upstream.id, tracked)
	}
}

// maxParticipantType leaves Track Info room for a long chain of references.
const maxParticipantType = 128

// copyFor begins a copy of msg for m, without Track Info.
func copyFor(t turn, m *member, msg Message) Builder {
	b := t.startFor(m, msg.Type())
	if msg.WantsAck() {
		b = b.WantAck()
	}
	for id, value := range msg.Fields() {
		if id != fieldTrackInfo {
			b = b.Field(id, value)
		}
	}
	return b
}
