package floor

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/pion/rtcp"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// framed puts an MCPT header with this first octet before a body given in hex.
func framed(t testing.TB, first byte, body string) Message {
	t.Helper()
	b := unhex(t, "00cc0000 0a0b0c0d 4d435054"+body)
	b[0], b[3] = first, byte(len(b)/4-1)
	m, rest, err := Split(b)
	if err != nil || len(rest) > 0 {
		t.Fatalf("Split(%x): %v, with %x left", b, err, rest)
	}
	return m
}

func TestKnownEncodings(t *testing.T) {
	for want, b := range map[string]Builder{
		"80cc0004 11111111 4d435054 00020500 13010000": Build(nil, Request, 0x11111111).Priority(5).Location(nil),
		"91cc0006 22222222 4d435054 0102001e 0e06a1a2 a3a40000 00020500": Build(nil, Granted, 0x22222222).
			WantAck().Duration(30 * time.Second).AudioSSRC(0xa1a2a3a4).Priority(5),
		"8acc0004 11111111 4d435054 0a020000 0c020100": Build(nil, Ack, 0x11111111).Source(FromParticipant).AckedType(Granted),
		"82cc0009 33333333 4d435054 04077369 703a6140 62000000 05020001 08020007 0e06a1a2 a3a40000": Build(nil, Taken, 0x33333333).
			GrantedParty("sip:a@b").Permission(true).Sequence(7).AudioSSRC(0xa1a2a3a4),
		"80cc0006 00000001 4d435054 0b0e0107 756e6b6e 6f776e00 a1a2a3a4": Build(nil, Request, 1).
			TrackInfo(TrackInfo{Queueing: true, ParticipantType: []byte("unknown")}, 0xa1a2a3a4),
		"90cc0006 00000001 4d435043 00020102 01040361 3a620000 c00001aa": Build(nil, Connect, 1).
			WantAck().MediaStreams(MediaStreams{1, 2}).Session(SessionPrearranged, "a:b").KeyMessage([]byte{0xaa}),

		// Permission is supplied before the SSRC, and Floor Request cannot ask for an Ack.
		"82cc0005 00000001 4d435054 05020001 0e060000 00020000": Build(nil, Taken, 1).AudioSSRC(2),
		"80cc0002 00000001 4d435054":                            Build(nil, Request, 1).WantAck(),
		// A value that does not fit is left out; a fraction of a second is not "no limit".
		"81cc0003 00000001 4d435054 01020001": Build(nil, Granted, 1).User(strings.Repeat("x", 256)).Duration(time.Millisecond),
	} {
		if got := b.Message(); !bytes.Equal(got, unhex(t, want)) {
			t.Errorf("built %x, want %s", got, want)
		}
	}
}

func TestWhatPeersSendIsUnderstood(t *testing.T) {
	for _, c := range []struct {
		name       string
		first      byte
		body, want string
	}{
		{"early field numbers", 0x81, "67020014 66020300 74028000", "granted duration=20 priority=3 flags=normal"},
		{"Ack that echoes the ack bit", 0x8a, "0a020000 0c021200", "ack source=0 of=taken"},
		{"keep-alive Ack", 0x8a, "06057369 703a7800", "ack user=sip:x"},
		{"no mandatory fields", 0x85, "", "idle"},
		{"several flags", 0x95, "0d028400", "idle+ack flags=normal,queueing"},
		{"no flags", 0x85, "0d020000", "idle flags="},
		{"position zero", 0x89, "03020001", "position-info position=254/1"},
		{"bare number as identity", 0x82, "04043731 32330000", "taken by=7123"},
		{"two-octet length", 0x80, "c00001aa 00020300", "request field192=aa priority=3"},
		{"padding before Floor Priority", 0x80, "06057369 703a7800 00020300", "request user=sip:x priority=3"},
		{"padding that is not zero", 0x80, "060178ff 00020300", "request user=x priority=3"},
		{"RTCP padding", 0xa0, "00020300 00000004", "request priority=3"},
		{"unknown subtype", 0x8c, "63020102", "unknown field99=0102"},
		{"ack bit on a type that has none", 0x90, "", "unknown"},
	} {
		if got := describe(framed(t, c.first, c.body)); got != c.want {
			t.Errorf("%s: read %q, want %q", c.name, got, c.want)
		}
	}
}

