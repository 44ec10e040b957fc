//go:build !linux || portable

package mux

import (
	"errors"
	"net"
	"os"
	"sync"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// This file stands in for the batched Linux code with one plain socket and one
// goroutine for each port. The build tag "portable" selects it on Linux too.

type socket struct {
	conn *net.UDPConn
	mu   sync.Mutex // keeps a datagram together with its DSCP
	dscp DSCP
}

type sendScratch struct{}

func (*sendScratch) scatter([]datagram, int) bool { return false }

func (pt *port) listen() error {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(pt.local))
	if isTaken(err) {
		return errTaken
	}
	if err != nil {
		return err
	}
	if pt.Shared {
		// Some systems refuse a size above their limit, where Linux caps it.
		for size := sharedBuffer; size > arenaSize && (conn.SetReadBuffer(size) != nil || conn.SetWriteBuffer(size) != nil); {
			size /= 2
		}
	}
	pt.sockets = append(pt.sockets, socket{conn: conn})
	return nil
}

func isTaken(err error) bool {
	const windowsAddrInUse, windowsReserved = syscall.Errno(10048), syscall.Errno(10013)
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, windowsAddrInUse) || errors.Is(err, windowsReserved)
}

func (s *socket) close() { _ = s.conn.Close() }

func (s *socket) send(run []datagram, _ *sendScratch) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, d := range run {
		if d.DSCP != s.dscp {
			s.dscp = d.DSCP
			// Where marking is not allowed, speech still has to flow.
			if d.To.Addr().Is4() {
				_ = ipv4.NewConn(s.conn).SetTOS(int(d.DSCP) << 2)
			} else {
				_ = ipv6.NewConn(s.conn).SetTrafficClass(int(d.DSCP) << 2)
			}
		}
		if _, err := s.conn.WriteToUDPAddrPort(d.payload, d.To); err != nil {
			return i
		}
	}
	return len(run)
}

type poller struct {
	mux         *Mux
	newReceiver func(*Batch) Receiver // set before started is closed; nil if it never started
	started     chan struct{}
	once        sync.Once
	running     sync.WaitGroup
}

func newPoller(m *Mux, _ int) (*poller, error) {
	return &poller{mux: m, started: make(chan struct{})}, nil
}

func (*poller) sharedSockets() int { return 1 }

func (*poller) idle() bool { return true }

func (p *poller) start(newReceiver func(*Batch) Receiver) {
	p.once.Do(func() {
		p.newReceiver = newReceiver
		close(p.started)
	})
}

func (p *poller) close() {
	p.start(nil)
	p.running.Wait()
}

func (p *poller) watch(pt *port) error {
	p.running.Go(func() {
		if <-p.started; p.newReceiver != nil {
			p.read(pt)
		}
	})
	return nil
}

func (p *poller) read(pt *port) {
	w := p.mux.newWorker(p.mux.newBatch(&p.mux.common, 0), p.newReceiver)
	buffer := make([]byte, maxDatagram+1)
	for {
		n, from, err := pt.sockets[0].conn.ReadFromUDPAddrPort(buffer)
		switch {
		case errors.Is(err, net.ErrClosed), errors.Is(err, os.ErrClosed):
			return
		case n > maxDatagram:
			w.out.Drop(DropTooLarge)
		case err == nil:
			w.take(pt, from, buffer[:n], clock())
			w.finish()
		}
	}
}
