package sip

import (
	"slices"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

// at returns a PSI that leads to a lab.
func (l *lab) at(name string) string {
	return "sip:" + name + "@lab.example:" + decimal(uint32(l.Port())) + ";maddr=127.0.0.1"
}

// network starts a participating function, and a controlling one for all of its calls.
func network(t *testing.T, changes ...func(*setup)) (pf, cf *lab) {
	t.Helper()
	pf = parallel(t, changes...)
	cf = newLab(t, append(changes, func(s *setup) {
		s.ControllingPSI, s.Tokens = id("control"), Tokens{}
		for i := range s.Users {
			s.Users[i].Server = pf.at("mcptt")
		}
	})...)
	pf.config.PrivateController = cf.at("control")
	pf.config.Groups = []Group{{ID: fire, Controller: cf.at("control")}, {ID: yard, Type: "chat", Controller: cf.at("control")}}
	pf.config.Aliases = []Alias{{ID: engine, Owner: cf.at("control")}, {ID: medic, Owner: cf.at("control")}}
	pf.reload()
	return pf, cf
}

func (l *lab) affiliated(group string, n int) {
	l.Helper()
	l.eventually("affiliation", func() bool { return l.clients.count(ref{refGroup, group}) == n })
}

// farEnd makes a phone the controlling function of a lab's private calls.
func farEnd(l *lab) *siptest.Phone {
	cf := l.phone("control")
	l.config.PrivateController = cf.URI()
	l.reload()
	return cf
}

func TestOriginatingFunctionOnTheWire(t *testing.T) { // 6.3.2.1.1.1, 6.3.2.1.2.1, 6.3.2.1.6
	l := parallel(t)
	ann, cf := l.login("ann"), farEnd(l)
	a := ann.NewCall(ann.PSI)
	a.Edit = replacing("t=0 0\r\n", "t=0 0\r\n"+key)
	a.Dial(mcxml.Info{SessionType: mcxml.Private, CallingUser: id("cat"), AccessToken: "secret"}, mcxml.List{id("bob")},
		normalValue, "Answer-Mode: Manual", "Session-Expires: 900")
	invite := cf.Expect("INVITE").Says("Resource-Priority", "mcpttp.0").Says("Answer-Mode", "Manual").Says("Session-Expires", "900").
		Says("P-Asserted-Service", icsi).Says("Supported", "timer").Says("Max-Forwards", "69").
		Tells(mcxml.Info{SessionType: mcxml.Private, CallingUser: ann.User})
	equal(t, "the Request-URI", invite.URI, cf.URI())
	equal(t, "the contact's parameters", invite.Contact().Params, siptest.Tags)
	equal(t, "the list", must(mcxml.ParseList(invite.Parts.Find(mcxml.TypeList)))[0], id("bob"))
	contains(t, invite.SDP, key)

	far := cf.NewCall(cf.PSI).Answer(invite, `Warning: 399 cf "149 SIP INFO request pending"`, "Contact: <"+cf.URI()+";gr=7>;isfocus")
	a.Outcome().Is(200, `"149 `).Says("Contact", l.addr().String()).Says("Contact", "isfocus")
	equal(t, "the role", l.onlyCall().Role, control.Participating)
	if far.Proxy.Audio == a.Media.Session.Audio || far.Proxy.FloorSSRC == a.Media.Session.FloorSSRC ||
		a.Proxy.Control == far.Media.Session.Control || a.Proxy.FloorSSRC == far.Media.Session.FloorSSRC {
		t.Errorf("the media is not anchored: %v, %v", a.Proxy, far.Proxy)
	}
	far.Tell("INFO", mcxml.Parts{calm.Part()}, "Info-Package: g.3gpp.mcptt-info").Is(200)
	ann.Expect("INFO").Says("Info-Package", infoPackage).Tells(calm)

	cf.Ignore("BYE")
	reason := mcxml.Info{ReleaseReason: mcxml.KeyFailure}
	bye := a.Send(a.Dialog, "BYE", mcxml.Parts{reason.Part()})
	relayed := cf.Expect("BYE").Says("P-Asserted-Identity", ann.IMPU).Tells(reason)
	equal(t, "the Request-URI", relayed.URI, cf.URI()+";gr=7")
	l.holds(0, 0)
	cf.Respond(relayed, 200, nil)
	ann.Final(bye).Is(200)
}

func TestTerminatingFunctionOnTheWire(t *testing.T) { // 6.3.2.2, 6.3.2.2.8.1
	l := parallel(t)
	bob, cf := l.login("bob"), l.phone("control")
	info, focus := mcxml.Info{SessionType: mcxml.Private, RequestURI: bob.User, CallingUser: id("eve")}, "Contact: <"+cf.URI()+">;isfocus"
	cf.Dial(info, nil).Outcome().Is(403, `"104 `)
	far := cf.Dial(info, nil, focus, "Priv-Answer-Mode: Manual")
	invite := bob.Expect("INVITE").Says("Contact", "isfocus").Says("Priv-Answer-Mode", "Manual").Tells(info)
	bob.Respond(invite, 180, nil)
	cf.ExpectStatus(180)
	bob.NewCall(bob.PSI).Answer(invite)
	far.Outcome().Is(200)

	far.Bye(mcxml.Info{ReleaseReason: mcxml.NotSelected}.Part())
	bob.Expect("BYE").Says("P-Asserted-Identity", cf.IMPU).Tells(mcxml.Info{ReleaseReason: mcxml.NotSelected})
	l.holds(0, 0)
	info.RequestURI = id("cat")
	cf.Dial(info, nil, focus).Outcome().Is(404)
}

func TestAControllerThatCannotBeReachedIsAFailure(t *testing.T) {
	l := parallel(t, func(s *setup) { s.PrivateController = "sip:control@127.0.0.1:1;transport=tcp" })
	l.login("ann").Dial(private, to("bob")).Outcome().Is(500)
	l.holds(0, 0)
}

func TestControllingFunctionChecksAnotherServersCall(t *testing.T) { // 11.1.1.4.2 steps 1 to 4
	_, cf := network(t)
	pf := cf.phone("server")
	call := func(uri, caller string, list ...string) siptest.Message {
		return pf.NewCall(uri).Dial(mcxml.Info{SessionType: mcxml.Private, CallingUser: id(caller)}, list).Outcome()
	}
	call(id("elsewhere"), "ann", id("bob")).Is(404)
	call(id("control"), "eve", id("bob")).Is(403)
	call(id("control"), "dan", id("bob")).Is(403, `"107 `)
	call(id("control"), "ann").Is(403, `"145 `)
	call(id("control"), "ann", id("bob"), id("cat")).Is(403, `"145 `)
	call(id("control"), "ann", id("bob")).Is(404, `"141 `) // from Bob's own server
}

func TestPrivateCallThroughTwoServers(t *testing.T) {
	pf, cf := network(t, without("bob", mayCancelPrivate))
	ann, desk, pocket := pf.login("ann"), pf.login("bob"), pf.login("bob")
	a := ann.Dial(private, to("bob"))
	desk.Respond(desk.Expect("INVITE"), 180, nil)
	ann.ExpectStatus(180)
	b := pocket.Pickup()
	a.Outcome().Is(200)
	desk.Expect("CANCEL")
	pf.holds(2, 4)
	cf.holds(1, 2)
	a.Speak(b)

	normal := b.Proxy.Audio
	a.Dial(alerting(private), nil, emergencyValue).Outcome().Is(200, `"149 `)
	ann.Expect("INFO")
	told(t, b, mcxml.True, mcxml.Absent, "mcpttp.15")
	equal(t, "the normal port", b.Proxy.Audio == normal, false)
	for b.Dial(calm, nil, normalValue).Outcome().Status == 491 { // our answer may still be on its way
	}
	b.Dial(calm, nil, normalValue).Outcome().Is(403).Tells(raised(mcxml.Info{}))
	b.Speak(a)
	b.Bye()
	ann.Expect("BYE")
	pf.holds(0, 0)
	cf.holds(0, 0)
}

func TestFirstToAnswerThroughTwoServers(t *testing.T) {
	pf, cf := network(t)
	ann, bob, cat := pf.crew()
	a, c := ann.Dial(firstAnswer, to("bob", "cat")), cat.NewCall(cat.PSI)
	slow := bob.Expect("INVITE")
	bob.Respond(slow, 180, nil)
	ann.ExpectStatus(183)
	c.Edit = replacing("t=0 0\r\n", "t=0 0\r\n"+key)
	c.Answer(cat.Expect("INVITE"))
	contains(t, a.Outcome().Is(200).Tells(mcxml.Info{CalledParty: cat.User}).SDP, key)
	bob.Expect("CANCEL")
	pf.holds(2, 4)
	cf.holds(1, 2)
}

func TestGroupCallThroughTwoServers(t *testing.T) { // 9.2.2.3, 10.1.1.3, 10.1.3.3
	pf, cf := network(t)
	ann, bob, cat := pf.crew()
	dan := pf.login("dan")
	watch(ann).Is(200)
	notified(ann, ": fire=affiliated")
	watch(dan).Is(200)
	affiliate(dan, "try", to("fire")).Is(200)
	notified(dan, "try:") // the owner knows that he is no member
	cf.affiliated(fire, 3)
	dan.Dial(toFire, nil).Outcome().Is(403, `"120 `)

	calls := connect(ann.Dial(toFire, nil), bob, cat)
	a, b, c := calls[0], calls[1], calls[2]
	cf.holds(1, 3)
	a.Speak(b, c)
	identity := c.Dialog.Target.URI
	equal(t, "the session identity", a.Dialog.Target.URI, identity)
	ann.Ask("SUBSCRIBE", identity, nil, "Event: conference").Is(200)
	roster(ann, "ann bob cat")
	c.Bye()
	roster(ann, "ann bob")
	c = cat.NewCall(identity).Dial(toFire, nil)
	c.Outcome().Is(200)
	c.Speak(a, b)

	cat.Publish("", "Expires: 0").Is(200)
	cf.affiliated(fire, 2)
	b.Bye()
	ann.Expect("BYE")
	ann.Take("the end", func(m siptest.Message) bool {
		return m.Token("Event") == "conference" && m.Token("Subscription-State") == "terminated"
	})
	ann.NewCall(identity).Dial(toFire, nil).Outcome().Is(404)
	pf.holds(0, 0)
	cf.holds(0, 0)
}

func TestChatThroughTwoServers(t *testing.T) {
	pf, cf := network(t)
	ann, bob, _ := pf.crew()
	a := ann.Dial(toYard, nil)
	a.Outcome().Is(200)
	b := bob.Dial(toYard, nil)
	b.Outcome().Is(200)
	cf.affiliated(yard, 2)
	b.Speak(a)
}

func TestAGroupJoinsAnotherServersCall(t *testing.T) { // 10.1.1.5, 6.3.4
	medics := id("medics")
	far := parallel(t, func(s *setup) {
		s.Groups = []Group{{ID: medics, Members: []string{id("bob"), id("cat")}, Required: []string{id("cat")}, Joins: []string{}}}
		s.user("bob").ImplicitAffiliations, s.user("cat").ImplicitAffiliations = []string{medics}, []string{medics}
	})
	home := newLab(t, func(s *setup) {
		s.Groups = []Group{{ID: fire, Members: []string{id("ann"), medics}}, {ID: medics, Controller: far.at("mcptt")}}
	})
	ann, bob, cat := home.login("ann"), far.login("bob"), far.login("cat")
	ann.Dial(toFire, nil).Outcome().Is(403, "not taking part")
	far.config.Groups = slices.Clone(far.config.Groups)
	far.config.Groups[0].Joins = []string{fire}
	far.reload()

	cf := far.phone("control")
	direct := cf.Dial(mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: medics, CallingUser: ann.User, CallingGroup: fire}, nil, "Contact: <"+cf.URI()+">;isfocus")
	cf.ExpectStatus(183).Tells(mcxml.Info{Required: mcxml.True})
	bob.Pickup()
	cat.Pickup()
	direct.Outcome().Is(200).Tells(mcxml.Info{FloorState: mcxml.FloorIdle})
	direct.Bye()

	calls := connect(ann.Dial(toFire, nil), bob, cat)
	a, b, c := calls[0], calls[1], calls[2]
	equal(t, "the role", far.onlyCall().Role, control.NonControlling)
	home.holds(1, 2)
	a.Speak(b, c)
	b.Speak(a, c)
	b.Dial(raised(toFire), nil).Outcome().Is(403)
	a.Dial(raised(toFire), nil).Outcome().Is(200)
	told(t, c, mcxml.True, mcxml.Absent, "mcpttp.15")
	a.Bye()
	far.holds(0, 0)
}
