package floor

import "encoding/binary"

// TrackInfo is the path of a message through non-controlling functions
// (§8.2.3.13). Each adds a reference on the way to the floor control server,
// and takes it off on the way back.
type TrackInfo struct {
	Queueing        bool // the participant can be queued
	ParticipantType []byte
	references      []byte
}

// Len returns the number of references.
func (t TrackInfo) Len() int { return len(t.references) / 4 }

// At returns reference i, which must be below Len. The last one belongs to the
// function nearest the server.
func (t TrackInfo) At(i int) uint32 { return binary.BigEndian.Uint32(t.references[4*i:]) }

// TrackInfo returns the Track Info field, which has at least one reference.
func (m Message) TrackInfo() (TrackInfo, bool) {
	v, _ := m.field(MCPT, fieldTrackInfo)
	return parseTrack(v)
}

func parseTrack(v []byte) (TrackInfo, bool) {
	if len(v) < 2 {
		return TrackInfo{}, false
	}
	size := int(v[1])
	refs := 2 + align(size)
	if refs >= len(v) || (len(v)-refs)%4 != 0 {
		return TrackInfo{}, false
	}
	return TrackInfo{v[0] != 0, v[2 : 2+size], v[refs:]}, true
}

// TrackInfo adds Track Info with the references of t followed by more. With no
// reference at all it adds nothing.
func (b Builder) TrackInfo(t TrackInfo, more ...uint32) Builder {
	if t.Len()+len(more) == 0 {
		return b
	}
	b = b.open(fieldTrackInfo)
	size := len(t.ParticipantType)
	b.buf = append(b.buf, byte(bit(t.Queueing)), byte(size))
	b.buf = append(b.buf, t.ParticipantType...)
	b.buf = append(b.buf, "\x00\x00\x00"[:align(size)-size]...)
	b.buf = append(b.buf, t.references...)
	for _, ref := range more {
		b.buf = binary.BigEndian.AppendUint32(b.buf, ref)
	}
	return b.close()
}
