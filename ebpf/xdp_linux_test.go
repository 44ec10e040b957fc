package ebpf

import (
	"bytes"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
	"mediaproxy/mux"
)

func (l *lab) configFor(mode Mode, addrs ...netip.Addr) Config {
	cfg := l.config()
	if cfg.Mode = mode; len(addrs) > 0 {
		cfg.Addrs = addrs
	}
	return cfg
}

// newXDPLab is a lab whose peers hear what XDP sends.
func newXDPLab(t testing.TB) *lab {
	l := newLab(t)
	l.introduce(l.Peers.IP4, l.Peers.IP6)
	l.must(l.Peers.SetOffload(hosts.GRO, true))
	l.must(l.Peers.SetOffload(hosts.TxChecksum, false))
	return l
}

var tapAddr, tapPeer = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

// tap adds a device whose driver has XDP as a NIC's has, and returns its cable.
func (l *lab) tap() (cable *os.File) {
	l.Helper()
	l.must(l.Proxy.Do(func() error {
		tap := &netlink.Tuntap{
			LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP,
			Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
		}
		err := netlink.LinkAdd(tap)
		if err == nil {
			cable = tap.Fds[0]
		}
		return err
	}))
	l.Cleanup(func() { _ = cable.Close() })
	l.run(l.Proxy, "ip link set tap0 address "+l.Proxy.MAC.String(), "ip addr add "+tapAddr.String()+"/24 dev tap0",
		"ip link set tap0 up", "ip neigh add "+tapPeer.String()+" dev tap0 lladdr "+l.Peers.MAC.String())
	return cable
}

// awaitOn reads frames until one carries the packet.
func (l *lab) awaitOn(cable *os.File, packet []byte) {
	l.Helper()
	err := cable.SetReadDeadline(time.Now().Add(patience))
	for buffer, n := make([]byte, 2048), 0; err == nil && !bytes.HasSuffix(buffer[:n], packet); {
		n, err = cable.Read(buffer)
	}
	l.must(err)
}

// idleProgram lets every packet by.
func (l *lab) idleProgram(kind ebpf.ProgramType, verdict int32) *ebpf.Program {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: kind, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()}})
	l.must(err)
	l.Cleanup(func() { _ = program.Close() })
	return program
}

// onTap calls f in the proxy's host.
func (l *lab) onTap(f func(tap netlink.Link) error) {
	l.Helper()
	l.must(l.Proxy.Do(func() error {
		tap, err := netlink.LinkByName("tap0")
		if err != nil {
			return err
		}
		return f(tap)
	}))
}

func (l *lab) xdpOnTap() (id uint32) {
	l.onTap(func(tap netlink.Link) error {
		id = tap.Attrs().Xdp.ProgId
		return nil
	})
	return id
}

func TestAutoTakesXDPInADriverThatHasIt(t *testing.T) {
	l := newLab(t)
	cable := l.tap()
	p := l.start(l.configFor(Auto, l.Proxy.IP4, l.Proxy.IP6, tapAddr), attachBest)
	places := strings.Split(p.path.Describe(), "; ")
	if p.path.Mode() != XDP || len(places) != 2 || !strings.Contains(places[0], "without XDP: on a veth") || !strings.HasPrefix(places[1], "XDP and ") {
		t.Fatalf("the mode is %s: %q", p.path.Mode(), places)
	}

	port, talker := p.bind(tapAddr), netip.AddrPortFrom(tapPeer, 5000)
	p.open(mux.Key{Local: port, From: talker, SSRC: talkerSSRC}, mux.Route{Targets: []mux.Target{{Local: port, To: netip.AddrPortFrom(tapPeer, 6000)}}})
	p.eventually("the hop is usable", func() bool { return p.usableHops() == 1 })
	packet := speech(1)[0]
	_, err := cable.Write(p.build(datagram{from: talker, to: port, payload: packet}).bytes)
	p.must(err)
	p.awaitOn(cable, packet)
	if turned := p.turned(); turned != 1 {
		t.Errorf("XDP sent %d copies, want 1", turned)
	}
	if p.end(); p.xdpOnTap() != 0 {
		t.Error("the XDP program outlasts the proxy")
	}
}

