package ebpf

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"mediaproxy/mux"
)

var (
	deadHandset = netip.MustParseAddrPort("198.18.9.9:6000")
	otherMAC    = net.HardwareAddr{2, 0, 0, 0, 0, 0x77}
)

func TestAPeerOnTheProxysOwnHost(t *testing.T) {
	p := newProxy(t)
	near, near6, far, farTalker := p.peer(p.Proxy, p.Proxy.IP4), p.peer(p.Proxy, p.Proxy.IP6), p.peer4(), p.peer4()

	flow := p.relay(farTalker, near.addr)
	near.hears(farTalker.talk(p.port4, 5)...)
	p.wantCopies(0, 5)

	flow.Set(mux.Route{Targets: p.targets(near.addr, far.addr, near6.addr), Rewrite: true, SSRC: 9})
	farTalker.talk(p.port4, 1)
	for _, listener := range []*peer{near, far, near6} {
		listener.hears(rtpPacket(9, farTalker.seq, 33))
	}
	p.wantCopies(1, 7)

	p.relay(near, far.addr)
	far.hears(near.talk(p.port4, 1)...)
	p.wantCopies(1, 8)
}

func TestADeadHandsetDoesNotSlowItsGroup(t *testing.T) {
	p := newProxy(t)
	talker, a, b := p.peer4(), p.peer4(), p.peer4()
	p.relay(talker, a.addr, deadHandset, b.addr)
	sent := talker.talk(p.port4, 20)
	a.hears(sent...)
	b.hears(sent...)
	p.wantCopies(40, 20)

	// It comes back to life, and the kernel takes it over.
	p.must(p.Peers.AddAddress(deadHandset.Addr()))
	p.eventually("the kernel serves all three", func() bool {
		before := p.path.Counts().Copies
		talker.talk(p.port4, 1)
		b.next(patience)
		return p.path.Counts().Copies == before+3
	})
}

func TestCopiesOverTheMTUAreFragmentedByGo(t *testing.T) {
	p := newProxy(t)
	talker, listener4, listener6, narrow := p.peer4(), p.peer4(), p.peer(p.Peers, p.Peers.IP6), netip.MustParseAddr("198.18.0.7")
	p.must(p.Peers.AddAddress(narrow))
	p.introduce(narrow)
	p.run(p.Proxy, "ip route add 198.18.0.7 dev DEV mtu 1000")
	listenerNarrow := p.peer(p.Peers, narrow)
	p.relay(talker, listener6.addr, listenerNarrow.addr, listener4.addr)
	packets := sized(1000-28, 1000-27, 1500-48, 1500-47, 1500-28)
	for _, packet := range packets {
		talker.send(p.port4, packet)
	}
	for _, listener := range []*peer{listener4, listener6, listenerNarrow} {
		listener.hears(packets...)
	}
	p.wantCopies(5+3+1, 2+4)
}

func TestNeighboursAreResolvedWithoutTraffic(t *testing.T) {
	l := newLab(t)
	p := l.start(l.config(), attachBest)
	talker, listener4, listener6 := p.peer4(), p.peer4(), p.peer(p.Peers, p.Peers.IP6)
	p.relay(talker, listener4.addr, listener6.addr)
	p.eventually("both hops are usable", func() bool { return p.usableHops() == 2 })
	sent := talker.talk(p.port4, 3)
	listener4.hears(sent...)
	listener6.hears(sent...)
	p.wantCopies(6, 0)
}

func (p *proxy) usableHops() (n int) {
	for id := range uint32(16) {
		var h bpfHop
		if p.must(p.path.objects.Hops.Lookup(id, &h)); h.Mtu > 0 {
			n++
		}
	}
	return n
}

// neighbourState returns the state of the proxy's entry for addr.
func (l *lab) neighbourState(addr netip.Addr) (state int) {
	l.must(l.Proxy.Do(func() error {
		entries, err := netlink.NeighList(l.Proxy.Index, netlink.FAMILY_ALL)
		for _, e := range entries {
			if e.IP.Equal(addr.AsSlice()) {
				state = e.State
			}
		}
		return err
	}))
	return state
}

