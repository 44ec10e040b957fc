package interop

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"text/template"

	"github.com/pion/rtp"

	"mediaproxy/control"
	"mediaproxy/internal/speech"
)

const (
	ngSpeech = "/usr/share/sip-tester/g711a.pcap"
	ngMedia  = 6000 // SIPp's port for RTP. It takes the next but one too.
)

// ngPhone is a SIPp with an address of its own.
type ngPhone struct {
	child
	at netip.AddrPort
}

// ngPhone runs the "caller" or "callee" scenario for a kind of call.
func (n *network) ngPhone(addr, side, kind string, args ...string) ngPhone {
	n.Helper()
	var scenario strings.Builder
	n.must(template.Must(template.ParseFiles("testdata/ng/sipp.tmpl")).ExecuteTemplate(&scenario, side, kind))
	n.write(addr+".xml", scenario.String())
	p := ngPhone{at: netip.AddrPortFrom(netip.MustParseAddr(addr), 5060)}
	p.child = n.start(n.tool("sipp", "sip-tester"), slices.Concat([]string{
		"-sf", addr + ".xml", "-nostdin", "-m", "1", "-r", "200", "-default_behaviors", "none",
		"-i", addr, "-mi", addr, "-ci", addr, "-bind_local", "-p", "5060", "-mp", strconv.Itoa(ngMedia),
	}, args, []string{ngKamailio.String()})...)
	return p
}

// ngCallee registers a phone that sends back what it hears.
func (n *network) ngCallee(addr, kind, user string, args ...string) ngPhone {
	n.Helper()
	p := n.ngPhone(addr, "callee", kind, append(args, "-rtp_echo")...)
	n.listens(p.at)
	if user != "" {
		n.ngRegister(user, p.at)
	}
	return p
}

func (n *network) ngRegister(user string, at netip.AddrPort) {
	n.Helper()
	n.sipDialog(user, user).ask("REGISTER", "", fmt.Sprintf("Contact: <sip:%s@%s>", user, at))
}

// cue lets a call go on. SIPp takes a message that it has seen for a repeat, so each needs a number.
func (p ngPhone) cue(call string, number int) {
	p.Helper()
	_, err := fmt.Fprintf(p.dialUDP(p.at), "INFO sip:ann@%s SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK-%d\r\nFrom: <sip:test@lab.example>;tag=1\r\n"+
		"To: <sip:ann@lab.example>\r\nCall-ID: %s\r\nCSeq: %[2]d INFO\r\nContent-Length: 0\r\n\r\n", p.at, number, call)
	p.must(err)
}

// wiretap has what every socket of the host was sent.
type wiretap struct {
	mu       sync.Mutex
	speech   map[[2]netip.Addr][]string // payloads of RTP, by source and destination
	lastPort map[netip.Addr]uint16      // that got RTP
	sip      map[netip.Addr][]string    // by source
}

func (n *network) wiretap(addrs ...netip.Addr) *wiretap {
	n.Helper()
	w := &wiretap{speech: map[[2]netip.Addr][]string{}, lastPort: map[netip.Addr]uint16{}, sip: map[netip.Addr][]string{}}
	for _, to := range addrs {
		var conn *net.IPConn
		n.must(n.host.Do(func() (err error) {
			conn, err = net.ListenIP("ip4:udp", &net.IPAddr{IP: to.AsSlice()})
			return err
		}))
		n.must(conn.SetReadBuffer(4 << 20))
		n.Cleanup(func() { _ = conn.Close() })
		go func() {
			for buffer := make([]byte, 8192); ; {
				size, source, err := conn.ReadFromIP(buffer)
				if err != nil {
					return
				}
				from, _ := netip.AddrFromSlice(source.IP.To4())
				w.note(from, netip.AddrPortFrom(to, binary.BigEndian.Uint16(buffer[2:])), buffer[8:size])
			}
		}()
	}
	return w
}

func (w *wiretap) note(from netip.Addr, to netip.AddrPort, data []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var packet rtp.Packet
	if key := [2]netip.Addr{from, to.Addr()}; to.Port() == 5060 {
		w.sip[from] = append(w.sip[from], string(data))
	} else if packet.Unmarshal(data) == nil {
		w.speech[key], w.lastPort[to.Addr()] = append(w.speech[key], string(packet.Payload)), to.Port()
	}
}

func (w *wiretap) heard(from, to netip.Addr) (payloads []string, port uint16) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.speech[[2]netip.Addr{from, to}]), w.lastPort[to]
}

// sent counts the calls in which a phone has sent a request.
func (w *wiretap) sent(p ngPhone, cseq string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	distinct := map[string]bool{}
	for _, message := range w.sip[p.at.Addr()] {
		if strings.Contains(message, "CSeq: "+cseq) {
			distinct[message] = true
		}
	}
	return len(distinct)
}

