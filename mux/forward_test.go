package mux

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtp"
)

func TestClassify(t *testing.T) {
	header := func(first, second byte, rest ...byte) []byte {
		return append([]byte{first, second, 0, 1, 0, 0, 0, 0, 0, 0, 0, 9}, rest...)
	}
	for name, c := range map[string]struct {
		data []byte
		want Kind
	}{
		"speech":                  {header(0x80, 96, 1), KindRTP},
		"marked":                  {header(0x80, 0x80|96, 1), KindRTP},
		"padding that overruns":   {header(0xa0, 96, 200), KindRTP},
		"no payload":              {header(0x80, 96), KindKeepAlive},
		"a contributor alone":     {header(0x81, 96, 0, 0, 0, 1), KindKeepAlive},
		"an extension alone":      {header(0x90, 96, 0xbe, 0xde, 0, 1, 0, 0, 0, 0), KindKeepAlive},
		"an unreadable extension": {header(0x90, 96, 0xbe, 0xde, 0, 1, 0x1f, 0, 0, 0, 1), KindRTP},
		"a cut extension":         {header(0x90, 96, 0xbe, 0xde, 0, 2, 0, 0, 0, 0), KindOther},
		"no extension header":     {header(0x90, 96, 0xbe), KindOther},
		"a cut contributor":       {header(0x82, 96, 0, 0, 0, 1), KindOther},
		"a cut header":            {header(0x80, 96)[:11], KindOther},
		"version 0":               {header(0x00, 96, 1), KindOther},
		"empty":                   {nil, KindOther},
		"an empty report":         {[]byte{0x80, 201, 0, 1, 0, 0, 0, 9}, KindRTCP},
		"a floor message":         {header(0x80, 204), KindRTCP},
	} {
		p, scratch := Packet{Data: slices.Clone(c.data)}, rtp.Header{CSRC: make([]uint32, 0, 15)}
		allocations := testing.AllocsPerRun(3, func() { p.classify(&scratch) })
		if p.Kind != c.want || !slices.Equal(p.Data, c.data) || allocations > 0 || c.want == KindRTP && p.SSRC != 9 {
			t.Errorf("%s: got %+v with %v allocations, want kind %d", name, p, allocations, c.want)
		}
	}
}

func TestARouteGoesBySourceAndSSRC(t *testing.T) {
	r := newRig(t, nil)
	talker, other, exact, rest := r.peer(), r.peer(), r.peer(), r.peer()
	r.route(Key{Local: r.shared, From: talker.addr, SSRC: 1}, Route{Targets: []Target{exact.from(r.shared)}})
	r.route(Key{Local: r.shared, From: talker.addr, Any: true}, Route{Targets: []Target{rest.from(r.shared)}, SSRC: 7, Rewrite: true})
	other.send(r.shared, speech(1, 1))
	talker.send(r.shared, speech(1, 2), speech(2, 3), speech(1, 4)[:12])
	exact.gets(speech(1, 2))
	rest.gets(speech(7, 3))
	r.dropped(DropUnannounced, 1)
}

func TestSourcesOfOnePortComeAndGoApart(t *testing.T) {
	r := newRig(t, nil)
	var talkers, listeners [3]*peer
	var flows [3]*Flow
	for i := range flows {
		talkers[i], listeners[i] = r.peer(), r.peer()
		flows[i] = r.route(Key{Local: r.shared, From: talkers[i].addr, Any: true}, Route{Targets: []Target{listeners[i].from(r.shared)}})
	}
	for open := len(flows); open > 0; open-- {
		for i, talker := range talkers {
			if talker.send(r.shared, speech(1, i)); i < open {
				listeners[i].gets(speech(1, i))
			} else {
				listeners[i].gets()
			}
		}
		flows[open-1].Close()
	}
}