func TestMalformedFieldsCountAsAbsent(t *testing.T) {
	for _, body := range []string{
		"00010500",                   // priority of one octet
		"01020000",                   // unlimited duration
		"02010100",                   // half a cause
		"0e020102",                   // half an SSRC
		"0b020100",                   // Track Info with no reference
		"0b060109 00000001",          // whose type overruns it
		"0f030201 61000000",          // two users promised, one given
		"10060200 00000001",          // likewise SSRCs
		"13020100",                   // an ECGI of one octet
		"14030207 00000000",          // a location of unknown size before another
		"1000000016000000 14000000 ", // empty lists
	} {
		if got := readAll(framed(t, 0x82, body)); got != 0 {
			t.Errorf("%s: %d getters found a value", body, got)
		}
	}
}

// readAll uses every getter, and counts those that find something.
func readAll(m Message) int {
	found := 0
	for _, ok := range [...]bool{
		has(m.Priority()), has(m.Duration()), has(m.Cause()), has(m.CausePhrase()), has(m.QueueInfo()),
		has(m.GrantedParty()), has(m.Permission()), has(m.User()), has(m.QueueSize()), has(m.Sequence()),
		has(m.QueuedUser()), has(m.Source()), has(m.AckedType()), has(m.Indicator()), has(m.AudioSSRC()),
		has(m.Alias()), has(m.Location()), has(m.QueuePurpose()), has(m.QueueResult()), has(m.MediaFlow()),
		has(m.RevokedUser()), has(m.MediaStreams()), has(m.Session()), has(m.Warning()), has(m.Group()),
		has(m.AnswerState()), has(m.Inviter()), has(m.ReasonCode()), has(m.ReasonCause()), has(m.Invited()),
		has(m.KeyMessage()), walk(m.TrackInfo()), walk(m.GrantedUsers()), walk(m.Aliases()),
		walk(m.QueuedUsers()), walk(m.Locations()),
	} {
		found += int(bit(ok))
	}
	for range m.Speakers() {
		found++
	}
	return found
}

func has[T any](_ T, ok bool) bool { return ok }

type list[T any] interface {
	Len() int
	At(int) T
}

func walk[T any, L list[T]](l L, ok bool) bool {
	for i := range l.Len() {
		l.At(i)
	}
	return ok
}

func TestSplit(t *testing.T) {
	const release = "84cc0002 0a0b0c0d 4d435054"
	for _, c := range []struct {
		name, datagram string
		err            error
		rest           string
	}{
		{"two messages", release + "80cc0002 0a0b0c0e 4d435054", nil, "80cc0002 0a0b0c0e 4d435054"},
		{"stray octets after", release + "0000", nil, "0000"},
		{"foreign name with its own body", "80cc0003 00000001 41424344 ffffffff", nil, ""},
		{"receiver report first", "80c90001 00000001" + release, ErrNotApp, release},
		{"field overruns", "80cc0003 00000001 4d435054 06037878" + release, ErrFields, release},
		{"long field overruns", "80cc0003 00000001 4d435043 c0010000", ErrFields, ""},
		{"private opcode", "80cc0004 00000000 4d435054 05000000 00000000", ErrFields, ""},
		{"length a word too large", "80cc0005 0a0b0c0d 4d435054 01000000 00000007", ErrFraming, ""},
		{"length in octets", "80cc001a 0a0b0c0d 4d435054 0604 00000007 00000000 00000000", ErrFraming, ""},
		{"no name", "80cc0001 00000001", ErrFraming, ""},
		{"padding beyond the body", "a0cc0003 00000001 4d435054 00000005", ErrFraming, ""},
		{"version 1", "40cc0002 0a0b0c0d 4d435054", ErrFraming, ""},
		{"RTP", "80600002 00000000 0a0b0c0d", ErrFraming, ""},
		{"empty", "", ErrFraming, ""},
	} {
		m, rest, err := Split(unhex(t, c.datagram))
		if !errors.Is(err, c.err) || !bytes.Equal(rest, unhex(t, c.rest)) || (m == nil) != (c.err != nil) {
			t.Errorf("%s: got %x, %x, %v; want rest %q, %v", c.name, m, rest, err, c.rest, c.err)
		}
	}
}

func TestProtocolsAreKeptApart(t *testing.T) {
	for name, want := range map[string]struct {
		protocol Protocol
		kind     Type
	}{
		"MCPT": {MCPT, Request}, "MCPC": {MCPC, Connect}, "MCMC": {MCMC, Unknown},
		"MCCP": {MCMC, Unknown}, "MCSC": {OtherProtocol, Unknown},
	} {
		m := framed(t, 0x80, "00020102")
		copy(m[8:], name)
		if m.Protocol() != want.protocol || m.Type() != want.kind {
			t.Errorf("%s: got protocol %d, %v", name, m.Protocol(), m.Type())
		}
		if has(m.Priority()) != (name == "MCPT") || has(m.MediaStreams()) != (name == "MCPC") {
			t.Errorf("%s: field 0 was read under the wrong protocol", name)
		}
	}
}

