package ebpf

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"mediaproxy/mux"
)

func TestCountsAreExactRightAfterDelete(t *testing.T) {
	p := newProxy(t)
	talker, listener := p.peer4(), p.peer4()
	flow := p.relay(talker, listener.addr)
	start := time.Now()
	sent := talker.talk(p.port4, 1)
	listener.hears(sent...)
	between := time.Now()
	sent = talker.talk(p.port4, 99)
	for range sent {
		listener.next(patience)
	}
	live, final := flow.Usage(), flow.Close()

	if want := uint64(100 * len(sent[0])); final.Packets != 100 || final.Bytes != want {
		t.Errorf("final usage is %d packets and %d bytes, want 100 and %d", final.Packets, final.Bytes, want)
	}
	// The idle timers run on these.
	if times := []time.Time{start.Add(-quiet), live.First, between, live.Last.Add(quiet)}; !slices.IsSortedFunc(times, time.Time.Compare) ||
		live.Last.Sub(live.First) < quiet {
		t.Errorf("the burst ran from %v to %v, with a pause that ended at %v", live.First, live.Last, between)
	}
	p.wantCopies(100, 0)
	talker.talk(p.port4, 1)
	listener.hears()
	p.eventually("Go sees the packet that has no route", func() bool { return p.unrouted.Load() == 1 })
}

func TestANewSSRCStaysInTheKernel(t *testing.T) {
	p := newProxy(t)
	talker, listener, other := p.peer4(), p.peer4(), p.peer4()
	p.open(mux.Key{Local: p.port4, From: talker.addr, Any: true}, mux.Route{Targets: p.targets(listener.addr)})
	p.open(p.key(talker.addr, 3), mux.Route{Targets: p.targets(other.addr)})
	packets := [][]byte{rtpPacket(1, 1, 33), rtpPacket(2, 1, 33), rtpPacket(3, 1, 33)}
	for _, packet := range packets {
		talker.send(p.port4, packet)
	}
	listener.hears(packets[:2]...)
	other.hears(packets[2]) // the route for an SSRC comes before the one for any
	p.wantCopies(3, 0)
}

func TestEveryPartOfTheKeyCounts(t *testing.T) {
	p := newProxy(t)
	talker, listener, w := p.peer4(), p.peer4(), p.wire()
	p.relay(talker, listener.addr)
	otherPort := netip.AddrPortFrom(p.Proxy.IP4, p.port4.Port()+1)
	mapped := func(a netip.AddrPort) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr().As16()), a.Port())
	}
	for _, d := range []datagram{
		{from: netip.AddrPortFrom(p.Peers.IP4.Next(), talker.addr.Port()), to: p.port4},
		{from: netip.AddrPortFrom(p.Peers.IP4, talker.addr.Port()+1), to: p.port4},
		{from: talker.addr, to: otherPort},
		{from: talker.addr, to: netip.AddrPortFrom(p.Peers.IP4.Next(), p.port4.Port())},
		{from: mapped(talker.addr), to: mapped(p.port4)},
	} {
		d.payload = speech(1)[0]
		w.send(p.build(d))
	}
	listener.hears(talker.talk(p.port4, 1)...)
	p.wantCopies(1, 0)
}

func TestBothPathsShareATrunksBitmap(t *testing.T) {
	p := newProxy(t)
	trunk, listener, w := p.peer4(), p.peer4(), p.wire()
	route := mux.Route{Targets: p.targets(listener.addr), Trunk: true}
	flow := p.open(p.key(trunk.addr, talkerSSRC), route)
	send := func(seq uint16, viaGo bool) {
		w.send(p.build(datagram{from: trunk.addr, to: p.port4, payload: speech(seq)[0], options: viaGo}))
	}
	for i, seq := range []uint16{31, 32, 65535, 160} {
		send(seq, i%2 == 0)
		listener.hears(speech(seq)...)
		send(seq, i%2 != 0)
	}
	p.eventually("each path has dropped the other's repeats", func() bool {
		s := p.mux.Stats()
		return s.Kernel.Drops[mux.DropRepeat] == 2 && s.User.Drops[mux.DropRepeat] == 2
	})

	route.Burst++
	flow.Set(route)
	send(160, false)
	listener.hears(speech(160)...)
	p.wantCopies(3, 2)
}

