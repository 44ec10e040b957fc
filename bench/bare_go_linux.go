package bench

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"mediaproxy/floor"
)

const (
	bareReads  = 64
	bareWrites = 1024 // the most that sendmmsg takes
)

// bareGo is the least that a relay in user space can do: one socket, recvmmsg,
// a look-up by SSRC and sendmmsg. It checks nothing and counts nothing.
type bareGo struct {
	server *server
	mu     sync.Mutex // guards routes; taken once for a batch
	routes map[floor.SSRC][]unix.RawSockaddrInet4
}

func startBareGo(l *link) (f *bareGo, err error) {
	f = &bareGo{routes: map[floor.SSRC][]unix.RawSockaddrInet4{}}
	f.server, err = l.serve(barePort, f.forward)
	return f, err
}

func (f *bareGo) add(s *stream) (netip.AddrPort, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, to := range s.listeners {
		f.routes[s.ssrc] = append(f.routes[s.ssrc], unix.RawSockaddrInet4{Family: unix.AF_INET, Port: networkOrder(to.Port()), Addr: to.Addr().As4()})
	}
	return f.server.addr, nil
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

func (f *bareGo) forward(fd int) {
	in, out := make([]mmsghdr, bareReads), make([]mmsghdr, 0, bareWrites)
	buffers := make([][2048]byte, bareReads)
	room, filled := make([]unix.Iovec, bareReads), make([]unix.Iovec, bareReads)
	for i := range in {
		room[i].Base, filled[i].Base, in[i].Iov = &buffers[i][0], &buffers[i][0], &room[i]
		room[i].SetLen(len(buffers[i]))
		in[i].SetIovlen(1)
	}
	for {
		n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&in[0])), bareReads, unix.MSG_WAITFORONE, 0, 0)
		if errno == unix.EINTR {
			continue
		}
		if errno != 0 || in[0].size == 0 {
			return
		}
		f.mu.Lock()
		for i := range int(n) {
			filled[i].SetLen(int(in[i].size))
			listeners := f.routes[ssrcOf(buffers[i][:])]
			for j := range listeners {
				m := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&listeners[j])), Namelen: unix.SizeofSockaddrInet4, Iov: &filled[i], Iovlen: 1}
				if out = append(out, mmsghdr{Msghdr: m}); len(out) == bareWrites {
					out = sendAll(fd, out)
				}
			}
		}
		f.mu.Unlock()
		out = sendAll(fd, out)
	}
}

// sendAll returns the emptied batch. A message that fails shows as loss.
func sendAll(fd int, batch []mmsghdr) []mmsghdr {
	for at := 0; at < len(batch); {
		n, _, _ := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&batch[at])), uintptr(len(batch)-at), unix.MSG_DONTWAIT, 0, 0)
		at += max(1, int(n))
	}
	return batch[:0]
}
