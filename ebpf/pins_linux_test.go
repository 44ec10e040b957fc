package ebpf

import (
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/mux"
)

// bpfFS returns a BPF file system that is mounted nowhere, and so goes with the process.
func (l *lab) bpfFS() *os.File {
	l.Helper()
	context, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		hoststest.Missing(l, "cannot make a BPF file system: "+err.Error())
	}
	defer unix.Close(context)
	l.must(unix.FsconfigCreate(context))
	fd, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	l.must(err)
	root := os.NewFile(uintptr(fd), fmt.Sprintf("/proc/self/fd/%d", fd))
	l.Cleanup(func() { _ = root.Close() })
	return root
}

func (l *lab) pinnedConfig(mode Mode) Config {
	cfg := l.configFor(mode)
	cfg.Pins = Pins{Dir: l.bpfFS().Name() + "/pins", Keep: true}
	return cfg
}

func (l *lab) wantFolders(cfg Config, want int) []*folder {
	l.Helper()
	folders, err := listFolders(cfg.Pins.Dir)
	if l.must(unlessGone(err)); len(folders) != want {
		l.Fatalf("%d folders are pinned, want %d", len(folders), want)
	}
	return folders
}

// wantPrograms checks how many TC programs the proxy's device has.
func (l *lab) wantPrograms(want int) {
	l.Helper()
	l.must(l.Proxy.Configure(func(device netlink.Link) error {
		host, err := openHost()
		if err != nil {
			return err
		}
		defer host.Close()
		if n := countTCPrograms(host, device); n != want || n == 0 && device.Attrs().Xdp.Attached {
			return fmt.Errorf("the device has %d TC programs, want %d; XDP: %t", n, want, device.Attrs().Xdp.Attached)
		}
		return nil
	}))
}

func (l *lab) unload(cfg Config) (removed []string, err error) {
	err = l.Proxy.Do(func() error {
		removed, err = Unload(cfg)
		return err
	})
	return removed, err
}

// call is a talker and a listener, whose route outlives a proxy.
type call struct {
	talker, listener *peer
	port             netip.AddrPort
}

func (p *proxy) newCall() call {
	c := call{p.peer4(), p.peer4(), p.port4}
	c.restore(p)
	return c
}

func (c call) restore(p *proxy) *mux.Flow {
	return p.open(p.key(c.talker.addr, talkerSSRC), mux.Route{Targets: p.targets(c.listener.addr), Trunk: true})
}

func (c call) works() {
	c.talker.Helper()
	c.listener.hears(c.talker.talk(c.port, 1)...)
}

func (c call) isOver() {
	c.talker.Helper()
	c.talker.talk(c.port, 1)
	c.listener.hears()
}

// everyHook runs a test with each way of attaching.
func everyHook(t *testing.T, test func(*lab, Config, attacher)) {
	for name, c := range map[string]struct {
		mode   Mode
		attach attacher
	}{"TCX": {TC, attachBest}, "clsact": {TC, attachFilter}, "XDP": {XDP, attachBest}} {
		t.Run(name, func(t *testing.T) {
			l := newXDPLab(t)
			test(l, l.pinnedConfig(c.mode), c.attach)
		})
	}
}

func TestTheNextProcessTakesOverWhatItClaims(t *testing.T) {
	everyHook(t, func(l *lab, cfg Config, attach attacher) {
		first := l.start(cfg, attach)
		kept, dropped := first.newCall(), first.newCall()
		repeat := kept.talker.talk(kept.port, 1)[0]
		kept.listener.hears(repeat)
		first.end()
		kept.works()

		l.begin(cfg, attach).end() // a start that fails
		l.wantFolders(cfg, 1)
		kept.works()

		var path *Path
		cfg.MaxRoutes *= 20
		l.must(l.with(threeCapabilities, func() (err error) {
			path, err = load(cfg, attach)
			return err
		}))
		l.Cleanup(func() { l.must(path.Close()) })
		next := l.serve(cfg, path)
		flow := kept.restore(next)
		dropped.works()
		l.must(l.with(threeCapabilities, func() error { next.mux.Restored(); return nil }))
		kept.talker.send(kept.port, repeat)
		kept.works()
		dropped.isOver()
		if u := flow.Usage(); u.Packets != 4 || !u.First.Before(u.Last) {
			l.Errorf("4 packets were metered as %+v", u)
		}
		if next.wantCopies(1, 0); next.turned() == 0 != (cfg.Mode == TC) {
			l.Errorf("XDP sent %d copies", next.turned())
		}
		l.wantPrograms(1)
		own := l.wantFolders(cfg, 1)[0]

		if _, err := l.unload(Config{Pins: cfg.Pins}); !errors.Is(err, errLocked) {
			l.Errorf("unloading a running proxy: %v", err)
		}
		next.end()
		kept.works()
		foreign := filepath.Join(cfg.Pins.Dir, "mediaproxy_notes")
		l.must(os.Mkdir(foreign, 0o700))
		if removed, err := l.unload(Config{Pins: cfg.Pins}); err != nil || len(removed) != 1 || removed[0] != own.path {
			l.Errorf("unloading removed %v: %v", removed, err)
		}
		kept.isOver()
		l.wantPrograms(0)
		l.must(errors.Join(os.Remove(foreign), os.Remove(cfg.Pins.Dir)))
	})
}

