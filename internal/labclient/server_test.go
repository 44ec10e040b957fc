package labclient

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/speech"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	psi      = "sip:mcptt@lab.example"
	ann      = "sip:ann@lab.example" // the client's user
	bob      = "sip:bob@lab.example"
	cat      = "sip:cat@lab.example"
	fire     = "sip:fire@lab.example"
	keyLine  = "a=key-mgmt:mikey AQAFgM0=\r\n"
	patience = 20 * time.Second // only a test that fails waits for so long
)

var (
	loopback = netip.MustParseAddr("127.0.0.1")
	toBob    = Request{Type: mcxml.Private, To: []string{bob}}
	fromBob  = mcxml.Info{SessionType: mcxml.Private, CallingUser: bob}
)

// server is the far end of one client, and does only what its test says.
type server struct {
	*testing.T
	client   *Client
	stack    *sipstack.Stack
	session  handset.Session
	sockets  *handset.Sockets
	dialog   sipstack.Dialog
	requests chan *sipstack.ServerTx
	events   chan Event
	speech   chan []byte
	control  chan floor.Message
}

func newServer(t *testing.T, configure ...func(*Config)) *server {
	t.Parallel()
	s := &server{
		T: t, requests: make(chan *sipstack.ServerTx, 64), events: make(chan Event, 64),
		speech: make(chan []byte, 64), control: make(chan floor.Message, 64),
	}
	var err error
	s.stack, err = sipstack.Listen(sipstack.Options{Addr: netip.AddrPortFrom(loopback, 0)})
	s.must(err)
	t.Cleanup(s.stack.Close)
	s.stack.Serve(func(tx *sipstack.ServerTx) { s.requests <- tx })
	s.sockets, err = handset.Listen(new(hosts.Host), loopback)
	s.must(err)
	t.Cleanup(s.sockets.Close)
	s.session = s.sockets.Session(speech.PCMA)
	s.sockets.Serve(func(p []byte) { s.speech <- append([]byte{}, p...) }, func(m floor.Message) { s.control <- append(floor.Message{}, m...) })

	cfg := Config{
		Server: sipstack.Hop{Transport: sipstack.UDP, Host: "127.0.0.1", Port: s.stack.Port(sipstack.UDP)},
		PSI:    psi, SessionPSI: sessionPSI, User: ann, Token: "the.access.token", Notify: func(e Event) { s.events <- e },
	}
	for _, f := range configure {
		f(&cfg)
	}
	s.client, err = New(cfg)
	s.must(err)
	t.Cleanup(s.client.Close)
	return s
}

func attach(m *sipstack.Message, parts ...mcxml.Part) *sipstack.Message {
	m.SetBody(mcxml.Parts(parts).Join())
	return m
}

func autoAnswer(c *Config) { c.AutoAnswer = true }

func (s *server) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func next[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case v := <-from:
		return v
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// background runs what must wait for the test's next move.
func (s *server) background(f func(context.Context) error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f(s.Context()) }()
	return done
}

// message is one from the client.
type message struct {
	*sipstack.Message
	bodies
	tx *sipstack.ServerTx
}

func (s *server) read(m *sipstack.Message) message {
	s.Helper()
	parts, err := mcxml.Split(m.Get("Content-Type"), m.Body)
	s.must(err)
	b, err := bodiesOf(parts)
	s.must(err)
	return message{Message: m, bodies: b}
}

func (s *server) expect(method string) message {
	s.Helper()
	tx := next(s, s.requests)
	m := s.read(tx.Request)
	if m.tx = tx; m.Method != method {
		s.Fatalf("got %s, want %s", m.Method, method)
	}
	return m
}

func (s *server) await(kind EventKind) Event {
	s.Helper()
	for {
		if e := next(s, s.events); e.Kind == kind {
			return e
		}
	}
}

func (s *server) description(m message) *sdp.Description {
	s.Helper()
	d, err := sdp.Parse(m.sdp())
	s.must(err)
	return d
}

func (s *server) sessionIn(m message) handset.Session {
	s.Helper()
	session, err := handset.Negotiated(m.sdp(), nil)
	s.must(err)
	return session
}

func (s *server) contact() sipstack.Header {
	return header("Contact", "<"+s.stack.URI("session", sipstack.UDP)+">;isfocus")
}

func (s *server) sdp() mcxml.Part { return mcxml.SDP(s.session.SDP()) }

func (s *server) keyedSDP() mcxml.Part {
	return mcxml.SDP(strings.Replace(s.session.SDP(), "m=audio", keyLine+"m=audio", 1))
}

func (s *server) accept(invite message, parts mcxml.Parts, headers ...sipstack.Header) {
	if invite.To.Tag() == "" {
		s.dialog = invite.tx.Dialog()
	}
	invite.tx.Respond(attach(sipstack.Response(200, s.contact()).With(headers...), parts...))
}

func (s *server) dial(r Request) (*Call, message) {
	s.Helper()
	call, err := s.client.Dial(r)
	s.must(err)
	return call, s.expect("INVITE")
}

// connect lets the client make a call.
func (s *server) connect(r Request, headers ...sipstack.Header) (*Call, message) {
	s.Helper()
	call, invite := s.dial(r)
	s.accept(invite, mcxml.Parts{s.sdp()}, headers...)
	s.must(call.Wait(s.Context()))
	return call, invite
}

// exchange is a request to the client.
type exchange struct {
	*server
	*sipstack.ClientTx
	responses chan *sipstack.Message
}

func (s *server) send(method string, parts mcxml.Parts, headers ...sipstack.Header) exchange {
	responses := make(chan *sipstack.Message, 8)
	request := attach(s.dialog.Request(method, s.contact()).With(headers...), parts...)
	return exchange{s, s.stack.Send(s.dialog, request, func(m *sipstack.Message) { responses <- m }), responses}
}

// ring starts a new dialog with the client.
func (s *server) ring(parts mcxml.Parts, headers ...sipstack.Header) exchange {
	s.dialog = sipstack.NewDialog(psi, ann, sipstack.Target{URI: s.client.contactURI()})
	return s.send("INVITE", parts, headers...)
}

// gets checks the next response but 100.
func (e exchange) gets(status int) message {
	e.Helper()
	m := next(e, e.responses)
	if m.Status == 100 {
		return e.gets(status)
	} else if m.Status != status {
		e.Fatalf("got %d %s, want %d", m.Status, m.Get("Warning"), status)
	}
	if status == 200 && m.Method == "INVITE" {
		e.dialog.Establish(m)
	}
	return e.read(m)
}

// hangUp ends the present call from the server's side.
func (s *server) hangUp(parts ...mcxml.Part) Event {
	s.Helper()
	s.send("BYE", parts).gets(200)
	return s.await(Ended)
}
