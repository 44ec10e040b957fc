package sip

import (
	"cmp"
	"errors"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is a party that takes part through a pre-established session. It
// has no dialog of its own: Connect and Disconnect stand for 200 and BYE, and
// what else it must hear goes by way of the session's lane.

// loan is the work on such a party.
type loan struct {
	way      *invitee                // how to invite it on demand instead
	proposal *proposal               // our re-INVITE, while it is open
	decide   func(*sipstack.Message) // takes the response to its own
	connect  control.Connect         // what it is to be told
	won      keying                  // the key that the winner of its first-to-answer call has made
	awaits   bool                    // the INFO that warning 149 announces
	quiet    bool                    // it needs no Disconnect
}

func (m member) borrowed() bool { return m.Session != "" }

var callTypes = map[mcxml.SessionType]control.CallType{mcxml.Prearranged: control.PrearrangedCall, mcxml.Chat: control.ChatCall}

// borrow makes a party's leg, which has only its settings, its session.
func (s *session) borrow(p *party, requested bool) error {
	_, err := s.f.media.Borrow(s.f.ctx, s.ID, p.Leg, control.Loan{
		Session: p.Session, Identity: s.f.identityURI(p.Session, s.Identity),
		Type: cmp.Or(callTypes[s.Info.SessionType], control.PrivateCall), Requested: requested,
	})
	return err
}

// giveBack frees a party's session. The media plane tells a client that knows of the call.
func (s *session) giveBack(p *party, cause control.Cause) {
	if p.Stage == calling && s.refusal != nil {
		cause = cmp.Or(causeOf(s.refusal), cause)
	}
	err := s.f.media.Disconnect(s.f.ctx, s.ID, p.Leg, control.Disconnect{Cause: cause, Quiet: p.quiet})
	if err != nil && !errors.Is(err, control.ErrNotFound) {
		s.f.log.Error("a session was not given back", "call", s.ID, "leg", p.Leg, "error", err)
	}
}

// causeOf returns what a Disconnect can say of a refusal.
func causeOf(refusal *sipstack.Message) control.Cause {
	if refusal.Status == 486 || refusal.Status == 600 {
		return control.CauseBusy
	}
	code, _, _ := strings.Cut(warningText(refusal.Pick("Warning")), " ")
	return map[string]control.Cause{
		"136": control.CauseAuthenticationFailed, "139": control.CauseIntegrityFailed, "140": control.CauseDecryptionFailed,
	}[code]
}

// warningText returns the text of the first Warning, if a Connect can carry it.
func warningText(headers []sipstack.Header) string {
	for _, h := range headers {
		if fields := strings.Split(h.Value, `"`); h.Name == "Warning" && len(fields) > 2 && len(fields[1]) <= control.MaxIdentity {
			return fields[1]
		}
	}
	return ""
}

// refusalsOfConnect are the responses that a client's Acknowledgement stands for.
var refusalsOfConnect = map[string]refusal{
	"busy": refuse(486, "the callee is busy"), "not_accepted": refuse(480, "110 user declined the call invitation"),
	"authentication_failed": refuse(488, "136 authentication of the MIKEY-SAKE I_MESSAGE failed"),
	"integrity_failed":      errIntegrity, "decryption_failed": errEncrypted,
}

func (s *session) sessionEvent(p *party, event control.Event) {
	switch {
	case event.Type == control.SessionRefused:
		refusal, known := refusalsOfConnect[event.Reason]
		if !known {
			refusal = refuse(480, "the callee's session does not respond")
		}
		s.noteRefusal(s.f.failure(refusal))
		s.lose(p)
	case p.Stage == invited:
		s.arrived(p, sipstack.Response(200), bodies{}, p.answer)
	}
}

// sendConnect tells a party of the call, and lets its media pass.
func (s *session) sendConnect(p *party) error {
	p.connect.Identity, p.connect.Group = s.f.identityURI(p.Session, s.Identity), s.Group
	connect := p.connect
	p.Connected, p.connect = true, control.Connect{}
	if s.save(p); p.Stage == joined { // it stands for a 200
		s.f.settle()
	}
	return s.f.media.Connect(s.f.ctx, s.ID, p.Leg, connect)
}

// leave takes out a party that has left by itself. r is its REFER, if it sent one.
func (s *session) leave(p *party, r *request) {
	if p == nil {
		return
	}
	if p.quiet = true; r == nil {
		s.lose(p)
	} else {
		s.hungUp(p, r)
	}
}

// dropLoan winds up what is open with a party that is dismissed.
func (s *session) dropLoan(p *party) {
	if p.proposal != nil && p.Stage == invited {
		s.f.withdraw(p.Session, p.proposal)
	}
	p.conclude(sipstack.Response(487))
}

// propose sends a party a re-INVITE in its session. done gets each response.
func (s *session) propose(p *party, o proposal, done func(*sipstack.Message)) {
	o.done = func(response *sipstack.Message) {
		s.post(func() {
			if response.Status >= 200 {
				p.busy, p.proposal = false, nil
			}
			done(response)
		})
	}
	p.busy, p.proposal = true, &o
	id := p.Session
	s.f.onSession(id, func(l *lane) { s.f.propose(l, id, &o) })
}

// insist is propose for a party in the call, again after each 491. done, if
// set, gets the last response.
func (s *session) insist(p *party, o proposal, done func(*sipstack.Message)) {
	s.propose(p, o, func(response *sipstack.Message) {
		switch {
		case p.Stage == gone || response.Status < 200:
		case response.Status == 491:
			p.retry.set(&s.queue, s.backOff(false), func() { s.insist(p, o, done) })
		case done != nil:
			done(response)
		}
	})
}

// offerInSession takes a client's re-INVITE that concerns the call. decide gets
// the response, which the session's lane completes.
func (s *session) offerInSession(p *party, r *request, decide func(*sipstack.Message)) {
	switch {
	case p == nil:
		decide(sipstack.Response(200))
		return
	case p.Stage != joined || p.busy:
		decide(s.f.failure(errGlare))
		return
	}
	p.decide = decide
	take := s.answerOffer
	if s.Role == control.Participating {
		take = s.relayOffer
	}
	if err := take(p, r); err != nil {
		p.conclude(s.f.failure(err))
	}
}

// conclude responds to such a re-INVITE, if one is open.
func (p *party) conclude(response *sipstack.Message) {
	if decide := p.decide; decide != nil {
		p.decide = nil
		decide(response)
	}
}

// answerForSession takes the controlling function's offer in a relayed call
// whose client q is on a session. The client hears only what is news to it.
func (s *session) answerForSession(p, q *party, r *request, before control.Priority) error {
	answer, err := s.f.media.Offer(s.f.ctx, s.ID, p.Leg, r.sdp(), "")
	if err != nil {
		s.follow(before)
		return err
	}
	o := proposal{headers: r.Pick("Resource-Priority"), parts: r.only(mcxml.TypeInfo)}
	if key := keyingOf(r.sdp()); !key.empty() && !key.equal(p.Key) && !key.equal(q.Key) {
		p.Key, o.key = key, key
	}
	if s.accept(p, r, answer, nil, nil); s.Priority != before || !o.key.empty() {
		s.insist(q, o, nil)
	}
	return nil
}