func TestAHaltedPathStopsAtOnceAndLeavesNothing(t *testing.T) {
	everyHook(t, func(l *lab, cfg Config, attach attacher) {
		for _, when := range []string{"in charge", "restoring"} {
			p := l.start(cfg, attach)
			c := p.newCall()
			if p.stop(); when == "restoring" {
				p.end()
				p = l.begin(cfg, attach)
			}
			c.works()
			p.path.Halt()
			p.path.lease.renew()
			c.isOver()
			p.end()
			l.wantFolders(cfg, 0)
			l.wantPrograms(0)
		}
	})
}

func TestWhatCannotBeAdoptedForwardsUntilItIsRebuilt(t *testing.T) {
	l := newXDPLab(t)
	for name, c := range map[string]struct {
		change func(*Config, *folder)
		meter  uint64 // what the burst's count is afterwards
	}{
		"another layout": {func(_ *Config, f *folder) {
			l.must(errors.Join(os.Remove(f.at(noteLayout)), f.setNote(noteLayout, "999")))
		}, 1},
		"other addresses": {func(cfg *Config, _ *folder) { cfg.Addrs = []netip.Addr{l.Proxy.IP6, l.Proxy.IP4} }, 1},
		"a missing map":   {func(_ *Config, f *folder) { l.must(os.Remove(f.at(bpfMapBuckets))) }, 1},
		"more ports":      {func(cfg *Config, _ *folder) { cfg.High++ }, 2},
		"no more XDP":     {func(cfg *Config, _ *folder) { cfg.Mode = Auto }, 2},
		"no stored state": {func(cfg *Config, _ *folder) { cfg.Pins.Keep = false }, 2},
	} {
		cfg := l.pinnedConfig(XDP)
		cfg.Pins.Shared = true
		first := l.start(cfg, attachBest)
		call := first.newCall()
		first.end()
		c.change(&cfg, l.wantFolders(cfg, 1)[0])
		next := l.begin(cfg, attachBest)
		flow := call.restore(next)
		call.works()
		next.mux.Restored()
		call.works()
		if next.wantCopies(1, 0); flow.Usage().Packets != c.meter || next.turned() == 0 != (cfg.Mode == Auto) {
			t.Errorf("%s: %d packets were metered, and XDP sent %d", name, flow.Usage().Packets, next.turned())
		}
		l.wantPrograms(1)
		if next.end(); cfg.Pins.Keep {
			l.wantFolders(cfg, 1)
			_, err := l.unload(cfg)
			l.must(err)
		}
		l.wantFolders(cfg, 0)
		l.wantPrograms(0)
	}
}

func TestAProxyWithoutAKernelPathRemovesThePinsOnceItHasRestored(t *testing.T) {
	l := newXDPLab(t)
	cfg := l.pinnedConfig(XDP)
	first := l.start(cfg, attachBest)
	c := first.newCall()
	first.end()
	find := func() (found *Leftovers) {
		l.must(l.Proxy.Do(func() error { found = FindLeftovers(cfg); return nil }))
		return found
	}
	l.must(find().Close())
	leftovers := find()
	defer leftovers.Close()
	next := l.serve(cfg, leftovers)
	c.restore(next)
	c.works()
	next.mux.Restored()
	c.works()
	next.wantCopies(0, 1)
	l.wantPrograms(0)
	if find() != nil || next.mux.Stats().Offloaded != 0 {
		t.Errorf("something is left: %+v", next.mux.Stats())
	}
}

