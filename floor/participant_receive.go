package floor

import (
	"slices"
	"time"
)

// Receive handles a message from the server, and keeps no reference to it. It
// acknowledges whatever asks for that, even if it returns [ErrNoProcedure].
func (p *Participant) Receive(out *Output, now time.Time, msg Message) error {
	if msg.Protocol() != MCPT {
		return ErrNoProcedure
	}
	if p.state == Starting {
		p.early = append(p.early[max(0, len(p.early)-maxEarly+1):], slices.Clone(msg))
		return nil
	}
	return p.handle(turn{out, now}, msg)
}

func (p *Participant) handle(t turn, msg Message) error {
	acknowledge(t, party{member: server}, msg, FromParticipant)
	switch msg.Type() {
	case Granted:
		return p.onGranted(t, msg)
	case Taken, Idle:
		if p.fresh(msg) {
			p.onState(t, msg)
		}
	case ReleaseMultiTalker:
		p.onReleaseMultiTalker(t, msg)
	case Deny:
		return p.onDeny(t, msg)
	case Revoke:
		p.onRevoke(t, msg)
	case QueuePositionInfo:
		return p.onPosition(t, msg)
	case QueuedRequests:
		return p.onCancel(t, msg)
	case Ack:
	default:
		return ErrNoProcedure
	}
	return nil
}

func (p *Participant) onGranted(t turn, msg Message) error {
	ssrc, _ := msg.AudioSSRC()
	switch {
	case p.state == PendingRelease: // §6.2.4.6.8
		p.ssrc = ssrc
		return nil
	case p.state == NoPermission && ssrc == p.ssrc && ssrc != 0:
		return ErrNoProcedure // a straggler from a grant that is over
	}
	p.accept(t, ssrc, p.noteFlags(msg))
	switch {
	case p.state == PendingRequest: // §6.2.4.4.2
		p.talk(t)
	case p.state != HasPermission && !p.offered:
		// From the queue (§6.2.4.9.4); or unasked, as a dispatcher's grant is.
		p.enter(Queued)
		p.offered, p.timer = true, startRetry(t.now, p.timers.T132)
		t.emit(Event{Kind: EventOffered, SSRC: ssrc})
	}
	return nil
}

// accept records its own grant. A repeat may name another SSRC, which then holds.
func (p *Participant) accept(t turn, ssrc SSRC, flags Indicator) {
	t.Rerouted = t.Rerouted || ssrc != p.ssrc
	p.ssrc = ssrc
	// Whatever was known under that SSRC, or of an earlier grant, is superseded.
	p.talkers = slices.DeleteFunc(p.talkers, func(k talker) bool { return (k.member == self) != (k.ssrc == ssrc) })
	p.adopt(t, p.with(talker{request: request{party: party{member: self}, ssrc: ssrc}, since: t.now}, flags))
}

// onState handles Floor Taken and Floor Idle.
func (p *Participant) onState(t turn, msg Message) {
	flags, _ := msg.Indicator()
	var talkers []talker
	switch {
	case msg.Type() == Taken:
		talkers = p.afterTaken(msg, named(server, t.now, msg))
		p.restartT103(t.now, talkers, msg)
	case flags&IndicatorMultiTalker != 0 && p.state == HasPermission: // §6.2.4.5.7
		return
	default:
		talkers = p.afterIdle(msg)
	}
	if p.overtaken(t.now, talkers) {
		return
	}
	// A list may still name the grant that this participant has given up.
	p.adopt(t, slices.DeleteFunc(slices.Clone(talkers), func(k talker) bool {
		return k.member != self && k.ssrc == p.ssrc && k.ssrc != 0
	}))
	switch idle := msg.Type() == Idle && flags&IndicatorDualFloor == 0; {
	case p.state == HasPermission || p.offered:
		p.checkGrant(t)
	case p.state == PendingRelease: // §6.2.4.6.4, §6.2.4.6.5
		p.enter(NoPermission)
	case p.state == Queued && idle: // §6.2.4.9.8
		p.leaveQueue(t, EndRemote)
	case p.state == PendingRequest && msg.Type() == Taken && !p.press.Preemptive && !p.multi(): // §6.2.4.4.11
		p.enter(NoPermission)
	}
}

// overtaken reports whether a message that leaves these talkers is likely to be
// older than the participant's grant. Floor Granted has no sequence number, and
// after an upgrade it comes by other ports, or in SDP. A server that really ends
// a grant so soon sends Floor Revoke.
func (p *Participant) overtaken(now time.Time, talkers []talker) bool {
	i := p.byParty(party{member: self})
	return i >= 0 && now.Sub(p.talkers[i].since) <= trailTime && !(&view{talkers: talkers}).talks(self)
}

