package handset

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/srtcp"
)

func master(n byte) Master {
	return Master{bytes.Repeat([]byte{n}, 16), bytes.Repeat([]byte{n + 1}, 12), []byte{0x20, 0, 0, n}}
}

func ok[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func keyed(t *testing.T, g *Guard, m Master) *srtcp.Key {
	if err := g.Accept(m); err != nil {
		t.Fatal(err)
	}
	g.Use(m.MKI)
	return ok(srtcp.NewKey(m.Key, m.Salt, m.MKI))
}

func TestGuardMeetsTheServersSRTCP(t *testing.T) {
	const ours, theirs = 1, 2
	g := new(Guard)
	request, idle := floor.Build(nil, floor.Request, theirs).Priority(5).Bytes(), floor.Build(nil, floor.Idle, ours).Sequence(1).Bytes()
	if _, err := g.seal(request); err == nil {
		t.Fatal("a message is sent without a key")
	}
	old := keyed(t, g, master(1))
	sent := ok(g.seal(request))
	plain, before, err := old.Open(nil, sent)
	if err != nil || !bytes.Equal(plain, request) {
		t.Fatalf("the server reads %x, %v", plain, err)
	}
	key := keyed(t, g, master(3))
	if _, index, err := key.Open(nil, ok(g.seal(request))); err != nil || index <= before {
		t.Errorf("after a new key the index is %d, and was %d: %v", index, before, err)
	}

	for _, packet := range [][]byte{old.Seal(nil, idle, 7), key.Seal(nil, idle, 1<<20), key.Seal(nil, idle, 1<<30), key.Seal(nil, idle, 1<<30-1)} {
		if !bytes.Equal(g.open(packet), idle) {
			t.Errorf("refused %x", packet)
		}
	}
	forged := key.Seal(nil, idle, 1<<30+1)
	forged[10] ^= 1
	bad := map[string][]byte{"clear": idle, "replayed": key.Seal(nil, idle, 1<<30), "forged": forged, "short": master(3).MKI, "reflected": sent}
	for name, packet := range bad {
		if g.open(packet) != nil {
			t.Errorf("took a %s packet", name)
		}
	}
	if g.Refused() != len(bad) {
		t.Errorf("%d refusals are counted", g.Refused())
	}
	if _, err := g.seal(idle); !errors.Is(err, ErrNonce) {
		t.Errorf("sending with the server's own SSRC gives %v", err)
	}
}

func TestSpeechNeverRepeatsANonce(t *testing.T) {
	for _, group := range []bool{false, true} {
		keys := SpeechKeys{Own: master(1), Group: group, Sender: func([]byte) (Master, bool) { return master(1), true }}
		talker, listener, seen := ok(newCipher(keys)), ok(newCipher(keys)), map[string]bool{}
		// One SSRC comes back after the numbers have wrapped under another.
		for _, burst := range [][2]uint32{{1, 10}, {2, 1<<16 + 10}, {1, 10}} {
			if group && burst[0] == 1 {
				listener = ok(newCipher(keys)) // it joins late
			}
			for range burst[1] {
				p := rtp.Packet{Header: rtp.Header{Version: 2, SSRC: burst[0]}, Payload: make([]byte, 16)}
				talker.number(&p)
				plain := ok(p.Marshal())
				sealed := ok(talker.seal(plain))
				stream := string(sealed[12:28]) // the payload is zeros
				if heard, err := listener.open(sealed); err != nil || !bytes.Equal(heard, plain) || seen[stream] {
					t.Fatalf("group %v: heard %x, %v; the key stream is a repeat: %v", group, heard, err, seen[stream])
				}
				seen[stream] = true
			}
		}
	}
}

func TestRadioKeepsItsLinesApart(t *testing.T) {
	r := ok(Ports{Host: new(hosts.Host), IP: netip.MustParseAddr("127.0.0.1")}.OpenRadio())
	defer r.Close()
	proxy := r.sockets.Session(Codec{}) // nothing is sent to it
	open := func() *Line {
		l := r.Line(Codec{}, func(floor.Message) {})
		l.Connect(proxy)
		return l
	}
	connect := func(l *Line) *Handset {
		h := l.Handset(false)
		h.Connect(proxy)
		l.Attach(h)
		return h
	}
	tell := func(l *Line, kind floor.Type, ssrc floor.SSRC) {
		r.onMessage(floor.Build(nil, kind, l.Session.FloorSSRC).Permission(true).AudioSSRC(ssrc).Message())
	}
	say := func(ssrc uint32) {
		r.onSpeech(ok((&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: ssrc}}).Marshal()), proxy.Audio)
		for i := range r.strays {
			r.strays[i].at = time.Now().Add(time.Hour) // however slow this machine is
		}
	}
	hears := func(h *Handset, want ...floor.SSRC) {
		t.Helper()
		var got []floor.SSRC
		for _, packet := range h.Heard() {
			got = append(got, ssrcAt(packet, 8))
		}
		if !slices.Equal(got, want) {
			t.Errorf("heard %v, want %v", got, want)
		}
	}
	a, b := open(), open()
	first := connect(a)
	tell(a, floor.Taken, 10)
	say(10)
	say(20)                  // it overtakes both Connect and Floor Taken
	tell(b, floor.Taken, 30) // left over from an earlier call
	say(30)
	tell(b, floor.Connect, 0)
	tell(b, floor.Taken, 20)
	second := connect(b)
	defer second.Close()
	say(20)
	hears(first, 10)
	hears(second, 20, 20)

	r.strays = nil
	second.Close()
	b.Close()
	first.Close()
	say(10) // late
	next := connect(a)
	defer next.Close()
	say(40)
	hears(next, 40)
}
