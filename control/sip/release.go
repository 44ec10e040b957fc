package sip

import (
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// farewell is what a BYE of ours carries.
type farewell struct {
	headers []sipstack.Header
	parts   mcxml.Parts
	cause   control.Cause // for a Disconnect in its place
}

func because(reason mcxml.ReleaseReason) farewell {
	return farewell{parts: mcxml.Parts{mcxml.Info{ReleaseReason: reason}.Part()}}
}

// ambient gives a reason that only an ambient listening call states.
func (s *session) ambient(reason mcxml.ReleaseReason) farewell {
	if s.Info.SessionType == mcxml.AmbientListening {
		return because(reason)
	}
	return farewell{}
}

// bye takes a party's BYE (TS 24.379 clause 6.3.3.2.4).
func (s *session) bye(p *party, r *request) {
	p.answered = false // it needs none from us
	if q := s.other(p); s.Role == control.Participating && q != nil && !q.unacked && !q.borrowed() {
		q.answered = false
		s.end(farewell{})
		s.relay(r, q)
		return
	}
	s.hungUp(p, r)
	r.respond(sipstack.Response(200))
}

// hungUp takes out a party that has asked for it.
func (s *session) hungUp(p *party, r *request) {
	if r.info.ReleaseReason == mcxml.KeyFailure && p.Started && s.Info.SessionType == mcxml.FirstToAnswer && s.Info.Emergency == mcxml.True {
		s.f.emergencies.commit(s.Scope, nil)
	}
	why := farewell{headers: r.Pick("P-Asserted-Identity", "Reason"), parts: r.only(mcxml.TypeInfo)}
	if r.info.ReleaseReason == mcxml.KeyFailure {
		why.cause = control.CauseAuthenticationFailed
	}
	s.left(p, why)
}

// lose lets a party go that refused, failed or fell silent.
func (s *session) lose(p *party) { s.left(p, farewell{}) }

// left takes a party out and applies the release policy (clause 6.3.8). If
// that ends the call, the others hear why.
func (s *session) left(p *party, why farewell) {
	if p.Stage == gone {
		return
	}
	wasIn := p.Stage == joined
	vital := p.Stage == calling && p == s.caller || wasIn && s.group == nil
	if wasIn && s.group != nil {
		lonely := s.Answered && s.count[joined] <= 2
		if lonely {
			why.cause = control.CauseAlone
		}
		vital = lonely || p.Upstream || p.Started && (s.group.EndWithInitiator || s.Info.Broadcast == mcxml.True)
	}
	if vital {
		s.end(why)
		return
	}
	s.dismiss(p, farewell{})
	s.review(false)
}

// review moves the call on after a change of its parties. shrunk says that
// one who had joined is gone.
func (s *session) review(shrunk bool) {
	switch {
	case s.ended:
	case !s.Answered && s.group != nil && s.caller.Stage == calling:
		s.gather()
	case !s.Answered && (s.count[invited] == 0 || s.caller.Stage == gone), shrunk && s.count[joined] <= 1:
		s.end(farewell{})
	}
	if s.Company.IsZero() && s.count[joined] > 1 {
		s.Company = time.Now()
		s.commit()
	}
}

// dismiss ends a party's dialog, whatever its stage, and frees its leg.
func (s *session) dismiss(p *party, why farewell) {
	if p.Stage == gone {
		return
	}
	if !s.ended {
		s.free(p, why.cause)
	}
	p.timer.stop()
	p.retry.stop()
	if p.borrowed() {
		s.dropLoan(p)
	} else if p.request != nil {
		p.request.respond(s.lastWord(p))
	}
	s.move(p, gone)
	if p.parting = &why; p.answered {
		s.sendBye(p)
	} else if p.inviting != nil {
		p.inviting.Cancel()
		p.timer.set(&s.queue, patience*s.f.stack.T1(), func() {
			// No 487 has come (clause 11.1.1.4.2). A 200 that comes after all gets another BYE.
			if p.RemoteTag != "" {
				s.send(p, why)
			}
		})
	}
}

// lastWord is the response to a request of a party that is dismissed.
func (s *session) lastWord(p *party) *sipstack.Message {
	switch {
	case p.Stage != calling:
		return sipstack.Response(487)
	case s.refusal != nil && s.count[invited] == 0:
		return s.refusal
	case s.refusal != nil && s.refusal.Status >= 600:
		return s.refusal
	}
	return s.f.failure(refuse(480, "too few participants are available"))
}

// sendBye sends the BYE that a party is owed, but not before the ACK that it
// owes us (RFC 3261 section 15).
func (s *session) sendBye(p *party) {
	if p.parting != nil && p.answered && !p.unacked {
		s.send(p, *p.parting)
		p.parting = nil
	}
}

func (s *session) send(p *party, why farewell) {
	bye := attach(p.Request("BYE", why.headers...), why.parts...)
	s.f.send(p.Dialog, p.peer, bye, nil)
}

// end releases the call: first its media, so that whoever hears of the end
// finds it free.
func (s *session) end(why farewell) {
	if s.ended {
		return
	}
	s.ended = true
	s.timer.stop()
	for _, p := range s.parties {
		if p.borrowed() {
			s.giveBack(p, why.cause)
		}
	}
	if err := s.f.media.DeleteCall(s.f.ctx, s.ID); err != nil {
		s.f.log.Error("a call's media was not freed", "call", s.ID, "error", err)
	}
	s.unlist()
	if s.caller != nil {
		s.dismiss(s.caller, why) // while the invitees still count
	}
	for _, p := range s.parties {
		s.dismiss(p, why)
	}
	s.f.notify(ref{refCall, string(s.ID)})
}

// abort ends a call in which a step has panicked, whatever state that left it in.
func (s *session) abort() {
	s.ended = false
	if s.crew.try(func() { s.end(farewell{}) }) {
		return
	}
	s.silence()
	for _, m := range s.f.members.find(refCall, string(s.id)) {
		s.f.members.commit(m.key(), nil)
	}
	s.unlist()
}

func (s *session) unlist() {
	s.f.mu.Lock()
	defer s.f.mu.Unlock()
	delete(s.f.sessions, s.id)
	s.f.calls.commit(string(s.id), nil)
}

// silence stops the timers of a session whose queue has stopped.
func (s *session) silence() {
	s.timer.stop()
	for _, p := range s.parties {
		p.timer.stop()
		p.retry.stop()
	}
}

func (s *session) mediaEvent(event control.Event) {
	switch p := s.parties[event.Leg]; event.Type {
	case control.CallEnded:
		s.end(s.ambient(mcxml.AdministratorAction))
	case control.FloorBroadcastEnded:
		s.end(farewell{})
	case control.FloorInactive:
		// Silence counts only in company: not while it rings, nor for the first in a chat.
		if s.Answered && s.Role == control.Controlling && !s.Company.IsZero() && event.Time.Sub(s.Company) >= s.Hang {
			s.end(farewell{cause: control.CauseInactivity})
		}
	case control.SessionConnected, control.SessionRefused:
		if p != nil {
			s.sessionEvent(p, event)
		}
	default:
		if p != nil {
			s.left(p, s.ambient(mcxml.AdministratorAction))
		}
	}
}

// dismissClient takes a client out of the calls of a group, or out of all.
func (f *Function) dismissClient(key, group string) {
	for _, m := range f.members.find(refClient, key) {
		if s := f.session(m.Call); s != nil {
			s.post(func() {
				if p := s.parties[m.Leg]; p != nil && (group == "" || group == s.Group) {
					s.lose(p)
				}
			})
		}
	}
}