func TestNeighboursInUseAreKeptAlive(t *testing.T) {
	p := newProxy(t)
	p.run(p.Proxy, "ip ntable change name arp_cache dev DEV delay_probe 20 retrans 20 locktime 0")
	talker, listener := p.peer4(), p.peer4()
	p.relay(talker, listener.addr)
	p.awaitPath(true, talker, listener)
	if state := p.neighbourState(p.Peers.IP4); state != netlink.NUD_PERMANENT {
		t.Errorf("a permanent entry is now in state %#x", state)
	}
	reachable := func() bool { return p.neighbourState(p.Peers.IP4) == netlink.NUD_REACHABLE }

	p.run(p.Proxy, "ip neigh del 198.18.0.2 dev DEV")
	p.eventually("a collected entry is back", reachable)

	// The peer has a new MAC and tells nobody, so only a probe can find out.
	p.run(p.Peers, "ip link set DEV address "+otherMAC.String(), "ip neigh replace 198.18.0.1 dev DEV lladdr "+p.Proxy.MAC.String())
	p.run(p.Proxy, "ip neigh change 198.18.0.2 dev DEV nud stale")
	p.awaitPath(true, talker, listener)
}

// awaitMACs talks until the kernel sends a copy between the given MACs.
func (p *proxy) awaitMACs(w *wire, talker *peer, from, to net.HardwareAddr) {
	p.Helper()
	p.eventually(fmt.Sprintf("the kernel sends from %s to %s", from, to), func() bool {
		before := p.path.Counts().Copies
		talker.talk(p.port(talker.addr), 1)
		return bytes.HasPrefix(w.next(), slices.Concat(to, from)) && p.path.Counts().Copies > before
	})
}

func TestRoutesFollowTheHostsRouting(t *testing.T) {
	for _, c := range []struct{ ip, listener, prefix, gateway, otherGateway string }{
		{"ip -4", "203.0.113.5:6000", "203.0.113.0/24", "198.18.0.2", "198.18.0.3"},
		{"ip -4", "203.0.113.5:6000", "203.0.113.0/24", "198.18.0.2", "inet6 2001:db8::3"},
		{"ip -6", "[2001:db8:1::5]:6000", "2001:db8:1::/64", "2001:db8::2", "2001:db8::3"},
	} {
		t.Run(c.otherGateway, func(t *testing.T) {
			p := newProxy(t)
			talker, w, listener := p.peer4(), p.wire(), netip.MustParseAddrPort(c.listener)
			setOtherGateway := func(mac net.HardwareAddr) {
				p.run(p.Proxy, "ip neigh replace "+strings.TrimPrefix(c.otherGateway, "inet6 ")+" dev DEV lladdr "+mac.String())
			}
			setOtherGateway(otherMAC)
			flow := p.relay(talker, listener) // with no route to it yet

			p.run(p.Proxy, c.ip+" route add "+c.prefix+" via "+c.gateway)
			p.awaitMACs(w, talker, p.Proxy.MAC, p.Peers.MAC)

			rule := " from " + p.port(listener).Addr().String() + " table 7"
			p.run(p.Proxy, c.ip+" route add default via "+c.otherGateway+" dev DEV table 7", c.ip+" rule add"+rule)
			p.awaitMACs(w, talker, p.Proxy.MAC, otherMAC)

			newMAC := net.HardwareAddr{2, 0, 0, 0, 0, 0x88}
			setOtherGateway(newMAC)
			p.awaitMACs(w, talker, p.Proxy.MAC, newMAC)

			p.run(p.Proxy, c.ip+" rule del"+rule)
			p.awaitMACs(w, talker, p.Proxy.MAC, p.Peers.MAC)

			p.run(p.Proxy, c.ip+" route replace prohibit "+c.prefix)
			p.eventually("the copy fails in Go", func() bool {
				talker.talk(p.port4, 1)
				return p.mux.Stats().User.Drops[mux.DropSendFailed] > 0
			})
			flow.Close()
			p.wantNothingLeft()
		})
	}
}

