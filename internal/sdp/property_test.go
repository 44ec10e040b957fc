package sdp

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// The seed is fixed so that a run can be repeated; -rapid.seed overrides it.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "24380")
	_ = flag.Set("rapid.checks", "2000")
	os.Exit(m.Run())
}

var addresses = rapid.SampledFrom([]netip.Addr{
	netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.7"), netip.MustParseAddr("2001:db8::5"),
})

// foreign lines are those that an anchor has no business with.
var foreign = rapid.StringMatching(`(a=(x-[a-z]{1,6}|key-mgmt|label|floorid)(:[ -~]{0,12})?|b=[A-Z]{2,3}:[0-9.]{1,4}|[iyz]=[ -~é]{0,8})`)

// drawSDP returns the lines of a description, in any order within each section.
func drawSDP(t *rapid.T) []string {
	some := func(own ...string) []string {
		return rapid.Permutation(append(own, rapid.SliceOfN(foreign, 0, 4).Draw(t, "foreign")...)).Draw(t, "order")
	}
	connect := func() string { return "c=" + connection(addresses.Draw(t, "address")) }
	common, own := rapid.Bool().Draw(t, "common"), []string{"o=- 1 1 IN IP4 192.0.2.1", "s=", "t=0 0"}
	if common {
		own = append(own, connect())
	}
	lines := append([]string{"v=0"}, some(own...)...)
	for range rapid.IntRange(1, 5).Draw(t, "sections") {
		kind := rapid.SampledFrom([][]string{
			{"m=audio %d RTP/AVP 96 0", "a=rtcp:9999 IN IP4 192.0.2.1"}, {"m=video %d RTP/SAVP 97"}, {"m=image %d udptl t38"},
			{"m=application %d UDP MCPTT", "a=fmtp:MCPTT mc_queueing:mc_floor_ssrc=1"}, {"m=message %d TCP/MSRP *"},
		}).Draw(t, "kind")
		own := slices.Clone(kind[1:])
		if !common || rapid.Bool().Draw(t, "own") {
			own = append(own, connect())
		}
		lines = append(append(lines, fmt.Sprintf(kind[0], rapid.IntRange(0, 3).Draw(t, "port")*20000)), some(own...)...)
	}
	return lines
}

// drawText joins lines as an untidy peer might.
func drawText(t *rapid.T, lines []string) string {
	var text string
	for i, line := range lines {
		ends := []string{"\r\n", "\n", "\r\n\r\n"}
		if i == len(lines)-1 {
			ends = append(ends, "", "\r\n\x00")
		}
		text += line + rapid.SampledFrom(ends).Draw(t, "end")
	}
	return text
}

func TestUneditedLinesComeBackAsTheyWere(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lines := drawSDP(t)
		d, err := Parse(drawText(t, lines))
		if want := strings.Join(lines, "\r\n") + "\r\n"; err != nil || d.String() != want {
			t.Fatalf("got %v, %v", d, err)
		}
	})
}

func TestAnchoringMovesTheChosenSectionsAndNothingElse(t *testing.T) {
	others := func(l Lines) Lines {
		return slices.DeleteFunc(slices.Clone(l), func(line string) bool {
			return line[0] == 'c' || line[0] == 'm' || strings.HasPrefix(line, "a=rtcp:") || strings.HasPrefix(line, "a=fmtp:MCPTT")
		})
	}
	inForce := func(d *Description, m *Media) string {
		lines := slices.Concat(m.Lines, d.Session)
		return lines[lines.index('c')]
	}
	rapid.Check(t, func(t *rapid.T) {
		text := drawText(t, drawSDP(t))
		before, _ := Parse(text)
		edited, _ := Parse(text)
		to := map[*Media]netip.AddrPort{}
		for i, m := range edited.Media {
			if m.Active() {
				to[m] = netip.AddrPortFrom(addresses.Draw(t, "ours"), uint16(100+2*i))
			}
		}
		edited.Anchor(to)
		if channel := edited.Control(); channel != nil {
			channel.SetParams(channel.Params.WithNumber(FloorSSRC, 4294967295))
		}
		after, err := Parse(edited.String())
		if err != nil || len(after.Media) != len(before.Media) || !slices.Equal(others(after.Session), others(before.Session)) {
			t.Fatalf("%v in\n%s", err, edited)
		}
		for i, m := range after.Media {
			was := before.Media[i]
			at, moved := to[edited.Media[i]]
			switch {
			case !slices.Equal(others(m.Lines), others(was.Lines)) || !slices.Equal(m.Formats, was.Formats):
				t.Fatalf("section %d lost or gained lines:\n%s", i, edited)
			case moved && (netip.AddrPortFrom(m.Addr, m.Port) != at || m.RTCP != netip.AddrPortFrom(at.Addr(), at.Port()+1)):
				t.Fatalf("section %d is not at %s:\n%s", i, at, edited)
			case !moved && (m.Lines[0] != was.Lines[0] || m.Port != 0 && inForce(after, m) != inForce(before, was)):
				t.Fatalf("section %d has moved:\n%s", i, edited)
			}
		}
		if channel := after.Control(); channel != nil && channel.Params.String() != "mc_queueing;mc_floor_ssrc=4294967295" {
			t.Fatalf("the parameters are %s", channel.Params)
		}
	})
}

func FuzzParse(f *testing.F) {
	f.Add(head + "m=audio 7000 RTP/AVP 96\na=rtcp:7003 IN IP4 192.0.2.2\na=fmtp:96 crc=1\nm=application 7002 UDP MCPTT\na=fmtp:MCPTT mc_floor_ssrc=1")
	f.Add("v=0\nm=video 0\nm=message 1 TCP *")
	f.Fuzz(func(t *testing.T, text string) {
		d, err := Parse(text)
		if err != nil {
			return
		}
		to := map[*Media]netip.AddrPort{}
		for _, m := range d.Media {
			if m.Active() {
				to[m] = netip.MustParseAddrPort("192.0.2.9:20000")
				m.Codecs()
			}
		}
		d.Anchor(to)
		d.RaiseVersion(1)
		if channel := d.Control(); channel != nil {
			channel.SetParams(channel.Params.WithNumber(FloorSSRC, 1))
		}
		back, err := Parse(d.String())
		if err != nil || back.String() != d.String() {
			t.Fatalf("%q became %q, which reads as %q (%v)", text, d, back, err)
		}
	})
}
