package ng

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"mediaproxy/control"
	"mediaproxy/internal/ngtest"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/state/statetest"
	"mediaproxy/plane"
)

const patience = 20 * time.Second // only a test that fails waits for so long

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1")) // which is the fuzzer's
}

type dict = ngtest.Dict

// rig is a server on a real plane, with a client.
type rig struct {
	testing.TB
	*ngtest.Client
	media   *plane.Plane
	server  *Server
	store   *statetest.Store
	metrics *prometheus.Registry
	options Options
	addr    netip.Addr // the plane's first
}

// ownAddr is a loopback address that no other test has.
func ownAddr() netip.Addr {
	return netip.AddrFrom4([4]byte{127, byte(64 + rand.N(64)), byte(rand.N(256)), byte(1 + rand.N(250))})
}

func newRig(t testing.TB, adjust ...func(*plane.Config, *Options)) *rig {
	t.Helper()
	r := &rig{TB: t, store: statetest.New(), metrics: prometheus.NewRegistry(), addr: ownAddr()}
	log := slog.New(slog.DiscardHandler)
	cfg := plane.Config{Interfaces: []plane.Interface{{Addr: r.addr}}, Low: 20000, High: 29999, Workers: 1, Log: log}
	r.options = Options{Addr: netip.AddrPortFrom(r.addr, 0), Store: r.store, Metrics: r.metrics, Log: log}
	for _, f := range adjust {
		f(&cfg, &r.options)
	}
	var err error
	r.media, err = plane.New(cfg)
	r.must(err)
	t.Cleanup(r.media.Close)
	r.start(r.media)
	t.Cleanup(func() { r.server.Close() })
	return r
}

func (r *rig) start(media control.API) {
	r.Helper()
	server, err := Start(media, r.options)
	r.must(err)
	r.server, r.Client = server, r.dial(netip.AddrPortFrom(r.addr, server.Addr().Port()))
}

// restart replaces the server by one that has only what was stored.
func (r *rig) restart(meanwhile func()) {
	r.Helper()
	r.store = r.store.Clone()
	r.server.Close()
	meanwhile()
	r.options.Store = r.store
	r.start(r.media)
}

func (r *rig) dial(to netip.AddrPort) *ngtest.Client {
	r.Helper()
	conn, err := net.Dial("udp", to.String())
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	return &ngtest.Client{Conn: conn, Patience: patience}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) until(what string, done func() bool) {
	r.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("it never came about that ", what)
		}
	}
}

// ask sends a command for the call "c". Of the words, those that name the call
// and its parties become keys, and the others flags.
func (r *rig) ask(command, words string, more ...dict) dict {
	r.Helper()
	request, flags := dict{"command": command, "call-id": "c"}, []string{}
	for word := range strings.FieldsSeq(words) {
		name, value, _ := strings.Cut(word, "=")
		if key, ok := map[string]string{"call": "call-id", "from": "from-tag", "to": "to-tag", "via": "via-branch"}[name]; ok {
			request[key] = value
		} else {
			flags = append(flags, word)
		}
	}
	request["flags"] = flags
	for _, keys := range more {
		maps.Copy(request, keys)
	}
	reply, err := r.Ask(request)
	r.must(err)
	return reply
}

func (r *rig) ok(command, words string, more ...dict) dict {
	r.Helper()
	reply := r.ask(command, words, more...)
	if reply.Text("result") != "ok" {
		r.Fatalf("%s %s: %v", command, words, reply)
	}
	return reply
}

func (r *rig) refused(reason, command, words string, more ...dict) {
	r.Helper()
	if reply := r.ask(command, words, more...); reply.Text("result") != "error" || !strings.Contains(reply.Text("error-reason"), reason) {
		r.Errorf("%s %s %v: got %v, want an error with %q", command, words, more, reply, reason)
	}
}

// offer and answer take one phone's SDP to another.
func (r *rig) offer(from, to *phone, words string, more ...dict) {
	r.Helper()
	to.told(r.ok("offer", words, append(more, dict{"sdp": from.sdp})...).Text("sdp"))
}

