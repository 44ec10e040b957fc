package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
	"unsafe"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"
)

const batchSize = 32 // frames in one system call, at most

// wire is a raw socket on the far end of the link. One speaks for every peer.
type wire struct {
	fd       int
	messages [batchSize]mmsghdr
	vectors  [batchSize]unix.Iovec
}

type mmsghdr struct {
	unix.Msghdr
	size uint32
}

// openWire opens a socket that sends, and receives the given Ethernet type; 0
// receives nothing, and costs the relay's core nothing.
func (l *link) openWire(etherType uint16) (*wire, error) {
	w := new(wire)
	err := l.Peers.Do(func() (err error) {
		w.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a raw socket: %w", err)
	}
	if err := errors.Join(
		unix.SetsockoptInt(w.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer),
		unix.SetsockoptInt(w.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
		unix.Bind(w.fd, &unix.SockaddrLinklayer{Ifindex: l.Peers.Index, Protocol: networkOrder(etherType)}),
	); err != nil {
		w.close()
		return nil, fmt.Errorf("set up a raw socket: %w", err)
	}
	for i := range w.messages {
		w.messages[i].Iov = &w.vectors[i]
		w.messages[i].SetIovlen(1)
	}
	return w, nil
}

func (w *wire) close() { _ = unix.Close(w.fd) }

// send puts up to batchSize frames on the link, and reports how many of them
// found the relay's receive ring full. Those are lost, as on a NIC.
func (w *wire) send(frames ...[]byte) (refused int, err error) {
	for i, frame := range frames {
		w.vectors[i].Base = &frame[0]
		w.vectors[i].SetLen(len(frame))
	}
	for at := 0; at < len(frames); {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(w.fd),
			uintptr(unsafe.Pointer(&w.messages[at])), uintptr(len(frames)-at), unix.MSG_DONTWAIT, 0, 0)
		switch errno {
		case 0:
			at += int(n)
		case unix.ENOBUFS, unix.EAGAIN:
		default:
			return refused, fmt.Errorf("send frames: %w", errno)
		}
		if at < len(frames) { // the call stopped at a frame that failed
			at++
			refused++
		}
	}
	return refused, nil
}

// receive returns the next frame, or nil if none comes within the time.
func (w *wire) receive(wait time.Duration) ([]byte, error) {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(w.fd), Events: unix.POLLIN}}, int(wait.Milliseconds()))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if n <= 0 {
			return nil, err
		}
		frame := make([]byte, 2048)
		n, err = unix.Read(w.fd, frame)
		return frame[:max(n, 0)], err
	}
}

func (l *link) tell(from, to netip.AddrPort, datagram []byte) error {
	frame, err := l.frame(from, to, datagram)
	if err == nil {
		_, err = l.wire.send(frame)
	}
	return err
}

func (l *link) capture() (func(time.Duration) (*arrival, error), func(), error) {
	w, err := l.openWire(unix.ETH_P_IP)
	if err != nil {
		return nil, nil, err
	}
	return w.nextArrival, w.close, nil
}

// nextArrival passes over what is not for a counted peer.
func (w *wire) nextArrival(wait time.Duration) (*arrival, error) {
	for {
		frame, err := w.receive(wait)
		if len(frame) == 0 {
			return nil, err
		}
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
		udp, ok := packet.TransportLayer().(*layers.UDP)
		if !ok {
			return nil, fmt.Errorf("the relay sent a frame that is not UDP: %x", frame)
		}
		if ip, _ := netip.AddrFromSlice(packet.NetworkLayer().NetworkFlow().Dst().Raw()); peerNet.Contains(ip) {
			return &arrival{netip.AddrPortFrom(ip, uint16(udp.DstPort)), string(udp.Payload)}, nil
		}
	}
}
