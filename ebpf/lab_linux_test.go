package ebpf

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/mux"
)

const (
	lowPort, highPort = 20000, 20099
	// patience is for what must happen; only a failing test waits this long.
	patience = 15 * time.Second
	// quiet is how long a test listens for what must not come.
	quiet = 30 * time.Millisecond
)

func TestMain(m *testing.M) {
	if os.Getenv(victimVariable) != "" {
		panic(runVictim())
	}
	goleak.VerifyTestMain(m)
}

// lab is a proxy's host and its peers' host.
type lab struct {
	testing.TB
	*hosts.Pair
}

func newLab(t testing.TB) *lab {
	t.Helper()
	if err := checkKernel(); err != nil {
		hoststest.Missing(t, err.Error())
	}
	return &lab{t, hoststest.Pair(t)}
}

func (l *lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

// run runs lines such as "ip route add ..." in a host.
func (l *lab) run(e *hosts.End, lines ...string) (output string) {
	l.Helper()
	for _, line := range lines {
		words := strings.Fields(strings.ReplaceAll(line, "DEV", e.Device))
		if _, err := exec.LookPath(words[0]); err != nil {
			hoststest.Missing(l, "iproute2 is not installed")
		}
		var out bytes.Buffer
		cmd := exec.Command(words[0], words[1:]...)
		cmd.Stdout, cmd.Stderr = &out, &out
		if err := e.Do(cmd.Run); err != nil {
			l.Fatalf("%s: %v: %s", line, err, &out)
		}
		output += out.String()
	}
	return output
}

// introduce makes addresses permanent neighbours of the proxy, at the peers' MAC.
func (l *lab) introduce(addrs ...netip.Addr) {
	l.Helper()
	for _, addr := range addrs {
		l.run(l.Proxy, "ip neigh replace "+addr.String()+" dev DEV lladdr "+l.Peers.MAC.String())
	}
}

func (l *lab) eventually(what string, holds func() bool) {
	l.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.Fatalf("gave up waiting until %s", what)
		}
	}
}

// onOneCPU keeps what f sends in order: a veth queues packets on the sender's CPU.
func (l *lab) onOneCPU(f func()) {
	var allowed unix.CPUSet
	l.must(unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	l.must(hosts.OnCPUs([]int{cpu}, func() error {
		f()
		return nil
	}))
}

func (l *lab) config() Config {
	return Config{
		Addrs: []netip.Addr{l.Proxy.IP4, l.Proxy.IP6}, Low: lowPort, High: highPort,
		MaxRoutes: 1024, Mode: TC, Log: slog.New(slog.DiscardHandler),
	}
}

func (l *lab) tryLoad(cfg Config, attach attacher) (path *Path, err error) {
	err = l.Proxy.Do(func() error {
		path, err = load(cfg, attach)
		return err
	})
	if err == nil {
		l.Cleanup(func() { l.must(path.Close()) })
	}
	return path, err
}

func (l *lab) load(cfg Config, attach attacher) *Path {
	l.Helper()
	path, err := l.tryLoad(cfg, attach)
	if err != nil {
		l.Fatalf("%+v", err)
	}
	return path
}

// proxy is a real Mux with a shared port for each family.
type proxy struct {
	*lab
	mux          *mux.Mux
	path         *Path // nil for the Go path alone
	port4, port6 netip.AddrPort
	unrouted     atomic.Int64 // datagrams that reached Go and had no route
	tapped       tapLog
	closed       bool
}

// newProxy starts a proxy on the kernel path, whose peers' host is a known neighbour.
func newProxy(t testing.TB) *proxy {
	l := newLab(t)
	l.introduce(l.Peers.IP4, l.Peers.IP6)
	return l.start(l.config(), attachBest)
}

// start starts a proxy that has nothing to restore; with no attacher, on the Go path alone.
func (l *lab) start(cfg Config, attach attacher) *proxy {
	l.Helper()
	p := l.begin(cfg, attach)
	p.mux.Restored()
	return p
}

// begin is start up to the restoring of calls.
func (l *lab) begin(cfg Config, attach attacher) *proxy {
	l.Helper()
	if attach == nil {
		return l.serve(cfg, nil)
	}
	return l.serve(cfg, l.load(cfg, attach))
}

func (l *lab) serve(cfg Config, offload mux.Offload) *proxy {
	l.Helper()
	p := &proxy{lab: l}
	p.path, _ = offload.(*Path)
	muxConfig := mux.Config{Addrs: cfg.Addrs, Low: cfg.Low, High: cfg.High, Workers: 1, Offload: offload, Tap: p.tapped.add, Log: cfg.Log}
	l.must(l.Proxy.Do(func() (err error) {
		p.mux, err = mux.New(muxConfig)
		return err
	}))
	p.mux.Start(func(*mux.Batch) mux.Receiver { return p })
	l.Cleanup(p.stop)
	p.port4, p.port6 = p.bind(l.Proxy.IP4), p.bind(l.Proxy.IP6)
	p.mux.Know(l.Peers.IP4)
	p.mux.Know(l.Peers.IP6)
	return p
}

// tapLog keeps what a Tap is shown.
type tapLog struct {
	mu      sync.Mutex
	packets []string
}

func (t *tapLog) add(k mux.Key, packet []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.packets = append(t.packets, fmt.Sprintf("%v %x", k, packet))
}

// awaitTapped returns the next n packets that were tapped, sorted.
func (p *proxy) awaitTapped(n int) (packets []string) {
	p.Helper()
	p.eventually("the packets are tapped", func() bool {
		p.tapped.mu.Lock()
		defer p.tapped.mu.Unlock()
		packets, p.tapped.packets = append(packets, p.tapped.packets...), nil
		return len(packets) >= n
	})
	slices.Sort(packets)
	return packets
}

func (p *proxy) stop() {
	if !p.closed {
		p.closed = true
		p.mux.Close()
	}
}

// end also takes the programs off the device.
func (p *proxy) end() {
	if p.stop(); p.path != nil {
		p.must(p.path.Close())
	}
}

// turned returns how many copies XDP has sent.
func (p *proxy) turned() (n int) {
	if p.path != nil {
		n = int(p.path.totals().Turned)
	}
	return n
}

func (p *proxy) bind(addr netip.Addr) (port netip.AddrPort) {
	p.Helper()
	p.must(p.Proxy.Do(func() (err error) {
		port, err = p.mux.Bind(mux.Binding{Addr: addr, Use: mux.UseRTP, Shared: true})
		return err
	}))
	return port
}

func (p *proxy) Receive(*mux.Packet) mux.Verdict {
	p.unrouted.Add(1)
	return mux.Done
}

func (p *proxy) Finish() {}

// port returns the proxy's port for a peer.
func (p *proxy) port(peer netip.AddrPort) netip.AddrPort {
	if peer.Addr().Is4() {
		return p.port4
	}
	return p.port6
}

func (p *proxy) key(from netip.AddrPort, ssrc mux.SSRC) mux.Key {
	return mux.Key{Local: p.port(from), From: from, SSRC: ssrc}
}

func (p *proxy) targets(to ...netip.AddrPort) (targets []mux.Target) {
	for _, peer := range to {
		targets = append(targets, mux.Target{Local: p.port(peer), To: peer})
	}
	return targets
}

func (p *proxy) open(k mux.Key, r mux.Route) *mux.Flow {
	f := p.mux.Open(k)
	f.Set(r)
	p.mux.WithBatch(f.Release)
	return f
}

// relay opens a route for the SSRC that talk uses.
func (p *proxy) relay(from *peer, to ...netip.AddrPort) *mux.Flow {
	return p.open(p.key(from.addr, talkerSSRC), mux.Route{Targets: p.targets(to...)})
}

// wantCopies checks the totals of each path.
func (p *proxy) wantCopies(kernel, user int) {
	p.Helper()
	var s mux.Stats
	p.eventually("the copies are counted", func() bool {
		s = p.mux.Stats()
		return s.Kernel.Copies+s.User.Copies >= uint64(kernel+user)
	})
	if s.Kernel.Copies != uint64(kernel) || s.User.Copies != uint64(user) {
		p.Fatalf("the kernel sent %d copies and Go %d, want %d and %d", s.Kernel.Copies, s.User.Copies, kernel, user)
	}
}

const talkerSSRC = 0xa1b2c3d4

// peer is an ordinary UDP socket.
type peer struct {
	*lab
	conn *net.UDPConn
	addr netip.AddrPort
	seq  uint16
}

func (l *lab) peer(e *hosts.End, addr netip.Addr) *peer {
	l.Helper()
	return l.peerAt(e, netip.AddrPortFrom(addr, 0))
}

func (l *lab) peerAt(e *hosts.End, addr netip.AddrPort) *peer {
	l.Helper()
	conn, err := e.ListenUDP(addr)
	l.must(err)
	l.Cleanup(func() { _ = conn.Close() })
	raw, err := conn.SyscallConn()
	l.must(err)
	l.must(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) }))
	l.must(err)
	return &peer{lab: l, conn: conn, addr: netip.AddrPortFrom(addr.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())}
}

