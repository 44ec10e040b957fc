package plane

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/rtp"
	"go.uber.org/goleak"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/state"
	"mediaproxy/internal/state/statetest"
	"mediaproxy/mux"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = 10 * time.Second      // for what must come
	silence  = 80 * time.Millisecond // for what must not
)

var (
	rigs  atomic.Uint32
	quiet = slog.New(slog.DiscardHandler)
)

// rig is a plane and its peers, on loopback addresses that no other test has.
type rig struct {
	*testing.T
	plane *Plane
	cfg   Config
	store *statetest.Store
	ctx   context.Context
	// proxy is the media address. Peers are at home unless a test says otherwise;
	// nobody listens at private.
	proxy, home, away, private netip.Addr
	nextPort                   uint16
	faults                     uint64 // panics that the test has caused
}

func newRig(t *testing.T, adjust ...func(*Config)) *rig {
	t.Helper()
	n := rigs.Add(1)
	at := func(host byte) netip.Addr { return netip.AddrFrom4([4]byte{127, 64 + byte(n>>8), byte(n), host}) }
	r := &rig{T: t, ctx: t.Context(), proxy: at(1), home: at(2), away: at(3), private: at(9), nextPort: 10000}
	r.store = statetest.New()
	r.cfg = Config{Interfaces: []Interface{{Addr: r.proxy}}, DSCP: 46, EmergencyDSCP: 44, Store: r.store, Log: quiet}
	for _, f := range adjust {
		f(&r.cfg)
	}
	r.plane = must(New(r.cfg))(t)
	t.Cleanup(func() {
		if n := r.status().Totals.Ended[reasonFailed]; n != r.faults {
			t.Errorf("%d calls ended in a panic, want %d", n, r.faults)
		}
		r.restart()
		r.checkNothingLeaks()
		r.plane.Close()
	})
	return r
}

// checkNothingLeaks ends every call, after every test.
func (r *rig) checkNothingLeaks() {
	p, ctx := r.plane, context.Background()
	for _, c := range must(p.Calls(ctx, control.Page{Limit: control.MaxPage}))(r.T).Calls {
		r.ok(p.DeleteCall(ctx, c.ID))
	}
	for _, s := range must(p.Sessions(ctx, control.Page{Limit: control.MaxPage}))(r.T).Sessions {
		r.ok(p.DeleteSession(ctx, s.ID))
	}
	for _, table := range []state.Table{tableCalls, tableFloors, tableLegs, tableTalk} {
		if left := r.store.Records(table); len(left) > 0 {
			r.Errorf("%s still has %q", table, left)
		}
	}
	r.eventually("everything is freed", func() bool {
		s := r.status()
		return s.Calls+s.Sessions+s.Legs+s.Routes+int(p.ifaces[0].owned.Load()) == 0 && s.Ports == 6*len(p.ifaces)
	})
	seats, speakers := 0, 0
	for i := range p.book.shards {
		p.book.shards[i].mu.RLock()
		seats += len(p.book.shards[i].seats.sole) + len(p.book.shards[i].seats.rest)
		p.book.shards[i].mu.RUnlock()
	}
	for i := range p.speakers {
		p.speakers[i].mu.Lock()
		speakers += len(p.speakers[i].bySSRC)
		p.speakers[i].mu.Unlock()
	}
	p.scheduler.mu.Lock()
	timers := len(p.scheduler.queue)
	p.scheduler.mu.Unlock()
	if left := [...]int{p.calls.Size(), p.owners.Size(), seats, p.routes.Size(), speakers, timers}; left != [6]int{} {
		r.Errorf("calls, owners, seats, routes, speakers and timers left behind: %v", left)
	}
}

