package bench

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
)

const echoPort, barePort = 9000, 9002 // below the media ports

// server is a UDP socket in the relay's host, and a thread on the relay's core
// that does nothing but serve it. The runtime's poller does not know the
// socket, so no other thread is woken for it.
type server struct {
	addr  netip.AddrPort
	clock clock
	fd    int
	done  chan struct{}
}

// serve starts a loop, which must return once a read gives it nothing.
func (l *link) serve(port uint16, loop func(fd int)) (*server, error) {
	s := &server{addr: netip.AddrPortFrom(l.Proxy.IP4, port), done: make(chan struct{})}
	if err := l.Proxy.Do(func() (err error) {
		s.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	}); err != nil {
		return nil, err
	}
	if err := errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer),
		unix.Bind(s.fd, &unix.SockaddrInet4{Addr: s.addr.Addr().As4(), Port: int(port)}),
	); err != nil {
		return nil, errors.Join(fmt.Errorf("listen on %s: %w", s.addr, err), unix.Close(s.fd))
	}
	pinned := make(chan struct{})
	var pinErr error
	go func() {
		defer close(s.done)
		pinErr = hosts.OnCPUs([]int{l.relayCPU}, func() error {
			s.clock = threadClock(unix.Gettid())
			close(pinned)
			loop(s.fd)
			return nil
		})
	}()
	select {
	case <-s.done:
		return nil, errors.Join(pinErr, unix.Close(s.fd))
	case <-pinned:
		return s, nil
	}
}

func (s *server) stop() {
	_ = unix.Shutdown(s.fd, unix.SHUT_RD) // wakes the reader, though it complains of no connection
	<-s.done
	_ = unix.Close(s.fd)
}

// echo returns each datagram to its sender: the quickest that any process on
// that core could answer.
func (l *link) echo() (netip.AddrPort, func(), error) {
	s, err := l.serve(echoPort, func(fd int) {
		buffer := make([]byte, 2048)
		for {
			n, from, err := unix.Recvfrom(fd, buffer, 0)
			switch {
			case errors.Is(err, unix.EINTR):
			case n <= 0:
				return
			default:
				_ = unix.Sendto(fd, buffer[:n], 0, from) // the probe counts it as unanswered
			}
		}
	})
	if err != nil {
		return netip.AddrPort{}, nil, err
	}
	return s.addr, s.stop, nil
}
