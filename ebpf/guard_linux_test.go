package ebpf

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"mediaproxy/mux"
)

const (
	xdpDrop       = 1
	strangerRate  = 250
	strangersRate = 2000
	peerRate      = 5000
)

var stranger4, stranger6 = netip.MustParseAddr("198.18.7.7"), netip.MustParseAddr("2001:db8::7")

// junk is a frame for a test run that no route takes.
func (p *proxy) junk(from, to netip.AddrPort) frame {
	f := p.build(datagram{from: from, to: to, payload: []byte("junk")})
	clear(f.bytes[:6])
	return f
}

func (p *proxy) floodDrops() int {
	c := p.path.Counts()
	return int(c.Drops[mux.DropStrangerFlood] + c.Drops[mux.DropPeerFlood])
}

// passes shows the TC program a frame n times, and returns how often it went up.
func (p *proxy) passes(f frame, n int) int {
	p.Helper()
	before := p.floodDrops()
	for range n {
		_, err := p.path.objects.MediaproxyTc.Run(&ebpf.RunOptions{Data: f.bytes})
		p.must(err)
	}
	return n - (p.floodDrops() - before)
}

// wantRate checks that send passes a second's allowance, and what came due meanwhile.
func (p *proxy) wantRate(what string, rate int, send func() int) {
	p.Helper()
	start := time.Now()
	passed := send()
	if most := rate + 1 + int(time.Since(start).Seconds()*float64(rate)); passed < rate || passed > most {
		p.Errorf("%s: %d packets passed, want %d to %d", what, passed, rate, most)
	}
}

func TestAStrangersFloodDiesInEveryForm(t *testing.T) {
	p := newProxy(t)
	for _, addr := range []netip.Addr{stranger4, stranger6} {
		for name, edit := range map[string]func(datagram) frame{
			"plain":     p.build,
			"options":   func(d datagram) frame { d.options = true; return p.build(d) },
			"fragments": func(d datagram) frame { return p.build(d).fragments()[0] },
			"too long":  func(d datagram) frame { return overstate(p.build(d))[0] },
		} {
			addr = addr.Next()
			from := netip.AddrPortFrom(addr, 5000)
			f := edit(datagram{from: from, to: p.port(from), payload: speech(1)[0]})
			clear(f.bytes[:6])
			p.wantRate(name+" from "+addr.String(), strangerRate, func() int { return p.passes(f, 4*strangerRate) })
		}
	}
	if c := p.path.Counts(); c.Drops[mux.DropPeerFlood] != 0 {
		t.Errorf("%d packets count as a peer's", c.Drops[mux.DropPeerFlood])
	}
}

func TestStrangersShareABudgetThatPeersDoNotNeed(t *testing.T) {
	p := newProxy(t)
	p.wantRate("a crowd of strangers", strangersRate, func() (passed int) {
		for addr, i := stranger6, 0; i < 500; addr, i = addr.Next(), i+1 {
			passed += p.passes(p.junk(netip.AddrPortFrom(addr, 5000), p.port6), 20)
		}
		return passed
	})
	if n := p.passes(p.junk(p.peerPort(4, 5000), p.port4), peerRate); n != peerRate {
		t.Errorf("of a peer's %d packets %d passed", peerRate, n)
	}
}

func TestAPeersFloodStarvesNobodyElse(t *testing.T) {
	p := newProxy(t)
	p.mux.Know(stranger4)
	p.wantRate("a peer with one stream", peerRate+100, func() int { return p.passes(p.junk(p.peerPort(4, 5000), p.port4), 4*peerRate) })
	for _, from := range []netip.AddrPort{p.peerPort(4, 5002), netip.AddrPortFrom(stranger4, 5000)} {
		if n := p.passes(p.junk(from, p.port4), 2000); n != 2000 {
			t.Errorf("of 2000 packets from %s %d passed", from, n)
		}
	}
	p.wantRate("a peer that changes ports", 2*(peerRate+100), func() (passed int) {
		for port := range 30 {
			passed += p.passes(p.junk(p.peerPort(6, 5000+port), p.port6), 1000)
		}
		return passed
	})
	if c := p.path.Counts(); c.Drops[mux.DropStrangerFlood] != 0 {
		t.Errorf("%d packets count as a stranger's", c.Drops[mux.DropStrangerFlood])
	}
}

func TestATrunksAllowanceGrowsWithItsStreams(t *testing.T) {
	const streams, burst = 70_000, 40_000 // more than one slot counts
	p := newProxy(t)
	for range streams {
		p.mux.Know(stranger4)
	}
	if n := p.passes(p.junk(netip.AddrPortFrom(stranger4, 5000), p.port4), burst); n != burst {
		t.Errorf("of %d packets %d passed", burst, n)
	}
	for range streams - 1 {
		p.mux.Forget(stranger4)
	}
	if n := p.passes(p.junk(netip.AddrPortFrom(stranger4, 5002), p.port4), 1000); n != 1000 {
		t.Errorf("with one stream left, of 1000 packets %d passed", n)
	}
	p.mux.Forget(stranger4)
	p.eventually("it is a stranger again", func() bool {
		p.passes(p.junk(netip.AddrPortFrom(stranger4, 5004), p.port4), 1000)
		return p.path.Counts().Drops[mux.DropStrangerFlood] > 0
	})
}

