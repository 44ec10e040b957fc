package mux

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// portRest keeps the stragglers of one call out of the next. Allocation goes
// round the range, so a port usually rests far longer.
const portRest = time.Second

// sharedBuffer is the size of a shared socket's queues. The one for sending
// also holds what waits for the link addresses of dead handsets.
const sharedBuffer = 16 << 20

// bindPatience is how long a Mux waits, in all, for named ports that are taken.
// The system may still be closing the sockets of a process that was killed.
const bindPatience = 2 * time.Second

// ErrNoPorts means that the range is used up.
var ErrNoPorts = errors.New("no free media ports")

// errTaken means that another process holds a port.
var errTaken = errors.New("another process holds the port")

// Use is what a port carries.
type Use uint8

// The uses of a port.
const (
	UseControl  Use = iota // floor control: every datagram goes to a Receiver
	UseRTP                 // media on an even port, with the next one for RTCP
	UseDatagram            // media that has no RTCP
)

func (u Use) width() int {
	if u == UseRTP {
		return 2
	}
	return 1
}

// Binding describes the ports to bind.
type Binding struct {
	Addr   netip.Addr
	Port   uint16 // the very port, or the first of the pair; 0 takes a free one
	Use    Use
	Shared bool // many calls will use it: it gets a socket for each worker, and large buffers
	DSCP   DSCP // of most of its packets; a Target may ask for another
}

// port is a bound port. With thousands of them each is cold when its packet
// comes, so a lone socket lies in the same allocation.
type port struct {
	lone    [1]socket
	sockets []socket
	Binding
	local netip.AddrPort
	pool  uint16
}

// shortcut spares a port with one route, as most dedicated ones have, both
// lookups in the table.
type shortcut struct {
	exact    atomic.Int32          // how many of its routes go by an SSRC
	wildcard atomic.Pointer[entry] // one of the others, if not nil
}

// pool is the port range of one address.
type pool struct {
	index     uint16
	addr      netip.Addr
	low       uint16
	ports     []atomic.Pointer[port]
	shortcuts []shortcut
	bound     atomic.Int64
	offload   Offload // nil, or told what is bound

	mu       sync.Mutex // guards what follows, and binding
	restEnds []instant
	// Pairs climb from the bottom and single ports descend from the top, so
	// that single ones do not break up every pair.
	up, down int
}

func newPool(index uint16, addr netip.Addr, low, high uint16, offload Offload) *pool {
	size := int(high-low) + 1
	return &pool{
		index: index, addr: addr, low: low, down: size - 1, offload: offload,
		ports: make([]atomic.Pointer[port], size), shortcuts: make([]shortcut, size), restEnds: make([]instant, size),
	}
}

// checkAddr tells a wrong address from a lack of ports, at the start.
func checkAddr(addr netip.Addr) error {
	if !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || addr.Is4In6() || addr.Zone() != "" {
		return fmt.Errorf("%s cannot be a media address: name one unicast address of this host", addr)
	}
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err != nil {
		return fmt.Errorf("this host does not have the media address %s: %w", addr, err)
	}
	return conn.Close()
}

func (m *Mux) pool(addr netip.Addr) *pool {
	for _, p := range m.pools {
		if p.addr == addr {
			return p
		}
	}
	return nil
}

// port returns nil unless local is bound.
func (m *Mux) port(local netip.AddrPort) *port {
	if p := m.pool(local.Addr()); p != nil {
		return p.port(local.Port())
	}
	return nil
}

func (p *pool) port(number uint16) *port {
	if i := int(number) - int(p.low); i >= 0 && i < len(p.ports) {
		return p.ports[i].Load()
	}
	return nil
}

// shortcut returns that of a key's port, which must be in the range.
func (m *Mux) shortcut(key tableKey) *shortcut {
	p := m.pools[key.pool]
	return &p.shortcuts[key.localPort-p.low]
}

