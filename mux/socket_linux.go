//go:build !portable

package mux

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const hopLimit = 64

// socket is a non-blocking UDP socket outside Go's poller.
type socket struct {
	// mu is held for reading during a system call. Without it a descriptor
	// could be closed and reused in between, and speech leave by the wrong port.
	mu      sync.RWMutex
	fd      int    // -1 once closed
	dropped uint32 // the kernel's count, as its reader last saw it
}

// mmsghdr is struct mmsghdr of recvmmsg(2).
type mmsghdr struct {
	unix.Msghdr
	size uint32
}

// sockaddr has room for either family.
type sockaddr [unix.SizeofSockaddrInet6]byte

func (a *sockaddr) set(to netip.AddrPort) (size uint32) {
	binary.BigEndian.PutUint16(a[2:], to.Port())
	if to.Addr().Is4() {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET)
		*(*[4]byte)(a[4:]) = to.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(a[:], unix.AF_INET6)
	*(*[4]byte)(a[4:]) = [4]byte{}
	*(*[16]byte)(a[8:]) = to.Addr().As16()
	return unix.SizeofSockaddrInet6
}

func (a *sockaddr) get() netip.AddrPort {
	port := binary.BigEndian.Uint16(a[2:])
	if binary.NativeEndian.Uint16(a[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(a[4:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(a[8:])), port)
}

// listen binds as many sockets as the port has room for. The first binds without SO_REUSEPORT, which
// fails if any other process has the port, and only then lets the rest in.
func (pt *port) listen() error {
	for i := range cap(pt.sockets) {
		if err := pt.addSocket(i > 0, cap(pt.sockets) > 1); err != nil {
			pt.close()
			if errors.Is(err, unix.EADDRINUSE) {
				return errTaken
			}
			return err
		}
	}
	return nil
}

func (pt *port) addSocket(join, invite bool) error {
	addr, number := pt.local.Addr(), int(pt.local.Port())
	// Every header field is fixed, so that an offload can send the same bytes.
	family, name := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Port: number, Addr: addr.As16()})
	options := [][3]int{
		{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(pt.DSCP) << 2},
		{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hopLimit},
		{unix.IPPROTO_IPV6, unix.IPV6_AUTOFLOWLABEL, 0},
	}
	if addr.Is4() {
		family, name = unix.AF_INET, &unix.SockaddrInet4{Port: number, Addr: addr.As4()}
		options = [][3]int{
			{unix.IPPROTO_IP, unix.IP_TOS, int(pt.DSCP) << 2},
			{unix.IPPROTO_IP, unix.IP_TTL, hopLimit},
			{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO}, // also spares drawing an IP ID
		}
	}
	if join {
		options = append(options, [3]int{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1})
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	pt.sockets = append(pt.sockets, socket{fd: fd})
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o[0], o[1], o[2]); err != nil {
			return err
		}
	}
	if pt.Shared {
		growBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
		growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	}
	if err := unix.Bind(fd, name); err != nil || !invite {
		return err
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}

// growBuffer settles for the host's maximum when it lacks CAP_NET_ADMIN.
func growBuffer(fd, forced, capped int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, sharedBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, capped, sharedBuffer)
	}
}

func (s *socket) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd >= 0 {
		_ = unix.Close(s.fd)
		s.fd = -1
	}
}

// mmsg never blocks, so it spares the scheduler's bookkeeping.
func (s *socket) mmsg(call uintptr, messages []mmsghdr) (int, unix.Errno) {
	s.mu.RLock()
	n, _, errno := unix.RawSyscall6(call, uintptr(s.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	s.mu.RUnlock()
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// sendScratch is a Batch's room for the arguments of sendmmsg.
type sendScratch struct {
	messages [batchSize]mmsghdr
	vectors  [batchSize]unix.Iovec
	names    [batchSize]sockaddr
	classes  [batchSize]classMessage
	ring     *ring // a media worker has one, where the system allows
}

// classMessage is the ancillary data that sets one datagram's DSCP.
type classMessage struct {
	unix.Cmsghdr
	class int32
}

// prepare describes datagrams to the kernel.
func (x *sendScratch) prepare(run []datagram) {
	for i := range run {
		d, h := &run[i], &x.messages[i].Msghdr
		x.vectors[i].Base = unsafe.SliceData(d.payload)
		x.vectors[i].SetLen(len(d.payload))
		*h = unix.Msghdr{Name: &x.names[i][0], Namelen: x.names[i].set(d.To), Iov: &x.vectors[i], Iovlen: 1}
		if d.DSCP != d.port.DSCP {
			c := &x.classes[i]
			c.Level, c.Type, c.class = unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int32(d.DSCP)<<2
			if d.To.Addr().Is4() {
				c.Level, c.Type = unix.IPPROTO_IP, unix.IP_TOS
			}
			c.SetLen(unix.CmsgLen(4))
			h.Control = (*byte)(unsafe.Pointer(c))
			h.SetControllen(unix.CmsgSpace(4))
		}
	}
}

// surePayload fits any IPv6 path, and so nearly any path, unfragmented.
const surePayload = 1232

// scatter sends datagrams of many ports in one system call, if that is worth it.
func (x *sendScratch) scatter(all []datagram, lane int) bool {
	if x.ring == nil || len(all) < ringWorth {
		return false
	}
	runs := 0
	for i := range all {
		if len(all[i].payload) > surePayload {
			return false // sending it again, below, would put it out of order
		}
		if i == 0 || all[i].port != all[i-1].port {
			runs++
		}
	}
	if runs < ringWorth {
		return false
	}
	x.prepare(all)
	for i := range all {
		x.ring.add(ringSend, all[i].port.socket(lane), &x.messages[i].Msghdr)
	}
	for i, result := range x.ring.run() {
		all[i].sent = result >= 0 || result == -int32(unix.EMSGSIZE) && all[i].port.socket(lane).send(all[i:i+1], x) == 1
	}
	return true
}

// send writes datagrams of one port, and returns how many left before the
// first that failed.
func (s *socket) send(run []datagram, x *sendScratch) int {
	x.prepare(run)
	n, errno := s.mmsg(unix.SYS_SENDMMSG, x.messages[:len(run)])
	if errno == unix.EMSGSIZE && run[0].To.Addr().Is4() {
		s.setDiscovery(unix.IP_PMTUDISC_DONT)
		n, _ = s.mmsg(unix.SYS_SENDMMSG, x.messages[:1])
		s.setDiscovery(unix.IP_PMTUDISC_DO)
	}
	return n
}

// setDiscovery lets a datagram that is too large for its path leave in fragments.
func (s *socket) setDiscovery(mode int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, mode) // else the send fails, and is counted
}

// overflow returns how many datagrams the kernel has dropped since the last call.
func (s *socket) overflow() uint32 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	s.mu.RLock()
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	s.mu.RUnlock()
	if errno != 0 {
		return 0
	}
	n := info[unix.SK_MEMINFO_DROPS] - s.dropped
	s.dropped += n
	return n
}
