package sip

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/siptest"
)

var pes = id("pes")

// withSession logs a user in, with a session.
func (l *lab) withSession(name string, automatic bool) *siptest.Session {
	l.Helper()
	p := l.phone(name)
	p.Settings.AutoAnswer = automatic
	return p.Login(tokenOf(name)).Establish(pes)
}

// idle waits until there is no call, and so many sessions are free.
func (l *lab) idle(n int) {
	l.Helper()
	l.eventually("the freeing of sessions", func() bool {
		free := 0
		for _, s := range must(l.plane.Sessions(l.Context(), control.Page{})).Sessions {
			if s.State == control.SessionNotInUse {
				free++
			}
		}
		status := l.status()
		return free == n && status.Sessions == n && l.preSessions.size() == n && status.Calls+l.calls.size()+l.members.size() == 0
	})
}

func text(value []byte, _ bool) string { return string(value) }

func endsFor(t testing.TB, s *siptest.Session, want floor.ReasonCause) {
	t.Helper()
	cause, stated := s.Disconnected().ReasonCause()
	equal(t, "the cause", fmt.Sprint(cause, stated), fmt.Sprint(want, true))
}

func TestASessionIsSetUpChangedAndReleased(t *testing.T) { // SDP-7, B5
	l := parallel(t)
	l.phone("bob").NewSession(pes, nil).Dial(mcxml.Info{}, nil).Outcome().Is(404, `"141 `)
	s := l.withSession("ann", false)
	s.OK.Says("Contact", "gr=").Says("Supported", "norefersub").Says("Session-Expires", "1800")
	if own := s.Media.Session; s.Proxy.FloorSSRC == 0 || s.Proxy.FloorSSRC == own.FloorSSRC || s.Proxy.Audio == own.Audio || s.Proxy.Control == own.Control {
		t.Errorf("the answer is not ours: %v", s.Proxy)
	}
	unusable := s.NewSession(pes, nil)
	unusable.Edit = replacing("PCMA", "X-UNKNOWN")
	unusable.Dial(mcxml.Info{}, nil).Outcome().Is(488)
	l.idle(1)

	s.Edit = func(text string) string { return strings.Replace(text, " RTP/AVP 8", " RTP/AVP 8 0", 1) }
	equal(t, "the answer", s.Dial(mcxml.Info{}, nil).Outcome().Is(200).SDP, s.OK.SDP)
	s.Edit = replacing("m=audio", "m=video")
	s.Dial(mcxml.Info{}, nil).Outcome().Is(488)
	s.Edit = nil
	s.Tell("UPDATE", nil).Is(200)
	s.Ignore("ACK")
	offer := s.Tell("INVITE", nil).Is(200)
	equal(t, "our offer", offer.SDP, s.OK.SDP)
	s.Ack(offer, s.SDP())
	s.Tell("UPDATE", mcxml.Parts{s.SDP()}).Is(200)
	s.Bye()
	l.idle(0)
	s.Refer(private, to("bob")).Is(404)
}

func TestWhatEndsASession(t *testing.T) {
	l := parallel(t, hurried, func(s *setup) { s.MaxSessions = 1 })
	s := l.withSession("ann", false)
	s.NewSession(pes, s).Dial(mcxml.Info{}, nil).Outcome().Is(403, "too many")
	s.Publish("", atOnce).Is(200)
	s.Expect("BYE")

	s = l.withSession("ann", false)
	equal(t, "the error", l.plane.DeleteSession(t.Context(), control.SessionID(s.Dialog.RemoteTag)), nil)
	s.Expect("BYE")

	silent, refreshed := l.login("bob").NewSession(pes, nil), l.login("cat").NewSession(pes, nil)
	silent.Open("Session-Expires: 90")
	refreshed.Open("Session-Expires: 90;refresher=uas")
	refreshed.Answer(refreshed.Expect("INVITE"), "Allow: UPDATE")
	silent.Expect("BYE")
	refreshed.Expect("UPDATE")
	l.idle(1)
}

