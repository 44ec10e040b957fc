package plane

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/state"
	"mediaproxy/internal/state/statetest"
	"mediaproxy/mux"
)

// handset returns the SDP of a peer with a loopback address of its own.
func handset(n int) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio 4000 RTP/AVP 96\r\ni=speech\r\n"+
		"a=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1\r\nm=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_floor_ssrc=%d\r\n",
		handsetAddr(n), n+1)
}

func handsetAddr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{127, 128 | byte(n>>16), byte(n >> 8), byte(n)})
}

func benchPlane(b *testing.B, store state.Store) (*Plane, func(error)) {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	p, err := New(Config{Interfaces: []Interface{{Addr: netip.MustParseAddr("127.61.0.1")}}, MaxLegs: 1 << 24, Store: store, Log: quiet})
	check(err)
	return p, check
}

func setUp(ctx context.Context, p *Plane, n int) error {
	call := control.CallID(fmt.Sprint("call-", n))
	_, put := p.PutLeg(ctx, call, "b", control.LegSettings{Multiplex: true})
	_, offer := p.Offer(ctx, call, "a", handset(n), "b")
	_, answer := p.Answer(ctx, call, "b", handset(n+1))
	return errors.Join(put, offer, answer)
}

// BenchmarkSetUp keeps its calls, and reports what a leg weighs.
func BenchmarkSetUp(b *testing.B) {
	p, check := benchPlane(b, nil)
	defer p.Close()
	ctx, n := b.Context(), 0
	before, _ := p.Memory(ctx)
	b.ReportAllocs()
	for b.Loop() {
		check(setUp(ctx, p, n))
		n += 2
	}
	after, _ := p.Memory(ctx)
	b.ReportMetric(float64(after.Heap-before.Heap-after.SDP)/float64(n), "heap-B/leg")
}

// BenchmarkGrant is a request and a release in a group of 50, so fast that
// dozens of bursts linger.
func BenchmarkGrant(b *testing.B) {
	p, check := benchPlane(b, nil)
	defer p.Close()
	_, err := p.PutCall(b.Context(), "g", control.CallSettings{Role: control.Controlling, Floor: &control.FloorPolicy{MessageRate: 1_000_000}})
	check(err)
	var talker control.Leg
	for n := 50; n >= 0; n-- {
		name := control.LegID(fmt.Sprint(n))
		talker, err = p.PutLeg(b.Context(), "g", name, control.LegSettings{Acks: new(false)})
		check(err)
		_, err = p.Offer(b.Context(), "g", name, handset(n), "")
		check(err)
	}
	packet := mux.Packet{Local: p.ifaces[0].control[classNormal], From: netip.AddrPortFrom(handsetAddr(0), 4002), Shared: true, Kind: mux.KindControl}
	messages := [...]floor.Message{
		floor.Build(nil, floor.Request, floor.SSRC(talker.FloorSSRC)).Message(),
		floor.Build(nil, floor.Release, floor.SSRC(talker.FloorSSRC)).Message(),
	}
	b.ReportAllocs()
	p.withWork(func(w *work) {
		for b.Loop() {
			for _, packet.Data = range messages {
				w.Receive(&packet)
			}
		}
	})
	if drops := p.mux.Stats().User.Drops[mux.DropUnexpected]; drops > 0 {
		b.Errorf("%d messages were refused", drops)
	}
}

// BenchmarkRestore brings back 100,000 relayed legs.
func BenchmarkRestore(b *testing.B) {
	p, check := benchPlane(b, statetest.New())
	for n := 0; n < 100_000; n += 2 {
		check(setUp(b.Context(), p, n))
	}
	p.Close()
	for b.Loop() {
		again, err := New(p.cfg)
		check(err)
		again.Close()
	}
}
