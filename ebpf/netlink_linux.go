package ebpf

import (
	"encoding/binary"
	"fmt"
	"iter"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most questions that go to the kernel together.
	batchSize = 32
	// netlinkBuffer holds a batch of replies, or a flurry of events.
	netlinkBuffer = 4 << 20
	maxMessage    = 32 << 10
	// maxReply is ample for one route or neighbour.
	maxReply = 4 << 10
)

func openNetlink() (fd int, err error) {
	if fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE); err == nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, netlinkBuffer) // an overflow is survived
		if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err == nil {
			return fd, nil
		}
		_ = unix.Close(fd)
	}
	return -1, fmt.Errorf("open a netlink socket: %w", err)
}

// querySocket sends many requests in one system call, and reads their replies in
// another. The netlink package takes a round trip and a large buffer for each,
// which a floor grant cannot afford.
type querySocket struct {
	fd          int
	first, next uint32 // sequence numbers of the queued requests
	requests    []byte

	replies [batchSize][maxReply]byte
	vectors [batchSize]unix.Iovec
	headers [batchSize]datagramHeader
}

// datagramHeader is struct mmsghdr.
type datagramHeader struct {
	unix.Msghdr
	size uint32
}

func openQuerySocket() (*querySocket, error) {
	fd, err := openNetlink()
	if err != nil {
		return nil, err
	}
	s := &querySocket{fd: fd}
	for i := range s.replies {
		s.vectors[i] = unix.Iovec{Base: &s.replies[i][0], Len: maxReply}
		s.headers[i].Iov, s.headers[i].Iovlen = &s.vectors[i], 1
	}
	return s, nil
}

func (s *querySocket) Close() error { return unix.Close(s.fd) }

// attribute is a netlink attribute of a request.
type attribute struct {
	kind  uint16
	value []byte
}

// add queues a request that draws exactly one message. The size of its fixed
// part is a multiple of four.
func (s *querySocket) add(kind, flags uint16, fixed []byte, attrs ...attribute) {
	order, start := binary.NativeEndian, len(s.requests)
	b := append(append(s.requests, make([]byte, unix.SizeofNlMsghdr)...), fixed...)
	for _, a := range attrs {
		b = order.AppendUint16(order.AppendUint16(b, uint16(unix.SizeofRtAttr+len(a.value))), a.kind)
		b = append(append(b, a.value...), make([]byte, -len(a.value)&3)...)
	}
	order.PutUint32(b[start:], uint32(len(b)-start))
	order.PutUint16(b[start+4:], kind)
	order.PutUint16(b[start+6:], unix.NLM_F_REQUEST|flags)
	order.PutUint32(b[start+8:], s.next)
	s.requests = b
	s.next++
}

// exchange sends the queued requests, and calls take with the place and the
// reply of each that the kernel did not refuse.
func (s *querySocket) exchange(take func(i int, reply []byte)) error {
	requests, first, count := s.requests, s.first, s.next-s.first
	s.requests, s.first = s.requests[:0], s.next
	if count == 0 {
		return nil
	}
	if _, err := unix.Write(s.fd, requests); err != nil {
		return err
	}
	// The kernel answers within the write, so there is nothing to wait for.
	for left := count; left > 0; {
		n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.headers)), uintptr(min(left, batchSize)), 0, 0, 0)
		if errno != 0 {
			return errno
		}
		for at := range n {
			for header, body := range messages(s.replies[at][:s.headers[at].size]) {
				i := header.Seq - first
				if i >= count {
					continue // left by an exchange that failed
				}
				if left--; header.Type != unix.NLMSG_ERROR {
					take(int(i), body)
				}
			}
		}
	}
	return nil
}

// messages yields the header and body of each message in a datagram.
func messages(b []byte) iter.Seq2[unix.NlMsghdr, []byte] {
	return func(yield func(unix.NlMsghdr, []byte) bool) {
		for len(b) >= unix.SizeofNlMsghdr {
			h := unix.NlMsghdr{
				Len: binary.NativeEndian.Uint32(b), Type: binary.NativeEndian.Uint16(b[4:]), Seq: binary.NativeEndian.Uint32(b[8:]),
			}
			if h.Len < unix.SizeofNlMsghdr || h.Len > uint32(len(b)) || !yield(h, b[unix.SizeofNlMsghdr:h.Len]) {
				return
			}
			b = skipAligned(b, int(h.Len))
		}
	}
}

// attributes yields the type and value of each attribute.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			size, kind := int(binary.NativeEndian.Uint16(b)), binary.NativeEndian.Uint16(b[2:])&nl.NLA_TYPE_MASK
			if size < unix.SizeofRtAttr || size > len(b) || !yield(kind, b[unix.SizeofRtAttr:size]) {
				return
			}
			b = skipAligned(b, size)
		}
	}
}

func skipAligned(b []byte, size int) []byte { return b[min((size+3)&^3, len(b)):] }
