package sip

import (
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

func originOf(sdp string) string {
	var o origin
	o.stamp(sdp)
	return o.Sent
}

func inside(sdp string) string { return strings.ReplaceAll(sdp, "127.0.0.1", "127.0.0.9") }

func TestNATThatOnlyAnAnswerShows(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a, b := ann.Dial(private, to("bob")), bob.NewCall(bob.PSI)
	b.Edit = inside
	shared := bob.Expect("INVITE")
	b.Answer(shared)
	own := bob.Expect("INVITE")
	equal(t, "the origin", originOf(own.SDP), nextVersion(originOf(shared.SDP)))
	b.Answer(own)
	a.Outcome().Is(200)
	b.Speak(a)

	a.Dial(raised(private), nil).Outcome().Is(200)
	if later := bob.Expect("INVITE").SDP; later != own.SDP {
		equal(t, "the next origin", originOf(later), nextVersion(originOf(own.SDP)))
	}
}

func TestNATThatAViaShows(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.phone("bob")
	publish := bob.Compose(bob.Dialog(bob.PSI), "PUBLISH", mcxml.Parts{bob.Credentials(tokenOf("bob")), bob.Settings.Part()}, "Event: poc-settings")
	publish.Headers[0].Value = inside(publish.Headers[0].Value)
	bob.Write(publish.Bytes())
	bob.Final(publish).Is(200)
	a, b := ann.Dial(private, to("bob")), bob.NewCall(bob.PSI)
	b.Edit = inside
	b.Answer(bob.Expect("INVITE"))
	a.Outcome().Is(200)
	b.Speak(a)
}

func TestAProxysAddressIsNoSourceOfMedia(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	connect(ann.Dial(private, to("bob"), "Record-Route: <"+ann.URI()+";lr>"), bob)
	equal(t, "the source_ip", l.onlyCall().Legs["1"].SourceIP, "")
}

func TestACallGetsACodecThatWeAccept(t *testing.T) { // 11.1.1.4.2 step 5
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.NewCall(ann.PSI)
	a.Edit = replacing("RTP/AVP 8\r\n", "RTP/AVP 99 8\r\na=rtpmap:99 X-UNKNOWN/8000\r\n")
	a.Dial(private, mcxml.List{bob.User})
	b := bob.Pickup()
	contains(t, a.Outcome().Is(200).SDP, "RTP/AVP 8\r\n")
	contains(t, a.Dial(mcxml.Info{}, nil).Outcome().Is(200).SDP, "RTP/AVP 8\r\n")
	a.Speak(b)
}

func TestANewKeyReachesTheOtherEnd(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	keyed := func(line string) func(string) string { return replacing("t=0 0\r\n", "t=0 0\r\n"+line) }
	a := ann.NewCall(ann.PSI)
	a.Edit = keyed(key)
	a.Dial(private, mcxml.List{bob.User})
	last := bob.Expect("INVITE")
	b := bob.NewCall(bob.PSI).Answer(last)
	a.Outcome().Is(200)
	a.Dial(mcxml.Info{}, nil).Outcome().Is(200)
	bob.Undisturbed()

	for _, info := range []mcxml.Info{{}, raised(private), calm} {
		fresh := "a=key-mgmt:mikey " + sipstack.Token() + "\r\n"
		a.Edit = keyed(fresh)
		a.Dial(info, nil).Outcome().Is(200)
		invite := bob.Expect("INVITE")
		contains(t, invite.SDP, fresh)
		equal(t, "the number of keys", strings.Count(invite.SDP, keyAttribute), 1)
		equal(t, "the origin", originOf(invite.SDP), nextVersion(originOf(last.SDP)))
		b.Answer(invite)
		last = invite
	}
	bob.Undisturbed()
}

func TestAutomaticGoesOnAsAuto(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	ann.Dial(private, to("bob"), "Answer-Mode: Automatic;require", "Require: tdialog")
	equal(t, "the mode", bob.Expect("INVITE").Get("Answer-Mode"), "Auto;require")
}

func TestRepeatingAnEmergencyWithoutThePermissionDoesNotProlongIt(t *testing.T) {
	l := parallel(t, without("bob", mayRaisePrivate))
	ann, bob := l.login("ann"), l.login("bob")
	b := connect(ann.Dial(raised(private), to("bob")), bob)[1]
	before, _ := l.emergencies.get(pair(ann.User, bob.User))
	b.Dial(raised(private), nil).Outcome().Is(200)
	after, _ := l.emergencies.get(pair(ann.User, bob.User))
	equal(t, "the end of the emergency", after.Expires, before.Expires)
}
