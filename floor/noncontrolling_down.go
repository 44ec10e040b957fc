package floor

import "slices"

// fromServer handles a message on its way to the members (§6.5.4.6 to §6.5.4.11).
func (n *NonControlling) fromServer(t turn, msg Message) error {
	before, asked := n.view, len(n.asked)
	err := n.passDown(t, msg)
	t.changedIf(len(n.asked) != asked || n.indicator != before.indicator || n.locked != before.locked ||
		n.newest != before.newest || n.newestPlain != before.newestPlain)
	return err
}

func (n *NonControlling) passDown(t turn, msg Message) error {
	via := sender(n.upstream.id, msg)
	m, who := n.addressee(via)
	switch kind := msg.Type(); kind {
	case Taken, Idle:
		acknowledge(t, via, msg, FromNonControlling)
		if n.fresh(msg) {
			n.onState(t, msg, via, m, who)
		}
	case ReleaseMultiTalker:
		return n.onReleaseMultiTalker(t, msg)
	case Granted, Revoke:
		switch {
		case m == nil && via.track == nil && kind == Revoke:
			n.onLegRevoked(t, msg)
		case m == nil || kind == Granted && !n.mayTalk(m): // the floor must not be left with nobody
			t.send(via.member, t.start(Release).echo(via.track))
		case kind == Granted:
			n.onGranted(t, m, who, msg)
		default:
			n.onRevoke(t, m, who, msg)
		}
	case Deny, QueuePositionInfo, QueuedRequests, Ack:
		if m == nil && kind != Ack {
			return ErrNoProcedure
		}
		if m != nil {
			n.onReply(t, m, who, msg)
		}
	default:
		return ErrNoProcedure
	}
	return nil
}

// addressee finds the member that the last reference names, and takes it off.
func (n *NonControlling) addressee(via party) (*member, party) {
	path := via.path()
	if path.Len() == 0 {
		return nil, party{}
	}
	m := n.byReference[path.At(path.Len()-1)]
	switch {
	case m == nil:
		return nil, party{}
	case path.Len() == 1:
		return m, party{member: m.id}
	}
	return m, party{m.id, via.track[:len(via.track)-4]}
}

// sendDown sends a copy of one of the server's messages to one user.
func sendDown(t turn, m *member, who party, b Builder) {
	if msg := b.Message(); msg.WantsAck() {
		m.relayed |= 1 << msg.Type()
	}
	t.send(m.id, b.echo(who.track))
}

// onState handles Floor Taken and Floor Idle. Even one meant for a single user
// tells the truth about the floor, so if it is news everyone hears it.
func (n *NonControlling) onState(t turn, msg Message, via party, m *member, who party) {
	var talkers []talker
	if msg.Type() == Idle {
		talkers = n.afterIdle(msg)
	} else {
		list := named(n.upstream.id, t.now, msg)
		for i := range list {
			n.ensureSSRC(&list[i])
		}
		talkers = n.afterTaken(msg, list)
	}
	if len(talkers) == 0 { // the floor is never idle while anyone waits
		for _, r := range n.asked.extract(func(r *request) bool { return r.position != 0 }) {
			dequeued(t, &r, EndRemote)
		}
	}
	switch {
	case n.adopt(t, talkers):
	case via.track == nil:
		n.announce(t)
	case m != nil:
		n.tell(t, m, who.track)
	}
}

// ensureSSRC makes up for an older server that names no audio SSRC, since the
// members may need one. A repeated message gets the same one again.
func (n *NonControlling) ensureSSRC(k *talker) {
	if k.ssrc != 0 {
		return
	}
	same := func(old talker) bool { return old.is(k.party) && old.user == k.user && !old.stopped }
	if i := slices.IndexFunc(n.talkers, same); i >= 0 {
		k.ssrc = n.talkers[i].ssrc
		return
	}
	k.ssrc = SSRC(n.drawUnless(func(s uint32) bool { return n.bySSRC(SSRC(s)) >= 0 }))
}

// adopt makes these the talkers. If that is a change, it tells the members and
// reports true.
func (n *NonControlling) adopt(t turn, talkers []talker) bool {
	before := view{talkers: n.talkers}
	n.talkers = talkers
	same := func(a, b talker) bool { return a.ssrc == b.ssrc && a.overriding == b.overriding }
	if slices.EqualFunc(before.talkers, talkers, same) {
		return false
	}
	t.Rerouted, t.Changed = true, true
	for _, k := range before.talkers {
		if n.bySSRC(k.ssrc) < 0 {
			n.stop(t, &k, EndRemote)
		}
	}
	for i := range talkers {
		if before.bySSRC(talkers[i].ssrc) < 0 {
			n.begin(t, &talkers[i])
		}
	}
	wasOrdinary, wasOverriding := before.split()
	ordinary, overriding := n.split()
	switch {
	case len(talkers) == 0:
		t.emit(Event{Kind: EventIdle})
		n.announce(t)
	case !slices.EqualFunc(wasOrdinary, ordinary, same):
		n.announce(t)
	case len(overriding) > 0:
		n.announceOverride(t)
	default:
		n.announceOverrideEnd(t, &wasOverriding[0])
	}
	return true
}

