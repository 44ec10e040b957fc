//go:build !portable

package mux

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// poller runs two loops for each core, one for media and one for control, so
// that speech never queues behind the floor messages of a large group. Each
// socket belongs to one loop, and the kernel hashes a source to one socket,
// which keeps every stream in order.
type poller struct {
	mux            *Mux
	media, control []*loop
	closing        atomic.Bool
	running        sync.WaitGroup
}

// loop reads the sockets of one epoll set.
type loop struct {
	poller *poller
	lane   int
	fd     int
	file   *os.File // the set, in Go's poller: waiting for it costs no thread
	counts *counters
	busy   atomic.Bool
	ring   *ring // nil for control, and where the system allows none

	events   [batchSize]unix.EpollEvent
	messages [batchSize]mmsghdr
	vectors  [batchSize]unix.Iovec
	names    [batchSize]sockaddr
	buffers  []byte
	ports    [batchSize]*port // of the events
}

func newPoller(m *Mux, workers int) (*poller, error) {
	p := &poller{mux: m}
	m.workers = make([]counters, 2*workers)
	for i := range m.workers {
		l, err := p.newLoop(i%workers, &m.workers[i])
		if err != nil {
			p.close()
			return nil, fmt.Errorf("create an epoll set: %w", err)
		}
		if i < workers {
			p.media = append(p.media, l)
			if l.ring, err = openRing(); err != nil && i == 0 {
				m.log.Info("without io_uring, each dedicated port costs system calls of its own", "cause", err)
			}
		} else {
			p.control = append(p.control, l)
		}
	}
	return p, nil
}

func (p *poller) newLoop(lane int, counts *counters) (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	l := &loop{
		poller: p, lane: lane, fd: fd, file: os.NewFile(uintptr(fd), "epoll"), counts: counts,
		buffers: make([]byte, batchSize*maxDatagram),
	}
	for i := range l.messages {
		l.vectors[i].Base = &l.buffers[i*maxDatagram]
		l.vectors[i].SetLen(maxDatagram)
		l.messages[i].Msghdr = unix.Msghdr{Name: &l.names[i][0], Namelen: unix.SizeofSockaddrInet6, Iov: &l.vectors[i], Iovlen: 1}
	}
	return l, nil
}

func (p *poller) loops() []*loop { return append(p.media[:len(p.media):len(p.media)], p.control...) }

func (p *poller) sharedSockets() int { return len(p.media) }

// watch gives each socket of a port to a loop. Closing the socket undoes it.
func (p *poller) watch(pt *port) error {
	loops := p.media
	if pt.Use == UseControl {
		loops = p.control
	}
	for i := range pt.sockets {
		fd := pt.sockets[i].fd
		if !pt.Shared {
			i = int(pt.local.Port()) / 2 % len(loops)
		}
		event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(pt.local.Port()), Pad: int32(pt.pool)}
		if err := unix.EpollCtl(loops[i].fd, unix.EPOLL_CTL_ADD, fd, &event); err != nil {
			return err
		}
	}
	return nil
}

func (p *poller) start(newReceiver func(*Batch) Receiver) {
	for _, l := range p.loops() {
		w := p.mux.newWorker(p.mux.newBatch(l.counts, l.lane), newReceiver)
		w.out.system.ring = l.ring
		p.running.Go(func() { l.run(w) })
	}
}

// idle reports whether all media that has arrived has been dealt with.
func (p *poller) idle() bool {
	var event [1]unix.EpollEvent
	for _, l := range p.media {
		if l.ready(event[:]) > 0 || l.busy.Load() {
			return false
		}
	}
	return true
}

func (p *poller) close() {
	p.closing.Store(true)
	for _, l := range p.loops() {
		_ = l.file.Close()
	}
	p.running.Wait()
	for _, l := range p.media {
		if l.ring != nil {
			l.ring.close()
			l.ring = nil
		}
	}
}

func (l *loop) run(w *worker) {
	conn, err := l.file.SyscallConn()
	if err == nil {
		err = conn.Read(func(uintptr) bool {
			for !l.poller.closing.Load() && l.round(w) {
			}
			return false
		})
	}
	if !l.poller.closing.Load() {
		panic(fmt.Sprintf("mux: a worker cannot wait for packets: %v", err))
	}
}

func (l *loop) ready(events []unix.EpollEvent) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.fd), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// round reads once from each socket that is ready, and reports whether any was.
func (l *loop) round(w *worker) bool {
	ready := l.ready(l.events[:])
	if ready == 0 {
		return false
	}
	l.busy.Store(true)
	ports, dedicated := l.ports[:0], 0
	for _, event := range l.events[:ready] {
		if pt := w.mux.pools[event.Pad].port(uint16(event.Fd)); pt != nil {
			if ports = append(ports, pt); !pt.Shared { // these go first
				ports[dedicated], ports[len(ports)-1] = pt, ports[dedicated]
				dedicated++
			}
		}
	}
	if l.ring != nil && dedicated >= ringWorth {
		l.gather(w, ports[:dedicated])
		ports = ports[dedicated:]
	}
	l.read(w, ports)
	l.busy.Store(false)
	return true
}

// gather takes one datagram from each port, in one system call. A port that has
// more is ready again in the next round.
func (l *loop) gather(w *worker, ports []*port) {
	for i, pt := range ports {
		l.ring.add(ringReceive, pt.socket(l.lane), &l.messages[i].Msghdr)
	}
	var sizes [batchSize]int32 // a copy, as the ring may send before the last is taken
	copy(sizes[:], l.ring.run())
	now := clock()
	for i, pt := range ports {
		if sizes[i] >= 0 {
			l.take(w, pt, i, int(sizes[i]), now)
		}
	}
	w.finish()
}

// read takes what each port has. Several fill one batch between them.
func (l *loop) read(w *worker, ports []*port) {
	now, used := clock(), 0
	for _, pt := range ports {
		s := pt.socket(l.lane)
		n, _ := s.mmsg(unix.SYS_RECVMMSG, l.messages[used:])
		for i := used; i < used+n; i++ {
			size := int(l.messages[i].size)
			if l.messages[i].Flags&unix.MSG_TRUNC != 0 {
				size = maxDatagram + 1
			}
			l.take(w, pt, i, size, now)
		}
		if used += n; used == batchSize {
			// Only a socket with this much waiting can have overflowed.
			l.counts.drops[DropReceiveQueue].Add(uint64(s.overflow()))
			w.finish()
			now, used = clock(), 0
		}
	}
	w.finish()
}

// take hands on the datagram in buffer i.
func (l *loop) take(w *worker, pt *port, i, size int, now instant) {
	if l.messages[i].Namelen = unix.SizeofSockaddrInet6; size > maxDatagram {
		w.out.Drop(DropTooLarge)
	} else {
		w.take(pt, l.names[i].get(), l.buffers[i*maxDatagram:][:size], now)
	}
}
