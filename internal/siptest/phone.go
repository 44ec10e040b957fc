// Package siptest is a scripted MCPTT phone for tests. It sends each message
// once over UDP and hides nothing, so a test can also play a core, a proxy or
// another server, or misbehave.
package siptest

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// The names in every test's configuration.
const (
	PSI    = "sip:mcptt@lab.example"
	Issuer = "https://idms.lab.example"
	Tags   = `;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"`
)

// patience is generous, since only a test that fails waits for so long.
const patience = 20 * time.Second

// ID returns the MCPTT ID of a user or a group.
func ID(name string) string { return "sip:" + name + "@lab.example" }

// Phone is one device. It acknowledges the responses to its INVITEs, and
// accepts every request but INVITE, unless Ignore says otherwise.
type Phone struct {
	User, IMPU, PSI string
	Settings        mcxml.Settings
	Addr            netip.AddrPort

	t      testing.TB
	host   *hosts.Host
	conn   *net.UDPConn
	server netip.AddrPort
	tag    string

	mu      sync.Mutex // guards the rest
	inbox   []Message
	arrived chan struct{}
	seen    map[string]int
	ignored []string
}

// New opens a phone on the loopback interface of a host.
func New(t testing.TB, host *hosts.Host, server netip.AddrPort, name string) *Phone {
	t.Helper()
	conn, err := host.ListenUDP(netip.MustParseAddrPort("127.0.0.1:0"))
	if err != nil {
		t.Fatal(err)
	}
	tag := sipstack.Token()
	p := &Phone{
		User: ID(name), IMPU: "sip:" + name + "." + tag[:6] + "@ims.example", PSI: PSI,
		Settings: mcxml.Settings{ClientID: "urn:uuid:" + tag, Multiplex: true},
		Addr:     conn.LocalAddr().(*net.UDPAddr).AddrPort(),
		t:        t, host: host, conn: conn, server: server, tag: tag,
		arrived: make(chan struct{}), seen: map[string]int{},
	}
	var reader sync.WaitGroup
	reader.Go(p.read)
	t.Cleanup(func() {
		_ = conn.Close()
		reader.Wait()
	})
	return p
}

// URI returns the phone's contact.
func (p *Phone) URI() string { return "sip:phone@" + p.Addr.String() }

// Ignore stops the phone from answering some methods. With ACK, it sends none.
func (p *Phone) Ignore(methods ...string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ignored = methods
}

func (p *Phone) read() {
	buffer := make([]byte, sipstack.MaxMessage)
	for {
		n, err := p.conn.Read(buffer)
		if err != nil {
			return
		}
		m, err := readMessage(p.t, buffer[:n])
		if err != nil {
			p.t.Errorf("%s got a malformed message (%v):\n%s", p.User, err, buffer[:n])
			continue
		}
		p.mu.Lock()
		switch {
		case m.Method == "INVITE" && m.Status >= 200 && !slices.Contains(p.ignored, "ACK"):
			p.Ack(m)
		case m.IsRequest() && m.Method != "INVITE" && m.Method != "ACK" && !slices.Contains(p.ignored, m.Method):
			p.Respond(m, 200, nil)
		}
		if p.seen[m.key()]++; p.seen[m.key()] == 1 {
			p.inbox = append(p.inbox, m)
		}
		close(p.arrived)
		p.arrived = make(chan struct{})
		p.mu.Unlock()
	}
}

// await waits until done, which runs under the lock, says so.
func (p *Phone) await(what string, done func() bool) {
	p.t.Helper()
	for timeout := time.After(patience); ; {
		p.mu.Lock()
		finished, arrived, inbox := done(), p.arrived, slices.Clone(p.inbox)
		p.mu.Unlock()
		if finished {
			return
		}
		select {
		case <-arrived:
		case <-timeout:
			p.t.Fatalf("%s got no %s; it has %v", p.User, what, inbox)
		}
	}
}

// Take removes the first message that matches, waiting for it if need be.
func (p *Phone) Take(what string, matches func(Message) bool) (m Message) {
	p.t.Helper()
	p.await(what, func() bool {
		i := slices.IndexFunc(p.inbox, matches)
		if i >= 0 {
			m = p.inbox[i]
			p.inbox = slices.Delete(p.inbox, i, i+1)
		}
		return i >= 0
	})
	return m
}

// Expect takes a request.
func (p *Phone) Expect(method string) Message {
	p.t.Helper()
	return p.Take(method, func(m Message) bool { return m.IsRequest() && m.Method == method })
}

// ExpectStatus takes a response.
func (p *Phone) ExpectStatus(status int) Message {
	p.t.Helper()
	return p.Take("such response", func(m Message) bool { return m.Status == status })
}

// ExpectRepeat waits until a message has come again.
func (p *Phone) ExpectRepeat(m Message) {
	p.t.Helper()
	p.await("repeat", func() bool { return p.seen[m.key()] > 1 })
}

// Final takes the final response to a request.
func (p *Phone) Final(request *sipstack.Message) Message {
	p.t.Helper()
	return p.Take("final response to "+request.Method, func(m Message) bool {
		return m.Status >= 200 && m.Get("CSeq") == request.Get("CSeq") && branch(m.Message) == branch(request)
	})
}