// restart ends the plane, checks that the store holds its every record, and starts
// another from that. Every test ends with one.
func (r *rig) restart() {
	r.Helper()
	old := r.plane
	old.Close()
	reader := &Plane{cfg: r.cfg}
	reader.ledgers = newLedgers(reader)
	stored := must(reader.load())(r.T)
	if len(stored.legs) != old.legs.count() || len(stored.calls) != old.calls.Size() {
		r.Errorf("%d legs and %d calls are stored, of %d and %d", len(stored.legs), len(stored.calls), old.legs.count(), old.calls.Size())
	}
	for id, got := range stored.legs {
		l := old.legs.get(id)
		c := l.call.Load()
		if want := essence(l, c.relays()); !reflect.DeepEqual(essence(got, true), want) || got.heard != l.heard {
			r.Errorf("a leg is stored as\n%+v, heard on %b, want\n%+v, heard on %b", essence(got, true), got.heard, want, l.heard)
		}
		if back := got.call.Load(); !reflect.DeepEqual(back.callRecord, c.callRecord) {
			r.Errorf("a call is stored as %+v, want %+v", back.callRecord, c.callRecord)
		}
	}
	r.plane = must(New(r.cfg))(r.T)
}

// essence is what must be stored of a leg.
func essence(l *leg, withBursts bool) legRecord {
	v := l.legRecord
	v.Bursts = nil
	for _, b := range l.Bursts {
		if b.live() && withBursts {
			b.Talker.Since = time.Unix(0, int64(momentOf(b.Talker.Since)))
			v.Bursts = append(v.Bursts, b)
		}
	}
	if v.Keys != nil {
		v.Keys = &keyring{Until: v.Keys.Until, Current: &hopKey{}}
		for _, key := range l.Keys.all() {
			v.Keys.Current.material += key.material
		}
	}
	if v.PES != nil {
		v.PES = new(*v.PES)
		v.PES.stragglers = stragglers{}
	}
	for _, s := range [...]**session{&v.Agreed, &v.Pending} {
		if *s != nil && len((*s).Streams) == 0 {
			*s = (*s).clone()
			(*s).Streams = nil
		}
	}
	return v
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// refused checks an error's kind, and that it names its cause.
func (r *rig) refused(err error, kind control.Kind, cause string) {
	r.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), cause) {
		r.Fatalf("got error %v, want %q naming %q", err, kind, cause)
	}
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("never so: %s; status %+v", what, r.status())
		}
	}
}

func (r *rig) status() control.Status { return must(r.plane.Status(r.ctx))(r.T) }

func (r *rig) dropped(reason mux.Drop, n uint64) {
	r.Helper()
	r.eventually(fmt.Sprint(n, " dropped as ", reason), func() bool { return r.status().Drops[reason.String()] == n })
}

// drain waits until the media that was sent has been dealt with.
func (r *rig) drain() {
	r.Helper()
	r.eventually("the workers are idle", r.plane.mux.Drain)
}

// lingered waits until the calls' ended bursts have gone.
func (r *rig) lingered(routes int) {
	r.Helper()
	r.eventually(fmt.Sprint(routes, " routes remain"), func() bool { return r.status().Routes == routes })
}

// promptly runs a scenario whose steps must fall within the hold or linger time.
// It reports when they are done, and is run again if the machine stalled.
func promptly(t *testing.T, scenario func(r *rig, begin func(), inTime func() bool)) {
	t.Helper()
	for range 10 {
		var began time.Time
		late := false
		scenario(newRig(t), func() { began = time.Now() }, func() bool {
			late = time.Since(began) > 120*time.Millisecond
			return !late
		})
		if !late {
			return
		}
	}
	t.Fatal("this machine stalled in every attempt")
}

// socket is a peer's port.
type socket struct {
	r    *rig
	conn *net.UDPConn
	addr netip.AddrPort
}

func (r *rig) socket(ip netip.Addr) *socket {
	r.Helper()
	for {
		addr := netip.AddrPortFrom(ip, r.nextPort)
		r.nextPort++
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		if err != nil && r.nextPort < 19000 {
			continue
		}
		r.ok(err)
		r.Cleanup(func() { _ = conn.Close() })
		return &socket{r, conn, addr}
	}
}

func (s *socket) send(to netip.AddrPort, datagrams ...[]byte) {
	s.r.Helper()
	for _, d := range datagrams {
		must(s.conn.WriteToUDPAddrPort(d, to))(s.r.T)
	}
}

func (s *socket) read(wait time.Duration) (data []byte, from netip.AddrPort, ok bool) {
	buffer := make([]byte, 10000)
	_ = s.conn.SetReadDeadline(time.Now().Add(wait))
	n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
	return buffer[:n], from, err == nil
}