func TestRoutesFollowTheLink(t *testing.T) {
	p := newProxy(t)
	talker, listener := p.peer4(), p.peer4()
	p.relay(talker, listener.addr)
	p.awaitPath(true, talker, listener)

	p.run(p.Proxy, "ip link set DEV mtu 70") // a packet of 73 octets still comes in, within a VLAN tag's allowance
	p.awaitPath(false, talker, listener)
	p.run(p.Proxy, "ip link set DEV mtu 1500")
	p.awaitPath(true, talker, listener)

	p.run(p.Proxy, "ip link set DEV address "+otherMAC.String())
	p.introduce(p.Peers.IP4)
	p.run(p.Peers, "ip neigh replace 198.18.0.1 dev DEV lladdr "+otherMAC.String())
	p.awaitMACs(p.wire(), talker, otherMAC, p.Peers.MAC)

	p.run(p.Peers, "ip link set DEV down")
	p.eventually("no hop is usable", func() bool { return p.usableHops() == 0 })
}

func TestCopiesLeaveByAnotherDevice(t *testing.T) {
	p := newProxy(t)
	p.run(p.Proxy,
		"ip link add out0 type veth peer name out1", "ip link set out0 up", "ip link set out1 up",
		"ip route add 203.0.113.0/25 dev out0", "ip neigh add 203.0.113.5 dev out0 lladdr "+otherMAC.String(),
		"ip tuntap add tun0 mode tun", "ip link set tun0 up", "ip route add 203.0.113.128/25 dev tun0")
	talker := p.peer4()
	p.relay(talker, netip.MustParseAddrPort("203.0.113.5:6000"), netip.MustParseAddrPort("203.0.113.200:6000"))
	talker.talk(p.port4, 4)
	p.wantCopies(4, 4) // a tunnel has no Ethernet header, so Go serves it
}

func TestPeersBehindAGatewayShareAHop(t *testing.T) {
	p := newProxy(t)
	p.run(p.Proxy, "ip route add 10.0.0.0/8 via 198.18.0.2")
	flow := p.relay(p.peer4(), handsets(1000)...)
	if ways, hops := p.tableSizes(); ways != 1000 || hops != 1 {
		t.Errorf("%d destinations have %d hops, want 1000 and 1", ways, hops)
	}
	p.path.hops.sweep(0)
	if ways, _ := p.tableSizes(); ways != 1000 {
		t.Errorf("a sweep left %d of the 1000 ways in use", ways)
	}
	flow.Close()
	p.wantNothingLeft()
}

// handsets returns addresses in 10.0.0.0/8.
func handsets(n int) (addrs []netip.AddrPort) {
	for addr := netip.MustParseAddr("10.1.0.1"); len(addrs) < n; addr = addr.Next() {
		addrs = append(addrs, netip.AddrPortFrom(addr, 6000))
	}
	return addrs
}

func TestLostEventsAreMadeGood(t *testing.T) {
	p := newProxy(t)
	talker, w := p.peer4(), p.wire()
	p.relay(talker, p.peerPort(4, 6000))
	p.awaitMACs(w, talker, p.Proxy.MAC, p.Peers.MAC)

	// The watcher stalls on the table's lock while its socket overflows.
	events, err := p.path.watcher.events.SyscallConn()
	p.must(err)
	p.must(events.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 0) }))
	p.must(err)
	p.path.hops.mu.Lock()
	err = p.Proxy.Do(func() error {
		for _, addr := range append(handsets(50), p.peerPort(4, 0)) {
			entry := netlink.Neigh{LinkIndex: p.Proxy.Index, IP: addr.Addr().AsSlice(), HardwareAddr: otherMAC, State: netlink.NUD_PERMANENT}
			if err := netlink.NeighSet(&entry); err != nil {
				return err
			}
		}
		return nil
	})
	p.path.hops.mu.Unlock()
	p.must(err)
	p.awaitMACs(w, talker, p.Proxy.MAC, otherMAC)
}
