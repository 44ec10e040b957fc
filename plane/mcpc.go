package plane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// This file is the call control of a pre-established session, as the
// participating function runs it (TS 24.380 §9.3.2).

const (
	maxTransmissions = 3 // C55 and C56
	maxKeyMessage    = 4096
	// hurryTime is the least time between a Connect and a repeat that the client
	// has provoked, by acting as if we had its Acknowledgement.
	hurryTime = 100 * time.Millisecond
)

// repetition is the latest Connect or Disconnect.
type repetition struct {
	Message string
	Tries   uint8
	Sent    moment // commit sends it when this changes
	Due     moment // T55 or T56; zero once it is acknowledged
}

func (t *change) repeat(p *pes, m floor.Message, timer time.Duration) {
	p.repetition = repetition{Message: string(m), Tries: 1, Sent: t.now, Due: t.now.add(timer)}
}

// Connect implements control.API.
func (p *Plane) Connect(_ context.Context, name control.CallID, leg control.LegID, fields control.Connect) error {
	if err := checkConnect(fields); err != nil {
		return invalid(err)
	}
	return p.request(name, mustExist, func(t *change) error {
		l, err := t.call.borrowed(leg)
		if err != nil {
			return err
		}
		return t.connect(l, fields)
	}, nil)
}

func checkConnect(f control.Connect) error {
	if len(f.KeyMessage) > maxKeyMessage {
		return fmt.Errorf("key_message is longer than %d bytes", maxKeyMessage)
	}
	return errors.Join(
		checkText("identity", f.Identity, control.MaxSessionIdentity),
		checkText("group", f.Group, control.MaxIdentity),
		checkText("inviter", f.Inviter, control.MaxIdentity),
		checkText("invited", f.Invited, control.MaxIdentity),
		checkText("warning", f.Warning, control.MaxIdentity),
		checkChoice("answer_state", f.AnswerState, "unconfirmed", "confirmed"),
	)
}

func (t *change) connect(l *leg, fields control.Connect) error {
	c := t.call
	identity := cmp.Or(fields.Identity, l.PES.Identity)
	switch {
	case identity == "":
		return refuse(control.ErrInvalid, "identity: Connect needs the call's session identity, here or in the loan")
	case c.relays() && c.partner(l) == nil:
		return refuse(control.ErrConflict, "leg %q has no far leg whose offer and answer are complete", l.Name)
	case !l.PES.Fitted:
		offer, err := t.standIn(l, nil)
		if err == nil {
			err = t.joinHosted(l, offer)
		}
		if err != nil {
			return err
		}
	}
	m := l.connectMessage(identity, fields)
	if string(m) == l.PES.Message {
		return nil
	}
	p := t.editPES(l)
	p.Phase, p.Identity = phaseConnected, identity
	t.repeat(p, m, t.plane.cfg.T55)
	return nil
}

func (l *leg) connectMessage(identity string, f control.Connect) floor.Message {
	own := mustDescribe(l.Agreed.Local)
	streams := floor.MediaStreams{Audio: uint8(1 + slices.Index(own.Media, own.Speech()))}
	if !l.PES.Terms.Floorless {
		streams.Control = uint8(1 + slices.Index(own.Media, own.Control()))
	}
	b := floor.Build(nil, floor.Connect, 0).WantAck().Session(l.PES.Type, identity).MediaStreams(streams)
	for _, field := range [...]struct {
		value string
		add   func(floor.Builder, string) floor.Builder
	}{
		{f.Group, floor.Builder.Group}, {f.Warning, floor.Builder.Warning},
		{f.Inviter, floor.Builder.Inviter}, {f.Invited, floor.Builder.Invited},
	} {
		if field.value != "" {
			b = field.add(b, field.value)
		}
	}
	if f.AnswerState != "" {
		b = b.AnswerState(f.AnswerState == "confirmed")
	}
	if len(f.KeyMessage) > 0 {
		b = b.KeyMessage(f.KeyMessage)
	}
	return b.Message()
}

// causes are in the order of their codes.
var causes = []control.Cause{
	control.CauseBusy, control.CauseAuthenticationFailed, control.CauseIntegrityFailed, control.CauseDecryptionFailed,
	control.CauseInactivity, control.CauseAlone, control.CauseTooFewAffiliated, control.CauseGroupCallTimer,
	control.CausePrivateCallTimer, control.CauseBearerFailed, control.CauseBearerFailedCallContinues,
}

// Disconnect implements control.API.
func (p *Plane) Disconnect(_ context.Context, name control.CallID, leg control.LegID, how control.Disconnect) error {
	if err := checkChoice("cause", how.Cause, causes...); err != nil {
		return invalid(err)
	}
	return p.delete(name, func(t *change) error {
		l, err := t.call.borrowed(leg)
		if err == nil {
			t.dismiss(l, how)
		}
		return err
	})
}

