// Package labclient is an MCPTT client for labs and tests (TS 24.379): it logs
// in, affiliates, takes functional aliases, and makes and takes calls, on demand
// or on pre-established sessions. Given keys, it protects XML, floor control and
// speech (TS 33.180).
package labclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/google/uuid"

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/speech"
)

// maxBacklog bounds the messages that wait for the client's goroutine.
const maxBacklog = 64

// ErrClosed means that the client has been closed.
var ErrClosed = errors.New("the client is closed")

// Config describes a client. Server, PSI, User and Token are required.
type Config struct {
	// Server is the first hop: the participating function, or a proxy that
	// record-routes. No other host's requests are taken.
	Server     sipstack.Hop
	PSI        string // of the participating function
	SessionPSI string // that sets up pre-established sessions
	User       string // the MCPTT ID
	// PublicID is the identity in SIP headers. Default: User, or a random one if
	// XML is encrypted, so that the headers do not give the user away.
	PublicID string
	Token    string
	Host     *hosts.Host // where its sockets are, for UDP; nil for this one

	AutoAnswer bool
	Codec      handset.Codec // that it offers; default: PCMA. It answers G.711 too.
	Profile    Profile
	Keys       Keys
	Reports    bool // send RTCP about speech, from a third port

	MaxCalls  int           // at once; further ones are turned down as busy. Default: 1
	RingLimit time.Duration // before an unanswered call gets 480; default: 30 s

	// Notify and Hear must not block or use the client. Hear takes RTP, whose
	// bytes last only for the call. Without Hear, speech and floor events stay
	// in the call's Handset.
	Notify func(Event)
	Hear   func(codec handset.Codec, packet []byte)
}

// Profile is what the client knows of the documents of TS 24.481 and TS 24.484.
type Profile struct {
	Index *int // of the selected user profile
	// Rights are permissions without "allow-". Nil means that they are not
	// known, and leaves every check to the server.
	Rights           []string
	Priority         uint8                       // the floor priority that it offers; default: 1
	Encodings        map[string]string           // each group's preferred voice encoding
	KeyServers       map[string]string           // of users whose key server is not ours (PrivateCallKMSURI)
	ResourcePriority map[control.Priority]string // default: mcpttp.15 for emergencies, else mcpttp.0
}

// Client is one device. Its methods are safe for concurrent use.
type Client struct {
	cfg     Config
	id      string // the MCPTT client ID
	ip      netip.Addr
	stack   *sipstack.Stack
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
	// work is run in order by one goroutine. The stack calls back with its
	// locks held, so callbacks only post here.
	work chan func()

	service   sync.Mutex // held by whoever registers or publishes
	login     login
	presence  *subscription
	chosen    []string // its groups after the last Affiliate that changed them
	aliasing  *subscription
	forgotten []Alias // that it had when the server lost its login

	keys keyring

	// The goroutine owns the rest.
	calls       []*Call
	sessions    []*Session
	radio       *handset.Radio    // the sessions' ports
	links       map[string]*link  // by our tag
	watches     map[string]*watch // likewise
	aliases     []Alias
	callKeys    map[mikey.KeyID]time.Time // when each was opened
	emergencies map[string]Emergency      // of private calls, by the other user
}