// onGranted passes Floor Granted on, and tells the other members that the floor
// is taken, which the server leaves to this function.
func (n *NonControlling) onGranted(t turn, m *member, who party, msg Message) {
	k := talker{request: n.ownRequest(m, 0), since: t.now}
	k.party = who.clone()
	ssrc, announced := msg.AudioSSRC()
	if i := n.asked.find(who); i >= 0 {
		k.request = n.asked.take(i)
		n.chargeGrant(t.now, m)
	} else if i := n.byParty(who); i < 0 || n.talkers[i].stopped {
		// Nobody wants it: it is a straggler, or else our Floor Release was lost.
		n.sendUp(t, m, who, t.startFor(n.upstream, Release))
		return
	}
	k.ssrc = ssrc
	n.ensureSSRC(&k)
	if priority, ok := msg.Priority(); ok {
		k.priority = priority
	}
	if i := n.bySSRC(k.ssrc); i >= 0 && (n.talkers[i].stopped || !n.talkers[i].is(who)) {
		// The burst was known as someone else's, or as over. Start it afresh.
		n.stop(t, &n.talkers[i], EndRemote)
		k.overriding = n.talkers[i].overriding
		n.talkers[i] = k
		n.begin(t, &k)
	}
	b := copyFor(t, m, msg)
	if !announced {
		b = b.AudioSSRC(k.ssrc)
	}
	sendDown(t, m, who, b)
	if !n.adopt(t, n.with(k, n.noteFlags(msg))) && n.news(m, nil)&m.unacked != m.unacked {
		n.tell(t, m, nil)
	}
}

func (n *NonControlling) onRevoke(t turn, m *member, who party, msg Message) {
	if i := n.byParty(who); i >= 0 && n.talkers[i].revoked.IsZero() && !n.talkers[i].stopped {
		cause, _ := msg.Cause()
		n.talkers[i].revoked = t.now
		t.emit(n.talkers[i].refused(EventRevoked, cause))
	}
	sendDown(t, m, who, copyFor(t, m, msg))
}

// onLegRevoked handles a Floor Revoke that names nobody: the server hears speech
// from this leg that it has not granted. Whoever talks here must stop.
func (n *NonControlling) onLegRevoked(t turn, msg Message) {
	for i := range n.talkers {
		if k := &n.talkers[i]; k.member != n.upstream.id && !k.stopped {
			n.onRevoke(t, n.byID[k.member], k.party, msg)
			n.stop(t, k, EndRevoked)
		}
	}
	t.send(n.upstream.id, t.start(Release))
}

func (n *NonControlling) onReleaseMultiTalker(t turn, msg Message) error {
	i := n.released(msg)
	if i < 0 {
		return ErrNoProcedure
	}
	k, rest := n.talkers[i], slices.Concat(n.talkers[:i], n.talkers[i+1:])
	if len(rest) == 0 || !n.multi() {
		n.adopt(t, rest)
		return nil
	}
	n.talkers, t.Changed = rest, true
	n.stop(t, &k, EndRemote)
	n.announceRelease(t, &k, false)
	return nil
}

// onReply passes on an answer to one user, and keeps the passive queue in step.
func (n *NonControlling) onReply(t turn, m *member, who party, msg Message) {
	i := n.asked.find(who)
	purpose, _ := msg.QueuePurpose()
	info, hasInfo := msg.QueueInfo()
	switch kind := msg.Type(); {
	case i < 0:
	case kind == Deny:
		r := n.asked.take(i)
		cause, _ := msg.Cause()
		t.emit(r.refused(EventDenied, cause))
	case kind == QueuedRequests && purpose == CancelNotification:
		r := n.asked.take(i)
		dequeued(t, &r, EndCancelled)
	case kind == QueuePositionInfo && hasInfo && info.Position == NotQueued:
		r := n.asked.take(i)
		dequeued(t, &r, EndRemote)
	case kind == QueuePositionInfo && hasInfo:
		r := &n.asked[i]
		first := r.position == 0
		t.changedIf(r.position != info.Position || r.priority != info.Priority)
		if r.position, r.priority = info.Position, info.Priority; first {
			t.emit(r.queued())
		}
	}
	if m.Release13 && purpose == CancelNotification {
		n.sendCause(t, who, Deny, DenyOther, 0)
		return
	}
	sendDown(t, m, who, copyFor(t, m, msg))
}
