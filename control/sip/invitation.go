package sip

import (
	"errors"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// invitee is somebody to invite: a client, or a server.
type invitee struct {
	member
	list     mcxml.List
	auto     bool
	keyed    bool   // its client has a key, which no other could use
	shared   bool   // several clients are reached this way
	replaces string // as in party
}

func serverInvitee(s *service, user, uri string) invitee {
	return invitee{member: member{
		Dialog: sipstack.Dialog{RemoteURI: uri, Target: s.target(uri)}, User: user, peer: serverPeer(uri),
		Settings: control.LegSettings{Multiplex: true},
	}}
}

// addClient adds a client to the invitees of its user, unless the way to it is
// there already: an IMS core rings every device of a public identity.
func (f *Function) addClient(s *service, invitees []invitee, c client) []invitee {
	target, nat := f.reach(s, c)
	in := invitee{auto: c.Settings.AutoAnswer, keyed: c.Keys != nil, member: member{
		Dialog: sipstack.Dialog{RemoteURI: c.IMPU, Target: target}, User: c.User, peer: peer{Client: c.key()},
		Settings: control.LegSettings{Multiplex: c.Settings.Multiplex},
	}}
	if nat {
		in.Settings.SourceIP = target.Flow.Host
	}
	for i, other := range invitees {
		if !in.keyed && !other.keyed && other.Target.URI == target.URI && other.Target.Flow == target.Flow {
			invitees[i].Settings.Multiplex = other.Settings.Multiplex && in.Settings.Multiplex
			invitees[i].auto, invitees[i].shared = other.auto && in.auto, true
			return invitees
		}
	}
	return append(invitees, in)
}

func (s *session) inviteAll(invitees []invitee) {
	for _, in := range invitees {
		if !s.inviteBySession(&in, len(invitees) == 1) {
			s.inviteOnDemand(in)
		}
	}
}

func (s *session) partyFor(in invitee) *party {
	sv := s.f.service.Load()
	p := &party{member: in.member, list: in.list, auto: in.auto, replaces: in.replaces}
	p.Dialog = sipstack.NewDialog(sv.PSI, in.RemoteURI, in.Target)
	p.Call, p.Interval = s.ID, s.caller.Interval
	p.Controls = p.Client == "" && s.Role != control.Participating
	if s.group == nil && s.Role == control.Controlling && s.f.holds(s.Info.CalledAlias, p.User) {
		p.Settings.Alias = s.Info.CalledAlias
	}
	s.describe(p, sv)
	return p
}

func (s *session) inviteOnDemand(in invitee) {
	p := s.partyFor(in)
	offer, err := s.offerTo(p)
	if err != nil {
		s.noteRefusal(s.f.failure(err))
		return
	}
	s.resume(p)
	s.move(p, invited)
	s.stopListening(p.User, mcxml.CallForListenedTo)
	s.ring(p, offer)
}

// offerTo gives a party a new leg, and returns our offer for it.
func (s *session) offerTo(p *party) (offer string, err error) {
	p.Leg = s.newLeg()
	if _, err = s.f.media.PutLeg(s.f.ctx, s.ID, p.Leg, s.keyed(p)); err != nil {
		return "", err
	}
	if s.Role == control.Participating {
		offer, err = s.f.media.Offer(s.f.ctx, s.ID, s.caller.Leg, s.offer, p.Leg)
	} else {
		offer, err = s.f.media.Invite(s.f.ctx, s.ID, p.Leg)
	}
	if err != nil {
		s.freeLeg(p)
	}
	return offer, err
}

// ring sends the INVITE (TS 24.379 clauses 6.3.2.1.3, 6.3.2.2.3 and 6.3.3.1.2).
func (s *session) ring(p *party, offer string, extra ...sipstack.Header) {
	invite := p.Request("INVITE", s.introduce(p)...).With(s.headers...).With(extra...).With(
		header("Accept-Contact", "*;"+featureTag+";require;explicit"),
		header("Accept-Contact", "*;"+serviceTag+";require;explicit"),
		header("P-Asserted-Service", icsi), header("Session-Expires", s.f.inSeconds(p.Interval)))
	if s.Role != control.Participating && s.Priority != control.Normal {
		invite.With(s.resourcePriority())
	}
	if p.RemoteTag == "" {
		invite.Add("Replaces", p.replaces)
	}
	if p.auto && invite.Get("Answer-Mode") == "" && invite.Get("Priv-Answer-Mode") == "" {
		invite.Add("Answer-Mode", "Auto")
	}
	parts := mcxml.Parts{p.Origin.stamp(offer), s.infoFor(p).Part()}
	if p.list != nil {
		parts = append(parts, p.list.Part())
	}
	p.Told, p.Offering = s.Priority, true
	s.save(p)
	invite = s.f.prepare(p.Dialog, p.peer, attach(invite, parts...))
	p.inviting = s.f.stack.Invite(p.Dialog, invite, s.f.opened(p.peer, s.responses(p, offer)))
	s.awaitAnswer(p)
}

// infoFor returns what an invitation tells a party.
func (s *session) infoFor(p *party) mcxml.Info {
	info := s.Info
	if !p.Upstream {
		info.RequestURI = p.User
	}
	if s.Role != control.Participating {
		info = indicate(info, s.Priority, control.Normal)
	}
	return info
}

func (s *session) awaitAnswer(p *party) {
	p.timer.set(&s.queue, ringTime*s.f.stack.T1(), func() {
		s.noteRefusal(s.f.failure(refuse(480, "nobody answered")))
		s.lose(p)
	})
}

func (s *session) responses(p *party, offer string) func(*sipstack.Message) {
	return func(response *sipstack.Message) {
		if response.Status > 100 {
			s.post(func() { s.responded(p, offer, response) })
		}
	}
}

// responded takes a response to the INVITE that ring sent.
func (s *session) responded(p *party, offer string, response *sipstack.Message) {
	if response.Status >= 200 {
		p.Offering = false
		if response.Status >= 300 || p.Stage == gone {
			p.acknowledge()
		}
	}
	first := !p.answered
	if response.Status < 300 && response.To.Tag() != "" && first {
		p.Establish(response)
		p.answered = response.Status >= 200
	}
	switch {
	case p.Stage == gone:
		if response.Status >= 200 {
			p.timer.stop()
		}
		if p.answered {
			s.sendBye(p)
		}
	case response.Status < 200:
		s.ringing(p, response)
	case response.Status < 300:
		s.answered(p, response)
	case response.Status == 422 && first && s.f.raiseInterval(p, response):
		p.RemoteTag = ""
		s.ring(p, offer, header("Min-SE", s.f.inSeconds(p.Interval)))
	case response.Status != 300 || !s.redirect(p, response):
		s.declined(p, response)
	}
}

// acknowledge closes our INVITE, which has had its final response.
func (p *party) acknowledge() {
	p.inviting.Ack()
	p.inviting = nil
}

func (s *session) declined(p *party, response *sipstack.Message) {
	s.noteRefusal(forwarded(response))
	if response.Status >= 600 && s.group == nil && s.Info.SessionType != mcxml.FirstToAnswer {
		s.end(farewell{}) // the user has declined, for all of its devices
	}
	s.lose(p)
}

// ringing follows clause 11.1.1.4.2: the caller hears once that it rings.
func (s *session) ringing(p *party, response *sipstack.Message) {
	b, _ := readBodies(response) // a provisional response can do without them
	several := s.Role == control.Controlling && s.Info.SessionType == mcxml.FirstToAnswer
	switch {
	case s.group != nil:
		if b.info.Required == mcxml.True && p.Settings.NonControlling {
			if s.awaited == nil {
				s.awaited = map[string]bool{}
			}
			s.awaited[p.User] = true
		}
	case response.Status != 180:
		if b.sdp() == "" && !several {
			s.progress(forwarded(response))
		}
	case s.alerted:
	case several:
		s.alerted = true
		s.progress(sipstack.Response(183))
	default:
		s.alerted = true
		s.progress(forwarded(response))
	}
}

func (s *session) answered(p *party, response *sipstack.Message) {
	b, err := readBodies(response)
	var answer string
	if err == nil {
		answer, err = s.takeAnswer(p, response, b.sdp())
	}
	if err != nil {
		p.acknowledge()
	}
	if errors.Is(err, control.ErrConflict) && p.Settings.Multiplex {
		err = s.offerOwnPorts(p)
		if err == nil {
			return
		}
	}
	if err != nil {
		s.noteRefusal(s.f.failure(refuse(488, "the callee's answer is not usable: "+err.Error())))
		s.lose(p)
		return
	}
	s.noteKey(p, b.sdp())
	s.f.takeInterval(&p.timing, response)
	s.arrived(p, response, b, answer)
}

// arrived takes in an invitee that has answered. answer is what a relay passes on.
func (s *session) arrived(p *party, response *sipstack.Message, b bodies, answer string) {
	s.noteAlias(p, b.info.FunctionalAlias)
	s.keepAlive(p)
	if s.move(p, joined); p.inviting != nil {
		s.f.settle() // it does not repeat its 200 once it has the ACK
		p.acknowledge()
	}
	if s.group == nil {
		s.choose(p, response, b, answer)
	}
	s.catchUp(p)
	s.review(false)
}

// offerOwnPorts starts again, within the dialog, with a peer that could not be
// found on the shared ports: it is behind NAT, or it cannot multiplex after all
// and has the address of another leg.
func (s *session) offerOwnPorts(p *party) error {
	s.move(p, gone)
	s.freeLeg(p)
	p.Settings.Multiplex = false
	p.Origin.detach()
	offer, err := s.offerTo(p)
	if s.move(p, invited); err == nil {
		s.ring(p, offer)
	}
	return err
}

// noteRefusal keeps the failure that the caller will get if nobody answers. As
// in RFC 3261 section 16.7 a 6xx is best and then the lowest class, but
// silence says least.
func (s *session) noteRefusal(response *sipstack.Message) {
	rank := func(status int) int {
		switch {
		case status >= 600:
			return 0
		case status == 408 || status == 480:
			return 450
		}
		return status / 100 * 100
	}
	if response.Status/100 == 3 && (s.group != nil || s.Info.SessionType == mcxml.FirstToAnswer) {
		return // such a call is never forwarded
	}
	if !s.Answered && (s.refusal == nil || rank(response.Status) < rank(s.refusal.Status)) {
		s.refusal = response
	}
}
