package ng

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/plane"
)

func TestOrdinaryMediaPassesUntouched(t *testing.T) {
	const crypto = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5"
	report := []byte{0x80, 201, 0, 1, 0, 0, 0, 7}
	for name, c := range map[string]struct {
		media, lines string
		packet       []byte
	}{
		"DTMF":      {"audio %d RTP/AVP 8 101", "a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-16", rtp(101)},
		"SDES":      {"audio %d RTP/SAVP 8", crypto, rtp(8)},
		"rtcp-mux":  {"audio %d RTP/AVP 8", "a=rtcp-mux", report},
		"SRTCP":     {"audio %d RTP/SAVP 8", "a=rtcp-mux\r\n" + crypto, append(report, "\x80\x00\x00\x01ten bytes!"...)},
		"video":     {"video %d RTP/AVPF 97", "a=rtpmap:97 H264/90000\r\na=rtcp-fb:97 nack pli", rtp(97)},
		"T.38":      {"image %d udptl t38", "a=T38FaxVersion:0", []byte{0, 0, 1, 2, 0, 0}},
		"DTLS-SRTP": {"audio %d UDP/TLS/RTP/SAVP 8", "a=fingerprint:sha-256 AB:CD\r\na=setup:actpass", []byte("\x16\xfe\xfd a handshake")},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a, b := r.call() // a fax begins as speech
			for _, p := range []*phone{a, b} {
				head, _, _ := strings.Cut(p.sdp, "m=")
				p.sdp = head + "m=" + fmt.Sprintf(c.media, p.at.Port()) + "\r\n" + c.lines // as cut from a multipart body
			}
			r.offer(a, b, "from=A to=B replace-origin ICE=remove")
			r.answer(b, a, "from=A to=B replace-origin ICE=remove")
			for _, p := range []*phone{a, b} {
				equal(t, "the lines are kept", strings.HasSuffix(p.theirs.String(), c.lines+"\r\n"), true)
			}
			a.reaches(b, c.packet...)
			b.reaches(a, c.packet...)
		})
	}
}

const richOffer = "v=0\r\no=ann 1 1 IN IP4 127.0.0.2\r\ns=-\r\nc=IN IP4 127.0.0.2\r\nt=0 0\r\na=ice-lite\r\n" +
	"m=audio 4000 RTP/AVP 0 8 96 101\r\na=rtpmap:96 opus/48000/2\r\na=fmtp:96 stereo=1\r\na=rtpmap:101 telephone-event/8000\r\n" +
	"a=rtcp:4005 IN IP4 127.0.0.2\r\na=rtcp-mux\r\na=ice-ufrag:u\r\na=ice-pwd:p\r\na=candidate:1 1 UDP 1 127.0.0.2 4000 typ host\r\n" +
	"m=message 4010 TCP/MSRP *\r\n"

