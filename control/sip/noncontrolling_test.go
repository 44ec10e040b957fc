package sip

import (
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

// fetchFire has another server's controlling function invite the fire group.
func fetchFire(l *lab, edit func(string) string) *siptest.Call {
	cf := l.phone("control")
	c := cf.NewCall(cf.PSI)
	c.Edit = edit
	info := mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: fire, CallingUser: id("eve"), CallingGroup: id("city")}
	return c.Dial(info, nil, "Contact: <"+cf.URI()+">;isfocus")
}

// settle returns once the function has all that these parties have sent.
func settle(calls ...*siptest.Call) {
	for _, c := range calls {
		c.Tell("OPTIONS", nil).Is(200)
	}
}

func TestARunningCallMovesIntoTheLargerOne(t *testing.T) { // 10.1.1.5
	medics := id("medics")
	far := parallel(t, func(s *setup) {
		s.Groups = []Group{{ID: medics, Members: []string{id("bob"), id("cat")}}}
		s.user("bob").ImplicitAffiliations, s.user("cat").ImplicitAffiliations = []string{medics}, []string{medics}
	})
	home := newLab(t, func(s *setup) {
		s.Groups = []Group{{ID: fire, Members: []string{id("ann"), medics}}, {ID: medics, Controller: far.at("mcptt")}}
	})
	ann, bob, cat := home.login("ann"), far.login("bob"), far.login("cat")
	b := bob.Dial(mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: medics}, nil)
	first := cat.Expect("INVITE")
	c := cat.NewCall(cat.PSI).Answer(first)
	before := map[*siptest.Call]string{b: b.Outcome().Is(200).SDP, c: first.SDP}
	settle(b, c)

	a := ann.Dial(toFire, nil)
	for call, sdp := range before {
		invite := call.Expect("INVITE")
		equal(t, "the dialog", invite.CallID, call.Dialog.CallID)
		equal(t, "the origin", originOf(invite.SDP), nextVersion(originOf(sdp)))
		call.Answer(invite)
	}
	a.Outcome().Is(200)
	settle(b, c)
	equal(t, "the role", far.onlyCall().Role, control.NonControlling)
	far.holds(1, 3)
	a.Speak(b, c)
	b.Speak(a, c)
	bob.Undisturbed()
	c.Bye()
	a.Bye()
	bob.Expect("BYE")
	far.holds(0, 0)
}

func TestAMemberThatRefusesToMoveIsReleased(t *testing.T) {
	l := parallel(t)
	a, b, c := l.fireCall()
	settle(a, b, c)
	far := fetchFire(l, nil)
	c.Respond(c.Expect("INVITE"), 488, nil)
	c.Expect("BYE")
	a.Answer(a.Expect("INVITE"))
	b.Answer(b.Expect("INVITE"))
	far.Outcome().Is(200)
	l.holds(1, 3)
}

func TestAMoveThatFailsLeavesNoDialogBehind(t *testing.T) {
	l := parallel(t)
	a, b, c := l.fireCall()
	settle(a, b, c)
	fetchFire(l, replacing("RTP/AVP 8\r\n", "RTP/SAVP 8\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAA\r\n")).Outcome().Is(488)
	for _, call := range []*siptest.Call{a, b, c} {
		call.Expect("BYE")
	}
	l.holds(0, 0)
}
