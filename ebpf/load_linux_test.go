package ebpf

import (
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"mediaproxy/mux"
)

var attachers = map[string]attacher{"TCX": attachBest, "clsact": attachFilter}

func TestLoadSaysWhyItCannot(t *testing.T) {
	l := newLab(t)
	l.run(l.Proxy, "ip addr add 192.0.2.1/32 dev lo", "ip tuntap add tun0 mode tun", "ip addr add 192.0.2.2/32 dev tun0")
	for addr, want := range map[string]string{
		"127.0.0.1": "127.0.0.1 is a loopback address",
		"192.0.2.1": "192.0.2.1 is on the loopback device",
		"192.0.2.2": "192.0.2.2 is on tun0, which is not Ethernet",
		"192.0.2.3": "no device has 192.0.2.3",
	} {
		cfg := l.config()
		cfg.Addrs = []netip.Addr{netip.MustParseAddr(addr)}
		if _, err := l.tryLoad(cfg, attachBest); err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

var threeCapabilities = []uint{unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN}

func (l *lab) loadWith(capabilities ...uint) error {
	return l.with(capabilities, func() error {
		path, err := Load(l.config())
		if err != nil {
			return err
		}
		return path.Close()
	})
}

// with calls f on a thread that has only the given capabilities.
func (l *lab) with(capabilities []uint, f func() error) error {
	return l.Proxy.Do(func() error {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var all [2]unix.CapUserData
		l.must(unix.Capget(&header, &all[0]))
		few := all
		few[0].Effective, few[1].Effective = 0, 0
		for _, c := range capabilities {
			few[c/32].Effective |= 1 << (c % 32)
		}
		l.must(unix.Capset(&header, &few[0]))
		defer func() { l.must(unix.Capset(&header, &all[0])) }()
		return f()
	})
}

func TestThreeCapabilitiesAreNeededAndEnough(t *testing.T) {
	l := newLab(t)
	l.must(l.loadWith(threeCapabilities...))
	const want = "no privilege to load BPF programs: run as root, or grant CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN"
	if err := l.loadWith(); err == nil || err.Error() != want {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestALoopbackAddressIsServedByGo(t *testing.T) {
	l := newLab(t)
	l.introduce(l.Peers.IP4)
	cfg, loopback := l.config(), netip.MustParseAddr("127.0.0.1")
	cfg.Addrs = append(cfg.Addrs, loopback)
	p := l.start(cfg, attachBest)
	near, far, other, inside := p.peer(p.Proxy, loopback), p.peer4(), p.peer4(), p.bind(loopback)
	p.open(mux.Key{Local: inside, From: near.addr, SSRC: talkerSSRC}, mux.Route{Targets: p.targets(far.addr)})
	p.open(p.key(far.addr, talkerSSRC), mux.Route{Targets: append(p.targets(other.addr), mux.Target{Local: inside, To: near.addr})})
	far.hears(near.talk(inside, 2)...)
	near.hears(far.talk(p.port4, 1)...)
	p.wantCopies(1, 3)
}

func TestTheMostAddressesLoad(t *testing.T) {
	l := newLab(t)
	l.introduce(l.Peers.IP4)
	cfg := l.config()
	for addr := netip.MustParseAddr("198.18.1.1"); len(cfg.Addrs) < maxLocals; addr = addr.Next() {
		l.must(l.Proxy.AddAddress(addr))
		cfg.Addrs = append(cfg.Addrs, addr)
	}
	p := l.start(cfg, attachBest)
	p.port4 = p.bind(cfg.Addrs[maxLocals-1])
	talker, listener := p.peer4(), p.peer4()
	p.relay(talker, listener.addr)
	listener.hears(talker.talk(p.port4, 1)...)
	p.wantCopies(1, 0)

	cfg.Addrs = append(cfg.Addrs, netip.IPv6Loopback())
	if _, err := l.tryLoad(cfg, attachBest); err == nil || !strings.Contains(err.Error(), "at most 64 media addresses") {
		t.Errorf("with one address more: %v", err)
	}
}

func TestTwoProxiesShareADevice(t *testing.T) {
	for hook, attach := range attachers {
		t.Run(hook, func(t *testing.T) {
			l := newLab(t)
			l.introduce(l.Peers.IP4)
			cfg := l.config()
			first := l.start(cfg, attach)
			if got := first.path.Describe(); !strings.HasSuffix(got, " on media0 (1 receive queue)") || hook == "clsact" && !strings.HasPrefix(got, hook) {
				t.Errorf("the path is described as %q", got)
			}
			second := l.start(cfg, attach) // the same range, even: it takes the ports that are left
			talker, listener := l.peer4(), l.peer4()
			for _, p := range []*proxy{first, second} {
				p.relay(talker, listener.addr)
				listener.hears(talker.talk(p.port4, 3)...)
				p.wantCopies(3, 0)
			}

			second.end()
			talker.talk(second.port4, 1)
			listener.hears(talker.talk(first.port4, 1)...)
			first.wantCopies(4, 0)
		})
	}
}

// abandoned is an attachment whose process does not live to remove it.
type abandoned struct{ attachment }

func (abandoned) detach() error { return nil }

func TestTheFilterOfADeadProxyIsRemoved(t *testing.T) {
	l := newLab(t)
	l.introduce(l.Peers.IP4)
	// A killed process loses its claim, and never deletes its filter.
	dead := l.start(l.config(), func(h *host, program *ebpf.Program, d device) (attachment, error) {
		a, err := attachFilter(h, program, d)
		return abandoned{a}, err
	})
	talker, listener := l.peer4(), l.peer4()
	dead.relay(talker, listener.addr)
	dead.end()
	listener.hears(talker.talk(dead.port4, 1)...)

	next := l.load(l.config(), attachFilter)
	talker.talk(dead.port4, 1)
	listener.hears()
	l.must(next.Close())
	if filters := l.run(l.Proxy, "tc filter show dev DEV ingress"); filters != "" {
		t.Errorf("filters are left:\n%s", filters)
	}
}

func TestRoutesLastOnlyAsLongAsTheLease(t *testing.T) {
	p := newProxy(t)
	talker, listener := p.peer4(), p.peer4()
	p.relay(talker, listener.addr)
	p.eventually("a packet finds the lease run out", func() bool {
		p.path.lease.items[0].Store(1)
		listener.hears(talker.talk(p.port4, 1)...)
		return p.mux.Stats().User.Copies > 0
	})
	p.awaitPath(true, talker, listener) // a living process renews it
}