func TestOneSessionServesCallAfterCall(t *testing.T) { // PRE-1, PRE-10, PRE-12, SDP-8
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.withSession("ann", false), l.login("bob")
		for round := range 3 {
			ann.Refer(private, to("bob"), normalValue).Is(200).Says("Refer-Sub", "false")
			invite := bob.Expect("INVITE").Says("Resource-Priority", "mcpttp.0")
			equal(t, "the caller", invite.Info.CallingUser, ann.User)
			bob.Respond(invite, 180, nil)
			ann.Silent()
			b := bob.NewCall(bob.PSI).Answer(invite)
			_, identity := ann.Connected()
			ann.Speak(b)
			b.Speak(ann.Call)
			if round == 1 {
				b.Bye()
				ann.Disconnected()
			} else {
				ann.Leave(identity).Is(200)
				bob.Expect("BYE")
			}
			l.idle(1)
		}
		ann.Lacks(func(m siptest.Message) bool { return m.IsRequest() || m.Status < 200 })

		ann.Refer(private, to("bob")).Is(200)
		bob.Respond(bob.Expect("INVITE"), 486, nil)
		endsFor(t, ann, floor.DisconnectBusy)
		ann.Refer(private, to("cat")).Is(200) // who is not logged in
		ann.Disconnected()

		ann.Refer(private, to("bob")).Is(200)
		bob.Respond(bob.Expect("INVITE"), 180, nil)
		ann.Leave(ann.OK.Contact().URI).Is(200)
		bob.Expect("CANCEL")
		l.eventually("the session's release", func() bool { return l.members.count(ref{refSession, ann.Dialog.RemoteTag}) == 0 })
	})
}

func TestREFERsThatAreRefused(t *testing.T) { // PRE-2 to PRE-9
	asking := func(mode, forced string) mcxml.Part {
		return siptest.Entries(mcxml.Referral{AnswerMode: mode, PrivAnswerMode: forced, Parts: mcxml.Parts{private.Part()}}, "bob")
	}
	calling := func(info mcxml.Info, names ...string) mcxml.Part {
		return siptest.Entries(mcxml.Referral{Parts: mcxml.Parts{info.Part()}}, names...)
	}
	onlyDan := func(s *setup) { s.user("ann").PrivateCallsTo = []string{id("dan")} }
	for name, c := range map[string]struct {
		change  func(*setup)
		list    mcxml.Part
		header  string
		status  int
		warning string
	}{
		"PRE-3":                {nil, asking("", ""), "P-Asserted-Identity: <sip:nobody@ims.example>", 404, `"141 `},
		"PRE-4, no list":       {nil, private.Part(), "", 403, `"145 `},
		"PRE-4, another cid":   {nil, asking("", ""), "Refer-To: <cid:other@lab.example>", 403, `"145 `},
		"PRE-4, several":       {nil, calling(private, "bob", "cat"), "", 403, `"145 `},
		"PRE-4, not private":   {nil, calling(firstAnswer, "bob"), "", 403, `"145 `},
		"PRE-4, not a group":   {nil, calling(mcxml.Info{SessionType: mcxml.Chat}, "bob"), "", 403, `"145 `},
		"PRE-5":                {func(s *setup) { s.PrivateController = noController }, asking("", ""), "", 404, `"142 `},
		"PRE-6":                {without("ann", mayCallPrivately), asking("", ""), "", 403, `"107 `},
		"PRE-7, automatic":     {without("ann", mayAskAutomatic), asking("Automatic", ""), "", 403, `"125 `},
		"PRE-7, manual":        {without("ann", mayAskManual), asking("Manual", ""), "", 403, `"126 `},
		"PRE-7, forced":        {without("ann", mayForceAnswer), asking("", "Auto"), "", 403, `"143 `},
		"PRE-8":                {onlyDan, asking("", ""), "", 403, `"144 `},
		"PRE-8, first":         {onlyDan, calling(firstAnswer, "bob", "cat"), "", 403, `"153 `},
		"PRE-9":                {without("ann", mayCallFirst), calling(firstAnswer, "bob", "cat"), "", 403, `"156 `},
		"a bad escape":         {nil, mcxml.List{id("bob") + "?body=%zz"}.Part(), "", 400, "escaped"},
		"another dialog":       {nil, asking("", ""), "Target-Dialog: x;local-tag=a;remote-tag=b", 481, ""},
		"an unknown extension": {nil, asking("", ""), "Require: unheard-of", 420, ""},
	} {
		t.Run(name, func(t *testing.T) {
			l := parallel(t, func(s *setup) {
				if c.change != nil {
					c.change(s)
				}
			})
			ann := l.withSession("ann", false)
			ann.ReferList(c.list, c.header).Is(c.status, strings.Fields(c.warning)...)
			l.idle(1)
			ann.Silent()
		})
	}
}

