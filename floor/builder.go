package floor

import (
	"encoding/binary"
	"slices"
)

const (
	maxValue     = 0xff    // octets in a field with a one-octet length
	maxLongValue = 0xffff  // and with a two-octet length
	maxMessage   = 1 << 18 // what the RTCP length can express
)

// Builder appends one message to a buffer. As with append, each method returns
// the Builder to go on with:
//
//	m := floor.Build(buf[:0], floor.Request, ssrc).Priority(5).Message()
//
// What it writes is always well-formed. A value too long for its field is left
// out, never cut short, since half an identity would name someone else.
type Builder struct {
	buf        []byte
	start      int  // of the message
	at         int  // of the field being written
	permission bool // that field is present
	release13  bool // leave out what Release 13 decoders reject
}

// Build starts a message of a known type at the end of dst.
func Build(dst []byte, t Type, ssrc SSRC) Builder {
	start, name := len(dst), "MCPT"
	if t >= Connect {
		name = "MCPC"
	}
	dst = append(dst, versionBits|byte(t&typeMask), packetApp, 0, 2)
	dst = binary.BigEndian.AppendUint32(dst, uint32(ssrc))
	return Builder{buf: append(dst, name...), start: start}
}

// WantAck asks for an acknowledgement, if the message's type allows that.
func (b Builder) WantAck() Builder {
	if b.Message().Type().ackable() {
		b.buf[b.start] |= ackBit
	}
	return b
}

// Field adds any field, such as one taken from [Message.Fields].
func (b Builder) Field(id FieldID, value []byte) Builder {
	b = b.open(id)
	b.buf = append(b.buf, value...)
	return b.close()
}

// Message returns the message that was built.
func (b Builder) Message() Message { return slices.Clip(b.buf[b.start:]) }

// Bytes returns the buffer given to [Build], extended by the message.
func (b Builder) Bytes() []byte { return b.buf }

func (b Builder) text(id FieldID, s string) Builder {
	b = b.open(id)
	b.buf = append(b.buf, s...)
	return b.close()
}

func (b Builder) word(id FieldID, v uint16) Builder {
	b = b.open(id)
	b.buf = binary.BigEndian.AppendUint16(b.buf, v)
	return b.close()
}

// open starts a field. The caller appends the value, then calls close.
func (b Builder) open(id FieldID) Builder {
	// A widely copied client hangs on a Floor Taken whose SSRC does not follow
	// a Permission field. Permitted is what the field's absence means.
	if id == fieldAudioSSRC && !b.permission && b.Message().Type() == Taken {
		b = b.Permission(true)
	}
	b.permission = b.permission || id == fieldPermission
	b.at = len(b.buf)
	b.buf = append(b.buf, byte(id), 0, 0)[:b.at+id.headSize()]
	return b
}

// close pads the open field and sets the lengths, or takes the field back.
func (b Builder) close() Builder {
	id := FieldID(b.buf[b.at])
	head := id.headSize()
	size := len(b.buf) - b.at - head
	end := b.at + align(head+size)
	if size > maxLongValue || size > maxValue && head == 2 || end-b.start > maxMessage || b.withheld(id) {
		b.buf = b.buf[:b.at]
		return b
	}
	b.buf[b.at+1] = byte(size >> 8)
	b.buf[b.at+head-1] = byte(size)
	for len(b.buf) < end {
		b.buf = append(b.buf, 0)
	}
	binary.BigEndian.PutUint16(b.buf[b.start+2:], uint16((end-b.start)/4-1))
	return b
}

// withheld reports whether the field would make a Release 13 client discard
// the whole message.
func (b Builder) withheld(id FieldID) bool {
	return b.release13 && (id > fieldAudioSSRC || id == fieldIndicator && b.Message().Type() == Deny)
}

func bit(set bool) uint16 {
	if set {
		return 1
	}
	return 0
}
