package labclient

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

func (s *server) refuse(call *Call, invite message, status int) {
	s.Helper()
	invite.tx.Respond(sipstack.Response(status))
	if err := call.Wait(s.Context()); !hasStatus(err, status) {
		s.Fatalf("got %v, want status %d", err, status)
	}
}

func TestInviteOfEachTypeOfCall(t *testing.T) { // TS 24.379 clause 11.1.1.2.1.1
	s := newServer(t)
	for _, c := range []struct {
		Request
		modes string
	}{
		{toBob, ""},
		{Request{Type: mcxml.Private, To: []string{bob}, Commencement: Automatic}, "Answer-Mode: Auto"},
		{Request{Type: mcxml.Private, To: []string{bob}, Commencement: Manual}, "Answer-Mode: Manual"},
		{Request{Type: mcxml.Private, To: []string{bob}, Commencement: Forced}, "Priv-Answer-Mode: Auto"},
		{Request{Type: mcxml.FirstToAnswer, To: []string{bob, cat}}, ""},
		{Request{Type: mcxml.Prearranged, To: []string{fire}}, ""},
		{Request{Type: mcxml.Chat, To: []string{fire}}, ""},
	} {
		call, invite := s.dial(c.Request)
		equal(t, "Request-URI", invite.URI, psi)
		equal(t, "Contact", invite.Contact().Params, `;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`)
		equal(t, "Accept-Contact", strings.Join(invite.List("Accept-Contact"), " "),
			`*;+g.3gpp.mcptt;require;explicit *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit`)
		equal(t, "service", invite.Get("P-Preferred-Service"), "urn:urn-7:3gpp-service.ims.icsi.mcptt")
		var modes string
		for _, h := range invite.Pick("Answer-Mode", "Priv-Answer-Mode", "Resource-Priority") {
			modes += h.Name + ": " + h.Value
		}
		equal(t, "modes", modes, c.modes)
		want, list := mcxml.Info{SessionType: c.Type, ClientID: s.client.id}, invite.parts.Find(mcxml.TypeList)
		if c.toGroup() {
			want.RequestURI = fire
			equal(t, "a group call's list", string(list), "")
		} else if got, err := mcxml.ParseList(list); err != nil || !slices.Equal(got, c.To) {
			t.Errorf("list: %v, %v", got, err)
		}
		equal(t, "info", invite.info, want)
		s.refuse(call, invite, 486)
	}
}

func TestRequestsThatAreNeverSent(t *testing.T) {
	s := newServer(t, func(c *Config) { c.Profile.Rights = []string{"private-call"} })
	for want, r := range map[string]Request{
		"request-first-to-answer-call": {Type: mcxml.FirstToAnswer, To: []string{bob, cat}},
		"emergency-private-call":       {Type: mcxml.Private, To: []string{bob}, Emergency: true},
		"emergency-group-call":         {Type: mcxml.Chat, To: []string{fire}, Emergency: true},
		"several targets":              {Type: mcxml.Private, To: []string{bob, cat}},
		"1 to 256 targets":             {Type: mcxml.Private},
		"without floor control":        {Type: mcxml.Chat, To: []string{fire}, NoFloor: true},
		"commencement":                 {Type: mcxml.FirstToAnswer, To: []string{bob, cat}, Commencement: Forced},
		"not a URI":                    {Type: mcxml.Private, To: []string{bob + ">\r\nRoute: <sip:x"}},
	} {
		if _, err := s.client.Dial(r); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	_, invite := s.dial(toBob)
	equal(t, "the first INVITE", invite.CSeq == 1 && invite.info.SessionType == mcxml.Private && invite.info.Emergency == mcxml.Absent, true)
	if _, err := s.client.Dial(toBob); !errors.Is(err, ErrBusy) {
		t.Errorf("a second call gave %v", err)
	}
}

func TestFirstToAnswerNamesTheWinner(t *testing.T) {
	s := newServer(t)
	call, invite := s.dial(Request{Type: mcxml.FirstToAnswer, To: []string{bob, cat}})
	invite.tx.Respond(sipstack.Response(183))
	s.await(Ringing)
	s.accept(invite, mcxml.Parts{mcxml.Info{CalledParty: cat}.Part(), s.sdp()})
	equal(t, "peer", s.await(Connected).State.Peer, cat)
	done := s.background(call.Hangup)
	equal(t, "the BYE goes to", s.reply("BYE", 200).URI, s.stack.URI("session", sipstack.UDP))
	s.must(next(t, done))
}

func TestHangingUpBeforeTheAnswer(t *testing.T) { // RFC 3261 sections 9.1 and 15
	s := newServer(t)
	call, invite := s.dial(toBob)
	invite.tx.Respond(sipstack.Response(180))
	s.must(call.Hangup(t.Context()))
	equal(t, "cancelled", call.Wait(t.Context()), ErrCancelled)

	// With no provisional response there is no CANCEL, so the 200 crosses it.
	call, invite = s.dial(toBob)
	s.must(s.client.do(func() error { call.hangup(); return nil }))
	if invite.tx.Respond(attach(sipstack.Response(200, s.contact()), s.sdp())) {
		s.reply("BYE", 200)
	}
	equal(t, "crossed", call.Wait(t.Context()), ErrCancelled)
}

func TestAnAnswerWithoutOurCodecEndsTheCall(t *testing.T) {
	s := newServer(t)
	call, invite := s.dial(toBob)
	s.session.Codec.Type, s.session.Codec.Name = 18, "G729"
	s.accept(invite, mcxml.Parts{s.sdp()})
	s.reply("BYE", 200)
	if err := call.Wait(t.Context()); err == nil || !strings.Contains(err.Error(), "no codec in common") {
		t.Errorf("got %v", err)
	}
}

func TestSessionTimer(t *testing.T) { // RFC 4028 section 10
	s := newServer(t)
	_, invite := s.connect(toBob, header("Session-Expires", "1;refresher=uac"))
	refresh := s.expect("INVITE")
	equal(t, "the refresh's SDP", refresh.sdp(), invite.sdp())
	s.accept(refresh, mcxml.Parts{s.sdp()}, header("Session-Expires", "1;refresher=uas"))
	s.reply("BYE", 200)
	if err := s.await(Ended).Err; err == nil || !strings.Contains(err.Error(), "expired") {
		t.Errorf("got %v", err)
	}
}
