package sip

import (
	"cmp"
	"net/netip"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

const key = "a=key-mgmt:mikey AQAFgM0=\r\n"

func TestPrivateCall(t *testing.T) { // 11.1.1.4.2, 6.3.3.1.1, 6.3.3.2.4
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"), "Session-Expires: 600", "Resource-Priority: mcpttp.0")
	invite := bob.Expect("INVITE").Says("Contact", ";isfocus").Says("Contact", ";gr=").Says("Accept-Contact", "mcptt;require;explicit").
		Says("P-Asserted-Identity", siptest.PSI).Says("Session-Expires", "600").Says("Resource-Priority", "mcpttp.0").
		Tells(mcxml.Info{SessionType: mcxml.Private, RequestURI: bob.User, CallingUser: ann.User})
	equal(t, "the Request-URI", invite.URI, bob.IMPU)
	equal(t, "the number of bodies", len(invite.Parts), 2)

	bob.Respond(invite, 180, nil)
	ann.ExpectStatus(180)
	bob.Respond(invite, 182, mcxml.Parts{raw("text/plain", "third in line")})
	equal(t, "the body of the 182", string(ann.ExpectStatus(182).Body), "third in line")
	b := bob.NewCall(bob.PSI).Answer(invite)
	ok := a.Outcome().Is(200).Says("Require", "timer").Says("Session-Expires", "600;refresher=uac").Says("Supported", "tdialog, norefersub")
	equal(t, "the session identity", ok.Get("Contact"), invite.Get("Contact"))
	equal(t, "the role", l.onlyCall().Role, control.Controlling)
	equal(t, "the shared audio port", a.Proxy.Audio, b.Proxy.Audio)
	if a.Proxy.FloorSSRC == 0 || a.Proxy.FloorSSRC == b.Proxy.FloorSSRC || b.Proxy.FloorSSRC == a.Media.Session.FloorSSRC {
		t.Errorf("mc_floor_ssrc is not our own for each leg: %v, %v", a.Proxy, b.Proxy)
	}
	a.Speak(b)
	b.Speak(a)

	b.Bye(mcxml.Info{ReleaseReason: mcxml.AdministratorAction}.Part())
	ann.Expect("BYE").Says("P-Asserted-Identity", bob.IMPU).Tells(mcxml.Info{ReleaseReason: mcxml.AdministratorAction})
	l.holds(0, 0)
	a.Tell("BYE", nil).Is(481)
}

func TestPrivateCallWithoutFloorControl(t *testing.T) { // 11.1.2
	l := parallel(t)
	a, b := l.login("ann").NewCall(siptest.PSI), l.login("bob").NewCall(siptest.PSI)
	a.Media.Session.Control, b.Media.Session.Control = netip.AddrPort{}, netip.AddrPort{}
	a.Dial(private, mcxml.List{b.User})
	b.Answer(b.Expect("INVITE"))
	a.Outcome().Is(200)
	equal(t, "a control channel", a.Proxy.Control.IsValid() || b.Proxy.Control.IsValid(), false)
	l.eventually("a route each way", func() bool { return l.status().Routes >= 2 })
}

func TestOnlyAClientThatMultiplexesIsOfferedSharedPorts(t *testing.T) { // 7.3.3 step 10a
	l := parallel(t)
	bob := l.phone("bob")
	bob.Settings.Multiplex = false
	bob.Login(tokenOf("bob"))
	calls := connect(l.login("ann").Dial(private, to("bob")), bob)
	if a, b := calls[0].Proxy, calls[1].Proxy; a.Audio == b.Audio || a.Control == b.Control {
		t.Errorf("the ports are shared: %v, %v", a, b)
	}
	calls[0].Speak()
	l.eventually("speech on its own port", func() bool { return len(calls[1].Media.Heard()) > 0 })
}

func TestACalleeThatDoesNotMultiplexAfterAllIsOfferedItsOwnPorts(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	b := bob.NewCall(bob.PSI)
	b.Media.Session.FloorSSRC = 0
	first := ann.Dial(private, to("bob"))
	shared := b.Answer(bob.Expect("INVITE")).Proxy
	first.Outcome().Is(200)

	second := ann.Dial(private, to("bob"))
	b.Answer(bob.Expect("INVITE")) // from the address that the first call has
	again := bob.Expect("INVITE")
	equal(t, "a re-INVITE", again.To.Tag() != "", true)
	equal(t, "still the shared port", b.Answer(again).Proxy.Control == shared.Control, false)
	second.Outcome().Is(200)
	l.holds(2, 4)
}

func TestKeysPassUnchanged(t *testing.T) { // 6.2.1 step 4, 6.2.2 step 5
	for place, edit := range map[string]func(string) string{
		"session": replacing("t=0 0\r\n", "t=0 0\r\n"+key), "media": replacing("m=application", key+"m=application"),
	} {
		t.Run(place, func(t *testing.T) {
			ann, bob, cat := parallel(t).crew()
			check := func(sdp string) {
				t.Helper()
				contains(t, sdp, key)
				equal(t, "the key at session level", strings.Index(sdp, key) < strings.Index(sdp, "m=audio"), place == "session")
			}
			a := ann.NewCall(ann.PSI)
			a.Edit = edit
			a.Dial(private, mcxml.List{bob.User})
			check(bob.Expect("INVITE").SDP)

			a, c := ann.Dial(firstAnswer, to("bob", "cat")), cat.NewCall(cat.PSI)
			c.Edit = edit
			c.Answer(cat.Expect("INVITE"))
			check(a.Outcome().Is(200).SDP)
		})
	}
}

func TestPrivateCallRefusals(t *testing.T) { // 11.1.1.3.1.2, 11.1.1.3.2, 11.1.1.4.2
	onlyCat := func(s *setup) { s.user("ann").PrivateCallsTo = []string{id("cat")} }
	for name, c := range map[string]struct {
		setup   func(*setup)
		info    mcxml.Info
		callees []string
		header  string
		edit    func(string) string
		status  int
		warning string
	}{
		"no list":                  {info: private, status: 403, warning: `"145 `},
		"two private callees":      {info: private, callees: to("bob", "cat"), status: 403, warning: `"145 `},
		"one first to answer":      {info: firstAnswer, callees: to("bob"), status: 403, warning: `"145 `},
		"no session type":          {callees: to("bob"), status: 403, warning: `"145 `},
		"no controller":            {setup: func(s *setup) { s.PrivateController = "none"; s.user("ann").Allow = nil }, info: private, callees: to("bob"), status: 404, warning: `"142 `},
		"no private calls":         {setup: without("ann", mayCallPrivately, mayAskManual), info: private, callees: to("bob"), header: "Answer-Mode: Manual", status: 403, warning: `"107 `},
		"automatic":                {setup: without("ann", mayAskAutomatic), info: private, callees: to("bob"), header: "Answer-Mode: Auto;require", status: 403, warning: `"125 `},
		"manual":                   {setup: without("ann", mayAskManual), info: private, callees: to("bob"), header: "Answer-Mode: Manual", status: 403, warning: `"126 `},
		"forced":                   {setup: without("ann", mayForceAnswer), info: private, callees: to("bob"), header: "Priv-Answer-Mode: Auto", status: 403, warning: `"143 `},
		"callee outside the list":  {setup: onlyCat, info: private, callees: to("bob"), status: 403, warning: `"144 `},
		"callees outside the list": {setup: onlyCat, info: firstAnswer, callees: to("bob", "dan"), status: 403, warning: `"153 `},
		"no first-to-answer":       {setup: without("ann", mayCallFirst), info: firstAnswer, callees: to("bob", "cat"), status: 403, warning: `"156 `},
		"unknown codec":            {info: private, callees: to("bob"), edit: replacing("PCMA", "MORSE"), status: 488, warning: "AMR-WB"},
		"no speech":                {info: private, callees: to("bob"), edit: replacing("m=audio", "m=video"), status: 488},
		"unknown callee":           {info: private, callees: to("eve"), status: 404, warning: `"141 `},
		"callee not logged in":     {info: private, callees: to("cat"), status: 404, warning: `"141 `},
		"callee takes no calls":    {setup: without("bob", mayBeCalled), info: private, callees: to("bob"), status: 403, warning: `"127 `},
		"callee bars the caller":   {setup: func(s *setup) { s.user("bob").PrivateCallsFrom = []string{id("cat")} }, info: private, callees: to("bob"), status: 403, warning: `"159 `},
		"short session":            {info: private, callees: to("bob"), header: "Session-Expires: 30", status: 422},
		"unknown extension":        {info: private, callees: to("bob"), header: "Require: 100rel", status: 420},
		"a loop":                   {info: private, callees: to("bob"), header: "Max-Forwards: 0", status: 483},
	} {
		t.Run(name, func(t *testing.T) {
			l := parallel(t, func(s *setup) {
				if c.setup != nil {
					c.setup(s)
				}
			})
			a, bob := l.login("ann").NewCall(siptest.PSI), l.login("bob")
			var list mcxml.List
			for _, name := range c.callees {
				list = append(list, id(name))
			}
			a.Edit = c.edit
			a.Dial(c.info, list, c.header).Outcome().Is(c.status, "399 "+l.addr().String(), cmp.Or(c.warning, `"`))
			bob.Undisturbed()
			l.holds(0, 0)
		})
	}
}

func TestAnExemptionLiftsTheListOfCallees(t *testing.T) {
	l := parallel(t, func(s *setup) {
		s.user("ann").Profile = Profile{Allow: []string{"private-call", "private-call-to-any-user"}, PrivateCallsTo: []string{id("cat")}}
	})
	l.privateCall()
	l.holds(1, 2)
}

func TestAnUnknownPSIIsNotFound(t *testing.T) { // 6.3.7.1
	ann := parallel(t).login("ann")
	ann.NewCall(id("nobody")).Dial(private, mcxml.List{id("bob")}).Outcome().Is(404, "Request-URI")
}

func TestOverloadSparesPriorityCalls(t *testing.T) { // 11.1.1.3.1.2 step 1
	l := parallel(t, func(s *setup) { s.MaxCalls = 1 }, without("bob", mayRaisePrivate))
	a, b := l.privateCall()
	a.Phone.Dial(private, to("bob")).Outcome().Is(500).Says("Retry-After", "5")
	b.Phone.Dial(raised(private), to("ann")).Outcome().Is(500)
	connect(a.Phone.Dial(raised(private), to("bob")), b.Phone)
}

func TestAFullMediaPlaneIsOverload(t *testing.T) {
	l := parallel(t, func(s *setup) { s.media.MaxLegs = 3 })
	a, _ := l.privateCall()
	a.Phone.Dial(private, to("bob")).Outcome().Is(503).Says("Retry-After", "5")
	l.holds(1, 2)
}

func TestAnswerModesReachTheCallee(t *testing.T) { // 11.1.1.3.1.2 step 18
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	try := func(privileged, plain string, headers ...string) {
		t.Helper()
		ann.Dial(private, to("bob"), headers...)
		bob.Respond(bob.Expect("INVITE").Says("Priv-Answer-Mode", privileged).Says("Answer-Mode", plain), 486, nil)
	}
	try("", "")
	try("", "Auto", "Answer-Mode: Auto")
	try("Manual", "Auto", "Answer-Mode: Auto", "Priv-Answer-Mode: Manual")
	try("Auto", "", "Answer-Mode: Manual", "Priv-Answer-Mode: Auto")
	bob.Settings.AutoAnswer = true
	bob.Publish("").Is(200)
	try("", "Auto")
	try("", "Manual", "Answer-Mode: Manual")
}

func TestACalleesRefusalReachesTheCallerWithItsBody(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a, body := ann.Dial(private, to("bob")), mcxml.Info{CalledParty: bob.User}
	bob.Respond(bob.Expect("INVITE"), 480, mcxml.Parts{body.Part()}, `Warning: 399 bob "110 user declined the call invitation"`)
	a.Outcome().Is(480, `"110 `).Tells(body)
	bob.Expect("ACK")
	l.holds(0, 0)
}

func TestAnUnusableAnswerEndsBothSides(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"))
	bob.Respond(bob.Expect("INVITE"), 200, nil)
	a.Outcome().Is(488, "answer")
	bob.Expect("BYE")
	l.holds(0, 0)
}

func TestEveryDeviceOfAUserRings(t *testing.T) {
	l := parallel(t)
	ann, desk, pocket := l.login("ann"), l.login("bob"), l.login("bob")
	a := ann.Dial(private, to("bob"))
	slow, quick := desk.Expect("INVITE"), pocket.Expect("INVITE")
	desk.Respond(slow, 180, nil)
	pocket.Respond(quick, 180, nil)
	b := pocket.NewCall(pocket.PSI).Answer(quick)
	a.Outcome().Is(200)
	desk.Expect("CANCEL")
	desk.Respond(slow, 487, nil)
	l.holds(1, 2)
	a.Speak(b)

	a = ann.Dial(private, to("bob"))
	slow = desk.Expect("INVITE")
	desk.Respond(slow, 180, nil)
	pocket.Respond(pocket.Expect("INVITE"), 603, nil)
	a.Outcome().Is(603)
	desk.Expect("CANCEL")
}

func TestFirstToAnswer(t *testing.T) { // 11.1.1.4.2
	l := parallel(t, hurried)
	ann, bob, cat := l.crew()
	other := l.login("bob")
	a := ann.Dial(firstAnswer, to("bob", "cat", "dan"), "Answer-Mode: Auto")
	crossing, silent := bob.Expect("INVITE").Says("Priv-Answer-Mode", "Manual").Says("Answer-Mode", ""), other.Expect("INVITE")
	bob.Respond(crossing, 180, nil)
	other.Respond(silent, 180, nil)
	ann.ExpectStatus(183)
	c := cat.Pickup()
	a.Outcome().Is(200).Tells(mcxml.Info{CalledParty: cat.User})
	ann.Lacks(func(m siptest.Message) bool { return m.Status == 180 })

	bob.Expect("CANCEL")
	bob.NewCall(bob.PSI).Answer(crossing)
	bob.Expect("BYE").Tells(mcxml.Info{ReleaseReason: mcxml.NotSelected})
	other.Expect("CANCEL")
	other.Expect("BYE").Tells(mcxml.Info{ReleaseReason: mcxml.NotSelected}) // it never sent 487
	l.holds(1, 2)
	a.Speak(c)
}

func TestFirstToAnswerDropsBarredCalleesAndRelaysTheBestRefusal(t *testing.T) { // 11.1.1.3.1.2 step 16
	l := parallel(t, func(s *setup) { s.user("ann").PrivateCallsTo = []string{id("bob")} })
	ann, bob, cat := l.crew()
	ann.Dial(firstAnswer, to("bob", "cat"))
	equal(t, "the session type", bob.Expect("INVITE").Info.SessionType, mcxml.Private)
	cat.Undisturbed()

	c := cat.Dial(firstAnswer, to("ann", "bob"))
	ann.Respond(ann.Expect("INVITE"), 480, nil)
	bob.Respond(bob.Expect("INVITE"), 486, nil)
	c.Outcome().Is(486)
}

func TestAmbientListening(t *testing.T) { // 11.1.6
	for kind, directions := range map[mcxml.AmbientType][2]string{mcxml.RemoteInit: {"recvonly", "sendonly"}, mcxml.LocalInit: {"sendonly", "recvonly"}} {
		t.Run(string(kind), func(t *testing.T) {
			l := parallel(t)
			ann, bob, cat := l.crew()
			info := mcxml.Info{SessionType: mcxml.AmbientListening, AmbientType: kind}
			l.login("dan").Dial(info, to("bob")).Outcome().Is(403, `"154 `)
			heard, reason := bob, mcxml.CallForListenedTo
			if kind == mcxml.LocalInit {
				heard, reason = ann, mcxml.CallByListenedTo
			}

			a, b := ann.NewCall(ann.PSI), bob.NewCall(bob.PSI)
			a.Edit = replacing("m=application", "a="+directions[0]+"\r\nm=application")
			b.Edit = replacing("m=application", "a="+directions[1]+"\r\nm=application")
			a.Dial(info, mcxml.List{bob.User})
			invite := bob.Expect("INVITE").Says("Priv-Answer-Mode", "Auto")
			equal(t, "the type", invite.Info.AmbientType, kind)
			contains(t, invite.SDP, "a="+directions[0])
			b.Answer(invite)
			contains(t, a.Outcome().Is(200).SDP, "a="+directions[1])
			l.eventually("an open microphone", func() bool {
				talkers := l.onlyCall().Floor.Talkers
				return len(talkers) == 1 && talkers[0].User == heard.User
			})

			if heard == ann {
				ann.Dial(private, to("cat"))
			} else {
				cat.Dial(private, to("bob"))
			}
			ann.Expect("BYE").Tells(mcxml.Info{ReleaseReason: reason})
			bob.Expect("BYE").Tells(mcxml.Info{ReleaseReason: reason})
		})
	}
}
