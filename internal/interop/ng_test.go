package interop

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/ngtest"
)

const ngPatience = 90 * time.Second // only a test that fails waits for so long

var ngKamailio = netip.MustParseAddrPort("127.0.0.2:5060")

func TestNG(t *testing.T) {
	program := launchtest.Binary(t)
	for name, test := range map[string]func(*network){
		"Kamailio carries SIPp calls":      ngCarriesCalls,
		"a ringing call outlives kill -9":  ngSurvivesKill,
		"three proxies and a drain":        ngDrainsOneOfThree,
		"one group over three proxies":     ngSpreadsAGroup,
		"the same script as for rtpengine": ngComparesWithRTPEngine,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), ngPatience)
			defer cancel()
			test(&network{T: t, ctx: ctx, program: program, dir: t.TempDir(), host: hoststest.Host(t)})
		})
	}
}

// ngProxy is a proxy that serves ng, at 127.0.0.11 or behind.
type ngProxy struct {
	*network
	client  *control.Client
	process *hosts.Process
	ng      netip.AddrPort
}

func (n *network) serveNG(index byte) *ngProxy {
	n.Helper()
	addr := netip.AddrFrom4([4]byte{127, 0, 0, 11 + index})
	p := &ngProxy{network: n, ng: netip.AddrPortFrom(addr, 2223)}
	p.client = &control.Client{URL: fmt.Sprintf("http://%s:7380", addr), HTTP: n.host.HTTPClient()}
	cmd := exec.Command(n.program, "serve", "--interface", addr.String(), "--http", addr.String()+":7380", "--fastpath", "off", "--ng", p.ng.String())
	cmd.Env = []string{"MEDIAPROXY_STATE=" + filepath.Join(n.dir, addr.String())}
	p.process = n.awaitNG(cmd, p.ng)
	n.Cleanup(p.client.HTTP.CloseIdleConnections)
	n.until("the proxy was ready", func() bool { _, err := p.client.Status(n.ctx); return err == nil })
	return p
}

// awaitNG runs a program until the test ends, and waits for its pong.
func (n *network) awaitNG(cmd *exec.Cmd, at netip.AddrPort) *hosts.Process {
	n.Helper()
	client := n.dialNG(at, 200*time.Millisecond)
	process, err := launch.Until(n.ctx, n.host, cmd, nil, func(context.Context) error {
		_, err := client.Ask(ngtest.Dict{"command": "ping"})
		return err
	})
	n.must(err)
	n.Cleanup(process.Stop)
	return process
}

func (n *network) dialNG(at netip.AddrPort, patience time.Duration) *ngtest.Client {
	n.Helper()
	return &ngtest.Client{Conn: n.dialUDP(at), Patience: patience}
}