func TestEdits(t *testing.T) {
	r := newRig(t)
	us := r.addr.String()
	for i, c := range []struct {
		keys       dict
		has, lacks string
	}{
		{dict{}, "o=ann 1 1 IN IP4 127.0.0.2\r\n", "ice-"},
		{dict{"ICE": "remove"}, "a=rtcp-mux", "candidate"},
		{dict{"replace": []string{"origin", "session connection"}}, "o=ann 1 1 IN IP4 " + us + "\r\ns=-\r\nc=IN IP4 " + us, "\r\n\r\n"},
		{dict{"flags": []string{"replace_origin"}, "media address": "2001:db8::9"}, "o=ann 1 1 IN IP6 2001:db8::9\r\ns=-\r\nc=IN IP6 2001:db8::9", us},
		{dict{"media-address": "192.0.2.9"}, "TCP/MSRP *\r\nc=IN IP4 127.0.0.2", us},
		{dict{"rtcp-mux": []string{"demux"}}, "a=rtcp:", "rtcp-mux"},
		{dict{"codec": dict{"strip": []string{"opus", "PCMU"}}}, "RTP/AVP 8 101\r\n", ":96 "},
		{dict{"flags": []string{"codec-strip-all", "codec-offer-opus/48000"}}, "RTP/AVP 96\r\n", "telephone-event"},
		{dict{"flags": []string{"codec-mask-all", "transcode-PCMA"}}, "RTP/AVP 8\r\n", "opus"},
		{dict{"rtpp-flags": "replace-origin via-branch=auto codec=[strip=[ all ] except=[PCMU telephone-event]] RTP/AVP"}, "RTP/AVP 0 101\r\n", "o=ann 1 1 IN IP4 127.0.0.2"},
		{dict{"rtpp-flags": "media-address=[2001:db8::9] flags=[loop-protect]"}, "a=rtpengine:", us},
		{dict{"transport-protocol": "RTP/AVPF", "DTLS": "off", "SDES": []string{"off"}, "record-call": "no", "TOS": 184, "unheard of": dict{}}, " RTP/AVP ", "AVPF"},
	} {
		got := r.ok("offer", fmt.Sprint("from=A call=", i), c.keys, dict{"sdp": richOffer}).Text("sdp")
		if !strings.Contains(got, c.has) || strings.Contains(got, c.lacks) {
			t.Errorf("%v should give %q and not %q:\n%s", c.keys, c.has, c.lacks, got)
		}
	}
	marked := r.ok("offer", "from=A loop-protect", dict{"sdp": richOffer}).Text("sdp")
	equal(t, "a second pass", r.ok("offer", "from=A loop-protect", dict{"sdp": marked}).Text("sdp"), marked)
	equal(t, "a fragment's SDP", r.ok("offer", "from=A fragment", dict{"sdp": "a=candidate:1"})["sdp"], nil)
}

func TestWhatWeLackIsRefused(t *testing.T) {
	r := newRig(t)
	secure := strings.Replace(audio("127.0.0.2", 4000), "RTP/AVP", "RTP/SAVP", 1) + "a=crypto:1 X inline:secret\r\n"
	for _, c := range []struct{ reason, words, sdp string }{
		{noTranscoding, "transcode-G729", richOffer},
		{noTranscoding, "codec-strip-all", richOffer},
		{noTranscoding, "T.38=force", richOffer},
		{noTranscoding, "always-transcode", richOffer},
		{noEncryption, "transport-protocol=RTP/SAVP", richOffer},
		{noEncryption, "UDP/TLS/RTP/SAVPF", secure},
		{noEncryption, "SRTP", richOffer},
		{noEncryption, "DTLS", richOffer},
		{noEncryption, "OSRTP-offer", richOffer},
		{noEncryption, "RTP/AVP", secure},
		{noEncryption, "SDES-off", secure},
		{noICE, "ICE=force", richOffer},
		{noICE, "ICE=force-relay", richOffer},
		{noICE, "", richOffer + "a=group:BUNDLE 0\r\na=fingerprint:sha-256 AB\r\n"},
		{noICE, "ICE=remove", audio("0.0.0.0", 9) + "a=ice-ufrag:u\r\n"},
		{noRecording, "record-call=yes", richOffer},
		{noRecording, "record-call", richOffer},
		{"rtcp-mux-only", "rtcp-mux-reject", audio("127.0.0.2", 4000) + "a=rtcp-mux-only\r\n"},
		{"media-address must", "media-address=here", richOffer},
		{"role must", "role=boss", richOffer},
		{"priority must", "priority=high", richOffer},
		{"latch must", "latch=hard", richOffer},
		{"max-priority must be a number from 0 to 255", "max-priority=256", richOffer},
		{"floor-t99-ms is no setting", "role=controlling floor-t99-ms=1", richOffer},
		{"KEY:SALT:MKI", "floor-key=00", richOffer},
		{"for a talk group", "group=fire", richOffer},
		{"No SDP", "", ""},
		{"the same", "to=A", richOffer},
		{"1024 bytes", "via=" + strings.Repeat("x", 1025), richOffer},
		{"might not fit", "", richOffer + "a=" + strings.Repeat("x", 62000)},
	} {
		r.refused(c.reason, "offer", "from=A "+c.words, dict{"sdp": c.sdp})
	}
	r.holdsNothing()
	r.refused(noRecording, "start recording", "")
	r.refused(noPlaying, "play DTMF", "")
	r.refused("Unrecognized command", "dance", "")
	r.call()
	r.ok("delete", "from=A record-call ICE=force") // rtpengine_manage passes the offer's flags
	r.holdsNothing()
}

