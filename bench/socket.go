package bench

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
)

// socketBuffer is asked for each way. The system may allow less.
const socketBuffer = 4 << 20

// socket is an ordinary UDP socket of a peer. One goroutine reads it.
type socket struct {
	conn          *net.UDPConn
	addr          netip.AddrPort
	buffer, stamp []byte
}

func listenOn(host *hosts.Host, ip netip.Addr) (*socket, error) {
	conn, err := host.ListenUDP(netip.AddrPortFrom(ip, 0))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(socketBuffer) // the default will do where this is refused
	port := conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	s := &socket{conn: conn, addr: netip.AddrPortFrom(ip, port), buffer: make([]byte, 2048), stamp: make([]byte, 64)}
	return s, nil
}

func (s *socket) close() { _ = s.conn.Close() }

func (s *socket) send(to netip.AddrPort, datagram []byte) error {
	_, err := s.conn.WriteToUDPAddrPort(datagram, to)
	return err
}

// await reads until a datagram is wanted, and returns when that one arrived, or
// zero if none has by the deadline. Where the kernel stamps arrivals, the time
// that this process takes to notice one does not count.
func (s *socket) await(deadline time.Time, wanted func(datagram []byte, at time.Time) bool) (time.Time, error) {
	if err := s.conn.SetReadDeadline(deadline); err != nil {
		return time.Time{}, err
	}
	for {
		n, stampSize, _, _, err := s.conn.ReadMsgUDPAddrPort(s.buffer, s.stamp)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return time.Time{}, nil
		}
		if err != nil {
			return time.Time{}, fmt.Errorf("read as a peer: %w", err)
		}
		if at := arrivalTime(s.stamp[:stampSize]); wanted(s.buffer[:n], at) {
			return at, nil
		}
	}
}

// awaitMessage waits for a floor message that arrives after the given time. It
// returns nil if none does, and the message lasts until the next read.
func (s *socket) awaitMessage(kind floor.Type, after time.Time) (found floor.Message, at time.Time, err error) {
	at, err = s.await(after.Add(answerLimit), func(datagram []byte, at time.Time) bool {
		for rest := datagram; len(rest) > 0 && !at.Before(after); {
			m, next, err := floor.Split(rest)
			if err == nil && m.Type() == kind {
				found = m
			}
			rest = next
		}
		return found != nil
	})
	return found, at, err
}