// gets checks that exactly these datagrams come, in order.
func (s *socket) gets(want ...[]byte) {
	s.r.Helper()
	for i, w := range want {
		if got, _, ok := s.read(patience); !ok || !bytes.Equal(got, w) {
			s.r.Fatalf("%s: datagram %d of %d is %x, want %x; drops %v", s.addr, i+1, len(want), got, w, s.r.status().Drops)
		}
	}
	if got, _, ok := s.read(silence); ok {
		s.r.Fatalf("%s: after %d datagrams came %x", s.addr, len(want), got)
	}
}

// peer is a handset, or the far end of a trunk.
type peer struct {
	r                  *rig
	audio, rtcp, floor *socket
	inbox              []floor.Message
}

func (r *rig) peer() *peer { return r.peerAt(r.home) }

func (r *rig) peerAt(ip netip.Addr) *peer {
	for {
		p := &peer{r: r, audio: r.socket(ip), rtcp: r.socket(ip), floor: r.socket(ip)}
		if p.rtcp.addr == nextPort(p.audio.addr) {
			return p
		}
	}
}

// end is a peer's end of one leg.
type end struct {
	*peer
	ssrc  floor.SSRC   // its mc_floor_ssrc; 0 if it is an older peer
	proxy *description // what it was last told
	seq   uint16
}

var ends atomic.Uint32

func (p *peer) end() *end   { return &end{peer: p, ssrc: floor.SSRC(0x5000 + ends.Add(1))} }
func (p *peer) older() *end { return &end{peer: p} }

func (e *end) audioSDP() string {
	ip := strings.ToUpper(string(familyOf(e.audio.addr.Addr()))) + " " + e.audio.addr.Addr().String()
	return fmt.Sprintf("v=0\r\no=- 1 1 IN %s\r\ns=-\r\nc=IN %[1]s\r\nt=0 0\r\n"+
		"m=audio %d RTP/AVP 96\r\ni=speech\r\na=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1\r\n", ip, e.audio.addr.Port())
}

func (e *end) sdp(params ...string) string {
	text := e.audioSDP() + fmt.Sprintf("m=application %d udp MCPTT\r\n", e.floor.addr.Port())
	if e.ssrc != 0 {
		params = append(slices.Clip(params), fmt.Sprint("mc_floor_ssrc=", uint32(e.ssrc)))
	}
	if len(params) > 0 {
		text += "a=fmtp:MCPTT " + strings.Join(params, ";") + "\r\n"
	}
	return text
}

// withAudio adds a line to the speech section.
func withAudio(text, line string) string {
	return strings.Replace(text, "i=speech\r\n", "i=speech\r\n"+line+"\r\n", 1)
}

// hidden makes SDP name the private address, as a peer behind NAT does.
func (r *rig) hidden(text string) string {
	return strings.ReplaceAll(text, r.home.String(), r.private.String())
}

func (e *end) told(text string, err error) {
	e.r.Helper()
	e.r.ok(err)
	e.proxy = must(describe(text))(e.r.T)
}

func (e *end) audioPort() netip.AddrPort { return section{Media: e.proxy.Speech()}.remote() }
func (e *end) floorPort() netip.AddrPort { return section{Media: e.proxy.Control()}.remote() }

// message starts a message with the SSRC that this end must write.
func (e *end) message(kind floor.Type) floor.Builder {
	ssrc, _ := e.proxy.params().Number(sdp.FloorSSRC)
	if e.ssrc == 0 {
		ssrc = 7
	}
	return floor.Build(nil, kind, floor.SSRC(ssrc))
}

func (e *end) say(m floor.Builder) { e.floor.send(e.floorPort(), m.Message()) }

// next returns this end's next message of a kind, and forgets its earlier ones.
func (e *end) next(kind floor.Type, wait time.Duration) floor.Message {
	for {
		own := func(m floor.Message) bool { return e.ssrc == 0 || m.SSRC() == e.ssrc }
		for i := slices.IndexFunc(e.inbox, own); i >= 0; i = slices.IndexFunc(e.inbox, own) {
			m := e.inbox[i]
			if e.inbox = slices.Delete(e.inbox, i, i+1); m.Type() == kind {
				return m
			}
		}
		data, _, ok := e.floor.read(wait)
		if !ok {
			return nil
		}
		m, rest, err := floor.Split(data)
		if err != nil || len(rest) > 0 {
			e.r.Fatalf("%x is not one floor message: %v", data, err)
		}
		e.inbox = append(e.inbox, m)
	}
}