func TestDirection(t *testing.T) {
	outside := ownAddr()
	r := newRig(t, func(cfg *plane.Config, _ *Options) {
		cfg.Interfaces[0].Name = "internal"
		cfg.Interfaces = append(cfg.Interfaces, plane.Interface{Name: "external", Addr: outside})
	})
	for i, keys := range []dict{
		{"direction": []string{"external", "internal"}}, {"rtpp-flags": "external internal"},
		{"rtpp-flags": "direction=external direction=internal"}, {"from-interface": outside.String(), "to-interface": "internal"},
	} {
		a, b, call := r.phone(), r.phone(), fmt.Sprint(" call=", i)
		r.offer(a, b, "from=A"+call, keys)
		r.answer(b, a, "from=A to=B"+call, keys)
		r.offer(b, a, "from=B to=A"+call, keys)
		r.answer(a, b, "from=B to=A"+call)
		equal(t, "A's side", a.proxy().Addr(), outside)
		equal(t, "B's side", b.proxy().Addr(), r.addr)
		a.talksWith(b)
	}
	misspelt := dict{"sdp": richOffer, "direction": []string{"extrenal", "internal"}}
	r.refused(`no interface "extrenal"`, "offer", "from=A", misspelt)
	r.refused("no ip6 interface", "offer", "from=A", dict{"sdp": richOffer, "address family": "IP6"})
	equal(t, "one interface is used, with a warning", newRig(t).ok("offer", "from=A", misspelt).Text("warning") != "", true)
}

func TestWhoMaySendMedia(t *testing.T) {
	for _, c := range []struct {
		signalled, from, known string
		flag                   bool
		want                   string
	}{
		{"10.0.0.4", "203.0.113.5", "", false, "203.0.113.5"},
		{"100.64.0.4", "203.0.113.5", "", false, "203.0.113.5"},
		{"phone.example", "10.0.0.1", "", false, "10.0.0.1"},
		{"10.0.0.4", "10.0.0.1", "", true, "10.0.0.1"},
		{"10.0.0.4", "10.0.0.1", "10.0.0.1", false, "10.0.0.1"},
		{"0.0.0.0", "10.0.0.9", "10.0.0.1", true, "10.0.0.1"},
		// These may be SIP proxies.
		{"10.0.0.4", "10.0.0.1", "", false, ""},
		{"198.51.100.4", "203.0.113.5", "", false, ""},
		{"10.0.0.4", "127.0.0.1", "", false, ""},
		{"203.0.113.5", "203.0.113.5", "203.0.113.9", true, ""},
	} {
		r, p := request{receivedFrom: netip.MustParseAddr(c.from), sourceAddress: c.flag}, party{Settings: control.LegSettings{SourceIP: c.known}}
		r.locate(&p, audio(c.signalled, 4000))
		equal(t, fmt.Sprint("the source for ", c), p.Settings.SourceIP, c.want)
	}

	r := newRig(t)
	a, b := r.phone(), r.phone()
	from := dict{"received-from": []string{"IP4", a.at.Addr().String()}}
	a.sdp = audio(ownAddr().String(), a.at.Port())
	r.offer(a, b, "from=A", from)
	r.answer(b, a, "from=A to=B")
	a.isDropped()
	r.offer(a, b, "from=A to=B SIP-source-address", from)
	r.answer(b, a, "from=A to=B")
	b.reaches(a) // before A has sent anything
	a.reaches(b)

	roamer := r.phone()
	r.offer(a, b, "from=A to=B media-handover")
	r.answer(b, roamer, "from=A to=B")
	roamer.talksWith(b)
}
