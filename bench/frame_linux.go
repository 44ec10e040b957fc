package bench

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/pion/rtp"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

var amrWB = handset.Codec{Type: 96, Name: "AMR-WB", Rate: 16000}

// Offsets in an Ethernet frame of UDP over IPv4, without options.
const (
	sourceIPOffset = 26
	udpOffset      = 34
	checksumOffset = 40
	payloadOffset  = 42
	rtpHeaderSize  = 12
)

// stream is one talker's speech, and where it must arrive.
type stream struct {
	from, to  netip.AddrPort
	ssrc      floor.SSRC
	listeners []netip.AddrPort

	frame []byte // the latest packet, as it goes on the link
}

// frame wraps a datagram as a peer behind the router would send it.
func (l *link) frame(from, to netip.AddrPort, payload []byte) ([]byte, error) {
	ip := &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolUDP,
		SrcIP: net.IP(from.Addr().AsSlice()), DstIP: net.IP(to.Addr().AsSlice())}
	udp := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	buffer := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: routerMAC, DstMAC: l.Proxy.MAC, EthernetType: layers.EthernetTypeIPv4}, ip, udp, gopacket.Payload(payload))
	return buffer.Bytes(), err
}

// prepare builds the stream's frame. Its speech is its SSRC over and over, so
// that no two streams sound alike.
func (s *stream) prepare(l *link) error {
	var speech []byte
	for len(speech) < rtpSize {
		speech = binary.BigEndian.AppendUint32(speech, uint32(s.ssrc))
	}
	packet, err := rtp.Packet{
		Header:  rtp.Header{Version: 2, PayloadType: amrWB.Type, SSRC: uint32(s.ssrc)},
		Payload: speech[:rtpSize-rtpHeaderSize],
	}.Marshal()
	if err == nil {
		s.frame, err = l.frame(s.from, s.to, packet)
	}
	return err
}

// next turns the frame into the stream's next packet, in place.
func (s *stream) next() []byte {
	be, packet := binary.BigEndian, s.frame[payloadOffset:]
	be.PutUint16(packet[2:], be.Uint16(packet[2:])+1)
	be.PutUint32(packet[4:], be.Uint32(packet[4:])+amrWB.Rate/streamRate)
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
