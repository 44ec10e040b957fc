package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/internal/hosts"
)

// poolSize exceeds a usual group, whose members must differ in their addresses,
// and gives a NIC's receive queues enough flows to share.
const poolSize = 64

// pool is a network of ordinary sockets at one address. The counted peers take
// turns at a few, as if behind so many trunks.
type pool struct {
	ip      netip.Addr
	speech  []*socket
	channel *socket // of all of them; nobody reads it
	byAddr  map[netip.AddrPort]*socket
	turn    int

	delivered atomic.Uint64
	captured  atomic.Pointer[chan arrival]
	readers   sync.WaitGroup
}

func newPool(ip netip.Addr) (*pool, error) {
	p := &pool{ip: ip, byAddr: map[netip.AddrPort]*socket{}}
	for i := range poolSize + 1 {
		s, err := listenOn(new(hosts.Host), ip)
		if err != nil {
			p.close()
			return nil, fmt.Errorf("open the peers' sockets: %w", err)
		}
		if p.byAddr[s.addr] = s; i == poolSize {
			p.channel = s
			break
		}
		p.speech = append(p.speech, s)
		p.readers.Go(func() { p.read(s) })
	}
	return p, nil
}

func (p *pool) read(s *socket) {
	for {
		n, err := s.conn.Read(s.buffer)
		if err != nil {
			return
		}
		if arrivals := p.captured.Load(); arrivals != nil {
			select {
			case *arrivals <- arrival{s.addr, string(s.buffer[:n])}:
			default: // there are more than were sent, and the first of those has failed the check
			}
		}
		p.delivered.Add(1)
	}
}

func (p *pool) close() {
	for _, s := range p.byAddr {
		s.close()
	}
	p.readers.Wait()
}

func (p *pool) newPeer(bool) (audio, channel netip.AddrPort) {
	p.turn++
	return p.speech[p.turn%poolSize].addr, p.channel.addr
}

func (p *pool) listen() (*socket, error) { return listenOn(new(hosts.Host), p.ip) }

func (p *pool) tell(from, to netip.AddrPort, datagram []byte) error {
	return p.byAddr[from].send(to, datagram)
}

func (p *pool) count() (delivered, overflow uint64, err error) {
	for _, s := range p.speech {
		n, err := s.overflow()
		if err != nil {
			return 0, 0, fmt.Errorf("read a socket's drops: %w", err)
		}
		overflow += n
	}
	return p.delivered.Load(), overflow, nil
}

func (p *pool) capture() (func(time.Duration) (*arrival, error), func(), error) {
	arrivals := make(chan arrival, 4*verifyCopies)
	p.captured.Store(&arrivals)
	next := func(wait time.Duration) (*arrival, error) {
		select {
		case a := <-arrivals:
			return &a, nil
		case <-time.After(wait):
			return nil, nil
		}
	}
	return next, func() { p.captured.Store(nil) }, nil
}

// offer shares the streams among half of the CPUs, and leaves the rest to the readers.
func (p *pool) offer(ctx context.Context, s *schedule) (offered, error) {
	senders := max(1, runtime.GOMAXPROCS(0)/2)
	shares := slices.Collect(slices.Chunk(s.streams, (len(s.streams)+senders-1)/senders))
	pacers, errs := make([]pacer, len(shares)), make([]error, len(shares)+1)
	var running sync.WaitGroup
	for i, share := range shares {
		pacers[i].rate = s.rate * float64(len(share)) / float64(len(s.streams))
		running.Go(func() { errs[i] = p.send(ctx, share, &pacers[i], s.duration) })
	}
	if s.timed != nil {
		errs[len(shares)] = p.send(ctx, s.timed, &pacer{rate: s.timedRate()}, s.duration)
	}
	running.Wait()
	all := pacer{rate: s.rate}
	for _, each := range pacers {
		all.sent += each.sent
	}
	return offered{owed: uint64(all.sent * len(s.streams[0].listeners)), pace: all.pace(s.duration)}, errors.Join(errs...)
}

// send sleeps between bursts of about a millisecond. Spinning would starve a
// relay on the same host.
func (p *pool) send(ctx context.Context, streams []*stream, pace *pacer, d time.Duration) error {
	const burst = 64 // between looks at the clock
	for start, elapsed := time.Now(), time.Duration(0); elapsed < d && ctx.Err() == nil; {
		elapsed = min(time.Since(start), d)
		turn := pace.sent
		n := pace.take(elapsed, burst)
		for i := range n {
			s := streams[(turn+i)%len(streams)]
			if err := p.tell(s.from, s.to, s.next()); err != nil {
				return fmt.Errorf("send speech: %w", err)
			}
		}
		if n < burst {
			time.Sleep(time.Millisecond / 2)
		}
	}
	return ctx.Err()
}
