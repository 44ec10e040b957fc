package plane

import (
	"encoding/binary"
	"iter"

	"github.com/pion/rtcp"

	"mediaproxy/floor"
)

// compound is a datagram of RTCP (RFC 3550 §6.1). It is read in place, since
// rtcp.Unmarshal allocates and SRTCP shows no more than its first eight bytes.
type compound []byte

const (
	rtcpHeaderSize  = 8 // with the sender's SSRC
	senderInfoSize  = 20
	reportBlockSize = 24
)

// packets yields each packet until the framing fails.
func (c compound) packets() iter.Seq2[rtcp.Header, []byte] {
	return func(yield func(rtcp.Header, []byte) bool) {
		for rest := c; len(rest) >= 4 && rest[0]>>6 == 2; {
			var h rtcp.Header
			if h.Unmarshal(rest) != nil {
				return
			}
			size := 4 * (int(h.Length) + 1)
			if size > len(rest) || !yield(h, rest[:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

// framing reports whether the first packet is framed rightly, and whether all are.
func (c compound) framing() (first, whole bool) {
	size := 0
	for _, packet := range c.packets() {
		size += len(packet)
	}
	return size > 0, size == len(c)
}

func (c compound) sender() floor.SSRC { return floor.SSRC(binary.BigEndian.Uint32(c[4:])) }

func (c compound) isSenderReport() bool { return rtcp.PacketType(c[1]) == rtcp.TypeSenderReport }

// hasFloorMessage finds control messages that would pass the control channel by.
func (c compound) hasFloorMessage() bool {
	for h, packet := range c.packets() {
		if h.Type == rtcp.TypeApplicationDefined && len(packet) >= 12 && floor.Message(packet).Protocol() != floor.OtherProtocol {
			return true
		}
	}
	return false
}

// blocks yields the reception reports, each with its bytes.
func (c compound) blocks() iter.Seq2[rtcp.ReceptionReport, []byte] {
	return func(yield func(rtcp.ReceptionReport, []byte) bool) {
		for h, packet := range c.packets() {
			at := rtcpHeaderSize
			if h.Type == rtcp.TypeSenderReport {
				at += senderInfoSize
			} else if h.Type != rtcp.TypeReceiverReport {
				continue
			}
			for n := h.Count; n > 0 && at+reportBlockSize <= len(packet); n, at = n-1, at+reportBlockSize {
				var block rtcp.ReceptionReport
				if block.Unmarshal(packet[at:]) != nil || !yield(block, packet[at:]) {
					return
				}
			}
		}
	}
}

// renameSender gives the sender's reports, description and goodbye another SSRC.
func (c compound) renameSender(to floor.SSRC) {
	from := c.sender()
	for _, packet := range c.packets() {
		if len(packet) >= rtcpHeaderSize && compound(packet).sender() == from {
			binary.BigEndian.PutUint32(packet[4:], uint32(to))
		}
	}
}

// renameSubject makes the reports about one SSRC be about another.
func (c compound) renameSubject(from, to floor.SSRC) {
	for block, raw := range c.blocks() {
		if floor.SSRC(block.SSRC) == from {
			binary.BigEndian.PutUint32(raw, uint32(to))
		}
	}
}