func TestSpeakers(t *testing.T) {
	const users = "0f050201 61016200"
	for _, c := range []struct {
		name       string
		first      byte
		body, want string
	}{
		{"granted", 0x81, "0e060000 00070000", "7:"},
		{"taken", 0x82, "04016100 0e060000 00070000", "7:a"},
		{"list with one spare octet", 0x82, users + "100a0200 00000007 00000008", "7:a 8:b"},
		{"list with two", 0x82, users + "100b0200 00000000 07000000 08000000", "7:a 8:b"},
		{"list without users", 0x82, "04016200 0e060000 00080000 100a0200 00000007 00000008", "7: 8:b"},
		{"list and another", 0x82, users + "100a0200 00000007 00000008 0e060000 00090000", "7:a 8:b 9:"},
		{"release", 0x8f, "06016100 0e060000 00070000", "7:a"},
		{"queue position", 0x89, "0e060000 00070000", ""},
	} {
		var got []string
		for s := range framed(t, c.first, c.body).Speakers() {
			got = append(got, fmt.Sprintf("%d:%s", s.SSRC, s.User))
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestLongListsStayInStep(t *testing.T) {
	long := strings.Repeat("x", 200)
	var got []string
	for s := range Build(nil, Taken, 0).GrantedUsers(long, long, "c").AudioSSRCs(1, 2, 3).Message().Speakers() {
		got = append(got, string(s.User))
	}
	if want := []string{long, "", "c"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCodecDoesNotAllocate(t *testing.T) {
	buf, found := make([]byte, 0, 1500), 0
	allocs := testing.AllocsPerRun(100, func() {
		buf = Build(buf[:0], Taken, 1).WantAck().GrantedParty("sip:a@b").Sequence(1).AudioSSRC(2).
			GrantedUsers("a", "b").AudioSSRCs(2, 3).Locations(nil, Location{5, 1}).Location(nil).
			TrackInfo(TrackInfo{}, 1, 2).Cause(1, "why").Bytes()
		buf = Build(buf, Connect, 1).Session(SessionChat, "sip:s@b").Bytes()
		for rest := buf; len(rest) > 0; {
			var m Message
			m, rest, _ = Split(rest)
			m.SetSSRC(m.SSRC() + 1)
			for range m.Fields() {
				found += readAll(m)
			}
		}
	})
	if allocs != 0 || found == 0 {
		t.Errorf("%v allocations for %d values", allocs, found)
	}
}

// The capture is of a prototype that uses the name MCPT for a protocol of its own.
func TestNonconformingCaptureIsRefused(t *testing.T) {
	f, err := os.Open("../../shared/data/sip/cims-nonconforming-floor.pcap")
	if err != nil {
		t.Skip("the capture is not here:", err)
	}
	defer f.Close()
	r, err := pcapgo.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	refused := 0
	for p := range gopacket.NewPacketSource(r, r.LinkType()).Packets() {
		payload := p.Layer(layers.LayerTypeUDP).LayerPayload()
		if _, _, err := Split(payload); err == nil {
			t.Errorf("accepted %x", payload)
		}
		refused++
	}
	if refused < 100 {
		t.Errorf("only %d packets in the capture", refused)
	}
}

func FuzzSplit(f *testing.F) {
	for _, s := range specimens() {
		f.Add([]byte(s.message))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if problem := auditDatagram(datagram); problem != "" {
			t.Fatalf("%x: %s", datagram, problem)
		}
	})
}

// auditDatagram holds whatever Split accepts against pion/rtcp, reads all of it,
// and builds it again. It returns what went wrong.
func auditDatagram(rest []byte) string {
	for len(rest) > 0 {
		m, after, err := Split(rest)
		if len(after) >= len(rest) {
			return "Split made no progress"
		}
		if rest = after; err != nil {
			continue
		}
		var app rtcp.ApplicationDefined
		if err := app.Unmarshal(m); err != nil || SSRC(app.SSRC) != m.SSRC() || app.SubType != m.Subtype() {
			return fmt.Sprintf("pion/rtcp reads %+v, %v", app, err)
		}
		if m.Type() == Unknown {
			continue
		}
		b := Build(nil, m.Type(), m.SSRC())
		for id, value := range m.Fields() {
			b = b.Field(id, value)
		}
		if copied := b.Message(); !wellFormed(copied.body()) || readAll(copied) < readAll(m) {
			return fmt.Sprintf("built again as %x", copied)
		}
	}
	return ""
}
