package mux

import (
	"encoding/binary"
	"net/netip"

	"github.com/pion/rtp"
)

// maxDatagram is the largest UDP payload that is read: a jumbo frame's worth.
const maxDatagram = 9216

// Kind is what a datagram looks like.
type Kind uint8

// The kinds of datagram.
const (
	KindOther     Kind = iota // neither RTP nor RTCP
	KindControl               // anything on a control port
	KindRTP                   // RTP with a payload
	KindKeepAlive             // RTP without one
	KindRTCP
)

// Packet is a datagram that no route took. Data is good until Receive returns.
type Packet struct {
	Local, From netip.AddrPort
	Shared      bool // Local is a shared port
	Kind        Kind
	SSRC        SSRC  // of RTP
	PayloadType uint8 // of RTP
	Data        []byte
	seq         uint16
}

// Verdict is what a Receiver wants done with a packet.
type Verdict uint8

// The verdicts.
const (
	// Done: the Receiver has passed the packet on, or counted its drop.
	Done Verdict = iota
	// Retry: forward it if it has a route by now, else hold it for one.
	Retry
)

// Receiver takes the packets that have no route. One worker uses it.
type Receiver interface {
	Receive(*Packet) Verdict
	// Finish ends a batch of packets: work that was put off is due.
	Finish()
}

const (
	rtpVersion      = 2
	rtpExtensionBit = 0x10
	rtpSSRCOffset   = 8
)

// classify sorts a datagram from a media port. header is scratch space.
func (p *Packet) classify(header *rtp.Header) {
	p.Kind = KindOther
	b := p.Data
	if len(b) < 8 || b[0]>>6 != rtpVersion {
		return
	}
	if b[1] >= 192 && b[1] <= 223 { // RFC 5761 section 4
		p.Kind = KindRTCP
		return
	}
	first := b[0]
	if len(b) < 12+4*int(first&0x0f) { // pion would allocate its error
		return
	}
	// What an extension holds is the endpoints' business, so pion is not shown it.
	b[0] &^= rtpExtensionBit
	size, err := header.Unmarshal(b)
	b[0] = first
	if err != nil {
		return
	}
	if first&rtpExtensionBit != 0 {
		if len(b) < size+4 {
			return
		}
		size += 4 + 4*int(binary.BigEndian.Uint16(b[size+2:]))
	}
	p.SSRC, p.PayloadType, p.seq = SSRC(header.SSRC), header.PayloadType, header.SequenceNumber
	switch {
	case size < len(b):
		p.Kind = KindRTP
	case size == len(b):
		p.Kind = KindKeepAlive
	}
}
