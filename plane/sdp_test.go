package plane

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

func TestRelayedSDPChangesOnlyWhatIsOurs(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.Interfaces[0].Advertised = netip.MustParseAddr("127.1.2.3") })
	in := strings.NewReplacer("HOME", r.home.String()).Replace
	offer := in("v=0\no=ann 99999999999999999999999 7 IN IP4 HOME\ns=\nt=0 0\nc=IN IP4 HOME\na=key-mgmt:mikey AQAF\n" +
		"m=audio 7000 RTP/AVP 96 101\na=label:2\ni=speech\nb=FOO:1\na=rtpmap:96 AMR-WB/16000/1\na=rtcp:7005 IN IP4 HOME\na=foo:\n\n" +
		"m=video 0 RTP/AVP 255\n" +
		"m=application 7001 UDP MCPTT\nc=IN IP4 HOME\na=floorid:0 mstrm:audio\na=fmtp:MCPTT MCPTT mc_queing:mc_priority=0:mc_floor_ssrc=5;\n" +
		"m=application 7004 UDP/BFCP *\n" +
		"m=message 7006 TCP/MSRP *\na=accept-types:text/plain")
	r.set("c", "b", control.LegSettings{Multiplex: true})
	got := must(r.plane.Offer(r.ctx, "c", "a", offer, "b"))(t)

	b := must(r.plane.Call(r.ctx, "c"))(t).Legs["b"]
	want := in(fmt.Sprintf("v=0\no=ann 99999999999999999999999 7 IN IP4 HOME\ns=\nt=0 0\nc=IN IP4 127.1.2.3\na=key-mgmt:mikey AQAF\n"+
		"m=audio 20000 RTP/AVP 96 101\na=label:2\ni=speech\nb=FOO:1\na=rtpmap:96 AMR-WB/16000/1\na=rtcp:20001 IN IP4 127.1.2.3\na=foo:\n"+
		"m=video 0 RTP/AVP 255\n"+
		"m=application 20004 udp MCPTT\nc=IN IP4 127.1.2.3\na=floorid:0 mstrm:audio\na=fmtp:MCPTT mc_queing;mc_priority=0;mc_floor_ssrc=%d\n"+
		"m=application %d UDP/BFCP *\n"+
		"m=message 7006 TCP/MSRP *\nc=IN IP4 HOME\na=accept-types:text/plain\n", b.FloorSSRC, netip.MustParseAddrPort(b.Streams[2].Local).Port()))
	if want = strings.ReplaceAll(want, "\n", "\r\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if ports := r.status().Ports; ports != 6+2 {
		t.Errorf("%d ports are bound; only BFCP needs any, one for each leg", ports)
	}
}

func TestAControlChannelTakesOnePortAndNoRTCP(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	r.exchange("c", a, a.sdp()+"a=rtcp:9000\r\n", b, b.sdp())
	if ports := r.status().Ports; ports != 6+2*3 || strings.Contains(b.proxy.text, "a=rtcp") {
		t.Errorf("%d ports for\n%s", ports, b.proxy.text)
	}
	if !b.proxy.multiplexes() || a.proxy.multiplexes() {
		t.Errorf("mc_floor_ssrc goes in every offer, and in an answer only if offered:\n%s\n%s", b.proxy.text, a.proxy.text)
	}
}

func TestAnAnswerAddsNothingToItsOffer(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	r.exchange("c", a, a.sdp("mc_queing"), b, b.sdp("mc_granted", "mc_implicit_request", "mc_queueing", "x-vendor=1")+"m=video 5000 RTP/AVP 97\r\n")
	if got := a.proxy.params().String(); got != "mc_queueing;x-vendor=1" || !strings.Contains(a.proxy.text, "m=video 0 ") {
		t.Errorf("the answer is\n%s", a.proxy.text)
	}
}

func TestAnAnswerMayDropOrReorderSections(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().older()
	r.exchange("dropped", a, a.sdp(), b, b.audioSDP())
	if r.isShared(a.audioPort()) || r.status().Ports != 6+2*2 {
		t.Errorf("without floor control each leg needs just a pair of its own; %d ports for\n%s", r.status().Ports, a.proxy.text)
	}
	b.hears(a.talk(1))

	a, b = r.peer().older(), r.peer().older()
	head, audio, _ := strings.Cut(b.audioSDP(), "m=")
	r.exchange("reordered", a, a.sdp(), b, fmt.Sprintf("%sm=application %d udp MCPTT\r\nm=%s", head, b.floor.addr.Port(), audio))
	a.say(a.message(floor.Request))
	b.expect(floor.Request)
	b.hears(a.talk(1))
}

func TestBadSDPIsRefusedAndLeavesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	good := r.peer().older().sdp()
	home := "c=IN IP4 " + r.home.String()
	for cause, offer := range map[string]string{
		"empty":              "",
		"line 1":             "hello",
		"line 6":             strings.Replace(good, "m=audio ", "m=audio 99", 1),
		"mc_floor_ssrc":      good + "a=fmtp:MCPTT mc_floor_ssrc=4294967296",
		"host name":          strings.Replace(good, home, "c=IN IP4 ue.example.org", 1),
		"no ip6 interface":   strings.Replace(good, home, "c=IN IP6 ::1", 1),
		"unicast":            strings.Replace(good, home, "c=IN IP4 233.252.0.1/127", 1),
		"longer than":        good + strings.Repeat("a=x\r\n", control.MaxSDP),
		"more than 16 media": good + strings.Repeat("m=video 0 RTP/AVP 0\r\n", sdp.MaxMedia),
	} {
		_, err := r.plane.Offer(r.ctx, "c", "a", offer, "b")
		r.refused(err, control.ErrInvalid, cause)
		if s := r.status(); s.Calls+s.Legs != 0 || s.Ports != 6 {
			t.Fatalf("%s: left %+v", cause, s)
		}
	}
}

func TestSDPAtTheLimitMayGrowOnItsWay(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	offer := a.sdp() + strings.Repeat("a=x\n", (control.MaxSDP-len(a.sdp()))/4)
	must(r.plane.Offer(r.ctx, "c", "a", offer, "b"))(t)
	a.told(r.plane.Answer(r.ctx, "c", "b", b.sdp()))
}

func TestAnAnswerThatNamesTheCallsOwnPortIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	b.told(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))
	_, err := r.plane.Answer(r.ctx, "c", "b", b.proxy.text)
	r.refused(err, control.ErrInvalid, "own port")
}

func TestOneCallMayBeThePeerOfAnother(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	r.set("first", "b", control.LegSettings{Multiplex: true})
	r.set("second", "b", control.LegSettings{Multiplex: true})
	b.told(r.plane.Offer(r.ctx, "second", "a", must(r.plane.Offer(r.ctx, "first", "a", a.sdp(), "b"))(t), "b"))
	a.told(r.plane.Answer(r.ctx, "first", "b", must(r.plane.Answer(r.ctx, "second", "b", b.sdp()))(t)))
	grant(a, b, 0xa1)
	b.hears(a.talk(0xa1))
}

func TestAHostNameWaitsToBeLearnt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	r.set("c", "a", control.LegSettings{SourceIP: r.home.String()})
	r.exchange("c", a, strings.ReplaceAll(a.sdp(), r.home.String(), "ue.example.org"), b, b.sdp())
	b.hears(a.talk(1))
	a.hears(b.talk(2))
}

func TestLegsWhosePackingDiffersAreNotRelayed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	b.told(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))
	_, err := r.plane.Answer(r.ctx, "c", "b", strings.Replace(b.sdp(), "octet-align=1", "octet-align=0", 1))
	r.refused(err, control.ErrInvalid, "packing")
	a.told(r.plane.Answer(r.ctx, "c", "b", strings.Replace(b.sdp(), "AMR-WB/16000", "amr-wb/16000/1", 1)))
}

func TestOtherMediaIsRelayedOnPortsOfItsOwn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	aVideo, bVideo, aFax, bFax := r.peer(), r.peer(), r.socket(r.home), r.socket(r.home)
	more := func(video *peer, fax *socket) string {
		return fmt.Sprintf("m=video %d RTP/AVP 96\r\nm=image %d udptl t38\r\n", video.audio.addr.Port(), fax.addr.Port())
	}
	r.set("c", "b", control.LegSettings{Multiplex: true})
	r.exchange("c", a, a.sdp()+more(aVideo, aFax), b, b.sdp()+more(bVideo, bFax))
	video, fax := a.proxy.sections[2].remote(), a.proxy.sections[3].remote()
	if r.isShared(video) || r.isShared(fax) || !r.isShared(a.audioPort()) {
		t.Fatalf("the answer is\n%s", a.proxy.text)
	}
	frame, report, page := speech(9, 1, strings.Repeat("v", 3000)), receiverReport(9, 8), []byte{0, 1}
	aVideo.audio.send(video, frame)
	bVideo.audio.gets(frame)
	aVideo.rtcp.send(nextPort(video), report)
	bVideo.rtcp.gets(report)
	aFax.send(fax, page)
	bFax.gets(page)
}

func TestEachLegHasItsOwnFamily(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) {
		c.Interfaces = append(c.Interfaces, Interface{Name: "core", Addr: netip.IPv6Loopback()})
	})
	for i, settings := range []control.LegSettings{{Family: control.IP6, Multiplex: true}, {Interface: "core"}} {
		call := control.CallID(fmt.Sprint("c", i))
		a, b := r.peer().end(), r.peerAt(netip.IPv6Loopback()).end()
		r.set(call, "b", settings)
		b.told(r.plane.Offer(r.ctx, call, "a", a.sdp(), "b"))
		_, err := r.plane.Answer(r.ctx, call, "b", r.peer().end().sdp())
		r.refused(err, control.ErrInvalid, "was offered ip6")
		a.told(r.plane.Answer(r.ctx, call, "b", b.sdp()))
		if !a.audioPort().Addr().Is4() || !b.audioPort().Addr().Is6() {
			t.Fatalf("a was told %s and b %s", a.audioPort(), b.audioPort())
		}
		grant(a, b, 0xa1)
		b.hears(a.talk(0xa1))
		taken(a, b, 0xb1, "bob")
		a.hears(b.talk(0xb1))
	}
}
