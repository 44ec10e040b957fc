package bench

import (
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
)

// startEcho returns each datagram to its sender, from one thread that does
// nothing else: the quickest that any process on that CPU could answer.
func startEcho(host *hosts.Host, local netip.AddrPort, cpu int) (stop func(), err error) {
	fd, err := udpSocket(host, local)
	if err != nil {
		return nil, err
	}
	pinned, done := make(chan struct{}), make(chan struct{})
	var pinErr error
	go func() {
		defer close(done)
		pinErr = hosts.OnCPUs([]int{cpu}, func() error {
			close(pinned)
			echo(fd)
			return nil
		})
	}()
	select {
	case <-done:
		return nil, errors.Join(pinErr, unix.Close(fd))
	case <-pinned:
	}
	return func() {
		_ = unix.Shutdown(fd, unix.SHUT_RD) // wakes the reader, though it complains of no connection
		<-done
		_ = unix.Close(fd)
	}, nil
}

func echo(fd int) {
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
}
