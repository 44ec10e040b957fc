// Package sipstack holds the transports, transactions and dialogs of a SIP
// user agent (RFC 3261), on sipgo's parser.
//
// sipgo's own upper layers start a goroutine for each message, which reorders
// a dialog; keep every parsed request for 32 seconds; and hold dialogs in a
// form that cannot be stored. Here the messages of one socket are delivered in
// order, a finished transaction keeps only the bytes that it may have to
// repeat, and nothing blocks: every callback must return at once.
package sipstack

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Limits of a Stack.
const (
	MaxMessage      = 65535   // bytes
	MaxTransactions = 1 << 19 // server transactions, finished ones included
	MaxConnections  = 4096    // over TCP and TLS together
)

// Options configure a Stack.
type Options struct {
	Addr    netip.AddrPort // for UDP and TCP; port 0 picks one
	TLSAddr netip.AddrPort // optional; needs a certificate in TLS
	TLS     *tls.Config    // for connections in both directions
	// Host is our name in Via and Contact. Default: the address of Addr.
	Host string
	// T1 is the round-trip estimate that all timers derive from. Default: 500 ms.
	T1 time.Duration
	// Admit says which hosts may send requests and open connections. The
	// others get 403, and cost no state. Default: all.
	Admit func(netip.Addr) bool
	// Count, if set, hears of each final response: those that we send, and those
	// that end a request of ours, made up here or not.
	Count func(sent bool, method string, status int)
	Log   *slog.Logger
}

// Stack sends and receives SIP.
type Stack struct {
	options   Options
	udp       *net.UDPConn
	listeners map[Transport]net.Listener
	handle    func(*ServerTx)
	ctx       context.Context
	cancel    context.CancelFunc
	workers   sync.WaitGroup
	names     names

	mu      sync.Mutex // guards the maps; taken after a transaction's own lock
	servers map[string]*serverState
	unacked map[ackKey]*serverState
	clients map[clientKey]*ClientTx
	conns   map[Hop]*connection
}

// Listen binds the sockets. Nothing is read before Serve.
func Listen(options Options) (*Stack, error) {
	options.T1 = cmp.Or(options.T1, 500*time.Millisecond)
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	options.Host = cmp.Or(options.Host, options.Addr.Addr().String())
	if options.Admit == nil {
		options.Admit = func(netip.Addr) bool { return true }
	}
	if options.Count == nil {
		options.Count = func(bool, string, int) {}
	}
	s := &Stack{
		options: options, listeners: map[Transport]net.Listener{},
		servers: map[string]*serverState{}, unacked: map[ackKey]*serverState{},
		clients: map[clientKey]*ClientTx{}, conns: map[Hop]*connection{},
	}
	err := s.bind()
	// A port that is free for TCP may be taken for UDP.
	for tries := 0; err != nil && options.Addr.Port() == 0 && tries < 16; tries++ {
		err = s.bind()
	}
	if err != nil {
		return nil, fmt.Errorf("listen for SIP: %w", err)
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

func (s *Stack) bind() (err error) {
	defer func() {
		if err != nil {
			s.unbind()
		}
	}()
	tcp, err := net.Listen("tcp", s.options.Addr.String())
	if err != nil {
		return err
	}
	s.listeners[TCP] = tcp
	at := netip.AddrPortFrom(s.options.Addr.Addr(), s.Port(TCP))
	if s.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at)); err != nil {
		return err
	}
	_ = s.udp.SetReadBuffer(8 << 20) // for the answers of a large group; the host may give less
	if s.options.TLSAddr.IsValid() {
		secure, err := tls.Listen("tcp", s.options.TLSAddr.String(), s.options.TLS)
		if err != nil {
			return err
		}
		s.listeners[TLS] = secure
	}
	return nil
}

func (s *Stack) unbind() {
	for _, l := range s.listeners {
		_ = l.Close()
	}
	if s.udp != nil {
		_ = s.udp.Close()
	}
}

// Serve starts to receive. handle gets each new request but ACK and CANCEL,
// and must see that it is answered.
func (s *Stack) Serve(handle func(*ServerTx)) {
	s.handle = handle
	s.workers.Go(s.readUDP)
	for transport, l := range s.listeners {
		s.workers.Go(func() { s.accept(transport, l) })
	}
}

// Close closes every socket. Pending transactions end without a callback.
func (s *Stack) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.unbind()
	s.workers.Wait()
}

// Port returns the port on which a transport listens.
func (s *Stack) Port(transport Transport) uint16 {
	l := s.listeners[transport]
	if l == nil {
		l = s.listeners[TCP]
	}
	return l.Addr().(*net.TCPAddr).AddrPort().Port()
}

// Host returns our name in Via and Contact.
func (s *Stack) Host() string { return s.options.Host }

// T1 returns the round-trip estimate.
func (s *Stack) T1() time.Duration { return s.options.T1 }

// Transactions counts the transactions that are remembered.
func (s *Stack) Transactions() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.servers) + len(s.clients)
}

// Connections counts those that are open, over TCP and TLS.
func (s *Stack) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

func (s *Stack) sentBy(transport Transport) string {
	return net.JoinHostPort(s.options.Host, strconv.Itoa(int(s.Port(transport))))
}

// URI returns a URI that reaches us over a transport.
func (s *Stack) URI(user string, transport Transport) string {
	uri := "sip:" + user + "@" + s.sentBy(transport)
	if transport == TCP || transport == TLS {
		uri += ";transport=" + strings.ToLower(string(transport))
	}
	return uri
}

// Warning returns a Warning header of ours (RFC 3261 section 20.43).
func (s *Stack) Warning(text string) Header {
	if len(text) > 300 {
		text = strings.ToValidUTF8(text[:300], "")
	}
	return Header{"Warning", "399 " + s.sentBy(UDP) + ` "` + quoter.Replace(text) + `"`}
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// receive takes one message from a socket. fault is what its framing showed.
func (s *Stack) receive(data []byte, source Hop, peer netip.Addr, fault error) {
	defer func() {
		if fault := recover(); fault != nil {
			s.options.Log.Error("a SIP message caused a panic", "from", source.String(), "panic", fault, "stack", string(debug.Stack()))
		}
	}()
	m, err := Parse(data)
	if m == nil || m.via == nil {
		return
	}
	m.Source, m.Peer, err = source, peer, cmp.Or(fault, err)
	switch {
	case !m.IsRequest():
		if err == nil {
			s.receiveResponse(m)
		}
	case errors.Is(err, errTooLarge):
		s.refuse(m, 513, err.Error())
	case err != nil:
		s.refuse(m, 400, err.Error())
	case !s.options.Admit(peer):
		s.refuse(m, 403, "this host is not trusted")
	default:
		s.receiveRequest(m)
	}
}

// after runs f later, unless the stack has been closed by then.
func (s *Stack) after(d time.Duration, f func()) *time.Timer {
	return time.AfterFunc(d, func() {
		if s.ctx.Err() == nil {
			f()
		}
	})
}

// start runs f in a goroutine that Close waits for. The caller holds s.mu.
func (s *Stack) start(f func()) bool {
	if s.ctx.Err() != nil {
		return false
	}
	s.workers.Go(f)
	return true
}
