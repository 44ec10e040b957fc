package ebpf

import (
	"sync"
	"testing"

	"github.com/cilium/ebpf"

	"mediaproxy/mux"
)

// finds asks the TC program whether it has a route for an SSRC.
func (p *proxy) finds(ssrc mux.SSRC) bool {
	f := p.build(datagram{from: p.peerPort(4, 5000), to: p.port4, payload: rtpPacket(ssrc, 1, 33)})
	clear(f.bytes[:6])
	verdict, err := p.path.objects.MediaproxyTc.Run(&ebpf.RunOptions{Data: f.bytes})
	p.must(err)
	return verdict == verdictRedirect
}

// This many routes fill the small tiers, and take many segments.
func TestAFullTableFindsEveryRoute(t *testing.T) {
	const routes, sampleGap = 100_000, 31
	l := newLab(t)
	l.introduce(l.Peers.IP4)
	cfg := l.config()
	cfg.MaxRoutes = routes
	p := l.start(cfg, attachBest)
	route, meters := mux.Route{Targets: p.targets(p.peerPort(4, 6000))}, make([]*mux.Meter, routes)
	key := func(i int) mux.Key { return p.key(p.peerPort(4, 5000), mux.SSRC(i)) }
	for i := range meters {
		meters[i] = p.path.NewMeter()
		p.must(p.path.Put(key(i), route, meters[i]))
	}
	if p.path.NewMeter() != nil {
		t.Error("there are more meters than routes")
	}

	// The routes that are left lie behind gaps.
	for i := 0; i < routes; i += 2 {
		p.path.Delete(key(i))
	}
	for i := 0; i < routes; i += sampleGap {
		if found := p.finds(mux.SSRC(i)); found != (i%2 == 1) || meters[i].Packets.Load() != uint64(i%2) {
			t.Fatalf("route %d: found %t, metered %d packets", i, found, meters[i].Packets.Load())
		}
	}
	for i := 1; i < routes; i += 2 {
		p.path.Delete(key(i))
	}
	p.wantNothingLeft()
}

func TestARouteIsAlwaysFoundWhileOthersChange(t *testing.T) {
	p := newProxy(t)
	route, meter := mux.Route{Targets: p.targets(p.peerPort(4, 6000))}, p.path.NewMeter()
	key := func(i int) mux.Key { return p.key(p.peerPort(4, 5000), mux.SSRC(i)) }
	const crowd, steady = 8000, 100 // the crowd comes first, and so stands in the way
	others := p.path.NewMeter()
	for i := range crowd {
		p.must(p.path.Put(key(i), route, others))
	}
	for i := range steady {
		p.must(p.path.Put(key(crowd+i), route, meter))
	}

	var changes sync.WaitGroup
	defer changes.Wait()
	finished := make(chan struct{})
	changes.Go(func() {
		defer close(finished)
		for i := range 3 * crowd {
			p.path.Delete(key(i % crowd))
			if p.path.Put(key((i+crowd-1)%crowd), route, others) != nil || p.path.Put(key(crowd+i%steady), route, meter) != nil {
				t.Error("a route was refused")
			}
		}
	})
	for sent := 0; ; sent++ {
		select {
		case <-finished:
			if got := meter.Packets.Load(); got != uint64(sent) || others.Packets.Load() != 0 {
				t.Errorf("of %d packets, %d took their own route and %d another", sent, got, others.Packets.Load())
			}
			return
		default:
			p.finds(mux.SSRC(crowd + sent%steady))
		}
	}
}