// Bind opens a free port, or a pair, and returns the first. Shared ports are
// the lowest that are free. A port that another process holds is passed over.
func (m *Mux) Bind(b Binding) (netip.AddrPort, error) {
	p := m.pool(b.Addr)
	if p == nil {
		return netip.AddrPort{}, fmt.Errorf("%s is not a media address", b.Addr)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if b.Port != 0 {
		return m.bindNamed(p, b)
	}
	cursor, step := &p.up, 1
	if b.Use != UseRTP && !b.Shared {
		cursor, step = &p.down, len(p.ports)-1
	}
	now := clock()
	for range p.ports {
		i := *cursor
		*cursor = (i + step) % len(p.ports)
		if !p.free(i, b.Use, now) {
			continue
		}
		switch err := m.open(p, i, b); {
		case err == nil:
			return p.ports[i].Load().local, nil
		case !errors.Is(err, errTaken):
			return netip.AddrPort{}, err
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%w on %s in %d-%d: %d are bound, and a freed one rests for %v",
		ErrNoPorts, p.addr, p.low, int(p.low)+len(p.ports)-1, p.bound.Load(), portRest)
}

// bindNamed opens the ports that b names, even if they are resting.
func (m *Mux) bindNamed(p *pool, b Binding) (netip.AddrPort, error) {
	local, first, width := netip.AddrPortFrom(p.addr, b.Port), int(b.Port)-int(p.low), b.Use.width()
	switch {
	case first < 0 || first+width > len(p.ports):
		return netip.AddrPort{}, fmt.Errorf("bind %s: it is outside the port range %d-%d", local, p.low, int(p.low)+len(p.ports)-1)
	case int(b.Port)%width != 0:
		return netip.AddrPort{}, fmt.Errorf("bind %s: RTP needs an even port", local)
	case !p.free(first, b.Use, math.MaxInt64):
		return netip.AddrPort{}, fmt.Errorf("bind %s: the port is taken by another stream", local)
	}
	const pause = 2 * time.Millisecond
	err := m.open(p, first, b)
	for errors.Is(err, errTaken) && m.bindWait.Add(int64(pause)) <= int64(bindPatience) {
		time.Sleep(pause)
		err = m.open(p, first, b)
	}
	if err != nil {
		return netip.AddrPort{}, err
	}
	// The ports that an earlier process freed last lie just behind those it kept.
	if b.Use == UseRTP && !b.Shared {
		p.up = max(p.up, (first+width)%len(p.ports))
	} else if !b.Shared && first > 0 {
		p.down = min(p.down, first-1)
	}
	return local, nil
}

func (p *pool) free(first int, use Use, now instant) bool {
	end := first + use.width()
	if end > len(p.ports) || (int(p.low)+first)%use.width() != 0 {
		return false
	}
	for i := first; i < end; i++ {
		if p.ports[i].Load() != nil || now < p.restEnds[i] {
			return false
		}
	}
	return true
}

// open binds every port of b, or none.
func (m *Mux) open(p *pool, first int, b Binding) error {
	for i := first; i < first+b.Use.width(); i++ {
		pt := &port{Binding: b, pool: p.index, local: netip.AddrPortFrom(p.addr, p.low+uint16(i))}
		if pt.sockets = pt.lone[:0]; b.Shared {
			pt.sockets = make([]socket, 0, m.poller.sharedSockets())
		}
		err := pt.listen()
		if err == nil {
			p.ports[i].Store(pt)
			p.bound.Add(1)
			p.announce(pt, true)
			err = m.poller.watch(pt)
		}
		if err != nil {
			for j := first; j <= i; j++ {
				p.close(j)
			}
			return fmt.Errorf("bind %s: %w", pt.local, err)
		}
	}
	return nil
}

// Unbind closes what Bind opened, and lets it rest.
func (m *Mux) Unbind(local netip.AddrPort) { m.pool(local.Addr()).release(local.Port(), portRest) }

// Abandon is Unbind for ports that no peer was told of. They need no rest.
func (m *Mux) Abandon(local netip.AddrPort) { m.pool(local.Addr()).release(local.Port(), 0) }

func (p *pool) release(number uint16, rest time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	pt := p.port(number)
	if pt == nil {
		return
	}
	first := int(number - p.low)
	for i := first; i < first+pt.Use.width(); i++ {
		p.close(i)
		p.restEnds[i] = clock().add(rest)
	}
}

func (p *pool) close(i int) {
	if pt := p.ports[i].Swap(nil); pt != nil {
		p.bound.Add(-1)
		p.announce(pt, false)
		pt.close()
	}
}

func (p *pool) announce(pt *port, bound bool) {
	if p.offload != nil {
		p.offload.Bound(pt.local, bound)
	}
}

func (pt *port) socket(lane int) *socket { return &pt.sockets[lane%len(pt.sockets)] }

func (pt *port) close() {
	for i := range pt.sockets {
		pt.sockets[i].close()
	}
}