// Lacks checks that no message matches, after a round trip and a short wait.
func (p *Phone) Lacks(matches func(Message) bool) {
	p.t.Helper()
	p.Ask("OPTIONS", p.PSI, nil)
	time.Sleep(50 * time.Millisecond)
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.IndexFunc(p.inbox, matches); i >= 0 {
		p.t.Fatalf("%s got %v", p.User, p.inbox[i])
	}
}

// Undisturbed checks that the phone has been neither called nor hung up on.
func (p *Phone) Undisturbed() {
	p.t.Helper()
	p.Lacks(func(m Message) bool { return m.IsRequest() && (m.Method == "INVITE" || m.Method == "BYE") })
}

// Write sends bytes to the server.
func (p *Phone) Write(data []byte) { _, _ = p.conn.WriteToUDPAddrPort(data, p.server) }

func (p *Phone) via() sipstack.Header {
	return sipstack.Header{Name: "Via", Value: "SIP/2.0/UDP " + p.Addr.String() + ";rport;branch=z9hG4bK" + sipstack.Token()}
}

// complete adds a body and headers, each "Name: value". They replace the usual
// ones of that name, and one without a value only removes.
func (p *Phone) complete(m *sipstack.Message, parts mcxml.Parts, headers []string) *sipstack.Message {
	m.Add("Contact", "<"+p.URI()+">"+Tags)
	m.Add("P-Asserted-Identity", "<"+p.IMPU+">")
	m.SetBody(parts.Join())
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ":")
		m.Headers = slices.DeleteFunc(m.Headers, func(h sipstack.Header) bool { return h.Name == name && name != "Via" })
		m.Add(name, strings.TrimSpace(value))
	}
	return m
}

// Compose returns the next request of a dialog.
func (p *Phone) Compose(d *sipstack.Dialog, method string, parts mcxml.Parts, headers ...string) *sipstack.Message {
	m := d.Request(method, sipstack.Header{Name: "Max-Forwards", Value: "70"})
	m.Headers = slices.Insert(m.Headers, 0, p.via())
	return p.complete(m, parts, headers)
}

// Send sends the next request of a dialog.
func (p *Phone) Send(d *sipstack.Dialog, method string, parts mcxml.Parts, headers ...string) *sipstack.Message {
	m := p.Compose(d, method, parts, headers...)
	p.Write(m.Bytes())
	return m
}

// Dialog prepares a request outside any dialog.
func (p *Phone) Dialog(uri string) *sipstack.Dialog {
	return new(sipstack.NewDialog(p.IMPU, uri, sipstack.Target{URI: uri}))
}

// Ask sends a request outside any dialog, and returns its final response.
func (p *Phone) Ask(method, uri string, parts mcxml.Parts, headers ...string) Message {
	p.t.Helper()
	return p.Final(p.Send(p.Dialog(uri), method, parts, headers...))
}

// Respond answers a request.
func (p *Phone) Respond(request Message, status int, parts mcxml.Parts, headers ...string) {
	m := sipstack.Response(status, request.Pick("Via", "From", "Call-ID", "CSeq")...)
	if to := request.Get("To"); request.To.Tag() == "" {
		m.Add("To", to+";tag="+p.tag)
	} else {
		m.Add("To", to)
	}
	p.Write(p.complete(m, parts, headers).Bytes())
}

// Ack acknowledges the final response to an INVITE.
func (p *Phone) Ack(response Message, parts ...mcxml.Part) {
	m := &sipstack.Message{Method: "ACK", URI: p.PSI, Headers: response.Pick("Via", "From", "To", "Call-ID")}
	if response.Status < 300 {
		m.URI, m.Headers[0] = response.Contact().URI, p.via()
	}
	m.Add("CSeq", strings.Replace(response.Get("CSeq"), "INVITE", "ACK", 1))
	m.SetBody(mcxml.Parts(parts).Join())
	p.Write(m.Bytes())
}

// Register sends a plain REGISTER.
func (p *Phone) Register(parts mcxml.Parts, headers ...string) Message {
	p.t.Helper()
	return p.Ask("REGISTER", "sip:ims.example", parts, append([]string{"To: <" + p.IMPU + ">"}, headers...)...)
}

// Credentials returns the mcptt-info that asks for service, or without a token
// the one that goes with settings alone.
func (p *Phone) Credentials(token string) mcxml.Part {
	if token == "" {
		return mcxml.Info{RequestURI: p.User, ClientID: p.Settings.ClientID}.Part()
	}
	return mcxml.Info{AccessToken: token, ClientID: p.Settings.ClientID}.Part()
}

// Publish publishes the phone's settings, with a token or without.
func (p *Phone) Publish(token string, headers ...string) Message {
	p.t.Helper()
	return p.Ask("PUBLISH", p.PSI, mcxml.Parts{p.Credentials(token), p.Settings.Part()},
		append([]string{"Event: poc-settings", "Expires: 4294967295"}, headers...)...)
}

// Login registers and publishes.
func (p *Phone) Login(token string) *Phone {
	p.t.Helper()
	p.Register(nil).Is(200)
	p.Publish(token).Is(200)
	return p
}
