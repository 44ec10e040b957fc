package sip

import (
	"slices"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file brings callers and callees into a call through their pre-established sessions.

// connectCaller stands for the 200 to a party that called by REFER (TS 24.379
// clause 11.1.1.3.1.2). A re-INVITE confirms an emergency or brings a key; a
// first-to-answer call is connected only after it.
func (s *session) connectCaller(p *party, headers []sipstack.Header, parts mcxml.Parts, alertDenied bool) {
	b, _ := bodiesOf(parts) // they have been read before
	urgent := s.Priority != control.Normal || p.request.claims(control.Emergency)
	p.connect = control.Connect{Invited: b.info.CalledParty, Warning: warningText(headers), AnswerState: "confirmed"}
	p.Told, p.request, p.answer = s.Priority, nil, ""
	s.move(p, joined)
	confirms := urgent || !p.won.empty()
	if !confirms || s.Info.SessionType != mcxml.FirstToAnswer {
		if s.sendConnect(p) != nil {
			s.post(func() { s.lose(p) })
			return
		}
	}
	switch {
	case confirms && slices.ContainsFunc(headers, func(h sipstack.Header) bool { return strings.Contains(h.Value, `"149 `) }):
		p.awaits = true
		p.retry.set(&s.queue, 2*patience*s.f.stack.T1(), func() { s.confirm(p, mcxml.Absent) }) // it is not worth the call
	case alertDenied:
		s.confirm(p, mcxml.False)
	case confirms:
		s.confirm(p, mcxml.Absent)
	}
}

// confirm sends that re-INVITE (clause 6.3.2.1.8.6).
func (s *session) confirm(p *party, alert mcxml.Flag) {
	p.awaits = false
	p.retry.stop()
	info := indicate(mcxml.Info{CalledParty: p.connect.Invited}, s.Priority, control.Normal)
	info.Alert = alert
	o := proposal{key: p.won, parts: mcxml.Parts{info.Part()}}
	if s.Role == control.Participating {
		o.headers = (&sipstack.Message{Headers: s.headers}).Pick("Resource-Priority")
	} else if s.Priority != control.Normal {
		o.headers = []sipstack.Header{s.resourcePriority()}
	}
	s.insist(p, o, func(response *sipstack.Message) {
		if !p.Connected && (response.Status >= 300 || s.sendConnect(p) != nil) {
			s.lose(p)
		}
		s.catchUp(p)
	})
}

// freeSessions returns a few of a client's sessions that are in no call of ours.
func (f *Function) freeSessions(key string) []preSession {
	return f.preSessions.pick(ref{refClient, key}, 4, func(ps preSession) bool {
		return ps.Origin != origin{} && f.members.count(ref{refSession, ps.key()}) == 0
	})
}

// inviteBySession calls a client through a session of its own (clause
// 6.3.2.2.5.3 and 6.3.2.2.6.3), and reports whether it could. alone says that
// nobody else is invited with it.
func (s *session) inviteBySession(in *invitee, alone bool) bool {
	if in.Client == "" || in.shared || s.Role == control.Participating && !alone {
		return false
	}
	modes := &sipstack.Message{Headers: s.headers}
	for _, ps := range s.f.freeSessions(in.Client) {
		if s.Priority != control.Normal || modes.Get("Priv-Answer-Mode") != "" {
			// Connect cannot say as much, and a session cannot move to the priority ports.
			in.replaces = ps.CallID + ";to-tag=" + ps.RemoteTag + ";from-tag=" + ps.LocalTag
			return false
		}
		p := s.partyFor(*in)
		p.Dialog, p.Session, p.way = sipstack.Dialog{LocalTag: p.LocalTag, RemoteURI: p.RemoteURI}, ps.id(), in
		automatic := in.auto && modes.Token("Answer-Mode") != "manual"
		if s.lend(p, automatic) != nil {
			s.freeLeg(p)
			continue
		}
		p.Told = s.Priority
		s.move(p, invited)
		s.stopListening(p.User, mcxml.CallForListenedTo)
		s.awaitAnswer(p)
		if !automatic {
			o := proposal{headers: s.headers, parts: mcxml.Parts{s.infoFor(p).Part()}, key: s.callersKey()}
			s.propose(p, o, func(response *sipstack.Message) { s.sessionResponded(p, response) })
		}
		return true
	}
	return false
}

func (s *session) callersKey() keying {
	if s.Group != "" {
		return keying{}
	}
	return keyingOf(s.offer)
}

// lend takes a callee's session into the call, and connects one that answers by itself.
func (s *session) lend(p *party, automatic bool) (err error) {
	p.Leg, p.connect = s.newLeg(), control.Connect{Inviter: s.Info.CallingUser}
	if _, err = s.f.media.PutLeg(s.f.ctx, s.ID, p.Leg, p.Settings); err == nil {
		err = s.borrow(p, false)
	}
	if err == nil && s.Role == control.Participating {
		p.answer, err = s.f.media.Offer(s.f.ctx, s.ID, s.caller.Leg, s.offer, "")
		s.caller.Key = s.callersKey()
	}
	if err != nil || !automatic {
		return err
	}
	p.connect.KeyMessage = s.callersKey().message()
	return s.sendConnect(p)
}

// sessionResponded takes a response to the re-INVITE that rings a callee.
func (s *session) sessionResponded(p *party, response *sipstack.Message) {
	switch status := response.Status; {
	case p.Stage == gone:
		if status/100 == 2 { // it crossed our CANCEL, and now waits for Connect
			_ = s.f.disconnectFree(p.Session, s.Identity, "", func() {}) // a session in another call waits no more
		}
	case status < 200:
		s.ringing(p, response)
	case status < 300 && s.sendConnect(p) == nil:
		b, _ := readBodies(response) // the lane has read them
		s.arrived(p, response, b, p.answer)
	case status < 300 || status == 481 || status == 488 || status == 491: // it is the session that is of no use
		s.dismiss(p, farewell{})
		s.inviteOnDemand(*p.way)
		s.review(false)
	default:
		s.declined(p, response)
	}
}
