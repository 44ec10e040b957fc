package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
)

const (
	probePort    = 9000 // of the probe and of the echo, each in its own host
	probeTimeout = 200 * time.Millisecond
	// A pause is drawn from one to three of these, so that a probe meets the
	// load and the interrupt moderation at any point of their cycles.
	probePause = time.Millisecond
)

// exchange is one step of the probe's cycle.
type exchange struct {
	to      unix.Sockaddr
	message []byte
	answer  floor.Type
	record  *timings // nil if it is not timed
}

// probe is a member of one more group, as large as the others. In turn it asks
// for the floor, releases it, and sends the same request to a bare echo on the
// relay's core. The kernel stamps each answer as it arrives, so the time that
// the generator takes to notice it does not count.
type probe struct {
	fd       int
	stopEcho func()
	cycle    []exchange
	turn     int
	sent     time.Time // zero during a pause
	due      time.Time // when the pause or the wait ends

	buffer, stamp []byte
	access, echo  timings
}

func newProbe(ctx context.Context, l *link, api control.API, listeners, cpu int) (*probe, error) {
	own := netip.AddrPortFrom(l.Peers.IP4, probePort)
	members := []handset.Session{multiplexing(netip.AddrPortFrom(own.Addr(), probePort+2), own)}
	for i := range uint16(listeners) {
		members = append(members, multiplexing(netip.AddrPortFrom(bystanderIP, 10000+4*i), netip.AddrPortFrom(bystanderIP, 10002+4*i)))
	}
	p := &probe{buffer: make([]byte, 2048), stamp: make([]byte, unix.CmsgSpace(int(unsafe.Sizeof(unix.Timespec{}))))}
	echo := netip.AddrPortFrom(l.Proxy.IP4, probePort)
	var err error
	if p.fd, err = udpSocket(l.Peers.Host, own); err != nil {
		return nil, err
	}
	if p.stopEcho, err = startEcho(l.Proxy.Host, echo, cpu); err != nil {
		return nil, errors.Join(err, unix.Close(p.fd))
	}
	proxy, err := group(ctx, api, "probe", members)
	if err = errors.Join(err, unix.SetsockoptInt(p.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)); err != nil {
		p.close()
		return nil, fmt.Errorf("set up the floor probe: %w", err)
	}
	request := floor.Build(nil, floor.Request, proxy.FloorSSRC).Bytes()
	p.cycle = []exchange{
		{sockaddr(proxy.Control), request, floor.Granted, &p.access},
		{sockaddr(proxy.Control), floor.Build(nil, floor.Release, proxy.FloorSSRC).Bytes(), floor.Idle, nil},
		{sockaddr(echo), request, floor.Request, &p.echo},
	}
	return p, nil
}

func (p *probe) close() {
	p.stopEcho()
	_ = unix.Close(p.fd)
}

// reset forgets the times so far, and makes room for those of a measurement.
func (p *probe) reset(d time.Duration) {
	p.access = timings{times: make([]time.Duration, 0, d/probePause)}
	p.echo = timings{times: make([]time.Duration, 0, d/probePause)}
	if !p.sent.IsZero() {
		p.advance(time.Now())
	}
}

// step does whatever is due, without waiting.
func (p *probe) step() error {
	now, e := time.Now(), &p.cycle[p.turn]
	if p.sent.IsZero() {
		if now.Before(p.due) {
			return nil
		}
		p.sent, p.due = now, now.Add(probeTimeout)
		if err := unix.Sendto(p.fd, e.message, unix.MSG_DONTWAIT, e.to); err != nil {
			return fmt.Errorf("send a probe: %w", err)
		}
		return nil
	}
	at, err := p.answered(e.answer)
	if err != nil || at.IsZero() && now.Before(p.due) {
		return err
	}
	if e.record != nil {
		if at.IsZero() {
			at = p.due
			e.record.unanswered++
		}
		e.record.times = append(e.record.times, at.Sub(p.sent))
	}
	p.advance(now)
	return nil
}

func (p *probe) advance(now time.Time) {
	p.turn = (p.turn + 1) % len(p.cycle)
	p.sent, p.due = time.Time{}, now.Add(probePause+rand.N(2*probePause))
}

// answered returns when the awaited message arrived, or zero if it has not.
func (p *probe) answered(want floor.Type) (time.Time, error) {
	for {
		vector := unix.Iovec{Base: &p.buffer[0]}
		vector.SetLen(len(p.buffer))
		header := unix.Msghdr{Iov: &vector, Control: &p.stamp[0]}
		header.SetIovlen(1)
		header.SetControllen(len(p.stamp))
		// unix.Recvmsg would allocate at every turn of the generator's loop.
		n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(p.fd), uintptr(unsafe.Pointer(&header)), unix.MSG_DONTWAIT)
		if errno == unix.EAGAIN {
			return time.Time{}, nil
		}
		if errno != 0 {
			return time.Time{}, fmt.Errorf("read the probe's answer: %w", errno)
		}
		var stamp unix.Timespec
		if _, err := binary.Decode(p.stamp[unix.CmsgLen(0):], binary.NativeEndian, &stamp); err != nil {
			return time.Time{}, err
		}
		at := time.Unix(stamp.Unix())
		if m, _, err := floor.Split(p.buffer[:n]); err == nil && m.Type() == want && at.After(p.sent) {
			return at, nil
		}
	}
}

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
}

// udpSocket opens a socket that the runtime's poller does not know, so that no
// other thread is woken for it.
func udpSocket(host *hosts.Host, local netip.AddrPort) (fd int, err error) {
	err = host.Do(func() (err error) {
		if fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		if err := unix.Bind(fd, sockaddr(local)); err != nil {
			return errors.Join(fmt.Errorf("bind %s: %w", local, err), unix.Close(fd))
		}
		return nil
	})
	return fd, err
}