func (t *change) dismiss(l *leg, how control.Disconnect) {
	t.giveBack(l, how)
	t.repartner(l)
}

func (t *change) disconnect(p *pes, from loan, cause control.Cause) {
	b := floor.Build(nil, floor.Disconnect, 0).WantAck().Session(from.Type, from.Identity)
	if code := slices.Index(causes, cause); code >= 0 {
		b = b.ReasonCause(floor.ReasonCause(code))
	}
	p.Phase = phaseReleasing
	t.repeat(p, b.Message(), t.plane.cfg.T56)
}

// takeCallControl deals with a session's message, unless it is for the floor of
// its present call. Until the client has accepted that call, a floor message
// could be a straggler of the last.
func (t *change) takeCallControl(l *leg, m floor.Message) (taken bool) {
	p := l.PES
	code, coded := m.ReasonCode()
	switch {
	case m.Type() == floor.Acknowledgement && coded && p.Due != 0:
		t.acknowledged(l, code)
	case m.Protocol() != floor.MCPC && l.takesPart() && (p.Accepted || m.Type() == floor.Ack):
		return false
	case m.Type() == floor.Ack:
		t.out.Drop(mux.DropKeepAlive)
	default:
		if l.takesPart() && !p.Accepted && t.now.since(p.Sent) > hurryTime {
			t.editPES(l).Sent = t.now
		}
		t.out.Drop(mux.DropUnexpected)
	}
	return true
}

var refusals = map[floor.ReasonCode]control.Cause{
	floor.ReasonBusy: control.CauseBusy, floor.ReasonAuthenticationFailed: control.CauseAuthenticationFailed,
	floor.ReasonIntegrityFailed: control.CauseIntegrityFailed, floor.ReasonDecryptionFailed: control.CauseDecryptionFailed,
}

func (t *change) acknowledged(l *leg, code floor.ReasonCode) {
	switch p := t.editPES(l); {
	case p.Phase == phaseReleasing:
		p.loan = loan{}
	case code != floor.ReasonAccepted:
		t.emitSession(control.SessionRefused, l, cmp.Or(string(refusals[code]), "not_accepted"))
		t.dismiss(l, control.Disconnect{Cause: refusals[code]})
	case p.Accepted:
		p.Due = 0
	default:
		p.Accepted, p.Due = true, 0
		t.emitSession(control.SessionConnected, l, "")
		if p.Tries > 1 && l.joined != 0 { // it ignored the floor while it knew of no call
			t.call.arbiter.Resend(&t.floor, t.now.time(), l.member())
		}
	}
}

// expireSession runs T55 and T56, and stops expecting stragglers.
func (t *change) expireSession(l *leg) {
	p := t.editPES(l)
	if t.now.since(p.Freed) >= stragglerTime {
		p.stragglers = stragglers{}
	}
	switch cfg := &t.plane.cfg; {
	case p.Due == 0 || t.now < p.Due:
	case p.Tries < maxTransmissions && p.Phase == phaseConnected:
		p.Tries, p.Sent, p.Due = p.Tries+1, t.now, t.now.add(cfg.T55)
	case p.Tries < maxTransmissions:
		p.Tries, p.Sent, p.Due = p.Tries+1, t.now, t.now.add(cfg.T56)
	case p.Phase == phaseConnected:
		t.emitSession(control.SessionRefused, l, reasonUnanswered)
		t.dismiss(l, control.Disconnect{Quiet: true})
	default:
		p.loan = loan{}
	}
}

// syncSession sends what an edit of a session calls for. That comes before any
// floor message, which a client ignores until it has Connect.
func (t *change) syncSession(e edit) {
	l, was := e.leg, e.before.PES
	switch p := l.PES; {
	case p == nil || t.restoring:
	case l.Removed && !l.returns():
		t.emitFree(control.SessionEnded, p, cmp.Or(t.ended, reasonDeleted))
	case was == nil:
	case p.Phase == phaseFree && was.Phase != phaseFree:
		t.emitFree(control.SessionFree, p, "")
	case p.Sent != was.Sent && p.Due != 0:
		t.send(l, t.dscp(), floor.Message(p.Message))
		if far := t.call.partner(l); far != nil && far.early != nil {
			t.answered = append(t.answered, far)
		}
	}
}

func (t *change) emitSession(kind control.EventType, l *leg, reason string) {
	t.emit(control.Event{Type: kind, Leg: l.Name, Session: l.PES.Name, User: l.User, Reason: reason})
}

// emitFree queues an event that concerns no call.
func (t *change) emitFree(kind control.EventType, p *pes, reason string) {
	t.events = append(t.events, control.Event{Time: t.now.time(), Type: kind, Session: p.Name, User: p.User, Reason: reason})
}
