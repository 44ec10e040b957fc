package sdp

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

const head = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nc=IN IP4 192.0.2.1\nt=0 0\n"

func parse(t *testing.T, text string) *Description {
	t.Helper()
	d, err := Parse(text)
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return d
}

func TestFaultsNameTheirLine(t *testing.T) {
	const audio, channel = "m=audio 7000 RTP/AVP 96\n", "m=application 7002 udp MCPTT\n"
	for text, want := range map[string]string{
		"":                                "empty",
		"v=0":                             "no m= line",
		"v=1\n" + audio:                   "line 1",
		"v=0\n" + audio:                   "line 2 (\"m=audio 7000 RTP/AVP 96\"): no c=",
		head + "\nnonsense\n" + audio:     "line 7",
		head + "a=x\ra=injected\n":        "carriage return",
		head + audio + head:               "line 7 (\"v=0\"): a second",
		head + "m=audio\n":                "line 6",
		head + "m=audio 70000 RTP/AVP 0":  "port",
		head + "m=audio -1 RTP/AVP 0":     "port",
		head + "m=audio 7000 RTP/AVP":     "format",
		head + "m=audio 7000/2 RTP/AVP 0": "range",
		head + "m=audio 7000 RTP/AVP 255": "payload type",
		head + audio + "c=IN IP4":         "line 7",
		head + audio + "c=IN IP4 1.2.3":   "not an IP address",
		head + audio + "c=IN IP4 a_b":     "not an IP address",
		head + audio + "c=IN IP6 1.2.3.4": "not an IP6",
		head + audio + "c=IN IP6 ff02::1": "unicast",
		head + audio + "a=rtcp:x":         "line 7 (\"a=rtcp\")",
		head + audio + "a=ssrc:-1 x":      "SSRC",

		head + channel + "a=fmtp:MCPTT mc_priority=256":                 "mc_priority",
		head + channel + "a=fmtp:MCPTT mc_floor_ssrc":                   "mc_floor_ssrc",
		head + channel + "a=fmtp:MCPTT mc-ssrc=0x10":                    "mc_ssrc",
		head + channel + "a=fmtp:MCPTT mc_floor_ssrc=1;mc_floor_ssrc=2": "two values",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAFaultShowsNoKey(t *testing.T) {
	if _, err := Parse(head + "a=crypto:1 inline:SECRET\x00x\nm=audio 1 RTP/AVP 0"); err == nil || strings.Contains(err.Error(), "SECRET") {
		t.Errorf("got %v", err)
	}
}

func TestParametersAsPeersWriteThem(t *testing.T) {
	for line, want := range map[string]string{
		"a=fmtp:MCPTT mc_queueing;mc_priority=2":                 "mc_queueing;mc_priority=2",
		"a=fmtp:MCPTT mc_priority=2:mc_queing:":                  "mc_priority=2;mc_queing",
		"a=fmtp:MCPTT MCPTT mc_quueing; mc_priority = 2":         "mc_quueing;mc_priority=2",
		"a=FMTP:mcptt MC_QUEUEING\na=fmtp:MCPTT mc_priority=2;x": "MC_QUEUEING;mc_priority=2;x",
	} {
		m := parse(t, head+"m=application 7002 UDP MCPTT\na=fmtp:MCPTTX mc_granted\n"+line).Control()
		if priority, _ := m.Params.Number(Priority); m.Params.String() != want || priority != 2 || !m.Params.Has(Queueing) || m.Params.Has(Granted) {
			t.Errorf("%q was read as %q", line, m.Params)
		}
	}
}

func TestWhatASectionInherits(t *testing.T) {
	d := parse(t, "\ufeff"+head+"a=recvonly\n  m=audio 7000 RTP/AVP 0\na=rtcp:9 IN IP4 0.0.0.0\n"+
		"m=audio 7002 RTP/SAVPF 96\ni=speech\nc=IN IP6 [2001:db8::1]\na=sendrecv\na=ssrc:5 a:b\na=ssrc:5 c:d\na=ssrc:6 a:b\n"+
		"m=video 0 RTP/AVP 255\nc=nonsense\n\x00")
	first, second := d.Media[0], d.Media[1]
	if first.Direction != RecvOnly || first.RTCP != netip.MustParseAddrPort("192.0.2.1:9") {
		t.Errorf("the first is %+v", first)
	}
	if d.Speech() != second || second.Direction != SendRecv || !second.IsSecure() || !slices.Equal(second.SSRCs, []uint32{5, 6}) ||
		second.RTCP != netip.MustParseAddrPort("[2001:db8::1]:7003") {
		t.Errorf("the second is %+v", second)
	}
}

func TestCodecs(t *testing.T) {
	m := parse(t, head+"m=audio 7000 RTP/AVP 97 8 96 101\na=fmtp:96 mode-set=2; CRC=1; octet-align=1\na=rtpmap:96 amr-wb/16000/1\n"+
		"a=rtpmap:97 AMR-WB/16000\na=fmtp:97 octet-align=0\na=rtpmap:101 telephone-event/8000\na=rtpmap:99 x/1").Speech()
	want := []Codec{{97, "AMR-WB/16000", ""}, {8, "PCMA/8000", ""}, {96, "AMR-WB/16000", "crc=1;octet-align=1"}, {101, "TELEPHONE-EVENT/8000", ""}}
	if got := m.Codecs(); !slices.Equal(got, want) || !got[0].IsSpeech() || got[3].IsSpeech() {
		t.Errorf("got %v", got)
	}
}

func TestTheVersionRisesPast64Bits(t *testing.T) {
	d := parse(t, "v=0\no=- 01 18446744073709551615 IN IP4 x\nm=audio 0 RTP/AVP 0")
	if d.RaiseVersion(2); d.Session[1] != "o=- 01 18446744073709551617 IN IP4 x" {
		t.Errorf("got %s", d.Session[1])
	}
}