func (l *lab) peer4() *peer { return l.peer(l.Peers, l.Peers.IP4) }

func (p *peer) send(to netip.AddrPort, payload []byte) {
	p.Helper()
	_, err := p.conn.WriteToUDPAddrPort(payload, to)
	p.must(err)
}

// talk sends the next packets of a burst, and returns them.
func (p *peer) talk(to netip.AddrPort, count int) (sent [][]byte) {
	p.Helper()
	for range count {
		p.seq++
		sent = append(sent, rtpPacket(talkerSSRC, p.seq, 33))
		p.send(to, sent[len(sent)-1])
	}
	return sent
}

// next returns nil if nothing comes in time.
func (p *peer) next(within time.Duration) []byte {
	p.Helper()
	p.must(p.conn.SetReadDeadline(time.Now().Add(within)))
	buffer := make([]byte, 10000)
	n, err := p.conn.Read(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	p.must(err)
	return buffer[:n]
}

// hears checks that just these packets come, in any order.
func (p *peer) hears(packets ...[]byte) {
	p.Helper()
	missing := map[string]bool{}
	for _, packet := range packets {
		missing[string(packet)] = true
	}
	for len(missing) > 0 {
		got := p.next(patience)
		if !missing[string(got)] {
			p.Fatalf("%s lacks %d of %d packets, and got %x", p.addr, len(missing), len(packets), got)
		}
		delete(missing, string(got))
	}
	if extra := p.next(quiet); extra != nil {
		p.Fatalf("%s also heard %x", p.addr, extra)
	}
}

// awaitPath talks until the listener hears a copy that the chosen path sent.
func (p *proxy) awaitPath(kernel bool, talker, listener *peer) {
	p.Helper()
	p.eventually("speech takes the expected path", func() bool {
		before := p.path.Counts().Copies
		sent := talker.talk(p.port(talker.addr), 1)[0]
		for got := []byte{}; !bytes.Equal(got, sent); {
			if got = listener.next(quiet); got == nil {
				return false
			}
		}
		return (p.path.Counts().Copies > before) == kernel
	})
}