func TestABusyOrForeignSessionStaysAsItWas(t *testing.T) {
	l := parallel(t)
	ann, bob, cat := l.withSession("ann", false), l.login("bob"), l.login("cat")
	ann.Refer(private, to("bob")).Is(200)
	b := bob.Pickup()
	_, identity := ann.Connected()
	ann.Refer(private, to("cat")).Is(486)
	ann.Refer(toYard, to("yard")).Is(486)
	stolen := "P-Asserted-Identity: <" + cat.IMPU + ">"
	ann.Refer(private, to("bob"), stolen).Is(403, "another client's")
	ann.Ask("REFER", ann.OK.Contact().URI, nil, ann.Referring(stolen, "Refer-To: <"+identity+";method=BYE>")...).Is(403)
	ann.Ask("REFER", ann.OK.Contact().URI, nil, ann.Referring("Refer-To: <sip:mcptt@lab.example;gr=other;method=BYE>")...).Is(404)
	cat.Undisturbed()
	ann.Speak(b)

	ann.Bye()
	bob.Expect("BYE")
	l.idle(0)
}

func TestOverloadAndSessions(t *testing.T) { // PRE-2
	l := parallel(t, func(s *setup) { s.MaxCalls = 1 })
	_, b := l.privateCall()
	cat := l.withSession("cat", false)
	cat.Refer(private, to("bob")).Is(500).Says("Retry-After", "5")
	cat.Refer(raised(private), to("bob")).Is(200)
	b.Respond(b.Expect("INVITE"), 486, nil)
	cat.Disconnected()
	b.Bye()
	l.idle(1) // a call counts against the limit until just after its last response

	must(l.plane.Drain(t.Context(), true))
	cat.Refer(private, to("bob")).Is(503)
	l.idle(1)
	cat.NewSession(pes, nil).Dial(mcxml.Info{}, nil).Outcome().Is(503)
	l.idle(1)
	b.Phone.Dial(private, to("cat")).Outcome().Is(503)
	l.idle(1)
}

func TestAREFEROnTheWire(t *testing.T) { // PRE-10, PRE-11, SDP-8
	l := parallel(t, func(s *setup) { s.user("ann").PrivateCallsTo = []string{id("bob")} })
	ann, cf := l.withSession("ann", false), farEnd(l)
	refuse := func() siptest.Message {
		invite := cf.Expect("INVITE")
		cf.Respond(invite, 603, nil)
		ann.Disconnected()
		return invite
	}
	ann.Refer(firstAnswer, to("bob", "cat")).Is(200)
	invite := refuse().Tells(mcxml.Info{SessionType: mcxml.Private, CallingUser: ann.User})
	equal(t, "the list", fmt.Sprint(must(mcxml.ParseList(invite.Parts.Find(mcxml.TypeList)))), "["+id("bob")+"]")
	contains(t, invite.SDP, "RTP/AVP 8\r\n")
	contains(t, invite.SDP, "mc_floor_ssrc=")

	ann.Edit = replacing("t=0 0\r\n", "t=0 0\r\n"+key)
	entry := mcxml.Referral{AnswerMode: "Manual", PrivAnswerMode: "Manual", Parts: mcxml.Parts{ann.SDP(), private.Part()}}
	ann.ReferList(siptest.Entries(entry, "bob")).Is(200)
	contains(t, refuse().Says("Answer-Mode", "Manual").Says("Priv-Answer-Mode", "Manual").SDP, key)
	entry.PrivAnswerMode = "Auto"
	ann.Tell("REFER", mcxml.Parts{siptest.Entries(entry, "bob")}, siptest.Listing...).Is(200) // within the dialog
	refuse().Says("Answer-Mode", "").Says("Priv-Answer-Mode", "Auto")
}

