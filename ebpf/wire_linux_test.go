package ebpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/mux"
)

const ethernetSize = 14

var be = binary.BigEndian

func rtpPacket(ssrc mux.SSRC, seq uint16, payload int) []byte {
	b := be.AppendUint16([]byte{0x80, 96}, seq)
	b = be.AppendUint32(b, 320*uint32(seq))
	b = be.AppendUint32(b, uint32(ssrc))
	for i := range payload {
		b = append(b, byte(i*37+int(seq)+1))
	}
	return b
}

// sum16 is the one's complement sum of RFC 1071.
func sum16(parts ...[]byte) uint16 {
	var sum uint32
	for i, octet := range slices.Concat(parts...) {
		sum += uint32(octet) << (8 - i%2*8)
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

// frame is an Ethernet frame, and what a device would be told about it.
type frame struct {
	bytes      []byte
	udp        int  // where the UDP header starts
	unfinished bool // the checksum is left to the device
	segment    int  // it stands for several datagrams of this size
}

// datagram describes a frame from the peers to the proxy.
type datagram struct {
	from, to   netip.AddrPort
	payload    []byte
	unfinished bool
	options    bool // IPv4 options, or an IPv6 extension header
}

// build gives the header fields values that the proxy must not copy.
func (l *lab) build(d datagram) frame {
	from, to := d.from.Addr().AsSlice(), d.to.Addr().AsSlice()
	size := uint16(8 + len(d.payload))
	udp := be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, d.from.Port()), d.to.Port()), size)
	check := sum16(from, to, []byte{0, unix.IPPROTO_UDP}, udp[4:])
	if !d.unfinished {
		if check = ^sum16(be.AppendUint16(nil, check), udp, d.payload); check == 0 {
			check = 0xffff
		}
	}

	var ip, options []byte
	kind := uint16(unix.ETH_P_IP)
	if d.to.Addr().Is4() {
		if d.options {
			options = []byte{1, 1, 1, 0}
		}
		ip = be.AppendUint16([]byte{0x45 + byte(len(options)/4), 0x2b}, uint16(20+len(options))+size)
		ip = slices.Concat(ip, []byte{0x12, 0x34, 0, 0, 7, unix.IPPROTO_UDP, 0, 0}, from, to, options)
		be.PutUint16(ip[10:], ^sum16(ip))
	} else {
		next := byte(unix.IPPROTO_UDP)
		if d.options {
			next, options = unix.IPPROTO_DSTOPTS, []byte{unix.IPPROTO_UDP, 0, 1, 4, 0, 0, 0, 0}
		}
		kind, ip = unix.ETH_P_IPV6, be.AppendUint16([]byte{0x62, 0xb1, 0x23, 0x45}, uint16(len(options))+size)
		ip = slices.Concat(ip, []byte{next, 7}, from, to, options)
	}
	return frame{
		bytes: slices.Concat(l.Proxy.MAC, l.Peers.MAC, be.AppendUint16(nil, kind), ip, be.AppendUint16(udp, check), d.payload),
		udp:   ethernetSize + len(ip), unfinished: d.unfinished,
	}
}

func (f frame) ip4() bool { return be.Uint16(f.bytes[12:]) == unix.ETH_P_IP }

// resum mends an IPv4 header's checksum.
func (f frame) resum() {
	ip := f.bytes[ethernetSize:f.udp]
	be.PutUint16(ip[10:], 0)
	be.PutUint16(ip[10:], ^sum16(ip))
}

// fragments splits a frame in two, after the RTP header.
func (f frame) fragments() (parts []frame) {
	const cut = 24
	for i, data := range [][]byte{f.bytes[f.udp:][:cut], f.bytes[f.udp+cut:]} {
		offset, more := uint16(i*cut), uint16(1-i)
		part := frame{bytes: slices.Clone(f.bytes[:f.udp]), udp: f.udp}
		if ip := part.bytes[ethernetSize:]; f.ip4() {
			be.PutUint16(ip[2:], uint16(20+len(data)))
			be.PutUint16(ip[6:], more<<13|offset/8)
			part.resum()
		} else {
			be.PutUint16(ip[4:], uint16(8+len(data)))
			ip[6] = unix.IPPROTO_FRAGMENT
			part.bytes = be.AppendUint32(be.AppendUint16(append(part.bytes, unix.IPPROTO_UDP, 0), offset|more), 1)
		}
		part.bytes = append(part.bytes, data...)
		parts = append(parts, part)
	}
	return parts
}

// wire sends and captures frames at the peers' end of the link.
type wire struct {
	*lab
	socket *os.File
}

// The fields of struct virtio_net_hdr, which carries a frame's offload state.
const (
	vnetFlags, vnetKind                  = 0, 1
	vnetLinear, vnetSegment              = 2, 4
	vnetSumStart, vnetSumField, vnetSize = 6, 8, 10
)

func (l *lab) wire() *wire {
	l.Helper()
	var fd int
	l.must(l.Peers.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	w := &wire{l, os.NewFile(uintptr(fd), "wire")}
	l.Cleanup(func() { _ = w.socket.Close() })
	l.must(errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: wire16(unix.ETH_P_ALL), Ifindex: l.Peers.Index}),
	))
	return w
}

func (w *wire) send(frames ...frame) {
	w.Helper()
	for _, f := range frames {
		header := make([]byte, vnetSize)
		set := func(at, value int) { binary.NativeEndian.PutUint16(header[at:], uint16(value)) }
		set(vnetLinear, ethernetSize) // of a frame larger than a page, the rest arrives out of line
		if f.unfinished {
			header[vnetFlags] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM
			set(vnetSumStart, f.udp)
			set(vnetSumField, 6)
		}
		if f.segment > 0 {
			header[vnetKind] = unix.VIRTIO_NET_HDR_GSO_UDP_L4
			set(vnetSegment, f.segment)
		}
		_, err := w.socket.Write(append(header, f.bytes...))
		w.must(err)
	}
}

// next returns the next UDP frame, as a device would have put it on a cable.
func (w *wire) next() []byte {
	w.Helper()
	w.must(w.socket.SetReadDeadline(time.Now().Add(patience)))
	for buffer := make([]byte, 16<<10); ; {
		n, err := w.socket.Read(buffer)
		w.must(err)
		header, b := buffer[:vnetSize], buffer[vnetSize:n]
		switch kind := be.Uint16(b[12:]); {
		case kind == unix.ETH_P_IP && b[ethernetSize+9] == unix.IPPROTO_UDP:
		case kind == unix.ETH_P_IPV6 && b[ethernetSize+6] == unix.IPPROTO_UDP:
		default:
			continue
		}
		if header[vnetFlags]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
			udp := b[binary.NativeEndian.Uint16(header[vnetSumStart:]):]
			check := ^sum16(udp)
			if check == 0 {
				check = 0xffff
			}
			be.PutUint16(udp[binary.NativeEndian.Uint16(header[vnetSumField:]):], check)
		}
		return bytes.Clone(b)
	}
}