func TestProxiesLeaveEachOthersPinsAlone(t *testing.T) {
	for hook, attach := range attachers {
		t.Run(hook, func(t *testing.T) {
			l := newXDPLab(t)
			one := l.pinnedConfig(TC)
			one.Pins.Shared = true
			other := one
			other.Low, other.High = highPort+1, highPort+100
			p := l.start(one, attach)
			c := p.newCall()
			p.end()
			l.start(other, attach).end()
			if removed, err := l.unload(other); err != nil || len(removed) != 1 {
				t.Errorf("unloading the other removed %v: %v", removed, err)
			}
			c.works()

			l.wantFolders(one, 1)[0].endLease()
			c.isOver()
			l.start(other, attach)
			l.wantFolders(one, 1)
			l.wantPrograms(1)
		})
	}
}

func TestASecondStartDoesTheFirstNoHarm(t *testing.T) {
	l := newXDPLab(t)
	cfg := l.pinnedConfig(TC)
	first := l.start(cfg, attachBest)
	c, second := first.newCall(), l.start(cfg, attachBest)
	second.path.Halt()
	second.end()
	first.end()
	c.works()
}

func TestPinsOfAnotherNetworkNamespaceAreNotAdopted(t *testing.T) {
	here, there := newXDPLab(t), newXDPLab(t)
	cfg := there.pinnedConfig(TC)
	cfg.Pins.Shared = true
	p := there.start(cfg, attachBest)
	c := p.newCall()
	p.end()
	here.start(cfg, attachBest).newCall().works()
	c.works()
}

func TestCopiesHandedOverMeanwhileAreSentAfterTheRestart(t *testing.T) {
	l := newXDPLab(t)
	cfg := l.pinnedConfig(TC)
	p, talker, far, near := l.start(cfg, attachBest), l.peer4(), l.peer4(), l.peer(l.Proxy, l.Proxy.IP4)
	p.relay(talker, near.addr, far.addr)
	p.end()
	sent := talker.talk(p.port4, 3)
	far.hears(sent...)
	next := l.begin(cfg, attachBest)
	l.eventually("the next hop is adopted", func() bool { return next.usableHops() == 1 })
	next.mux.Restored()
	near.hears(sent...)
}

func TestAPathThatCannotBePinnedSaysSo(t *testing.T) {
	l := newXDPLab(t)
	cfg := l.config()
	cfg.Pins = Pins{Dir: filepath.Join(t.TempDir(), "pins"), Keep: true}
	p := l.start(cfg, attachBest)
	p.newCall().works()
	if _, err := os.Stat(cfg.Pins.Dir); err == nil || !strings.HasSuffix(p.path.Describe(), "not pinned: "+cfg.Pins.Dir+" is not on a BPF file system") {
		t.Errorf("%s; the folder: %v", p.path.Describe(), err)
	}
	p.end()
	l.wantPrograms(0)
}

func TestAChangeOfLayoutHasANewVersion(t *testing.T) {
	var describe func(reflect.Type) string
	describe = func(of reflect.Type) (text string) {
		for i := 0; of.Kind() == reflect.Struct && i < of.NumField(); i++ {
			if f := of.Field(i); f.IsExported() {
				text += fmt.Sprintf("%s@%d%s ", f.Name, f.Offset, describe(f.Type))
			}
		}
		return fmt.Sprintf("(%s%d)", text, of.Size())
	}
	layout := fmt.Sprint(idBits, scopeAny, scopeBits)
	for _, value := range []any{bpfBucket{}, bpfRoute{}, bpfChunk{}, bpfHandover{}, &mux.Meter{}} {
		layout += describe(reflect.Indirect(reflect.ValueOf(value)).Type())
	}
	if sum := crc32.ChecksumIEEE([]byte(layout)); layoutVersion != 1 || sum != 0xcd7c4450 {
		t.Errorf("version %d has sum %#x: %s", layoutVersion, sum, layout)
	}
}

func TestAdoptedNextHopsAreCheckedAfterTheStart(t *testing.T) {
	l := newXDPLab(t)
	l.introduce(stranger4)
	l.run(l.Proxy, "ip route add 10.0.0.0/8 via "+l.Peers.IP4.String())
	cfg, talker, listeners := l.pinnedConfig(TC), l.peer4(), handsets(3)
	p := l.start(cfg, attachBest)
	p.relay(talker, listeners...)
	p.end()
	l.run(l.Proxy, "ip route add "+listeners[1].Addr().String()+" via "+stranger4.String())

	next := l.begin(cfg, attachBest)
	l.eventually("the next hop is adopted", func() bool { ways, hops := next.tableSizes(); return ways == 3 && hops == 1 })
	next.relay(talker, listeners...)
	next.mux.Restored()
	l.eventually("the new gateway is found", func() bool { return next.usableHops() == 2 })
}