func (n *network) dialUDP(to netip.AddrPort) net.Conn {
	n.Helper()
	conn, err := n.host.DialContext(n.ctx, "udp", to.String())
	n.must(err)
	n.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (p *ngProxy) calls() int {
	p.Helper()
	status, err := p.client.Status(p.ctx)
	p.must(err)
	return status.Calls
}

func (p *ngProxy) empties() {
	p.Helper()
	p.until(fmt.Sprint(p.ng, " had no calls"), func() bool { return p.calls() == 0 })
}

func ngSurvivesKill(n *network) {
	proxy := n.serveNG(0)
	client := n.dialNG(proxy.ng, ngPatience)
	ask := func(command, branch string, keys ngtest.Dict) ngtest.Dict {
		request := ngtest.Dict{"command": command, "call-id": "c", "from-tag": "A", "via-branch": branch,
			"sdp": "v=0\r\nc=IN IP4 127.0.1.1\r\nm=audio 4000 RTP/AVP 8\r\n"}
		maps.Copy(request, keys)
		reply, err := client.Ask(request)
		if n.must(err); reply.Text("result") != "ok" || reply["warning"] != nil {
			n.Fatalf("%s: %v", command, reply)
		}
		return reply
	}
	kill := func() {
		process, err := os.FindProcess(proxy.process.PID())
		n.must(err)
		n.must(process.Kill())
		<-proxy.process.Done()
		proxy = n.serveNG(0)
	}
	ask("offer", "1", nil)
	offered := ask("offer", "2", nil).Text("sdp")
	kill()
	if again := ask("offer", "2", nil).Text("sdp"); again != offered {
		n.Errorf("the branch had %q, and now has %q", offered, again)
	}
	ask("answer", "2", ngtest.Dict{"to-tag": "B", "sdp": "v=0\r\nc=IN IP4 127.0.1.2\r\nm=audio 4000 RTP/AVP 8\r\n"})
	ask("delete", "1", nil)
	ask("delete", "", ngtest.Dict{"from-tag": "B", "delete-delay": 1})
	kill()
	proxy.empties()
}

// deployKamailio runs a file of deploy/kamailio, with definitions such as NAME=VALUE.
func (n *network) deployKamailio(file string, definitions ...string) {
	n.Helper()
	config, err := filepath.Abs(filepath.Join("../../deploy/kamailio", file))
	n.must(err)
	args := []string{"-f", config, "-Y", n.dir, "-DD", "-E", "-m", "32", "-M", "8", "-A", "SIP_ADDRESS=" + ngKamailio.String()}
	for _, d := range definitions {
		args = append(args, "-A", d)
	}
	n.start(n.tool("kamailio", "kamailio"), args...)
	n.listens(ngKamailio)
}

// listens waits until a UDP port is bound, from when on its datagrams are kept.
func (n *network) listens(at netip.AddrPort) {
	n.Helper()
	ip := at.Addr().As4()
	entry := fmt.Sprintf(": %02X%02X%02X%02X:%04X ", ip[3], ip[2], ip[1], ip[0], at.Port())
	n.until(fmt.Sprint("something listened at ", at), func() bool {
		var table []byte
		n.must(n.host.Do(func() (err error) {
			table, err = os.ReadFile("/proc/thread-self/net/udp")
			return err
		}))
		return strings.Contains(string(table), entry)
	})
}

// sipDialog is the least that makes SIP requests to Kamailio.
type sipDialog struct {
	*network
	conn     net.Conn
	user, to string
	cseq     int
}

func (n *network) sipDialog(user, to string) *sipDialog {
	return &sipDialog{network: n, conn: n.dialUDP(ngKamailio), user: user, to: "<sip:" + to + "@lab.example>"}
}

func (d *sipDialog) send(method, body string, headers ...string) {
	d.Helper()
	uri, _, _ := strings.Cut(d.to[1:], ">")
	_, err := fmt.Fprintf(d.conn, "%s %s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK-%[1]s-%[4]d\r\nMax-Forwards: 70\r\n"+
		"From: <sip:%[5]s@lab.example>;tag=1\r\nTo: %[6]s\r\nCall-ID: %[3]s\r\nCSeq: %[4]d %[1]s\r\n%[7]sContent-Length: %[8]d\r\n\r\n%[9]s",
		method, uri, d.conn.LocalAddr(), d.cseq, d.user, d.to, strings.Join(append(headers, ""), "\r\n"), len(body), body)
	d.must(err)
}

// ask wants a 200, and returns its body.
func (d *sipDialog) ask(method, body string, headers ...string) string {
	d.Helper()
	d.cseq++
	d.send(method, body, headers...)
	deadline, _ := d.ctx.Deadline()
	d.must(d.conn.SetReadDeadline(deadline))
	for buffer := make([]byte, 8192); ; {
		size, err := d.conn.Read(buffer)
		d.must(err)
		head, body, _ := strings.Cut(string(buffer[:size]), "\r\n\r\n")
		if strings.HasPrefix(head, "SIP/2.0 1") || !strings.Contains(head, fmt.Sprintf("CSeq: %d %s", d.cseq, method)) {
			continue
		}
		if !strings.HasPrefix(head, "SIP/2.0 200") {
			d.Fatalf("%s's %s got %s", d.user, method, head)
		}
		if method == "INVITE" {
			_, to, _ := strings.Cut(head, "\r\nTo: ")
			d.to, _, _ = strings.Cut(to, "\r\n")
			d.send("ACK", "")
		}
		return body
	}
}