func TestAutoLeavesOutXDPThatWouldSkipSomething(t *testing.T) {
	commands := func(lines ...string) func(*lab) { return func(l *lab) { l.run(l.Proxy, lines...) } }
	for name, c := range map[string]struct {
		prepare func(*lab)
		want    string
	}{
		"a qdisc": {commands("tc qdisc add dev tap0 root tbf rate 1mbit burst 8kb limit 1mb"), "speech would skip the device's tbf qdisc"},
		"a filter": {func(l *lab) {
			l.run(l.Proxy, "tc qdisc add dev tap0 clsact")
			program := l.idleProgram(ebpf.SchedCLS, -1)
			l.onTap(func(tap netlink.Link) error {
				return netlink.FilterAdd(&netlink.BpfFilter{Fd: program.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
					LinkIndex: tap.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_ALL,
				}})
			})
		}, "speech would skip the device's TC filters"},
		"another proxy": {func(l *lab) { l.load(l.configFor(TC, tapAddr), attachBest) }, "speech would skip the device's TC filters"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.tap()
			c.prepare(l)
			if path := l.load(l.configFor(Auto, tapAddr), attachBest); path.Mode() != TC || !strings.HasSuffix(path.Describe(), c.want) {
				t.Errorf("the mode is %s: %s", path.Mode(), path.Describe())
			}
			if path := l.load(l.configFor(XDP, tapAddr), attachBest); path.Mode() != XDP {
				t.Errorf("asked for by name, XDP gave %s", path.Mode())
			}
		})
	}
}

// wantNoXDP checks that Auto falls back, and XDP fails, for the same reason.
func (l *lab) wantNoXDP(addr netip.Addr, reason string) {
	l.Helper()
	if _, err := l.tryLoad(l.configFor(XDP, addr), attachBest); err == nil || !strings.Contains(err.Error(), reason) {
		l.Errorf("got %v, want %q", err, reason)
	}
	if path := l.load(l.configFor(Auto, addr), attachBest); path.Mode() != TC || !strings.Contains(path.Describe(), reason) {
		l.Errorf("the mode is %s: %s", path.Mode(), path.Describe())
	}
}

func TestAnotherXDPProgramStays(t *testing.T) {
	for name, flags := range map[string]link.XDPAttachFlags{"native": link.XDPDriverMode, "generic": link.XDPGenericMode} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.tap()
			const pass = 2 // XDP_PASS
			program := l.idleProgram(ebpf.XDP, pass)
			l.onTap(func(tap netlink.Link) error { return netlink.LinkSetXdpFdWithFlags(tap, program.FD(), int(flags)) })
			theirs := l.xdpOnTap()
			l.wantNoXDP(tapAddr, "the device has another XDP program")
			if id := l.xdpOnTap(); id != theirs || id == 0 {
				t.Errorf("the device had program %d, and has %d", theirs, id)
			}
		})
	}
}

func TestADriverWithoutXDP(t *testing.T) {
	l := newLab(t)
	l.run(l.Proxy, "ip link add br0 type bridge", "ip addr add 192.0.2.1/24 dev br0", "ip link set br0 up")
	l.wantNoXDP(tapAddr, "the driver does not support it")
}

func TestXDPIsRefusedOnAVethThatWouldLoseSpeech(t *testing.T) {
	l := newLab(t)
	if _, err := netlink.GenlFamilyGet("netdev"); err != nil {
		t.Skip("this kernel does not show a device's XDP features")
	}
	l.must(l.Peers.SetOffload(hosts.GRO, false))
	if _, err := l.tryLoad(l.configFor(XDP), attachBest); err == nil || !strings.HasSuffix(err.Error(), "turn GRO on there") {
		t.Errorf("with GRO off at the far end: %v", err)
	}
}

func TestXDPLeavesAnotherDeviceToTC(t *testing.T) {
	l := newXDPLab(t)
	cable := l.tap()
	p := l.start(l.configFor(XDP), attachBest)
	talker, listener := p.peer4(), p.peer4()
	route := mux.Route{Targets: p.targets(netip.AddrPortFrom(tapPeer, 6000)), Trunk: true}
	flow := p.open(p.key(talker.addr, talkerSSRC), route)
	p.eventually("the hop is usable", func() bool { return p.usableHops() == 1 })
	sent := talker.talk(p.port4, 1)[0]
	p.awaitOn(cable, sent)

	// The two programs share the bitmap and the meter.
	route.Targets = p.targets(listener.addr)
	flow.Set(route)
	talker.send(p.port4, sent)
	listener.hears(talker.talk(p.port4, 2)...)
	p.wantCopies(3, 0)
	if got, want := []int{p.turned(), int(flow.Usage().Packets), int(p.path.Counts().Drops[mux.DropRepeat])}, []int{2, 3, 1}; !slices.Equal(got, want) {
		t.Errorf("copies by XDP, packets and repeats are %v, want %v", got, want)
	}
}

func TestXDPLeavesToGoWhatHasNoNextHop(t *testing.T) {
	l := newXDPLab(t)
	p := l.start(l.configFor(XDP), attachBest)
	talker, near := p.peer4(), p.peer(p.Proxy, p.Proxy.IP4)
	flow := p.open(p.key(talker.addr, talkerSSRC), mux.Route{Targets: p.targets(near.addr), Trunk: true})
	near.hears(talker.talk(p.port4, 3)...)
	if p.wantCopies(0, 3); flow.Usage().Packets != 3 {
		t.Errorf("3 packets were metered as %d", flow.Usage().Packets)
	}
}