func ngCarriesCalls(n *network) {
	n.tool("sipp", "sip-tester")
	clip, err := speech.Load(ngSpeech)
	n.must(err)
	var said []string
	for _, frame := range clip.Frames {
		said = append(said, string(frame.Payload))
	}
	proxy := n.serveNG(0)
	n.deployKamailio("kamailio.cfg", fmt.Sprintf(`MEDIA_PROXIES="udp:%s"`, proxy.ng))
	kinds := []string{"answered", "forked", "re-invited", "late", "refused", "cancelled"}
	addr := func(side, i int) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, byte(side), byte(1 + i)}) }
	taps := []netip.Addr{ngKamailio.Addr(), addr(3, 0)}
	for i := range kinds {
		taps = append(taps, addr(1, i), addr(2, i))
	}
	tap := n.wiretap(taps...)

	// The fork that loses is the first to give its SDP.
	loser := n.ngCallee(addr(3, 0).String(), "cancelled", "forked")
	callers, callees := map[string]ngPhone{}, map[string]ngPhone{}
	for i, kind := range kinds {
		if kind == "forked" { // it starts late, and gets a repeat of the INVITE
			n.ngRegister(kind, netip.AddrPortFrom(addr(2, i), 5060))
		} else {
			callees[kind] = n.ngCallee(addr(2, i).String(), kind, kind)
		}
		callers[kind] = n.ngPhone(addr(1, i).String(), "caller", kind, "-s", kind, "-cid_str", kind)
		if kind == "forked" {
			n.until("the first fork had early media", func() bool { return isEstablished(proxy, kind) })
			callees[kind] = n.ngCallee(addr(2, i).String(), kind, "")
		}
	}
	spoken := kinds[:4]
	for _, kind := range spoken {
		n.until(kind+" was set up", func() bool { return tap.sent(callers[kind], "1 ACK") > 0 && isEstablished(proxy, kind) })
		callers[kind].cue(kind, 1)
	}
	heardBy := func(p ngPhone) []string { payloads, _ := tap.heard(proxy.ng.Addr(), p.at.Addr()); return payloads }
	n.until("speech had begun", func() bool { return len(heardBy(callees["re-invited"])) >= 20 })
	callers["re-invited"].cue("re-invited", 2)
	n.until("the re-INVITEs were over", func() bool { return tap.sent(callers["re-invited"], "3 ACK") > 0 })

	for _, kind := range spoken {
		caller, callee := callers[kind], callees[kind]
		n.until(kind+" carried all of the speech", func() bool { return slices.Equal(heardBy(callee), said) })
		n.until(kind+" carried its echo", func() bool {
			echo := heardBy(caller)
			if kind == "re-invited" { // what left the old port after the answer is not the callee's any more
				return slices.Equal(echo[max(0, len(echo)-10):], said[len(said)-10:])
			}
			return slices.Equal(echo, said)
		})
		caller.cue(kind, 3)
	}
	if _, port := tap.heard(proxy.ng.Addr(), callees["re-invited"].at.Addr()); port != ngMedia+2 {
		n.Errorf("after the re-INVITE, speech went to port %d", port)
	}
	if stray := heardBy(loser); len(stray) > 0 {
		n.Errorf("the fork that lost got %d packets", len(stray))
	}
	for _, kind := range kinds {
		callers[kind].succeeds()
		callees[kind].succeeds()
	}
	loser.succeeds()
	proxy.empties()
	if status, err := proxy.client.Status(n.ctx); err != nil || status.Totals.Calls != uint64(len(kinds)) {
		n.Errorf("%d calls were anchored, of %d (%v)", status.Totals.Calls, len(kinds), err)
	}
}

func isEstablished(p *ngProxy, call string) bool {
	view, err := p.client.Call(p.ctx, control.CallID(call))
	if !errors.Is(err, control.ErrNotFound) {
		p.must(err)
	}
	return view.Legs["ng-1"].State == control.LegEstablished
}

// ngDrainsOneOfThree also has the dispatcher choose the SIP server, of which only one takes calls.
func ngDrainsOneOfThree(n *network) {
	proxies := []*ngProxy{n.serveNG(0), n.serveNG(1), n.serveNG(2)}
	servers, err := filepath.Abs("../../deploy/kamailio/dispatcher.list")
	n.must(err)
	n.deployKamailio("kamailio.cfg", fmt.Sprintf("SERVERS=%q", servers),
		fmt.Sprintf(`MEDIA_PROXIES="udp:%s udp:%s udp:%s"`, proxies[0].ng, proxies[1].ng, proxies[2].ng))
	tap := n.wiretap(ngKamailio.Addr())
	const batch = 12
	n.ngCallee("127.0.0.21", "unavailable", "", "-m", "100")
	n.ngCallee("127.0.0.22", "unavailable", "", "-m", "100")
	callee := n.ngCallee("127.0.0.23", "silent", "", "-m", strconv.Itoa(2*batch))
	dial := func(addr, name string) ngPhone {
		p := n.ngPhone(addr, "caller", "silent", "-m", strconv.Itoa(batch), "-s", name, "-cid_str", name+"-%u")
		n.until("the calls were set up", func() bool { return tap.sent(p, "1 ACK") == batch })
		return p
	}
	hangUp := func(p ngPhone, name string) {
		for i := range batch {
			p.cue(fmt.Sprint(name, "-", i+1), 1)
		}
		p.succeeds()
	}
	counts := func() [3]int { return [3]int{proxies[0].calls(), proxies[1].calls(), proxies[2].calls()} }

	first := dial("127.0.1.1", "first")
	before := counts()
	if slices.Contains(before[:], 0) || before[0]+before[1]+before[2] != batch {
		n.Fatalf("%d calls were spread as %v", batch, before)
	}
	_, err = proxies[0].client.Drain(n.ctx, true)
	n.must(err)
	second := dial("127.0.1.2", "second")
	after := counts()
	status, err := proxies[0].client.Status(n.ctx)
	if n.must(err); after[0] != before[0] || after[0]+after[1]+after[2] != 2*batch || status.Totals.Refused == 0 {
		n.Fatalf("%v became %v with the first proxy draining, which refused %d", before, after, status.Totals.Refused)
	}
	n.Logf("%v became %v", before, after)
	hangUp(first, "first") // after a re-INVITE, which the draining proxy must take
	proxies[0].empties()
	if left := counts(); left[1]+left[2] != batch {
		n.Errorf("of the later calls, %v are left", left)
	}
	hangUp(second, "second")
	callee.succeeds()
	for _, p := range proxies {
		p.empties()
	}
}
