//go:build !portable

package mux

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is an io_uring that does for many sockets what recvmmsg and sendmmsg do
// for one. Dedicated ports seldom have more than a packet each, and entering the
// kernel for every one would be a quarter of their cost. Nothing is left in it
// between calls, since no operation may wait. One goroutine uses it.
type ring struct {
	fd            int
	queues, slots []byte // mapped
	entries       *[batchSize]submission
	completions   *[2 * batchSize]completion
	submitted     *atomic.Uint32 // the tail of the one queue
	completed     *atomic.Uint32 // the tail of the other
	consumed      *atomic.Uint32 // and its head

	sockets [batchSize]*socket // locked for the operations that are queued
	queued  int
	results [batchSize]int32 // bytes, or a negated errno
}

// The layouts and numbers of io_uring_setup(2) and io_uring_enter(2).
type (
	ringParams struct {
		_, _, flags uint32
		_           [7]uint32
		submit      struct{ _, tail, _, _, _, _, array, _, _, _ uint32 }
		complete    struct{ head, tail, _, _, _, entries, _, _, _, _ uint32 }
	}
	submission struct {
		op           uint8
		_            [3]uint8
		fd           int32
		_, message   uint64
		count, flags uint32
		tag          uint64
		_            [3]uint64
	}
	completion struct {
		tag    uint64
		result int32
		_      uint32
	}
)

const (
	ringSubmitAll = 1 << 7 // from Linux 5.18, which has all else that is needed too
	ringSlots     = 0x10000000
	ringWait      = 1
	ringSend      = 9
	ringReceive   = 10

	// ringWorth is the fewest sockets for which the ring is the cheaper way.
	ringWorth = 4
)

// openRing fails where io_uring is forbidden, as it is in many containers.
var openRing = func() (*ring, error) {
	params := ringParams{flags: ringSubmitAll}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, batchSize, uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return nil, errno
	}
	r := &ring{fd: int(fd)}
	size := max(uintptr(params.submit.array)+4*batchSize, uintptr(params.complete.entries)+unsafe.Sizeof(*r.completions))
	var queuesErr, slotsErr error
	r.queues, queuesErr = unix.Mmap(r.fd, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	r.slots, slotsErr = unix.Mmap(r.fd, ringSlots, int(unsafe.Sizeof(*r.entries)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err := errors.Join(queuesErr, slotsErr); err != nil {
		r.close()
		return nil, err
	}
	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.queues[offset])) }
	r.submitted, r.completed, r.consumed = word(params.submit.tail), word(params.complete.tail), word(params.complete.head)
	r.entries = (*[batchSize]submission)(unsafe.Pointer(&r.slots[0]))
	r.completions = (*[2 * batchSize]completion)(unsafe.Pointer(&r.queues[params.complete.entries]))
	for i := range uint32(batchSize) {
		word(params.submit.array + 4*i).Store(i)
	}
	return r, nil
}

func (r *ring) close() {
	_, _ = unix.Munmap(r.queues), unix.Munmap(r.slots)
	_ = unix.Close(r.fd)
}

// add queues an operation, of at most batchSize. The message must be on the heap.
func (r *ring) add(op uint8, s *socket, message *unix.Msghdr) {
	entry := submission{op: op, fd: -1, message: uint64(uintptr(unsafe.Pointer(message))), count: 1, flags: unix.MSG_DONTWAIT, tag: uint64(r.queued)}
	if op == ringReceive {
		entry.flags |= unix.MSG_TRUNC // the result is the datagram's size, even if it was cut
	}
	// A socket may be queued twice, so waiting behind its closer would never end.
	if r.sockets[r.queued] = nil; s.mu.TryRLock() {
		r.sockets[r.queued], entry.fd = s, int32(s.fd)
	}
	r.entries[(r.submitted.Load()+uint32(r.queued))%batchSize] = entry
	r.queued++
}

// run carries out what is queued, in order, and returns each result.
func (r *ring) run() []int32 {
	n := uint32(r.queued)
	head := r.consumed.Load()
	r.submitted.Add(n)
	for unsent := n; r.completed.Load()-head < n; {
		taken, _, errno := unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(unsent), uintptr(n), ringWait, 0, 0)
		if errno == 0 {
			unsent -= uint32(taken)
		} else if errno != unix.EINTR { // short of memory: take back what the kernel has not
			r.submitted.Add(-unsent)
			for ; unsent > 0; unsent-- {
				n--
				r.results[n] = -int32(errno)
			}
		}
	}
	for i := range n {
		c := &r.completions[(head+i)%uint32(len(r.completions))]
		r.results[c.tag] = c.result
	}
	r.consumed.Store(head + n)
	results := r.results[:r.queued]
	for _, s := range r.sockets[:r.queued] {
		if s != nil {
			s.mu.RUnlock()
		}
	}
	r.queued = 0
	return results
}
