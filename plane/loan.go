package plane

import (
	"context"
	"errors"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// This file moves a pre-established session into a call, and out again.

// loan is a session's part in its present call, or in the release of its last.
type loan struct {
	Phase    phase
	Identity string
	Type     floor.SessionType
	Terms    callTerms // once Fitted

	Requested bool // by the client, which therefore knows of the call
	Fitted    bool // the call's SDP has taken it in
	Implicit  bool // it asks for the floor as it joins
	Accepted  bool // its client has acknowledged Connect

	repetition
}

// phase is a state of TS 24.380 §9.3.2, with "in use" divided at Connect.
type phase uint8

const (
	phaseFree phase = iota
	phaseBorrowed
	phaseConnected
	phaseReleasing
	phases
)

// callTerms is what may differ from one call of a session to the next.
type callTerms struct {
	Floorless, Secure, Queueing bool
	MaxPriority                 floor.Priority
}

func termsOf(d *description) callTerms {
	priority, _ := d.params().Number(sdp.Priority)
	return callTerms{
		Floorless: !d.hasFloorControl(), Secure: d.protects(d.Speech()),
		Queueing: d.params().Has(sdp.Queueing), MaxPriority: floor.Priority(min(priority, 255)),
	}
}

// stragglerTime is how long after a call a session's packets may still be that call's.
const stragglerTime = 500 * time.Millisecond

// takesPart reports whether anything of its call reaches a leg.
func (r *legRecord) takesPart() bool { return r.PES == nil || r.PES.Phase == phaseConnected }

// isHeard reports whether what comes on a stream is meant for the leg's present
// call. Where no SSRC says so, the client must first have accepted that call.
func (r *legRecord) isHeard(s *stream) bool {
	return r.PES == nil || r.takesPart() && (r.PES.Accepted || s.bySSRC())
}

// returns reports whether a leg is leaving its call for its home.
func (r *legRecord) returns() bool { return r.Removed && r.PES != nil && r.Agreed != nil }

// fit gives a session's streams the terms of its call, or its own.
func (t *change) fit(l *leg) {
	terms := l.PES.Own
	if l.PES.Fitted {
		terms = l.PES.Terms
	}
	next := l.Agreed.clone()
	speech := next.find(forSpeech)
	next.Queueing, next.MaxPriority = terms.Queueing, terms.MaxPriority
	speech.Secure = terms.Secure || l.PES.Own.Secure
	speech.ByAddress = speech.Shared && (!next.Multiplexes || terms.Floorless)
	t.edit(l).Agreed = next
}

// takeTerms makes a session a party to its call's SDP.
func (t *change) takeTerms(l *leg, terms callTerms) {
	p := t.editPES(l)
	p.Terms, p.Fitted = terms, true
	t.fit(l)
}

var callTypes = map[control.CallType]floor.SessionType{
	control.PrivateCall: floor.SessionPrivate, control.PrearrangedCall: floor.SessionPrearranged, control.ChatCall: floor.SessionChat,
}

// Borrow implements control.API.
func (p *Plane) Borrow(_ context.Context, name control.CallID, as control.LegID, terms control.Loan) (view control.Leg, err error) {
	if err := errors.Join(checkName("leg", string(as)), checkName("session", string(terms.Session))); err != nil {
		return view, invalid(err)
	}
	if err := errors.Join(
		checkText("identity", terms.Identity, control.MaxSessionIdentity),
		checkChoice("type", terms.Type, control.PrivateCall, control.PrearrangedCall, control.ChatCall),
	); err != nil {
		return view, invalid(err)
	}
	err = p.request(name, mayCreate,
		func(t *change) error { return t.borrow(as, terms) },
		func(c *call) { view = c.viewLeg(c.named(as)) })
	return view, err
}

func (t *change) borrow(as control.LegID, terms control.Loan) error {
	c := t.call
	old := c.named(as)
	switch {
	case old != nil && old.PES != nil && old.PES.Name == terms.Session:
		return nil
	case old != nil && (old.PES != nil || old.negotiates() || old.Settings.Upstream):
		return refuse(control.ErrConflict, "leg %q of call %q is in use", as, c.Name)
	case c.Untouched:
		return refuse(control.ErrConflict, "call %q is relayed untouched, so Connect could not be sent in it", c.Name)
	case c.relays() && slices.ContainsFunc(c.legs, func(l *leg) bool { return l.PES != nil }):
		return refuse(control.ErrConflict, "call %q is relayed, and has a session already", c.Name)
	case old == nil && len(c.legs) >= control.MaxLegsPerCall:
		return errCallFull
	}
	if err := t.admitCall(); err != nil {
		return err
	}
	l, home, err := t.plane.lockFree(terms)
	if err != nil {
		return err
	}
	defer home.mu.Unlock()
	// The leg is not the call's until this is through, so abort cannot put it back.
	was := l.legRecord
	defer func() {
		if l.call.Load() == home {
			l.legRecord, t.edits = was, t.edits[:0]
		}
	}()

	p := t.editPES(l)
	p.loan = loan{Phase: phaseBorrowed, Identity: terms.Identity, Type: callTypes[terms.Type], Requested: terms.Requested}
	if l.Name = as; old != nil {
		l.Settings, l.User = c.share(p.lend(*old.Settings)), old.User
	}
	if !c.relays() && !terms.Requested && slices.ContainsFunc(c.legs, func(l *leg) bool { return l.negotiates() }) {
		if err := t.joinHosted(l, nil); err != nil {
			return err
		}
	}
	if err := t.reserve(); err != nil {
		return err
	}
	if old != nil { // it only held the settings
		t.wipe(old)
		t.edits[len(t.edits)-1].unseen = true
		c.drop(old)
	} else {
		c.legCount++
	}
	home.legs, home.stage = nil, stageEnded
	t.plane.scheduler.set(home, 0)
	c.add(l)
	return nil
}

// lockFree returns a session that can be borrowed, and its home, locked. It
// never waits for another call, as its caller holds one.
func (p *Plane) lockFree(terms control.Loan) (*leg, *call, error) {
	for {
		l, _ := p.sessions.Load(terms.Session)
		if l == nil {
			return nil, nil, noSession(terms.Session)
		}
		home := l.call.Load()
		if home == nil {
			continue
		} else if !home.home {
			return nil, nil, refuse(control.ErrConflict, "session %q is in use", terms.Session)
		}
		var err error
		switch home.mu.Lock(); {
		case l.call.Load() != home:
			home.mu.Unlock()
			continue
		case l.Agreed == nil:
			err = refuse(control.ErrConflict, "session %q has no SDP yet", terms.Session)
		case l.PES.Phase == phaseReleasing && !terms.Requested:
			err = refuse(control.ErrConflict, "session %q has yet to acknowledge the end of its last call", terms.Session)
		default:
			return l, home, nil
		}
		home.mu.Unlock()
		return nil, nil, err
	}
}

// giveBack takes a session out of the call, and tells its client unless that
// knows nothing of the call, or has left by itself.
func (t *change) giveBack(l *leg, how control.Disconnect) {
	p := t.editPES(l)
	was := p.loan
	unannounced := was.Accepted && (was.Terms.Floorless || len(l.Bursts) > 0 && l.keepsOwnSSRC())
	p.loan, p.stragglers = loan{}, stragglers{AnySSRC: unannounced, Freed: t.now}
	for i := range l.Bursts {
		if t.endBurst(l, &l.Bursts[i]); !l.Bursts[i].Blind {
			p.Former = append(p.Former, l.Bursts[i].Talker.SSRC)
		}
	}
	l.Bursts, l.Reserved, l.Partner, l.Removed = nil, 0, "", true
	t.fit(l)
	if !how.Quiet && (was.Phase == phaseConnected || was.Requested) {
		t.disconnect(p, was, how.Cause)
	}
}

// rehome gives a session that has left its call a home. That stays locked until
// the change has been carried out, so that no Connect overtakes its Disconnect.
func (t *change) rehome(l *leg) {
	home := newHome(l.PES.Created)
	home.mu.Lock()
	t.homes = append(t.homes, home)
	l.goHome()
	l.received, l.reports = control.Traffic{}, nil
	home.stage, home.active, home.choresAt = stageLive, t.now, t.plane.choresDue(l)
	home.wakeAt = home.choresAt
	home.add(l)
	t.plane.scheduler.set(home, home.wakeAt)
}

func (r *legRecord) goHome() {
	r.Name, r.Settings, r.User, r.Removed = control.LegID(r.PES.Name), r.PES.Settings, r.PES.User, false
}

// borrowed returns a leg that is a session.
func (c *call) borrowed(name control.LegID) (*leg, error) {
	l, err := c.leg(name)
	if err == nil && l.PES == nil {
		err = refuse(control.ErrConflict, "leg %q is not a pre-established session", name)
	}
	return l, err
}
