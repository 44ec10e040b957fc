package sipstack

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"
)

// Limits on a connection.
const (
	maxBacklog     = 16 << 20         // bytes that wait to be written
	messageTimeout = 10 * time.Second // to read or write a message once it has begun
	idleTimeout    = 2 * time.Hour    // longer than a client's registration
	// maxAccepted leaves room for the connections that we open ourselves.
	maxAccepted = MaxConnections - 256
)

var errTooLarge = fmt.Errorf("the message is larger than %d bytes", MaxMessage)

// connection is a TCP or TLS connection, with a goroutine for each direction.
type connection struct {
	hop  Hop
	wake chan struct{}

	mu      sync.Mutex // guards the rest
	backlog []byte
	failed  []func() // of the messages in backlog
	closed  bool
}

// Connected reports whether the connection that a hop names is open.
func (s *Stack) Connected(hop Hop) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conns[hop] != nil
}

// connect serves conn, or dials the hop if it is nil. The caller holds s.mu.
func (s *Stack) connect(hop Hop, conn net.Conn) (*connection, error) {
	c := &connection{hop: hop, wake: make(chan struct{}, 1)}
	if len(s.conns) >= MaxConnections || conn != nil && len(s.conns) >= maxAccepted || !s.start(func() { s.run(c, conn) }) {
		return nil, errors.New("no more connections can be opened")
	}
	s.conns[hop] = c
	return c, nil
}

func (s *Stack) accept(transport Transport, l net.Listener) {
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // out of files, most likely
			continue
		}
		from, admitted := remote(conn), false
		if s.options.Admit(from.Addr()) {
			s.mu.Lock()
			_, err = s.connect(hopAt(transport, from), conn)
			s.mu.Unlock()
			admitted = err == nil
		}
		if !admitted {
			_ = conn.Close()
		}
	}
}

func remote(conn net.Conn) netip.AddrPort {
	at := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
}

func (s *Stack) writeStream(hop Hop, data []byte, failed func()) (err error) {
	s.mu.Lock()
	c := s.conns[hop]
	if c == nil {
		c, err = s.connect(hop, nil)
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || len(c.backlog)+len(data) > maxBacklog {
		return errors.New("the connection takes no more")
	}
	if c.backlog = append(c.backlog, data...); failed != nil {
		c.failed = append(c.failed, failed)
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
	return nil
}

func (s *Stack) dial(hop Hop) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: dialTimeout}
	if ip := s.options.Addr.Addr(); !ip.IsUnspecified() {
		dialer.LocalAddr = &net.TCPAddr{IP: ip.AsSlice()} // the peer trusts us by address
	}
	if hop.Transport == TLS {
		return (&tls.Dialer{NetDialer: dialer, Config: s.options.TLS}).DialContext(s.ctx, "tcp", hop.address())
	}
	return dialer.DialContext(s.ctx, "tcp", hop.address())
}

// run is the life of a connection.
func (s *Stack) run(c *connection, conn net.Conn) {
	var err error
	// A peer that connects must soon say why.
	idle := time.Now().Add(timeout * s.options.T1)
	if conn == nil {
		idle = time.Now().Add(idleTimeout)
		conn, err = s.dial(c.hop)
	}
	if err == nil {
		defer conn.Close()
		defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()
		ended := make(chan struct{})
		s.workers.Go(func() {
			defer close(ended)
			s.readStream(c, conn, idle)
		})
		err = c.drain(conn, ended)
	}
	s.mu.Lock()
	if s.conns[c.hop] == c {
		delete(s.conns, c.hop)
	}
	s.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for _, failed := range c.failed {
		s.undelivered(c.hop, err, failed)
	}
}

// drain writes until reading has ended, and then once more: the last message
// may say why.
func (c *connection) drain(conn net.Conn, ended <-chan struct{}) error {
	for open := true; open; {
		select {
		case <-c.wake:
		case <-ended:
			open = false
		}
		c.mu.Lock()
		data, covered := c.backlog, len(c.failed)
		c.backlog = nil
		c.mu.Unlock()
		_ = conn.SetWriteDeadline(time.Now().Add(messageTimeout))
		if _, err := conn.Write(data); err != nil {
			return err
		}
		c.mu.Lock()
		c.failed = c.failed[covered:]
		c.mu.Unlock()
	}
	return io.EOF
}

// readStream reads until idle, which only a whole message puts off.
func (s *Stack) readStream(c *connection, conn net.Conn, idle time.Time) {
	r, peer := bufio.NewReader(conn), remote(conn).Addr()
	var message bytes.Buffer
	for blanks := 0; ; {
		_ = conn.SetReadDeadline(idle)
		next, err := r.Peek(1)
		if err != nil {
			return
		}
		if next[0] == '\r' || next[0] == '\n' {
			_, _ = r.Discard(1)
			if blanks++; blanks%4 == 0 {
				s.write(c.hop, []byte("\r\n"), nil) // a keep-alive (RFC 5626 section 4.4.1)
			}
			continue
		}
		blanks = 0
		_ = conn.SetReadDeadline(time.Now().Add(messageTimeout))
		message.Reset()
		err = frame(r, &message)
		s.receive(message.Bytes(), c.hop, peer, err)
		if err != nil {
			return // where the next message starts is unknown
		}
		idle = time.Now().Add(idleTimeout)
	}
}

// frame copies one message from a stream. It reads no header but
// Content-Length, so that a malformed one costs a message and not the
// connection, which behind a proxy carries every call.
func frame(r *bufio.Reader, message *bytes.Buffer) error {
	length := uint64(0)
	for start := 0; ; {
		piece, err := r.ReadSlice('\n')
		if message.Len()+len(piece) > MaxMessage {
			return errTooLarge
		}
		message.Write(piece)
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		} else if err != nil {
			return errors.New("the message is cut short")
		}
		line := bytes.TrimSpace(message.Bytes()[start:])
		if start = message.Len(); len(line) == 0 {
			break
		}
		name, value, _ := bytes.Cut(line, []byte(":"))
		if name = bytes.TrimSpace(name); bytes.EqualFold(name, []byte("Content-Length")) || bytes.EqualFold(name, []byte("l")) {
			if length, err = strconv.ParseUint(string(bytes.TrimSpace(value)), 10, 32); err != nil {
				return errors.New("bad Content-Length")
			}
		}
	}
	if uint64(message.Len())+length > MaxMessage {
		return errTooLarge
	}
	if _, err := io.CopyN(message, r, int64(length)); err != nil {
		return errors.New("the body is cut short")
	}
	return nil
}
