package handset_test

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
)

var pcma = handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestSessionSurvivesSDP(t *testing.T) {
	for _, want := range []handset.Session{
		{Audio: netip.MustParseAddrPort("192.0.2.1:4000")},
		{Audio: netip.MustParseAddrPort("[2001:db8::1]:4000"), Control: netip.MustParseAddrPort("[2001:db8::1]:4002"), FloorSSRC: 4e9},
	} {
		want.Codec = pcma
		got, err := handset.Negotiated(want.SDP(), nil)
		if err != nil || got.Audio != want.Audio || got.Control != want.Control || got.FloorSSRC != want.FloorSSRC {
			t.Errorf("got %+v, %v from:\n%s", got, err, want.SDP())
		}
	}
}

func TestTalksOnlyWhenGrantedAndUnderTheGrantedSSRC(t *testing.T) {
	const granted = 0xa1
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	here, ip := new(hosts.Host), netip.MustParseAddr("127.0.0.1")
	h, server := must(handset.New(here, ip, pcma)), must(handset.Listen(here, ip))
	defer h.Close()
	defer server.Close()
	leg, arrived := server.Session(pcma), make(chan []byte, 10)
	server.Serve(func(packet []byte) { arrived <- slices.Clone(packet) }, func(m floor.Message) {
		if m.Type() == floor.Request && m.SSRC() == leg.FloorSSRC {
			_ = server.SendMessage(h.Session, floor.Build(nil, floor.Granted, 0).AudioSSRC(granted).Message())
		}
	})
	h.Connect(leg)

	speech := []handset.Frame{{Payload: []byte("over")}}
	if err := h.Talk(ctx, speech, func([]byte) { t.Error("it talked without the floor") }); err != nil {
		t.Fatal(err)
	}
	if err := h.Press(floor.Press{}); err != nil {
		t.Fatal(err)
	}
	must(h.Await(ctx, floor.EventGranted))
	var reported []byte
	if err := h.Talk(ctx, speech, func(packet []byte) { reported = packet }); err != nil {
		t.Fatal(err)
	}
	select {
	case packet := <-arrived:
		var p rtp.Packet
		if err := p.Unmarshal(packet); err != nil || p.SSRC != granted || string(p.Payload) != "over" || !slices.Equal(packet, reported) {
			t.Errorf("sent %x (%v), and reported %x", packet, err, reported)
		}
	case <-ctx.Done():
		t.Error("no speech arrived")
	}
}