func TestAnOverfullRosterForgetsNobody(t *testing.T) {
	r := roster{sharedArray: sharedArray[roll]{items: make([]roll, 8)}}
	known := func(host netip.Addr) bool {
		roll, _, mark := r.find(host)
		for i := range roll.slots {
			if streams := roll.slots[i].Load() ^ mark; 0 < streams && streams <= mostStreams {
				return true
			}
		}
		return roll.unlisted.Load() > 0
	}
	var hosts []netip.Addr
	for addr := stranger6; len(hosts) < 300; addr = addr.Next() {
		hosts = append(hosts, addr)
	}
	hosts = append(hosts, hosts...)
	for _, host := range hosts {
		r.know(host)
	}
	for i, host := range hosts {
		for _, other := range hosts[i:] {
			if !known(other) {
				t.Fatalf("%s is unknown after %d were forgotten", other, i)
			}
		}
		r.forget(host)
	}
	if i := slices.IndexFunc(hosts, known); i >= 0 {
		t.Errorf("%s is still known", hosts[i])
	}
}

func TestOnlyBoundPortsAreGuardedAndOnlyOnceRestored(t *testing.T) {
	l := newLab(t)
	p, from := l.begin(l.config(), attachBest), netip.AddrPortFrom(stranger4, 5000)
	free := func(when string, to netip.AddrPort) {
		t.Helper()
		if n := p.passes(p.junk(from, to), 1000); n != 1000 {
			t.Errorf("%s, of 1000 packets %d passed", when, n)
		}
	}
	free("before Restored", p.port4)
	p.mux.Restored()
	free("to a port of the range that is not ours", netip.AddrPortFrom(l.Proxy.IP4, highPort))
	free("to another address", netip.AddrPortFrom(l.Proxy.IP4.Next(), p.port4.Port()))
	rtcp := netip.AddrPortFrom(l.Proxy.IP4, p.port4.Port()+1)
	p.wantRate("to the RTCP port", strangerRate, func() int { return p.passes(p.junk(from, rtcp), 1000) })
	p.mux.Unbind(p.port4)
	free("once it is unbound", rtcp)
}

func TestXDPDropsAFloodAndLeavesTheChargingToTC(t *testing.T) {
	p := newProxy(t)
	f := p.junk(netip.AddrPortFrom(stranger4, 5000), p.port4)
	drops := func() bool {
		verdict, err := p.path.objects.MediaproxyXdp.Run(&ebpf.RunOptions{Data: f.bytes})
		p.must(err)
		return verdict == xdpDrop
	}
	for range 4 * strangerRate {
		if drops() {
			t.Fatal("XDP charged for what it let by")
		}
	}
	p.eventually("XDP drops it", func() bool { return p.passes(f, strangerRate) < strangerRate && drops() })
}

func TestSpeechOutlastsAFloodOfTenTimesItsRate(t *testing.T) {
	for _, mode := range []Mode{TC, XDP} {
		l := newXDPLab(t)
		l.must(l.Peers.AddAddress(stranger4))
		p := l.start(l.configFor(mode), attachBest)
		talker, listener, flooder := l.peer4(), l.peer4(), l.peer(l.Peers, stranger4)
		p.relay(talker, listener.addr)
		const packets = 500
		p.wantRate(string(mode), strangerRate, func() int {
			for range packets {
				flooder.talk(p.port4, 10)
				if sent := talker.talk(p.port4, 1)[0]; !bytes.Equal(listener.next(patience), sent) {
					t.Fatalf("%s: packet %d was lost", mode, talker.seq)
				}
			}
			p.eventually("all junk is accounted for", func() bool { return int(p.unrouted.Load())+p.floodDrops() == 10*packets })
			return int(p.unrouted.Load())
		})
	}
}

func TestEveryPathHoldsARouteToItsRate(t *testing.T) {
	const rate, packets = 20, 200
	l := newXDPLab(t)
	for name, mode := range map[string]Mode{"Go": "", "TC": TC, "XDP": XDP} {
		attach := attachBest
		if mode == "" {
			attach = nil
		}
		p, talker, listener := l.start(l.configFor(mode), attach), l.peer4(), l.peer4()
		flow := p.open(p.key(talker.addr, talkerSSRC), mux.Route{Targets: p.targets(listener.addr), MaxRate: rate})
		p.wantRate(name, rate, func() int {
			talker.talk(p.port4, packets)
			p.eventually("every packet is accounted for", func() bool {
				s := p.mux.Stats()
				counts := map[bool]mux.Counts{false: s.Kernel, true: s.User}[attach == nil]
				return counts.Copies+counts.Drops[mux.DropRateLimited] == packets && counts.Copies == flow.Usage().Packets
			})
			return int(flow.Usage().Packets)
		})
		p.end()
	}
}
