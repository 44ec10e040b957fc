package sip

import (
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

const (
	emergencyValue = "Resource-Priority: mcpttp.15"
	normalValue    = "Resource-Priority: mcpttp.0"
)

var calm = mcxml.Info{Emergency: mcxml.False}

func raised(info mcxml.Info) mcxml.Info {
	info.Emergency = mcxml.True
	return info
}

func alerting(info mcxml.Info) mcxml.Info {
	info.Emergency, info.Alert = mcxml.True, mcxml.True
	return info
}

func inPeril(info mcxml.Info) mcxml.Info {
	info.ImminentPeril = mcxml.True
	return info
}

// told answers the re-INVITE that announces a class.
func told(t *testing.T, c *siptest.Call, emergency, peril mcxml.Flag, value string) {
	t.Helper()
	invite := c.Expect("INVITE").Says("Resource-Priority", value)
	equal(t, "the indicators", [2]mcxml.Flag{invite.Info.Emergency, invite.Info.ImminentPeril}, [2]mcxml.Flag{emergency, peril})
	c.Answer(invite)
}

func TestEmergencyPrivateCallRefusals(t *testing.T) { // 11.1.1.4.2 steps 6 to 8
	l := parallel(t, without("cat", mayRaisePrivate))
	ann, bob, cat := l.crew()
	ann.Dial(mcxml.Info{SessionType: mcxml.Private, Alert: mcxml.True}, to("bob")).Outcome().Is(403, `"150 `)
	ann.Dial(inPeril(raised(private)), to("bob")).Outcome().Is(403, `"150 `)
	cat.Dial(alerting(private), to("bob")).Outcome().Is(403, "allow-emergency-private-call").
		Tells(mcxml.Info{Emergency: mcxml.False, Alert: mcxml.False})
	ann.Dial(private, to("bob"), emergencyValue).Outcome().Is(403, "Resource-Priority")
	bob.Undisturbed()
	connect(cat.Dial(mcxml.Info{SessionType: mcxml.Private, Emergency: mcxml.False, Alert: mcxml.False}, to("bob")), bob)
	equal(t, "the class", l.onlyCall().Priority, control.Normal)
}

func TestTheEmergencyOfAPairOutlastsItsCall(t *testing.T) { // 11.1.1.4.2 steps 8 and 9
	l := parallel(t)
	ann, bob, _ := l.crew()
	a := ann.Dial(raised(private), to("bob"), emergencyValue)
	invite := bob.Expect("INVITE").Says("Resource-Priority", "mcpttp.15")
	equal(t, "the indicator", invite.Info.Emergency, mcxml.True)
	bob.NewCall(bob.PSI).Answer(invite)
	a.Outcome().Is(200).Says("Warning", "")
	equal(t, "the class", l.onlyCall().Priority, control.Emergency)
	a.Bye()

	bob.Dial(private, to("cat"), emergencyValue).Outcome().Is(403)
	calls := connect(bob.Dial(private, to("ann"), emergencyValue), ann)
	calls[0].Dial(calm, nil, normalValue).Outcome().Is(200)
	bob.Dial(private, to("ann"), emergencyValue).Outcome().Is(403)
}

func TestAKeyFailureForgetsAFirstToAnswerEmergency(t *testing.T) { // 11.1.1.4.2
	l := parallel(t)
	ann, bob, _ := l.crew()
	a := ann.Dial(raised(firstAnswer), to("bob", "cat"))
	invite := bob.Expect("INVITE")
	equal(t, "emergencies before the answer", l.emergencies.size(), 0)
	bob.NewCall(bob.PSI).Answer(invite)
	a.Outcome().Is(200)
	equal(t, "the pair's state", l.emergencyOf(pair(ann.User, bob.User)), control.Emergency)
	a.Bye(mcxml.Info{ReleaseReason: mcxml.KeyFailure}.Part())
	bob.Expect("BYE").Tells(mcxml.Info{ReleaseReason: mcxml.KeyFailure})
	ann.Dial(private, to("bob"), emergencyValue).Outcome().Is(403)
}

func TestADeniedAlertIsCorrectedAfterTheACK(t *testing.T) { // 11.1.1.4.2, 6.3.3.1.18
	l := parallel(t, func(s *setup) {
		s.user("cat").Allow = []string{"private-call", "emergency-private-call", "activate-emergency-alert"}
	})
	ann, bob, cat := l.crew()
	ann.Ignore("ACK")
	a := ann.Dial(alerting(private), to("bob"))
	invite := bob.Expect("INVITE")
	equal(t, "the callee's alert", invite.Info.Alert, mcxml.False)
	bob.NewCall(bob.PSI).Answer(invite)
	ok := a.Outcome().Is(200, `"149 SIP INFO request pending"`)
	ann.Lacks(func(m siptest.Message) bool { return m.Method == "INFO" })
	ann.Ack(ok)
	ann.Expect("INFO").Says("Info-Package", "g.3gpp.mcptt-info").Tells(mcxml.Info{Emergency: mcxml.True, Alert: mcxml.False})

	c := cat.Dial(alerting(private), to("bob"))
	invite = bob.Expect("INVITE")
	equal(t, "the callee's alert", invite.Info.Alert, mcxml.True)
	bob.NewCall(bob.PSI).Answer(invite)
	c.Outcome().Is(200).Says("Warning", "")
}

func TestAPriorityChangeMovesTheCallAndKeepsTheFloor(t *testing.T) { // 11.1.1.4.3, 11.1.1.4.4
	l := parallel(t, without("bob", mayRaisePrivate, mayCancelPrivate))
	a, b := l.privateCall()
	normal := a.Proxy
	if err := b.Media.Press(floor.Press{}); err != nil {
		t.Fatal(err)
	}
	must(b.Media.Await(t.Context(), floor.EventGranted))
	check := func(class control.Priority) {
		t.Helper()
		call := l.onlyCall()
		equal(t, "the class", call.Priority, class)
		equal(t, "the talkers", len(call.Floor.Talkers), 1)
		equal(t, "the talker", call.Floor.Talkers[0].User, b.User)
		equal(t, "Bob's ports", b.Proxy.Audio.String()+b.Proxy.Control.String(), a.Proxy.Audio.String()+a.Proxy.Control.String())
		equal(t, "the normal audio port", a.Proxy.Audio == normal.Audio, class == control.Normal)
		equal(t, "the normal control port", a.Proxy.Control == normal.Control, class == control.Normal)
	}

	b.Dial(raised(private), nil, emergencyValue).Outcome().Is(403).Tells(calm)
	a.Dial(raised(private), nil, emergencyValue).Outcome().Is(200)
	told(t, b, mcxml.True, mcxml.Absent, "mcpttp.15")
	check(control.Emergency)

	b.Dial(calm, nil, normalValue).Outcome().Is(403).Tells(raised(mcxml.Info{}))
	a.Dial(calm, nil, normalValue).Outcome().Is(200)
	told(t, b, mcxml.False, mcxml.Absent, "mcpttp.0")
	check(control.Normal)
}

func TestAnAnnouncementThatMeetsGlareIsRepeated(t *testing.T) { // RFC 3261 section 14.1
	a, b := parallel(t, hurried).privateCall()
	a.Dial(raised(private), nil).Outcome().Is(200)
	invite := b.Expect("INVITE")
	b.Dial(mcxml.Info{}, nil).Outcome().Is(491)
	b.Respond(invite, 491, nil)
	told(t, b, mcxml.True, mcxml.Absent, "mcpttp.15")
	a.Speak(b)
}

func TestGroupPriorities(t *testing.T) { // 10.1.1.4.7, 10.1.1.4.8
	l := parallel(t, without("cat", mayRaiseGroup, mayRaisePeril, mayCancelGroup, mayCancelPeril))
	a, b, c := l.fireCall()
	c.Dial(inPeril(toFire), nil).Outcome().Is(403, "allow-imminent-peril-call").Tells(mcxml.Info{ImminentPeril: mcxml.False})
	c.Dial(raised(toFire), nil).Outcome().Is(403, "allow-emergency-group-call").Tells(calm)

	a.Dial(inPeril(toFire), nil, "Resource-Priority: mcpttp.8").Outcome().Is(200)
	told(t, b, mcxml.Absent, mcxml.True, "mcpttp.8")
	told(t, c, mcxml.Absent, mcxml.True, "mcpttp.8")
	c.Dial(mcxml.Info{ImminentPeril: mcxml.False}, nil).Outcome().Is(403, "allow-cancel-imminent-peril")
	c.Bye()

	b.Dial(raised(toFire), nil, emergencyValue).Outcome().Is(200)
	told(t, a, mcxml.True, mcxml.Absent, "mcpttp.15")
	fetched := c.Expect("INVITE") // an emergency fetches those who have left
	equal(t, "the indicator", fetched.Info.Emergency, mcxml.True)
	c = c.NewCall(c.PSI).Answer(fetched)
	c.Dial(calm, nil).Outcome().Is(403, "allow-cancel-group-emergency")
	c.Speak(a, b)

	a.Dial(calm, nil, normalValue).Outcome().Is(200)
	told(t, b, mcxml.False, mcxml.Absent, "mcpttp.0")
	equal(t, "the group's state", l.emergencyOf(fire), control.Normal)
}

func TestAnEmergencyChatCallFetchesItsMembersAndExpires(t *testing.T) { // 10.1.2.4.1, 6.3.3.1.16
	l := parallel(t, func(s *setup) { s.user("bob").ImplicitAffiliations = []string{yard} })
	ann, bob, cat := l.crew()
	a := ann.Dial(raised(toYard), nil, emergencyValue)
	a.Outcome().Is(200)
	b := bob.Pickup()
	c := cat.Dial(toYard, nil)
	c.Outcome().Is(200).Tells(raised(mcxml.Info{}))

	l.config.EmergencyTimeout = 1
	l.reload()
	a.Dial(raised(toYard), nil, emergencyValue).Outcome().Is(200)
	for _, call := range []*siptest.Call{a, b, c} {
		told(t, call, mcxml.False, mcxml.Absent, "mcpttp.0")
	}
	equal(t, "the class", l.onlyCall().Priority, control.Normal)
}

func TestAPriorityCallAffiliatesItsCaller(t *testing.T) { // 9.2.2.2.12
	l := parallel(t, func(s *setup) {
		s.user("ann").ImplicitAffiliations = nil
		s.user("cat").ImplicitAffiliations, s.user("cat").MaxAffiliations = []string{yard}, 1
	})
	ann, bob, cat := l.crew()
	cat.Dial(raised(toFire), nil).Outcome().Is(486, `"102 `)
	ann.Dial(toFire, nil).Outcome().Is(403, `"120 `)
	affiliate(cat, "", to("fire")).Is(200)
	b := connect(bob.Dial(toFire, nil), cat)[0]
	ann.Dial(inPeril(toFire), nil).Outcome().Is(200, `"123 `)
	told(t, b, mcxml.Absent, mcxml.True, "mcpttp.8")
	equal(t, "Ann's groups", len(l.binding(ann).Groups), 1)
	ann.Undisturbed()
}
