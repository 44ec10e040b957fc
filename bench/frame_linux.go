package bench

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Offsets in an Ethernet frame of UDP over IPv4, without options.
const (
	sourceIPOffset = 26
	udpOffset      = 34
	checksumOffset = 40
	payloadOffset  = 42
)

// frame wraps a datagram as a peer behind the router would send it.
func (l *link) frame(from, to netip.AddrPort, payload []byte) ([]byte, error) {
	return wrap(routerMAC, l.Proxy.MAC, from, to, payload)
}

func wrap(fromMAC, toMAC net.HardwareAddr, from, to netip.AddrPort, payload []byte) ([]byte, error) {
	ip := &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolUDP,
		SrcIP: net.IP(from.Addr().AsSlice()), DstIP: net.IP(to.Addr().AsSlice())}
	udp := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: fromMAC, DstMAC: toMAC, EthernetType: layers.EthernetTypeIPv4}, ip, udp, gopacket.Payload(payload))
	return buffer.Bytes(), err
}

// prepare moves the stream's packet into a frame, unless it is in one.
func (l *link) prepare(s *stream) (err error) {
	if s.frame == nil {
		if s.frame, err = l.frame(s.from, s.to, s.next()); err == nil {
			s.packet = s.frame[payloadOffset:]
		}
	}
	return err
}

// nextFrame turns the frame into the stream's next packet, in place.
func (s *stream) nextFrame() []byte {
	be := binary.BigEndian
	s.next()
	be.PutUint16(s.frame[checksumOffset:], 0)
	// The addresses lie just before the UDP header, and complete its pseudo-header.
	sum := gopacket.ComputeChecksum(s.frame[sourceIPOffset:], uint32(layers.IPProtocolUDP)+uint32(len(s.frame)-udpOffset))
	checksum := gopacket.FoldChecksum(sum)
	if checksum == 0 {
		checksum = 0xffff // zero would mean that there is none
	}
	be.PutUint16(s.frame[checksumOffset:], checksum)
	return s.frame
}