func TestOtherTrafficPasses(t *testing.T) {
	p := newProxy(t)
	talker, listener, service := p.peer4(), p.peer4(), p.peer(p.Proxy, p.Proxy.IP4)
	p.open(mux.Key{Local: p.port4, From: talker.addr, Any: true}, mux.Route{Targets: p.targets(listener.addr), Opaque: true})
	service.hears(talker.talk(service.addr, 3)...)

	// TCP to the very port that has a route is refused by the proxy's own stack.
	if _, err := p.Peers.DialContext(t.Context(), "tcp", p.port4.String()); err == nil || !strings.Contains(err.Error(), "refused") {
		t.Errorf("connecting to %s: %v", p.port4, err)
	}
	listener.hears()
}

func TestAFullTableLeavesRoutesToGo(t *testing.T) {
	l := newLab(t)
	l.introduce(l.Peers.IP4)
	cfg := l.config()
	cfg.MaxRoutes = 2
	p := l.start(cfg, attachBest)
	listener := p.peer4()
	var sent [][]byte
	for i := range 3 {
		talker := p.peer4()
		talker.seq = uint16(i)
		p.relay(talker, listener.addr)
		sent = append(sent, talker.talk(p.port4, 1)...)
	}
	listener.hears(sent...)
	p.wantCopies(2, 1)
}

func TestAFailedPutLeavesNoRoute(t *testing.T) {
	p := newProxy(t)
	talker, listener := p.peer4(), p.peer4()
	key, meter := p.key(talker.addr, talkerSSRC), p.path.NewMeter()
	good := mux.Route{Targets: p.targets(listener.addr, listener.addr)}
	for name, put := range map[string]func() error{
		"too many targets": func() error {
			return p.path.Put(key, mux.Route{Targets: slices.Repeat(good.Targets, mux.MaxTargets)}, meter)
		},
		"a foreign source": func() error {
			return p.path.Put(key, mux.Route{Targets: []mux.Target{{Local: talker.addr, To: listener.addr}}}, meter)
		},
		"a foreign meter": func() error { return p.path.Put(key, good, new(mux.Meter)) },
	} {
		p.must(p.path.Put(key, good, meter))
		if put() == nil {
			t.Errorf("Put took %s", name)
		}
		talker.talk(p.port4, 1)
		listener.hears()
	}
	p.wantNothingLeft()
}

// wantNothingLeft checks that deleted routes have left nothing behind.
func (p *proxy) wantNothingLeft() {
	p.Helper()
	p.eventually("the maps are empty", func() bool {
		return p.path.routes.records.lent() == 0 && p.path.routes.lists.chunks.lent() == 0
	})
	for i := range p.path.routes.index.items {
		if p.path.routes.index.items[i] != (bucket{}) {
			p.Fatalf("bucket %d is not empty", i)
		}
	}
	p.path.hops.sweep(0)
	if ways, hops := p.tableSizes(); ways != 0 || hops != 0 {
		p.Errorf("%d ways and %d hops are left", ways, hops)
	}
}

// lent counts the items that are in use, or wait to be freed.
func (p *pool[T]) lent() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return int(p.next) - 1 - len(p.free)
}

func (p *proxy) tableSizes() (ways, hops int) {
	t := p.path.hops
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.ways), len(t.hops)
}

func TestSlotsRestBeforeReuse(t *testing.T) {
	s, now := slots{end: 2}, time.Now()
	first, _ := s.take(now)
	s.give(first, now)
	if second, ok := s.take(now); !ok || second == first {
		t.Errorf("after slot %d came %d, %t", first, second, ok)
	}
	if i, ok := s.take(now.Add(slotRest - 1)); ok {
		t.Errorf("slot %d did not rest", i)
	}
	if i, ok := s.take(now.Add(slotRest)); !ok || i != first {
		t.Errorf("after the rest came %d, %t, want slot %d", i, ok, first)
	}
}

func TestAReusedMeterIsZero(t *testing.T) {
	l := newLab(t)
	cfg := l.config()
	cfg.MaxRoutes = 1
	path := l.load(cfg, attachBest)
	m := path.NewMeter()
	m.Packets.Store(1)
	m.Seen[2].Store(1)
	path.FreeMeter(m)
	l.eventually("the meter has rested", func() bool { return path.NewMeter() == m })
	if m.Packets.Load() != 0 || m.Seen[2].Load() != 0 {
		t.Error("the meter kept its last route's counts")
	}
}