func TestFanOutCrossesPortsAndFamilies(t *testing.T) {
	r := newRig(t, nil)
	own, six := must(r.Bind(Binding{Addr: r.addr, Use: UseRTP}))(t), must(r.Bind(Binding{Addr: netip.IPv6Loopback(), Use: UseRTP}))(t)
	talker := r.peerAt(netip.IPv6Loopback())
	listeners := []*peer{r.peerAt(netip.IPv6Loopback()), r.peer()}
	targets := []Target{listeners[0].from(six), listeners[1].from(own)}
	for range 3 * batchSize {
		listeners = append(listeners, r.peer())
		targets = append(targets, listeners[len(listeners)-1].from(r.shared))
	}
	// A copy that cannot be sent costs the others nothing.
	targets = slices.Insert(targets, 5, Target{Local: r.shared, To: netip.AddrPortFrom(r.addr, 0)}, listeners[0].from(own))
	flow := r.route(Key{Local: six, From: talker.addr, Any: true}, Route{Targets: targets})
	packets := burst(0, 5)
	talker.send(six, packets...)
	for _, l := range listeners {
		l.reads(packets...)
	}
	r.dropped(DropSendFailed, 10)
	r.eventually("the copies are counted", func() bool { return r.Stats().User.Copies == uint64(5*len(listeners)) })
	if u := flow.Close(); u.Packets != 5 || u.Bytes != uint64(5*len(packets[0])) || time.Since(u.Last) > patience {
		t.Errorf("the usage is %+v", u)
	}
}

func TestEveryStreamKeepsItsOrderAcrossWorkers(t *testing.T) {
	r := newRig(t, nil)
	var talkers, listeners [12]*peer
	for i := range talkers {
		talkers[i], listeners[i] = r.peer(), r.peer()
		r.route(Key{Local: r.shared, From: talkers[i].addr, SSRC: 1}, Route{Targets: []Target{listeners[i].from(r.shared)}})
	}
	for round := range 20 {
		packets := burst(15*round, 15)
		for _, talker := range talkers {
			talker.send(r.shared, packets...)
		}
		for _, l := range listeners {
			l.reads(packets...)
		}
	}
}

func TestSizes(t *testing.T) {
	r := newRig(t, nil)
	talker, listener := r.peer(), r.peer()
	r.route(Key{Local: r.shared, From: talker.addr, Any: true}, Route{Targets: []Target{listener.from(r.shared)}, Opaque: true})
	talker.send(r.shared, make([]byte, maxDatagram+1), make([]byte, maxDatagram), []byte{1})
	listener.gets(make([]byte, maxDatagram), []byte{1})
	r.dropped(DropTooLarge, 1)
}

func TestATrunkRouteDropsRepeatsWithinABurst(t *testing.T) {
	r := newRig(t, nil)
	trunk, listener := r.peer(), r.peer()
	route := Route{Targets: []Target{listener.from(r.shared)}, Trunk: true}
	flow := r.route(Key{Local: r.shared, From: trunk.addr, SSRC: 1}, route)
	packets := append(burst(65500, 70), speech(1, 65499)) // across the wrap, and one that is late
	trunk.send(r.shared, slices.Concat(packets, packets)...)
	listener.gets(packets...)
	r.dropped(DropRepeat, 71)

	route.Burst++
	flow.Set(route)
	if u := flow.Usage(); u.Packets != 71 || !u.First.IsZero() {
		t.Errorf("a new burst begins with %+v", u)
	}
	trunk.send(r.shared, packets...)
	listener.gets(packets...)
}

func TestTheBitmapTakesEachNumberAgainAfterAWrap(t *testing.T) {
	var m Meter
	for i := range 3 << 16 {
		if m.repeats(uint16(i)) || !m.repeats(uint16(i)) || i >= 96 && !m.repeats(uint16(i-96)) {
			t.Fatalf("wrong at packet %d", i)
		}
	}
}

// The count is the whole process's, so it covers the workers and their system calls.
func TestForwardingAllocatesNothing(t *testing.T) {
	r := newRig(t, nil)
	own := must(r.Bind(Binding{Addr: r.addr, Use: UseRTP}))(t)
	talker, listener, sink := r.peer(), r.peer(), r.peer()
	targets := []Target{{Local: own, To: sink.addr}, listener.from(r.shared)}
	r.route(Key{Local: r.shared, From: talker.addr, SSRC: 1}, Route{Targets: targets, Trunk: true})
	r.route(Key{Local: own, From: talker.addr, Any: true}, Route{Targets: targets, Rewrite: true})
	packet, stray, buffer := speech(1, 0), speech(2, 0), make([]byte, 100)
	_ = listener.conn.SetReadDeadline(time.Now().Add(3 * patience))
	allocations := testing.AllocsPerRun(200, func() {
		packet[3]++
		_, _ = talker.conn.WriteToUDPAddrPort(stray, r.shared)
		for _, to := range [...]netip.AddrPort{r.shared, own} {
			_, _ = talker.conn.WriteToUDPAddrPort(packet, to)
			if _, err := listener.conn.Read(buffer); err != nil {
				t.Fatal(err)
			}
		}
	})
	if allocations > 0 {
		t.Errorf("%v allocations for three packets", allocations)
	}
}