func TestAnAutomaticCalleeNeedsOnlyConnect(t *testing.T) { // SDP-9, B5
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.login("ann"), l.withSession("bob", true)
		a := ann.NewCall(ann.PSI)
		a.Edit = replacing("t=0 0\r\n", "t=0 0\r\na=key-mgmt:mikey AQID\r\n")
		a.Dial(private, mcxml.List{bob.User})
		m, _ := bob.Connected()
		equal(t, "the inviter", text(m.Inviter()), ann.User)
		equal(t, "the key", text(m.KeyMessage()), "\x01\x02\x03")
		a.Outcome().Is(200)
		a.Bye()
		bob.Disconnected()
		l.idle(1)

		a = ann.Dial(private, to("bob"))
		bob.Next(floor.Connect)
		bob.Acknowledge(floor.ReasonBusy)
		a.Outcome().Is(486)
		bob.Disconnected()
		l.idle(1)

		a = ann.Dial(private, to("bob"))
		_, identity := bob.Connected()
		a.Outcome().Is(200)
		a.Speak(bob.Call)
		bob.Speak(a)
		bob.Leave(identity).Is(200)
		ann.Expect("BYE")
		bob.Undisturbed()
	})
}

func TestAClientThatNeverAcknowledgesFreesTheCallAndKeepsItsSession(t *testing.T) {
	everywhere(t, func(_ *testing.T, l, _ *lab) {
		ann, bob := l.withSession("ann", true), l.login("bob")
		bob.Dial(private, to("ann")).Outcome().Is(480)
		l.idle(1)
		ann.Refer(private, to("bob")).Is(200)
		bob.Pickup().Expect("BYE")
		l.idle(1)
	}, func(s *setup) { s.media.T55, s.media.T56 = 20*time.Millisecond, 20*time.Millisecond })
}

func TestAManualCalleeRingsByReINVITE(t *testing.T) { // B5
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.login("ann"), l.withSession("bob", true)
		ring := func() (*siptest.Call, siptest.Message) {
			a := ann.Dial(private, to("bob"), "Answer-Mode: Manual")
			invite := bob.Expect("INVITE").Says("Answer-Mode", "Manual")
			equal(t, "the dialog", invite.CallID, bob.Dialog.CallID)
			equal(t, "the caller", invite.Info.CallingUser, ann.User)
			equal(t, "the offer", invite.SDP, bob.OK.SDP)
			bob.Respond(invite, 180, nil)
			ann.ExpectStatus(180)
			return a, invite
		}
		a, invite := ring()
		bob.Respond(invite, 603, nil)
		a.Outcome().Is(603)
		l.idle(1)
		bob.Silent()

		a, invite = ring()
		a.Cancel().Is(200)
		bob.Expect("CANCEL")
		bob.Answer(invite) // it crosses the CANCEL
		bob.Disconnected()
		l.idle(1)

		a, invite = ring()
		bob.Answer(invite)
		bob.Connected()
		a.Outcome().Is(200)
		bob.Speak(a)
		a.Bye()
		bob.Disconnected()
		l.idle(1)

		a, invite = ring()
		bob.Respond(invite, 488, nil)
		b := bob.Pickup()
		a.Outcome().Is(200)
		a.Speak(b)
	})
}

func TestACalleeIsInvitedOnDemandWhereItsSessionWillNotDo(t *testing.T) {
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.login("ann"), l.withSession("bob", true)
		decline := func(a *siptest.Call) siptest.Message {
			invite := bob.Expect("INVITE")
			equal(t, "our tag", invite.To.Tag(), "")
			bob.Respond(invite, 486, nil)
			a.Outcome().Is(486)
			return invite
		}
		other := ann.NewCall(ann.PSI)
		other.Edit = strings.NewReplacer("RTP/AVP 8", "RTP/AVP 0", "8 PCMA", "0 PCMU").Replace
		decline(other.Dial(private, mcxml.List{bob.User})).Says("Replaces", "")
		replaces := bob.Dialog.CallID + ";to-tag=" + bob.Dialog.LocalTag + ";from-tag=" + bob.Dialog.RemoteTag
		decline(ann.Dial(private, to("bob"), "Priv-Answer-Mode: Auto")).Says("Replaces", replaces)
		decline(ann.Dial(raised(private), to("bob"))).Says("Replaces", replaces)
		bob.Silent()

		a := ann.Dial(private, to("bob"))
		bob.Connected()
		a.Outcome().Is(200)
		decline(ann.Dial(private, to("bob"))).Says("Replaces", "")
	})
}

