package sip

import (
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

func TestCancelFreesTheCall(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a, invite := ann.Dial(private, to("bob")), bob.Expect("INVITE")
	cancelled := a.Cancel().Is(200)
	equal(t, "the To tag", a.Outcome().Is(487).To.Tag(), cancelled.To.Tag())
	l.holds(0, 0)
	bob.Lacks(func(m siptest.Message) bool { return m.Method == "CANCEL" }) // not before a provisional response
	bob.Respond(invite, 180, nil)
	bob.Expect("CANCEL")
}

func TestByeInAnEarlyDialogFreesTheCall(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"))
	bob.Respond(bob.Expect("INVITE"), 180, nil)
	a.Dialog.Establish(ann.ExpectStatus(180).Message)
	a.Bye()
	a.Outcome().Is(487)
	bob.Expect("CANCEL")
	l.holds(0, 0)
}

func TestACallThatIsNotAnsweredTimesOut(t *testing.T) {
	l := parallel(t, hurried)
	ann, bob, cat := l.crew()
	silent, ringing := ann.Dial(private, to("bob")), ann.Dial(private, to("cat"))
	cat.Respond(cat.Expect("INVITE"), 180, nil)
	bob.ExpectRepeat(bob.Expect("INVITE"))
	ann.ExpectStatus(100)
	silent.Outcome().Is(408)
	ringing.Outcome().Is(480, "nobody answered")
	cat.Expect("CANCEL")
	l.holds(0, 0)
}

func TestACallThatIsNeverAcknowledgedEnds(t *testing.T) { // RFC 3261 section 13.3.1.4
	l := parallel(t, hurried)
	ann, bob := l.login("ann"), l.login("bob")
	ann.Ignore("ACK")
	a := ann.Dial(private, to("bob"))
	bob.Pickup()
	ann.ExpectRepeat(a.Outcome().Is(200))
	ann.Expect("BYE")
	bob.Expect("BYE")
	l.holds(0, 0)
}

func TestOurByeWaitsForTheACK(t *testing.T) { // RFC 3261 section 15
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	ann.Ignore("ACK")
	a := ann.Dial(private, to("bob"))
	bob.Pickup().Bye()
	ok := a.Outcome().Is(200)
	l.holds(0, 0)
	ann.Undisturbed()
	ann.Ack(ok)
	ann.Expect("BYE")
}

func TestAClientThatStopsRefreshingIsLost(t *testing.T) { // RFC 4028 section 10
	l := parallel(t, hurried)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"), "Session-Expires: 90")
	bob.NewCall(bob.PSI).Answer(bob.Expect("INVITE"), "Allow: UPDATE")
	a.Outcome().Is(200)
	a.Tell("UPDATE", nil, "Supported: timer", "Session-Expires: 120").Is(200).Says("Session-Expires", "120;refresher=uac")
	bob.Expect("UPDATE").Says("Session-Expires", "90;refresher=uac")
	ann.Expect("BYE")
	bob.Expect("BYE")
	l.holds(0, 0)
}

func TestWeRefreshForAClientWithoutSessionTimers(t *testing.T) { // RFC 4028 section 9
	l := parallel(t, hurried)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"), "Supported:", "Session-Expires: 90")
	bob.Respond(bob.Expect("INVITE"), 422, nil, "Min-SE: 7000")
	bob.NewCall(bob.PSI).Answer(bob.Expect("INVITE").Says("Session-Expires", "7000").Says("Min-SE", "7000"))
	a.Outcome().Is(200).Says("Session-Expires", "90;refresher=uas").Says("Require", "")
	a.Answer(ann.Expect("INVITE"))
	ann.Respond(ann.Expect("INVITE"), 481, nil)
	bob.Expect("BYE")
	l.holds(0, 0)
}

func TestRequestsWithinACall(t *testing.T) {
	l := parallel(t)
	a, b := l.privateCall()
	a.Ignore("ACK")
	a.Ack(a.Tell("INVITE", nil).Is(200), a.SDP()) // we offer, and the ACK answers
	a.Ignore()
	a.Tell("UPDATE", mcxml.Parts{a.SDP()}).Is(200).Says("Content-Type", "application/sdp")
	a.Tell("INVITE", mcxml.Parts{mcxml.SDP("v=0\r\nm=audio x")}).Is(400)
	a.Tell("INVITE", mcxml.Parts{raised(private).Part()}).Is(488, "SDP offer")
	a.Edit = replacing("PCMA", "PCMU")
	a.Dial(raised(private), nil).Outcome().Is(488)
	equal(t, "the class after a refused upgrade", l.onlyCall().Priority, control.Normal)
	a.Tell("OPTIONS", nil).Is(200)
	a.Tell("INFO", nil, "Info-Package: dtmf").Is(469)
	a.Tell("REFER", nil).Is(405)
	a.Tell("BYE", nil, "CSeq: 1 BYE").Is(500, "CSeq")
	a.Tell("BYE", nil, "Call-ID: another").Is(481)
	a.Speak(b)
	a.Bye(raw(mcxml.TypeInfo, "<broken"))
	b.Expect("BYE").Says("Content-Type", "")
}

func TestAPrivateCallEndsAtItsTimeLimitOrWithItsLeg(t *testing.T) { // 6.3.8.2
	l := parallel(t)
	a, b := l.privateCall()
	equal(t, "the error", l.plane.DeleteLeg(t.Context(), l.onlyCall().ID, "2"), nil)
	a.Expect("BYE")
	b.Expect("BYE")

	l.config.MaxPrivateCall = 50
	l.reload()
	connect(a.Phone.Dial(private, to("bob")), b.Phone)
	b.Expect("BYE")
	l.holds(0, 0)
}

func TestRecordRouteIsFollowed(t *testing.T) { // RFC 3261 section 12
	l := parallel(t)
	ann, bob, near, far := l.login("ann"), l.login("bob"), l.phone("proxy"), l.phone("proxy")
	routes := "<" + near.URI() + ";lr>, <" + far.URI() + ";lr>"
	a := ann.Dial(private, to("bob"), "Record-Route: "+routes)
	b := bob.NewCall(bob.PSI)
	bob.Respond(bob.Expect("INVITE"), 200, mcxml.Parts{b.SDP()}, "Record-Route: "+routes)
	a.Outcome().Is(200).Says("Record-Route", routes)
	equal(t, "the ACK's Request-URI", far.Expect("ACK").Says("Route", far.URI()+";lr>, <"+near.URI()).URI, bob.URI())
	equal(t, "the error", l.plane.DeleteCall(t.Context(), l.onlyCall().ID), nil)
	equal(t, "the BYE's Request-URI", near.Expect("BYE").Says("Route", routes).URI, ann.URI())
	far.Expect("BYE")
}

func TestNewRequestsFindTheirWayThroughProxies(t *testing.T) {
	l := parallel(t)
	ann, bob, cat, proxy := l.login("ann"), l.phone("bob"), l.phone("cat"), l.phone("proxy")
	bob.Register(nil, "Path: <"+proxy.URI()+";lr>").Is(200).Says("Path", proxy.URI())
	bob.Publish(tokenOf("bob")).Is(200)
	ann.Dial(private, to("bob"))
	equal(t, "the Request-URI along a Path", proxy.Expect("INVITE").URI, bob.URI())

	cat.Publish(tokenOf("cat")).Is(200) // with no REGISTER
	ann.Dial(private, to("cat"))
	cat.Expect("INVITE")
	l.config.OutboundProxy = "sip:localhost:" + decimal(uint32(proxy.Addr.Port()))
	l.reload()
	ann.Dial(private, to("cat"))
	equal(t, "the Request-URI by the outbound proxy", proxy.Expect("INVITE").Says("Route", "localhost").URI, cat.IMPU)
}

func TestAClientBehindNATIsReachedWhereItWasHeard(t *testing.T) {
	l := parallel(t)
	const inside = "Contact: <sip:phone@127.0.0.9:5060>"
	ann, bob := l.login("ann"), l.phone("bob")
	bob.Register(nil, inside).Is(200)
	bob.Publish(tokenOf("bob")).Is(200)
	a := ann.Dial(private, to("bob"))
	b := bob.NewCall(bob.PSI).Answer(bob.Expect("INVITE"), inside)
	a.Outcome().Is(200)
	equal(t, "its source_ip", l.onlyCall().Legs["2"].SourceIP, "127.0.0.1")
	equal(t, "shared audio", b.Proxy.Audio == a.Proxy.Audio, false)
	a.Bye()
	bob.Expect("BYE")
}

func TestSilenceWhileItRingsIsNotInactivity(t *testing.T) { // 6.3.8.2
	l := parallel(t, func(s *setup) { s.Floor.T4 = 400 })
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"))
	time.Sleep(700 * time.Millisecond)
	answered := time.Now()
	connect(a, bob)
	ann.Expect("BYE")
	equal(t, "a whole T4 after the answer", time.Since(answered) >= 400*time.Millisecond, true)
}
