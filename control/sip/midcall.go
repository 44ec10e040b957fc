package sip

import (
	"math/rand/v2"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// receive takes a request in a party's dialog.
func (s *session) receive(leg control.LegID, r *request) error {
	p := s.parties[leg]
	switch {
	case p == nil || !p.Matches(r.Message):
		return errNoDialog
	case !p.Admit(r.Message):
		return errOutOfOrder
	}
	s.save(p)
	switch r.Method {
	case "BYE":
		if p.Stage == calling {
			p.request.respond(sipstack.Response(487))
		}
		s.bye(p, r)
		return nil
	case "INVITE", "UPDATE":
		return s.update(p, r)
	case "INFO":
		return s.info(p, r)
	case methodOptions:
		return capabilities(r)
	}
	return errMethod
}

func (r *request) checkPackage() error {
	if name := r.Token("Info-Package"); name != "" && name != infoPackage {
		return refuse(469, "the info package is not supported", header("Recv-Info", infoPackage))
	}
	return nil
}

func (s *session) info(p *party, r *request) error {
	if err := r.checkPackage(); err != nil {
		return err
	}
	q := s.other(p)
	if s.Role == control.Participating && q != nil && !q.borrowed() {
		s.relay(r, q)
		return nil
	}
	r.respond(sipstack.Response(200))
	switch {
	case s.Role != control.Participating || q == nil:
	case q.awaits:
		s.confirm(q, r.info.Alert)
	default:
		s.f.tellSession(q.Session, r.only(mcxml.TypeInfo))
	}
	return nil
}

// update takes a re-INVITE or an UPDATE: a refresh, new media, or a new class.
func (s *session) update(p *party, r *request) error {
	offer := r.sdp()
	if p.Stage != joined || p.busy && (offer != "" || r.Method == "INVITE") {
		return errGlare
	}
	interval, err := s.f.askedInterval(r.Message)
	if err != nil {
		return err
	}
	if offer != "" {
		if _, err := sdp.Parse(offer); err != nil {
			return badBody(mcxml.TypeSDP, err)
		}
	} else if asked(s.Priority, r.info) != s.Priority {
		return refuse(488, "a change of priority needs an SDP offer")
	}
	p.Interval = interval
	p.Refresh(r.Message)
	if offer != "" && r.Direct() {
		if err := s.followSource(p, r.Peer, offer); err != nil {
			return err
		}
	}
	switch {
	case offer != "" && s.Role == control.Participating:
		return s.relayOffer(p, r)
	case offer != "":
		return s.answerOffer(p, r)
	case r.Method == "INVITE":
		if offer, err = s.f.media.Invite(s.f.ctx, s.ID, p.Leg); err != nil {
			return err
		}
	}
	s.accept(p, r, offer, nil, nil)
	return nil
}

// answerOffer answers a party of a call whose floor is ours, and tells the
// others if the class changes (TS 24.379 clauses 10.1.1.4.7 and 11.1.1.4.3).
func (s *session) answerOffer(p *party, r *request) (err error) {
	before := s.Priority
	class := asked(before, r.info)
	switch {
	case p.Upstream:
	case s.Role == control.NonControlling && class != before:
		return notAllowed("the call's priority being set by another server")
	case p.Settings.NonControlling:
		class = before
	default:
		if class, err = r.judge(s.profileOf(p, r.service), s.group != nil, before, higher(before, s.f.emergencyOf(s.Scope))); err != nil {
			return err
		}
	}
	if err := s.setPriority(class); err != nil {
		return err
	}
	answer, err := s.f.media.Offer(s.f.ctx, s.ID, p.Leg, r.service.preferAccepted(r.sdp()), "")
	if err != nil {
		s.follow(before)
		return err
	}
	by := p.User
	if p.Upstream {
		by = r.info.CallingUser
	}
	// A party may repeat the indicators of a class that it could not have raised.
	if p.Upstream || s.profileOf(p, r.service).allows(toRaise(class, s.group != nil)) {
		s.noteAlert(p, r)
		s.recordEmergency(r.info)
	}
	rekeyed := s.rekey(p, r.sdp())
	if class == control.Normal && before != class {
		s.f.emergencies.commit(s.Scope, nil)
	}
	s.accept(p, r, answer, nil, nil)
	if class != before {
		p.Told = class
		s.save(p)
		s.announce(by, r.service)
	}
	if q := s.other(p); rekeyed && q != nil {
		s.catchUp(q)
	}
	return nil
}

// reoffer sends a party a re-INVITE of our own.
func (s *session) reoffer(p *party, headers []sipstack.Header, parts mcxml.Parts) {
	class, key := s.Priority, s.keyFor(p)
	// One that refuses stays as it was, and is not asked again.
	told := func(*sipstack.Message) {
		if len(parts) > 0 {
			p.Told = class
		}
		p.KeyOwed = p.KeyOwed && !key.equal(s.keyFor(p))
		s.keepAlive(p)
		s.save(p)
		s.catchUp(p)
	}
	if p.borrowed() {
		s.insist(p, proposal{headers: headers, parts: parts, key: key}, told)
		return
	}
	offer, err := s.f.media.Invite(s.f.ctx, s.ID, p.Leg)
	if err != nil {
		s.f.log.Warn("a leg could not be offered again", "call", s.ID, "leg", p.Leg, "error", err)
		s.lose(p)
		return
	}
	s.reinvite(p, key.into(offer), headers, parts, func(response *sipstack.Message, _ string) {
		if response.Status != 491 {
			told(response)
			return
		}
		p.retry.set(&s.queue, s.backOff(!p.Started), func() { // unless it started the call, its Call-ID is ours, most likely
			if len(parts) > 0 {
				s.catchUp(p)
			} else {
				s.refreshDialog(p)
			}
		})
	})
}

// backOff returns the wait after a 491, which is longer for the side that chose
// the Call-ID (RFC 3261 section 14.1).
func (s *session) backOff(owner bool) time.Duration {
	wait := rand.N(4*s.f.stack.T1()) + 10*time.Millisecond
	if owner {
		wait += 4 * s.f.stack.T1()
	}
	return wait
}

// reinvite sends an offer and gives the plane the answer. done gets the final
// response, unless the party is gone by then, and the answer that a relay
// passes on.
func (s *session) reinvite(p *party, offer string, headers []sipstack.Header, parts mcxml.Parts, done func(*sipstack.Message, string)) {
	invite := p.Request("INVITE", s.introduce(p)...).With(headers...).With(s.f.sessionExpires(p.timing))
	attach(invite, append(mcxml.Parts{p.Origin.stamp(offer)}, parts...)...)
	p.busy, p.Offering = true, true
	s.save(p)
	var overdue alarm
	finish := func(response *sipstack.Message) {
		overdue.stop()
		if p.busy, p.Offering = false, false; p.Stage == gone {
			return
		}
		s.save(p)
		var answer string
		if response.Status >= 300 {
			if err := s.f.media.Rollback(s.f.ctx, s.ID, p.Leg); err != nil || dead(response) {
				s.lose(p)
				return
			}
		} else {
			b, err := readBodies(response)
			if err == nil {
				answer, err = s.takeAnswer(p, response, b.sdp())
			}
			if err != nil {
				s.lose(p) // it believes in a session that we cannot have
				return
			}
			p.Refresh(response)
			s.f.takeInterval(&p.timing, response)
			s.keepAlive(p)
			s.save(p)
		}
		done(response, answer)
	}
	tx := s.f.send(p.Dialog, p.peer, invite, func(response *sipstack.Message) {
		if response.Status >= 200 {
			s.post(func() { finish(response) })
		}
	})
	// After a provisional response the transaction would wait for ever.
	overdue.set(&s.queue, 64*s.f.stack.T1(), tx.Cancel)
}

// dead reports whether a response ends its dialog (RFC 3261 section 12.2.1.2).
// A 503 that no peer sent says that the peer cannot be reached.
func dead(response *sipstack.Message) bool {
	return response.Status == 408 || response.Status == 481 || response.Status == 503 && response.CallID == ""
}
