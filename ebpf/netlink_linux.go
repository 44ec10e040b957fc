package ebpf

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most questions that go to the kernel together.
	batchSize = 32
	// netlinkBuffer holds a batch of replies, or a flurry of events.
	netlinkBuffer = 4 << 20
	maxMessage    = 32 << 10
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

// querySocket sends many requests in one system call. The netlink package takes
// a round trip and a large buffer for each, which a floor grant cannot afford.
type querySocket struct {
	fd          int
	first, next uint32 // sequence numbers of the queued requests
	requests    []byte
	reply       []byte
}

func openQuerySocket() (*querySocket, error) {
	fd, err := openNetlink()
	if err != nil {
		return nil, err
	}
	return &querySocket{fd: fd, reply: make([]byte, maxMessage)}, nil
}

func (s *querySocket) Close() error { return unix.Close(s.fd) }

// add queues a request that draws exactly one message.
func (s *querySocket) add(kind, flags uint16, parts ...nl.NetlinkRequestData) {
	request := nl.NetlinkRequest{NlMsghdr: unix.NlMsghdr{Type: kind, Flags: unix.NLM_F_REQUEST | flags, Seq: s.next}, Data: parts}
	s.requests = append(s.requests, request.Serialize()...)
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
		n, err := unix.Read(s.fd, s.reply)
		if err != nil {
			return err
		}
		for header, body := range messages(s.reply[:n]) {
			i := header.Seq - first
			if i >= count {
				continue // left by an exchange that failed
			}
			if left--; header.Type != unix.NLMSG_ERROR {
				take(int(i), body)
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