func (e *end) expect(kind floor.Type) floor.Message {
	e.r.Helper()
	m := e.next(kind, patience)
	if m == nil {
		e.r.Fatalf("%s got no %v; drops %v", e.floor.addr, kind, e.r.status().Drops)
	}
	return m
}

func (e *end) never(kind floor.Type) {
	e.r.Helper()
	if m := e.next(kind, silence); m != nil {
		e.r.Fatalf("%s got %v: %x", e.floor.addr, kind, m)
	}
}

func speech(ssrc floor.SSRC, seq uint16, payload string) []byte {
	p := rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: 96, SequenceNumber: seq, SSRC: uint32(ssrc)}, Payload: []byte(payload)}
	data, _ := p.Marshal()
	return data
}

// words returns the end's next n packets.
func (e *end) words(ssrc floor.SSRC, n int) (packets [][]byte) {
	for range n {
		e.seq++
		packets = append(packets, speech(ssrc, e.seq, fmt.Sprint("from ", e.audio.addr)))
	}
	return packets
}

func (e *end) talk(ssrc floor.SSRC) [][]byte {
	packets := e.words(ssrc, 3)
	e.audio.send(e.audioPort(), packets...)
	return packets
}

func (e *end) hears(bursts ...[][]byte) {
	e.r.Helper()
	e.audio.gets(slices.Concat(bursts...)...)
}

// as returns packets with another SSRC.
func as(ssrc floor.SSRC, packets [][]byte) (out [][]byte) {
	for _, p := range packets {
		out = append(out, slices.Concat(p[:8], speech(ssrc, 0, "")[8:], p[12:]))
	}
	return out
}

// relay sets up a participating call. Leg b is offered the shared ports if it
// multiplexes.
func (r *rig) relay(call control.CallID, a, b *end) (*end, *end) {
	r.Helper()
	r.set(call, "b", control.LegSettings{Multiplex: b.ssrc != 0})
	r.exchange(call, a, a.sdp(), b, b.sdp())
	return a, b
}

func (r *rig) set(call control.CallID, leg control.LegID, s control.LegSettings) {
	r.Helper()
	must(r.plane.PutLeg(r.ctx, call, leg, s))(r.T)
}

func (r *rig) exchange(call control.CallID, a *end, offer string, b *end, answer string) {
	r.Helper()
	b.told(r.plane.Offer(r.ctx, call, "a", offer, "b"))
	a.told(r.plane.Answer(r.ctx, call, "b", answer))
}

// grant has a server give a client the floor.
func grant(client, server *end, ssrc floor.SSRC) {
	server.r.Helper()
	server.say(server.message(floor.Granted).AudioSSRC(ssrc))
	client.expect(floor.Granted)
}

// taken has a server tell a client that a user talks.
func taken(client, server *end, ssrc floor.SSRC, user string) {
	server.r.Helper()
	server.seq++
	server.say(server.message(floor.Taken).GrantedParty(user).Sequence(server.seq).AudioSSRC(ssrc))
	client.expect(floor.Taken)
}

func idle(client, server *end) {
	server.r.Helper()
	server.say(server.message(floor.Idle))
	client.expect(floor.Idle)
}

func (r *rig) isShared(port netip.AddrPort) bool {
	i := r.plane.iface(port.Addr())
	return slices.Contains(slices.Concat(i.speech[:], i.control[:]), port)
}

// follow returns a func that waits for the next event of a type.
func (r *rig) follow() func(control.EventType) control.Event {
	ctx, cancel := context.WithTimeout(r.ctx, 3*patience)
	r.Cleanup(cancel)
	feed := must(r.plane.Events(ctx, control.FeedOptions{}))(r.T)
	return func(kind control.EventType) control.Event {
		r.Helper()
		for {
			if e := must(feed.Next())(r.T); e.Type == kind {
				return e
			}
		}
	}
}