func (r *rig) answer(from, to *phone, words string, more ...dict) {
	r.Helper()
	to.told(r.ok("answer", words, append(more, dict{"sdp": from.sdp})...).Text("sdp"))
}

// call sets "c" up between the tags A and B.
func (r *rig) call() (a, b *phone) {
	r.Helper()
	a, b = r.phone(), r.phone()
	r.offer(a, b, "from=A")
	r.answer(b, a, "from=A to=B")
	return a, b
}

func (r *rig) view(name control.CallID) control.Call {
	r.Helper()
	view, err := r.media.Call(r.Context(), name)
	r.must(err)
	return view
}

func (r *rig) status() control.Status {
	r.Helper()
	status, err := r.media.Status(r.Context())
	r.must(err)
	return status
}

func (r *rig) holdsNothing() {
	r.Helper()
	r.until("nothing was left", func() bool {
		s := r.server
		s.mu.Lock()
		defer s.mu.Unlock()
		stored, err := load(r.store)
		return err == nil && len(s.calls)+len(s.groups)+len(s.renamed)+len(s.timers)+len(stored)+r.status().Calls == 0
	})
}

func audio(addr string, port uint16) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio %d RTP/AVP 8 101\r\n"+
		"a=rtpmap:8 PCMA/8000\r\na=rtpmap:101 telephone-event/8000\r\n", addr, port)
}

func floorSection(port uint16, ssrc uint32) string {
	return fmt.Sprintf("m=application %d udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_floor_ssrc=%d\r\n", port, ssrc)
}

// phone has one socket, for one media section.
type phone struct {
	*rig
	conn    *net.UDPConn
	at      netip.AddrPort
	sdp     string // its own
	theirs  *sdp.Description
	section int
}

func (r *rig) phone() *phone {
	r.Helper()
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ownAddr(), 0)))
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	at := conn.LocalAddr().(*net.UDPAddr).AddrPort()
	return &phone{rig: r, conn: conn, at: at, sdp: audio(at.Addr().String(), at.Port())}
}

func (p *phone) told(text string) {
	p.Helper()
	var err error
	p.theirs, err = sdp.Parse(text)
	p.must(err)
}

// proxy is where the phone has been told to send.
func (p *phone) proxy() netip.AddrPort {
	m := p.theirs.Media[p.section]
	return netip.AddrPortFrom(m.Addr, m.Port)
}

func rtp(payloadType byte) []byte {
	return fmt.Appendf([]byte{0x80, payloadType, 0, 1, 0, 0, 0, 1, 0, 0, 0, 7}, "%020d", rand.Uint64())
}

func (p *phone) send(packet []byte) {
	p.Helper()
	_, err := p.conn.WriteToUDPAddrPort(packet, p.proxy())
	p.must(err)
}

func (p *phone) receive() []byte {
	p.Helper()
	buffer := make([]byte, 2048)
	p.must(p.conn.SetReadDeadline(time.Now().Add(patience)))
	n, from, err := p.conn.ReadFromUDPAddrPort(buffer)
	if p.must(err); from != p.proxy() {
		p.Fatalf("a packet came from %s, not %s", from, p.proxy())
	}
	return buffer[:n]
}

// reaches checks that a packet is the very next that the other phone gets.
func (p *phone) reaches(other *phone, packet ...byte) {
	p.Helper()
	if packet == nil {
		packet = rtp(8)
	}
	p.send(packet)
	if got := other.receive(); !bytes.Equal(got, packet) {
		p.Fatalf("sent %x, but %x came", packet, got)
	}
}

func (p *phone) talksWith(other *phone) {
	p.Helper()
	p.reaches(other)
	other.reaches(p)
}

// isDropped waits until the proxy has counted a packet of the phone's as dropped.
func (p *phone) isDropped() {
	p.Helper()
	before := sampleOf(p.status()).drops
	p.send(rtp(8))
	p.until("the packet was dropped", func() bool { return sampleOf(p.status()).drops > before })
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %#v, want %#v", cmp.Or(what, "it"), got, want)
	}
}