func TestGroupCallsOnSessionsThatSharePorts(t *testing.T) { // B5
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob := l.withSession("ann", false), l.withSession("bob", true)
		annToo, cat := ann.NewSession(pes, ann).Open(), l.login("cat").Establish(pes)
		owner.affiliated(fire, 3)
		ports := l.status().Ports
		ann.Refer(toFire, to("fire")).Is(200)
		cat.Respond(cat.Expect("INVITE"), 486, nil)
		m, _ := bob.Connected()
		equal(t, "the group", text(m.Group()), fire)
		_, identity := ann.Connected()
		for _, s := range []*siptest.Session{annToo, cat} {
			s.Refer(mcxml.Info{SessionType: mcxml.Chat}, to("yard")).Is(200)
			s.Connected()
		}
		ann.Speak(bob.Call)
		cat.Speak(annToo.Call)
		equal(t, "ports", l.status().Ports, ports)

		rejoining := cat.NewSession(pes, nil).Open()
		rejoining.Ask("REFER", rejoining.OK.Contact().URI, nil, rejoining.Referring("Refer-To: <"+identity+">")...).Is(200)
		_, rejoined := rejoining.Connected()
		equal(t, "the identity", rejoined, identity)
		rejoining.Speak(ann.Call, bob.Call)
		rejoining.Leave(identity).Is(200)
		ann.Leave(identity).Is(200)
		if l == owner {
			endsFor(t, bob, floor.DisconnectAlone)
		} else {
			bob.Disconnected()
		}
	})
}

func TestACallWithoutFloorControlOnASession(t *testing.T) {
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.withSession("ann", false), l.withSession("bob", true)
		ann.Edit = replacing("mc_floor_ssrc", "mc_no_floor_ctrl;mc_floor_ssrc")
		ann.ReferList(siptest.Entries(mcxml.Referral{Parts: mcxml.Parts{ann.SDP(), private.Part()}}, "bob")).Is(200)
		for _, s := range []*siptest.Session{bob, ann} {
			m, _ := s.Connected()
			streams, stated := m.MediaStreams()
			equal(t, "the streams", fmt.Sprint(streams, stated), "{1 0} true")
		}
	})
}

func TestAnEmergencyByREFERIsConfirmedByReINVITE(t *testing.T) { // PRE-13, PRE-14, PRE-16
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob := l.withSession("ann", false), l.login("bob")
		for _, alert := range []mcxml.Flag{mcxml.Absent, mcxml.True} {
			info := raised(private)
			info.Alert = alert
			ann.Refer(info, to("bob"), "Resource-Priority: mcpttp.15").Is(200)
			b := bob.Pickup()
			_, identity := ann.Connected()
			invite := ann.Expect("INVITE").Says("Resource-Priority", "mcpttp.15")
			equal(t, "the offer", invite.SDP, ann.OK.SDP)
			equal(t, "the denial of the alert", invite.Info.Alert == mcxml.False, alert == mcxml.True)
			ann.Answer(invite).Speak(b)
			equal(t, "the class", owner.onlyCall().Priority, control.Emergency)
			ann.Leave(identity).Is(200)
			bob.Expect("BYE")
		}
	})
}

func TestPriorityChangesInACallOnSessions(t *testing.T) {
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob := l.withSession("ann", false), l.withSession("bob", true)
		ann.Refer(private, to("bob")).Is(200)
		bob.Connected()
		ann.Connected()
		bob.Dial(raised(private), nil).Outcome().Is(403, "emergency-private-call")

		alarmed := raised(private)
		alarmed.Alert = mcxml.True
		equal(t, "the answer", ann.Dial(alarmed, nil).Outcome().Is(200, `"149 `).SDP, ann.OK.SDP)
		equal(t, "alert-ind", ann.Expect("INFO").Info.Alert, mcxml.False)
		bob.Respond(bob.Expect("INVITE"), 491, nil)
		invite := bob.Expect("INVITE").Says("Resource-Priority", "mcpttp.15")
		equal(t, "emergency-ind", invite.Info.Emergency, mcxml.True)
		bob.Answer(invite).Speak(ann.Call)
		equal(t, "the class", owner.onlyCall().Priority, control.Emergency)
	}, without("bob", mayRaisePrivate), hurried)
}