// restartT103 gives the talkers that a Floor Taken names a full T103 (§6.2.4.3.3).
func (p *Participant) restartT103(now time.Time, talkers []talker, msg Message) {
	for s := range msg.Speakers() {
		if i := slices.IndexFunc(talkers, func(k talker) bool { return k.ssrc == s.SSRC }); i >= 0 {
			talkers[i].last = now
		}
	}
}

// checkGrant stops talking if the server no longer counts this participant as a
// talker, as after T1. It also releases, in case the message was a straggler.
func (p *Participant) checkGrant(t turn) {
	if !p.talks(self) {
		p.pressed = false
		p.release(t, EndRemote)
	}
}

// adopt makes these the talkers, and tells the user what has changed.
func (p *Participant) adopt(t turn, talkers []talker) {
	before := view{talkers: p.talkers}
	p.talkers = talkers
	for i := range talkers {
		k := &talkers[i]
		if j := before.bySSRC(k.ssrc); k.member != self && (j < 0 || before.talkers[j].unannounced && !k.unannounced) {
			t.Rerouted = true
			t.emit(k.event(EventTaken))
		}
	}
	if slices.ContainsFunc(before.talkers, func(k talker) bool { return p.bySSRC(k.ssrc) < 0 }) {
		t.Rerouted, p.parted = true, t.now
	}
	if len(talkers) == 0 && len(before.talkers) > 0 {
		t.emit(Event{Kind: EventIdle})
	}
}

func (p *Participant) onReleaseMultiTalker(t turn, msg Message) {
	if i := p.released(msg); i >= 0 {
		p.adopt(t, slices.Concat(p.talkers[:i], p.talkers[i+1:]))
	}
	ssrc, ok := msg.AudioSSRC()
	switch {
	case p.state == HasPermission || p.offered:
		p.checkGrant(t)
	case p.state == PendingRelease && ok && ssrc == p.ssrc: // §6.2.4.6.9
		p.enter(NoPermission)
	}
}

// onDeny handles Floor Deny (§6.2.4.4.4, §6.2.4.9.5).
func (p *Participant) onDeny(t turn, msg Message) error {
	// Floor Taken may have ended the wait, but the user still wants the reason.
	waiting := p.state == PendingRequest || p.state == Queued && !p.offered || p.state == NoPermission && p.pressed
	if !waiting {
		return ErrNoProcedure
	}
	cause, _ := msg.Cause()
	t.emit(Event{Kind: EventDenied, Cause: cause})
	p.pressed = false
	p.enter(NoPermission)
	return nil
}

// onRevoke handles Floor Revoke (§6.2.4.5.4, §6.2.4.6.7). It releases in any
// state, because nothing else makes the server stop repeating it.
func (p *Participant) onRevoke(t turn, msg Message) {
	if p.state == PendingRelease {
		return
	}
	cause, _ := msg.Cause()
	t.emit(Event{Kind: EventRevoked, Cause: cause})
	p.pressed = false
	p.release(t, EndRevoked)
}

// onPosition handles Floor Queue Position Info (§6.2.4.4.9, §6.2.4.9.7).
func (p *Participant) onPosition(t turn, msg Message) error {
	info, ok := msg.QueueInfo()
	switch queued := info.Position != NotQueued; {
	case !ok || p.offered || p.state == HasPermission || p.state == PendingRelease:
		return ErrNoProcedure
	case !queued && p.state == Queued:
		p.leaveQueue(t, EndRemote)
	case !queued:
		return ErrNoProcedure
	case p.state == NoPermission && !p.pressed:
		p.release(t, EndReleased)
	default:
		// Even in NoPermission: whoever loses a race for the floor hears first
		// that it is taken, and only then that the request was queued.
		p.enter(Queued)
		t.emit(Event{Kind: EventQueued, Position: info.Position, Priority: info.Priority})
	}
	return nil
}

// onCancel handles Queued Floor Requests (§6.2.4.9.15).
func (p *Participant) onCancel(t turn, msg Message) error {
	switch purpose, _ := msg.QueuePurpose(); {
	case purpose == CancelResult && !p.t134.IsZero():
		p.t134 = time.Time{}
		if result, _ := msg.QueueResult(); result == CancelNotAuthorized {
			t.emit(Event{Kind: EventDenied, Cause: DenyOther})
		}
	case purpose == CancelNotification && p.state == Queued && !p.offered:
		p.leaveQueue(t, EndCancelled)
	default:
		return ErrNoProcedure
	}
	return nil
}

func (p *Participant) leaveQueue(t turn, how Ending) {
	p.pressed = false
	p.enter(NoPermission)
	t.emit(Event{Kind: EventDequeued, Ending: how})
}
