package speech

import (
	"bytes"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/pion/rtp"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts/hoststest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// record is an RTP packet in a made-up capture. Its payload is its two numbers.
type record struct {
	ssrc, seq byte
	at        time.Duration
}

// wrapping is a link type, and the bytes that come before IP in it.
type wrapping struct {
	link   layers.LinkType
	header string
	ip6    bool
}

var ethernet = wrapping{link: layers.LinkTypeEthernet, header: "to....from..\x08\x00"}

func (w wrapping) frame(t testing.TB, r record) []byte {
	packet, err := rtp.Packet{
		Header:  rtp.Header{Version: 2, PayloadType: 8, SSRC: uint32(r.ssrc), SequenceNumber: uint16(r.seq), Timestamp: 160 * uint32(r.seq)},
		Payload: []byte{r.ssrc, r.seq},
	}.Marshal()
	check(t, err)
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{192, 0, 2, 2}}
	if w.ip6 {
		ip = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: net.IPv6loopback, DstIP: net.IPv6loopback}
	}
	buffer := gopacket.NewSerializeBuffer()
	check(t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, ip, &layers.UDP{SrcPort: 4000, DstPort: 4002}, gopacket.Payload(packet)))
	return append([]byte(w.header), buffer.Bytes()...)
}

func (w wrapping) file(t testing.TB, ng bool, records ...record) []byte {
	var file bytes.Buffer
	var write func(gopacket.CaptureInfo, []byte) error
	flush := func() error { return nil }
	if ng {
		writer, err := pcapgo.NewNgWriter(&file, w.link)
		check(t, err)
		write, flush = writer.WritePacket, writer.Flush
	} else {
		writer := pcapgo.NewWriter(&file)
		check(t, writer.WriteFileHeader(65535, w.link))
		write = writer.WritePacket
	}
	for _, r := range records {
		frame := w.frame(t, r)
		check(t, write(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0).Add(r.at), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	check(t, flush())
	return file.Bytes()
}

func sameFrames(a, b []handset.Frame) bool {
	return slices.EqualFunc(a, b, func(a, b handset.Frame) bool {
		return a.At == b.At && a.Timestamp == b.Timestamp && bytes.Equal(a.Payload, b.Payload)
	})
}

var twoPackets = []record{{1, 5, 0}, {1, 6, 30 * time.Millisecond}}

func TestCaptureFormats(t *testing.T) {
	want := []handset.Frame{{Payload: []byte{1, 5}}, {At: 30 * time.Millisecond, Timestamp: 160, Payload: []byte{1, 6}}}
	for name, w := range map[string]wrapping{
		"Ethernet":     ethernet,
		"VLAN, IPv6":   {layers.LinkTypeEthernet, "to....from..\x81\x00\x00\x07\x86\xdd", true},
		"cooked":       {layers.LinkTypeLinuxSLL, "\x00\x00\x00\x01\x00\x06from....\x08\x00", false},
		"cooked v2":    {layers.LinkTypeLinuxSLL2, "\x08\x00\x00\x00\x00\x00\x00\x02\x00\x01\x00\x06from....", false},
		"BSD loopback": {layers.LinkTypeNull, "\x02\x00\x00\x00", false},
		"raw":          {link: layers.LinkTypeRaw},
		"IPv4":         {link: layers.LinkTypeIPv4},
		"IPv6":         {link: layers.LinkTypeIPv6, ip6: true},
	} {
		for _, ng := range []bool{false, true} {
			if c, err := parseCapture(w.file(t, ng, twoPackets...)); err != nil || !sameFrames(c.Frames, want) {
				t.Errorf("%s, pcapng %t: got %v, %v", name, ng, c, err)
			}
		}
	}
}

func TestCaptureTakesTheLongestStreamAndTamesIt(t *testing.T) {
	c, err := parseCapture(ethernet.file(t, false,
		record{1, 1, 0}, record{1, 2, 0},
		record{2, 1, 0}, record{2, 1, 0}, record{2, 2, 0}, record{2, 3, time.Hour}))
	check(t, err)
	want := []handset.Frame{
		{Payload: []byte{2, 1}},
		{At: minPause, Timestamp: 160, Payload: []byte{2, 2}},
		{At: minPause + maxPause, Timestamp: 320, Payload: []byte{2, 3}},
	}
	if !sameFrames(c.Frames, want) {
		t.Errorf("got %v, want %v", c.Frames, want)
	}
}

func TestLongCaptureIsCutAndSaysSo(t *testing.T) {
	var records []record
	for i := range byte(100) {
		records = append(records, record{1, i, time.Duration(i) * time.Second})
	}
	c, err := parseCapture(ethernet.file(t, false, records...))
	check(t, err)
	if want := "30 packets of PCMA (the first 29.0 s)"; c.String() != want {
		t.Errorf("got %q, want %q", c, want)
	}
}

func TestBadCaptures(t *testing.T) {
	good, goodNG := ethernet.file(t, false, twoPackets...), ethernet.file(t, true, twoPackets...)
	path := filepath.Join(t.TempDir(), "speech.pcap")
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "not a WAV, pcap or pcapng file"},
		{[]byte("ID3 tags, MP3 frames and so on, for a while"), "not a WAV, pcap or pcapng file"},
		{[]byte("\x1f\x8b\x08"), "gunzip"},
		{good[:len(good)-3], "packet 2 cannot be read"},
		{goodNG[:len(goodNG)-9], "packet 2 cannot be read"},
		{ethernet.file(t, false), "no RTP stream among its 0 packets"},
		{ethernet.file(t, false, record{1, 1, 0}, record{1, 9, 0}), "no RTP stream among its 2 packets"},
		{wrapping{link: 147}.file(t, false, twoPackets...), "link type 147"},
		{make([]byte, MaxFileSize+1), "larger than 64 MiB"},
	} {
		check(t, os.WriteFile(path, c.data, 0o600))
		if _, err := Load(path); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func FuzzCapture(f *testing.F) {
	f.Add(ethernet.file(f, false, twoPackets...))
	f.Add(ethernet.file(f, true, twoPackets...))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parseCapture(data); err == nil && len(c.Lasting(time.Second)) == 0 {
			t.Error("an accepted capture has no speech")
		}
	})
}

// TestRealCapture checks the payloads against the file's own bytes: each of its
// records is 16 bytes of pcap header, 54 of protocol headers, and 240 of speech.
func TestRealCapture(t *testing.T) {
	const path = "/usr/share/sip-tester/g711a.pcap"
	data, err := os.ReadFile(path)
	if err != nil {
		hoststest.Missing(t, "Debian's sip-tester package is not installed")
	}
	c, err := Load(path)
	check(t, err)
	records := slices.Collect(slices.Chunk(data[24:], 16+54+240))
	if !slices.EqualFunc(c.Frames, records, func(f handset.Frame, r []byte) bool { return bytes.Equal(f.Payload, r[16+54:]) }) {
		t.Errorf("the %d frames are not the payloads of the %d records", len(c.Frames), len(records))
	}
}