func TestAFirstToAnswerKeyComesBeforeConnect(t *testing.T) { // PRE-15, FTA-4
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob, cat := l.withSession("ann", false), l.login("bob"), l.login("cat")
		call := func(info mcxml.Info) siptest.Message {
			ann.Refer(info, to("bob", "cat")).Is(200)
			cat.Respond(cat.Expect("INVITE"), 486, nil)
			b := bob.NewCall(bob.PSI)
			b.Edit = replacing("t=0 0\r\n", "t=0 0\r\n"+key)
			b.Answer(bob.Expect("INVITE"))
			invite := ann.Expect("INVITE")
			contains(t, invite.SDP, key)
			ann.Silent()
			return invite
		}
		invite := call(firstAnswer)
		equal(t, "the origin", originOf(invite.SDP), nextVersion(originOf(ann.OK.SDP)))
		ann.Answer(invite)
		m, identity := ann.Connected()
		equal(t, "who answered", text(m.Invited()), bob.User)
		ann.Leave(identity).Is(200)
		bob.Expect("BYE")

		call(raised(firstAnswer))
		equal(t, "emergencies", owner.emergencies.size(), 1)
		ann.Leave(ann.OK.Contact().URI, mcxml.Info{ReleaseReason: mcxml.KeyFailure}.Part()).Is(200)
		equal(t, "the reason", bob.Expect("BYE").Info.ReleaseReason, mcxml.KeyFailure)
		equal(t, "emergencies", owner.emergencies.size(), 0)
	})
}

func TestAREFERToAnAliasReachesAHolder(t *testing.T) {
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob := l.withSession("ann", false), l.watching("bob")
		activate(bob, engine).Is(200)
		shown(bob, active(engine))
		ann.Refer(mcxml.Info{SessionType: mcxml.Private, CallToAlias: mcxml.True}, to("engine")).Is(200)
		b := bob.Pickup()
		m, _ := ann.Connected()
		equal(t, "who answered", text(m.Invited()), bob.User)
		equal(t, "the talker's alias", b.Speak(ann.Call).Alias, engine)
	})
}

func TestSessionsSurviveARestart(t *testing.T) {
	l := parallel(t, stored)
	ann, bob, cat := l.withSession("ann", false), l.withSession("bob", true), l.withSession("cat", false)
	lost := cat.NewSession(pes, nil).Open()
	l.restart(func() {
		equal(t, "the error", l.plane.DeleteSession(t.Context(), control.SessionID(lost.Dialog.RemoteTag)), nil)
	})
	equal(t, "the session that ends", cat.Expect("BYE").CallID, lost.Dialog.CallID)

	ann.Refer(toFire, to("fire")).Is(200)
	bob.Connected()
	_, identity := ann.Connected()
	ringing := cat.Expect("INVITE")
	l.restart()
	cat.Expect("CANCEL")
	cat.Respond(ringing, 487, nil)
	bob.Speak(ann.Call)
	ann.Tell("UPDATE", nil).Is(200)
	ann.Leave(identity).Is(200)
	bob.Disconnected()
	l.idle(3)

	bob.Refer(private, to("cat")).Is(200)
	if again := cat.Expect("INVITE"); again.CallID != ringing.CallID || again.CSeq <= ringing.CSeq {
		t.Errorf("%v follows %v", again, ringing)
	}
	l.restart()
	bob.Disconnected()
	l.idle(3)
}

func TestAnIdleSessionIsSmall(t *testing.T) {
	const sessions, limit = 1000, 4096
	l := newLab(t, hurried, func(s *setup) { s.Log, s.media.Log = nil, nil })
	a := newAgent(l, sipstack.TCP, sipstack.Options{})
	a.login(l, "ann", true)
	measure := func() (heap uint64, goroutines int) {
		l.eventually("the end of transactions", func() bool { return l.stack.Transactions()+a.Transactions() == 0 })
		var m runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&m)
		return m.HeapAlloc, runtime.NumGoroutine()
	}
	heap, goroutines := measure()
	for range sessions {
		d := sipstack.NewDialog(id("ann"), pes, a.server)
		d.Target.URI = pes
		equal(t, "the status", a.ask(&d, attach(d.Request("INVITE", header("Supported", "timer")), a.sdp()), nil).Status, 200)
	}
	after, more := measure()
	t.Logf("%d bytes each", (after-heap)/sessions)
	if (after-heap)/sessions > limit || more > goroutines+10 {
		t.Errorf("each takes %d bytes; there are %d goroutines, and were %d", (after-heap)/sessions, more, goroutines)
	}
}
