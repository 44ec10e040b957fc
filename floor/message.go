package floor

import (
	"encoding/binary"
	"errors"
	"iter"
)

// SSRC is an RTP synchronization source. In a message header it names a leg;
// in a field it names a talk burst.
type SSRC uint32

// The errors of [Split].
var (
	// ErrFraming means that the bytes are not RTCP, or are fewer than their header claims.
	ErrFraming = errors.New("floor: bad RTCP framing")
	// ErrNotApp means a well-framed RTCP packet of another type than APP.
	ErrNotApp = errors.New("floor: not an RTCP APP packet")
	// ErrFields means a well-framed message whose body is not a sequence of fields.
	ErrFields = errors.New("floor: malformed fields")
)

// The header of an RTCP APP packet (§8.1.2):
//
//	|V=2|P|A| type  |    PT=204     |  length in words, less one    |
//	|                             SSRC                              |
//	|                       name, in ASCII                          |
const (
	headerSize  = 12
	versionBits = 0x80
	paddingBit  = 0x20
	ackBit      = 0x10
	typeMask    = 0x0f
	packetApp   = 204
)

// Message is one RTCP APP packet. It aliases the buffer it was cut from or
// built in, and so does every slice that its methods return. The methods
// expect a value that came from [Split] or a [Builder], or a copy of one.
//
// A getter reports false if its field is absent or malformed, since a receiver
// treats the two alike (§8.1.4).
type Message []byte

// Split returns the first message of a datagram and the bytes after it; a
// datagram may hold several, even for different calls (§8.1.1).
//
// A nil error means that the message is fit to relay: it is framed correctly
// and no field overruns it. Unknown names, subtypes and fields are no error.
// After any error m is nil, and rest is whatever can still be read, so a loop
// that runs until rest is empty always ends.
func Split(datagram []byte) (m Message, rest []byte, err error) {
	if len(datagram) < 4 || datagram[0]&0xc0 != versionBits || datagram[1] < 192 || datagram[1] > 223 {
		return nil, nil, ErrFraming
	}
	size := 4 + 4*int(binary.BigEndian.Uint16(datagram[2:]))
	if size > len(datagram) {
		return nil, nil, ErrFraming
	}
	m, rest = datagram[:size:size], datagram[size:]
	switch {
	case m[1] != packetApp:
		return nil, rest, ErrNotApp
	case size < headerSize+m.padding():
		return nil, nil, ErrFraming
	case !wellFormed(m.body()) || m.impostor():
		return nil, rest, ErrFields
	}
	return m, rest, nil
}

// Protocol tells which protocol the APP name stands for.
func (m Message) Protocol() Protocol {
	switch string(m[8:headerSize]) {
	case "MCPT":
		return MCPT
	case "MCPC":
		return MCPC
	case "MCMC", "MCCP": // the second is its name in early releases
		return MCMC
	}
	return OtherProtocol
}

// Subtype returns all five subtype bits, as sent.
func (m Message) Subtype() uint8 { return m[0] & (ackBit | typeMask) }

// Type identifies the message among those of MCPT and MCPC. A request for an
// acknowledgement makes a type that has no such variant [Unknown].
func (m Message) Type() Type {
	t := Type(m[0] & typeMask)
	switch m.Protocol() {
	case MCPT:
	case MCPC:
		t += Connect
	default:
		return Unknown
	}
	if !t.known() || m[0]&ackBit != 0 && !t.ackable() {
		return Unknown
	}
	return t
}

// WantsAck reports whether the sender asks for an acknowledgement.
func (m Message) WantsAck() bool { return m[0]&ackBit != 0 && m.Type() != Unknown }

// SSRC returns the header's SSRC, which on a multiplexed channel is the value
// that the receiver gave as mc_floor_ssrc (§4.3.3.1).
func (m Message) SSRC() SSRC { return SSRC(binary.BigEndian.Uint32(m[4:])) }

// SetSSRC overwrites the header's SSRC and nothing else.
func (m Message) SetSSRC(s SSRC) { binary.BigEndian.PutUint32(m[4:], uint32(s)) }

// FieldID numbers a field. MCPT and MCPC each have their own numbering.
type FieldID uint8

// Fields yields each field's number and value in order, known or not. The
// numbers of the first Release 13 text are mapped to today's. Only MCPT and
// MCPC messages have fields.
func (m Message) Fields() iter.Seq2[FieldID, []byte] {
	return func(yield func(FieldID, []byte) bool) { m.eachField(yield) }
}

func (m Message) eachField(yield func(FieldID, []byte) bool) {
	renumber := m.Protocol() == MCPT
	for body := m.body(); len(body) > 0; {
		id, value, rest, ok := cutField(body)
		if renumber {
			id = id.modern()
		}
		if !ok || !yield(id, value) {
			return
		}
		body = rest
	}
}

// field returns the first field with this number, provided that m belongs to
// the protocol whose numbering the caller has in mind.
func (m Message) field(p Protocol, want FieldID) ([]byte, bool) {
	if m.Protocol() == p {
		for id, value := range m.Fields() {
			if id == want {
				return value, true
			}
		}
	}
	return nil, false
}

// word reads a field of two octets.
func (m Message) word(p Protocol, id FieldID) (uint16, bool) {
	v, _ := m.field(p, id)
	if len(v) != 2 {
		return 0, false
	}
	return binary.BigEndian.Uint16(v), true
}

// padding is RTCP's own, which §8.1.2 rules out but generic RTCP stacks add.
func (m Message) padding() int {
	if m[0]&paddingBit == 0 {
		return 0
	}
	return int(m[len(m)-1])
}

// body returns the octets that hold fields. Other protocols are opaque.
func (m Message) body() []byte {
	end := len(m) - m.padding()
	if p := m.Protocol(); p != MCPT && p != MCPC || end < headerSize {
		return nil
	}
	return m[headerSize:end]
}

// cutField takes one field, with its padding, off a body (§8.1.3).
func cutField(body []byte) (id FieldID, value, rest []byte, ok bool) {
	id = FieldID(body[0])
	head := id.headSize()
	if len(body) < head {
		return 0, nil, nil, false
	}
	end := head + int(body[head-1])
	if head == 3 {
		end += int(body[1]) << 8
	}
	if end > len(body) {
		return 0, nil, nil, false
	}
	return id, body[head:end:end], body[min(align(end), len(body)):], true
}

func wellFormed(body []byte) bool {
	ok := true
	for ok && len(body) > 0 {
		_, _, body, ok = cutField(body)
	}
	return ok
}

// impostor recognizes a private protocol that borrows the name MCPT: always
// subtype 0, then an opcode and a small number in a word each. That happens to
// read as a Floor Request with two empty fields, which no real client sends.
func (m Message) impostor() bool {
	return len(m) == headerSize+8 && m.Type() == Request && string(m[headerSize+1:headerSize+6]) == "\x00\x00\x00\x00\x00"
}

// headSize is the size of a field's number and length together.
func (id FieldID) headSize() int {
	if id >= 192 {
		return 3
	}
	return 2
}

func (id FieldID) modern() FieldID {
	switch {
	case id >= 102 && id <= 106:
		return id - 102
	case id >= 108 && id <= 116:
		return id - 103
	}
	return id
}

func align(n int) int { return (n + 3) &^ 3 }
