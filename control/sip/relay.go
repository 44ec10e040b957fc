package sip

import (
	"crypto/sha256"
	"encoding/hex"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is the participating function in front of another server's
// controlling function: a back-to-back user agent that anchors the media.

// relayToController passes a client's call on to a PSI or a session identity
// (TS 24.379 clause 6.3.2.1.3).
func (f *Function) relayToController(a *attempt, uri string) error {
	if a.offer == nil {
		return a.checkCodec()
	}
	c := call{Role: control.Participating, Info: a.onward(), Priority: asked(control.Normal, a.info)}
	controller := serverInvitee(a.service, "", uri)
	controller.Upstream = true
	if a.group != nil {
		controller.peer = serverPeer(a.group.Controller) // uri may be a session identity
		own, _ := f.clients.get(a.key)
		c.Group, c.Info.RequestURI, c.Info.ClientID = a.group.ID, a.group.ID, own.ID
	} else {
		controller.list, c.Listened = a.targets, listened(c.Info, "")
	}
	f.startRelay(c, a, controller)
	return nil
}

func (a *attempt) fromFocus() bool {
	_, focus := sipstack.Param(a.Contact().Params, "isfocus")
	return focus
}

// terminate takes a controlling function's INVITE for one of our users
// (clause 6.3.2.2), or for one of our groups.
func (f *Function) terminate(a *attempt) error {
	s, user := a.service, a.info.RequestURI
	if !f.addressed(a.request, s.PSI) && !f.addressed(a.request, s.ControllingPSI) {
		return errUnknownURI
	}
	a.server = a.serverName()
	a.user, a.modes = a.info.CallingUser, a.Pick("Priv-Answer-Mode", "Answer-Mode")
	c := call{Role: control.Participating, Info: a.info, Group: a.info.CallingGroup, Priority: asked(control.Normal, a.info)}
	c.Info.AccessToken, c.Listened = "", listened(a.info, user)
	switch {
	case c.Priority == control.Normal && f.overloaded(a):
		return errOverload
	case a.offer == nil:
		return a.checkCodec()
	case s.groups[user] != nil:
		return f.joinAsNonControlling(a, s.groups[user])
	}
	callees := f.callees
	if c.Group != "" {
		callees = f.groupCallees
	}
	invitees, err := callees(a, user)
	if err == nil {
		f.startRelay(c, a, invitees...)
	}
	return err
}

// groupCallees returns a user's clients that are affiliated to the calling
// group. Where it is another server's part of a larger call, that server has
// checked.
func (f *Function) groupCallees(a *attempt, user string) ([]invitee, error) {
	var invitees []invitee
	err := errUnknownUser
	for _, c := range f.devices(user) {
		switch {
		case !a.service.serves(user):
		case !c.hasSettings():
			err = errNoSettings
		case a.service.groups[a.info.CallingGroup] != nil && c.affiliation(a.info.CallingGroup) < 0:
			err = errNotAffiliated
		default:
			invitees = f.addClient(a.service, invitees, c)
		}
	}
	if len(invitees) == 0 {
		return nil, err
	}
	return invitees, nil
}

func (f *Function) startRelay(c call, a *attempt, invitees ...invitee) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.newSession(c, a)
	s.postFor(a.request, func() {
		if a.fromFocus() {
			s.adopt(a.Contact().URI)
		}
		s.open(a, nil, invitees)
	})
}

// adopt gives the far session of a group one identity for all our clients,
// which lasts when they leave, so that they can rejoin.
func (s *session) adopt(uri string) {
	if g := s.f.service.Load().groups[s.Group]; g != nil && g.Controller != "" && uri != "" {
		sum := sha256.Sum256([]byte(uri))
		s.Identity = hex.EncodeToString(sum[:12])
		s.f.farSessions.commit(g.ID, &farSession{g.ID, s.Identity, uri})
		s.commit()
	}
}

// follow gives a relayed call the class that its two ends have agreed on.
func (s *session) follow(class control.Priority) {
	if err := s.setPriority(class); err != nil {
		s.f.log.Warn("a call's priority was not changed", "call", s.ID, "error", err)
	}
}

// other returns the far side of a relayed call, once it has answered.
func (s *session) other(p *party) *party {
	for _, q := range s.parties {
		if q != p && q.Stage == joined {
			return q
		}
	}
	return nil
}

// relayOffer passes on a re-INVITE, or an UPDATE with an offer. The controlling
// function judges a change of priority, so a refusal takes it back.
func (s *session) relayOffer(p *party, r *request) error {
	q := s.other(p)
	if q == nil || q.busy || q.awaits {
		return errGlare
	}
	before := s.Priority
	if err := s.setPriority(asked(before, r.info)); err != nil {
		return err
	}
	if q.borrowed() {
		return s.answerForSession(p, q, r, before)
	}
	offer, err := s.f.media.Offer(s.f.ctx, s.ID, p.Leg, r.sdp(), q.Leg)
	if err != nil {
		s.follow(before)
		return err
	}
	parts := r.only(mcxml.TypeInfo)
	if len(parts) > 0 && q.Upstream {
		parts = s.vouched(p, r)
	}
	p.busy = true
	s.hold(p, r)
	s.reinvite(q, offer, r.Pick("Resource-Priority"), parts, func(response *sipstack.Message, answer string) {
		b, _ := readBodies(response) // reinvite has read them
		p.busy, p.request, p.Fallback = false, nil, nil
		s.save(p)
		if response.Status >= 300 {
			s.follow(before)
			if p.conclude(forwarded(response)); !p.borrowed() {
				r.respond(forwarded(response))
			}
		} else if p.Stage == joined {
			s.accept(p, r, answer, response.Pick("Warning"), b.only(mcxml.TypeInfo))
		}
	})
	return nil
}

// vouched returns a client's mcptt-info as it may go to the controlling function.
func (s *session) vouched(p *party, r *request) mcxml.Parts {
	info := r.info
	if info.CallingUser, info.AccessToken = p.User, ""; !s.f.holds(info.FunctionalAlias, p.User) {
		info.FunctionalAlias = ""
	}
	return mcxml.Parts{info.Part()}
}

// forwarded returns a response without SDP as it goes on to the caller.
func forwarded(response *sipstack.Message) *sipstack.Message {
	out := sipstack.Response(response.Status, response.Pick("Warning", "Retry-After", "P-Answer-State")...)
	switch {
	case response.Status == 503: // it would condemn us (RFC 3261 section 16.7)
		return sipstack.Response(500, out.Headers...)
	case response.Status/100 == 3:
		out.With(response.Pick("Contact")...)
	}
	if b, err := readBodies(response); err == nil && b.sdp() == "" {
		out.SetBody(response.Get("Content-Type"), response.Body)
	}
	out.Reason = response.Reason
	return out
}

// relay passes on a BYE or an INFO, and answers it once the far side has
// (clauses 6.3.2.1.6 and 6.3.2.2.8.1), or before its sender would give up.
func (s *session) relay(r *request, q *party) {
	request := q.Request(r.Method, r.Pick("P-Asserted-Identity", "Reason", "Info-Package", "Content-Disposition")...)
	attach(request, r.only(mcxml.TypeInfo)...)
	if r.Method == "BYE" {
		var impatient alarm
		impatient.set(&s.queue, patience*s.f.stack.T1(), func() { r.respond(sipstack.Response(200)) })
	}
	s.save(q)
	s.f.send(q.Dialog, q.peer, request, func(response *sipstack.Message) {
		if response.Status >= 200 {
			if r.Method == "BYE" {
				response = sipstack.Response(200)
			}
			s.post(func() { r.respond(forwarded(response)) })
		}
	})
}