// New opens the client's SIP ports, on the address that faces the server.
func New(cfg Config) (*Client, error) {
	if cfg.Host != nil && cfg.Server.Transport != sipstack.UDP {
		return nil, errors.New("only UDP can be sent from another host") // the stack dials on goroutines of its own
	}
	cfg.Host, cfg.Codec = cmp.Or(cfg.Host, new(hosts.Host)), cmp.Or(cfg.Codec, speech.PCMA)
	cfg.RingLimit, cfg.MaxCalls = cmp.Or(cfg.RingLimit, 30*time.Second), max(cfg.MaxCalls, 1)
	if psi, _ := sipstack.ParseURI(cfg.PSI); cfg.PublicID == "" && cfg.Keys.XML.Encrypt {
		cfg.PublicID = "sip:" + sipstack.Token() + "@" + psi.Host
	}
	cfg.PublicID = cmp.Or(cfg.PublicID, cfg.User)
	if cfg.Notify == nil {
		cfg.Notify = func(Event) {}
	}
	for _, uri := range []string{cfg.User, cfg.PSI, cfg.PublicID, cmp.Or(cfg.SessionPSI, cfg.PSI)} {
		if err := checkURI(uri); err != nil {
			return nil, err
		}
	}
	c := &Client{
		cfg: cfg, id: uuid.New().URN(), work: make(chan func(), 2*maxBacklog), emergencies: map[string]Emergency{},
		links: map[string]*link{}, watches: map[string]*watch{}, callKeys: map[mikey.KeyID]time.Time{},
	}
	if err := cmp.Or(cfg.Keys.check(cfg.User), c.setUpKeys()); err != nil {
		return nil, err
	}
	if err := cfg.Host.Do(c.listen); err != nil {
		return nil, fmt.Errorf("reach %s: %w", cfg.Server, err)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.workers.Go(c.run)
	c.stack.Serve(c.receive)
	return c, nil
}

func (c *Client) listen() error {
	server := &c.cfg.Server
	// Connecting a UDP socket sends nothing, but resolves the name and picks the route.
	probe, err := net.Dial("udp", net.JoinHostPort(server.Host, strconv.Itoa(int(server.Port))))
	if err != nil {
		return err
	}
	defer probe.Close()
	address := func(a net.Addr) netip.Addr { return a.(*net.UDPAddr).AddrPort().Addr().Unmap() }
	peer, secure := address(probe.RemoteAddr()), &tls.Config{ServerName: server.Host}
	c.ip, server.Host = address(probe.LocalAddr()), peer.String()
	c.stack, err = sipstack.Listen(sipstack.Options{
		Addr: netip.AddrPortFrom(c.ip, 0), TLS: secure, Admit: func(from netip.Addr) bool { return from == peer },
	})
	return err
}

// Close drops everything at once, as a flat battery would. Logout comes first
// for a client that leaves in good order.
func (c *Client) Close() {
	c.cancel()
	c.workers.Wait()
	c.stack.Close()
}

func (c *Client) run() {
	for {
		select {
		case f := <-c.work:
			f()
		case <-c.ctx.Done():
			for len(c.calls) > 0 {
				c.calls[0].end(ErrClosed)
			}
			sessions := c.sessions
			c.sessions = nil // there may be too many to take out one by one
			for _, s := range sessions {
				s.end(ErrClosed)
			}
			if c.radio != nil {
				c.radio.Close()
			}
			return
		}
	}
}

// post hands f to the client's goroutine. Half of the queue is kept for final
// responses and timers, of which few are ever due, so it does not block.
func (c *Client) post(f func()) {
	select {
	case c.work <- f:
	case <-c.ctx.Done():
	}
}

func (c *Client) overloaded() bool { return len(c.work) >= maxBacklog }

// do runs f on the client's goroutine, and waits for it.
func (c *Client) do(f func() error) error {
	done := make(chan error, 1)
	c.post(func() { done <- f() })
	return c.wait(context.Background(), done)
}

// fetch returns what f finds on the client's goroutine, or nothing once it is closed.
func fetch[T any](c *Client, f func() T) (nothing T) {
	found := make(chan T, 1)
	if c.do(func() error { found <- f(); return nil }) != nil {
		return nothing
	}
	return <-found
}

func (c *Client) wait(ctx context.Context, done <-chan error) error {
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.ctx.Done():
		return ErrClosed
	}
}

// send sends a request, and has the goroutine handle its responses.
func (c *Client) send(d sipstack.Dialog, request *sipstack.Message, handle func(*sipstack.Message)) *sipstack.ClientTx {
	return c.stack.Send(d, request, func(response *sipstack.Message) {
		if response.Status >= 200 || !c.overloaded() {
			c.post(func() { handle(response) })
		}
	})
}

// ask sends a request and waits for its final response. A failure comes back
// both as that and as a Refusal.
func (c *Client) ask(ctx context.Context, d sipstack.Dialog, request *sipstack.Message) (*sipstack.Message, error) {
	final := make(chan *sipstack.Message, 1)
	c.stack.Send(d, request, func(response *sipstack.Message) {
		if response.Status >= 200 {
			final <- response
		}
	})
	select {
	case response := <-final:
		return response, refusalIn(response)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-c.ctx.Done():
		return nil, ErrClosed
	}
}

func (c *Client) receive(tx *sipstack.ServerTx) {
	if c.overloaded() {
		tx.Respond(sipstack.Response(503))
		return
	}
	c.post(func() { c.dispatch(tx) })
}

func (c *Client) dispatch(tx *sipstack.ServerTx) {
	m := tx.Request
	b, err := c.read(m)
	l := c.links[m.To.Tag()]
	switch method, inDialog := m.Method, m.To.Tag() != ""; {
	case err != nil && method != "BYE":
		c.refuseBodies(tx, err)
	case method == "OPTIONS":
		tx.Respond(sipstack.Response(200, allow))
	case method == "NOTIFY":
		c.notified(tx, b.parts.Find(mcxml.TypePresence))
	case method == "INVITE" && !inDialog:
		c.invited(tx, b)
	case !inDialog && method != "BYE":
		tx.Respond(sipstack.Response(405, allow))
	case l == nil || !l.dialog.Matches(m):
		tx.Respond(sipstack.Response(481))
	case !l.dialog.Admit(m):
		c.refuse(tx, 500, "CSeq is out of order")
	default:
		l.receive(tx, b)
	}
}

func (c *Client) refuse(tx *sipstack.ServerTx, status int, why string) {
	tx.Respond(sipstack.Response(status, c.stack.Warning(why)))
}
