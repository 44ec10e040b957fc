package floor

import (
	"encoding/binary"
	"time"
)

// The fields of MCPT (table 8.2.3.1-2).
const (
	fieldPriority FieldID = iota
	fieldDuration
	fieldCause
	fieldQueueInfo
	fieldGrantedParty
	fieldPermission
	fieldUser
	fieldQueueSize
	fieldSequence
	fieldQueuedUser
	fieldSource
	fieldTrackInfo
	fieldAckedType
	fieldIndicator
	fieldAudioSSRC // the last that Release 13 knows
	fieldGrantedUsers
	fieldAudioSSRCs
	fieldAlias
	fieldAliases
	fieldLocation
	fieldLocations
	fieldQueuePurpose
	fieldQueuedUsers
	fieldQueueResult
	fieldMediaFlow
	fieldRevokedUser
)

// Priority returns the Floor Priority field.
func (m Message) Priority() (Priority, bool) {
	v, ok := m.word(MCPT, fieldPriority)
	return Priority(v >> 8), ok
}

// Duration returns how long the granted party may talk. Servers write zero for
// "no limit", so zero counts as absent.
func (m Message) Duration() (time.Duration, bool) {
	v, _ := m.word(MCPT, fieldDuration)
	return time.Duration(v) * time.Second, v != 0
}

// Cause returns the number in the Reject Cause field.
func (m Message) Cause() (Cause, bool) {
	v, _ := m.field(MCPT, fieldCause)
	if len(v) < 2 {
		return 0, false
	}
	return Cause(binary.BigEndian.Uint16(v)), true
}

// CausePhrase returns the text that may follow the Reject Cause.
func (m Message) CausePhrase() ([]byte, bool) {
	v, _ := m.field(MCPT, fieldCause)
	if len(v) <= 2 {
		return nil, false
	}
	return v[2:], true
}

// QueueInfo returns the Queue Info field. Position 0, which some servers send,
// is reported as [NotQueued].
func (m Message) QueueInfo() (QueueInfo, bool) {
	v, ok := m.word(MCPT, fieldQueueInfo)
	q := QueueInfo{Position: uint8(v >> 8), Priority: Priority(v)}
	if q.Position == 0 {
		q.Position = NotQueued
	}
	return q, ok
}

// GrantedParty returns the talker's MCPTT ID. Like every identity it is opaque
// text, and need not be a SIP URI.
func (m Message) GrantedParty() ([]byte, bool) { return m.field(MCPT, fieldGrantedParty) }

// Permission tells whether the receiver may request the floor.
func (m Message) Permission() (allowed, ok bool) {
	v, ok := m.word(MCPT, fieldPermission)
	return v != 0, ok
}

// User returns the User ID field.
func (m Message) User() ([]byte, bool) { return m.field(MCPT, fieldUser) }

// QueueSize returns the number of queued requests.
func (m Message) QueueSize() (uint16, bool) { return m.word(MCPT, fieldQueueSize) }

// Sequence returns the Message Sequence Number, which wraps and may have gaps.
func (m Message) Sequence() (uint16, bool) { return m.word(MCPT, fieldSequence) }

// QueuedUser returns the Queued User ID field.
func (m Message) QueuedUser() ([]byte, bool) { return m.field(MCPT, fieldQueuedUser) }

// Source returns the kind of entity that sent a Floor Ack.
func (m Message) Source() (Source, bool) {
	v, ok := m.word(MCPT, fieldSource)
	return Source(v), ok
}

// AckedType returns the type that a Floor Ack acknowledges. Releases differ on
// whether the acknowledgement bit is echoed (§8.2.3.14), so it is masked.
func (m Message) AckedType() (Type, bool) {
	v, ok := m.word(MCPT, fieldAckedType)
	return Type(v >> 8 & typeMask), ok
}

// Indicator returns the Floor Indicator, which may have any number of flags set.
func (m Message) Indicator() (Indicator, bool) {
	v, ok := m.word(MCPT, fieldIndicator)
	return Indicator(v), ok
}

// AudioSSRC returns the SSRC of the granted participant's speech.
func (m Message) AudioSSRC() (SSRC, bool) {
	v, _ := m.field(MCPT, fieldAudioSSRC)
	if len(v) != 6 {
		return 0, false
	}
	return SSRC(binary.BigEndian.Uint32(v)), true
}

// Alias returns the Functional Alias field.
func (m Message) Alias() ([]byte, bool) { return m.field(MCPT, fieldAlias) }

// QueuePurpose returns the Queued Floor Requests Purpose field.
func (m Message) QueuePurpose() (QueuePurpose, bool) {
	v, ok := m.word(MCPT, fieldQueuePurpose)
	return QueuePurpose(v), ok
}

// QueueResult returns the Queued Floor Requests Result field.
func (m Message) QueueResult() (QueueResult, bool) {
	v, ok := m.word(MCPT, fieldQueueResult)
	return QueueResult(v), ok
}

// MediaFlow tells whether the sender wants its speech resumed or stopped.
func (m Message) MediaFlow() (resume, ok bool) {
	v, ok := m.word(MCPT, fieldMediaFlow)
	return v&0x8000 != 0, ok
}

// RevokedUser returns whose floor a Floor Revoke Request is aimed at.
func (m Message) RevokedUser() ([]byte, bool) { return m.field(MCPT, fieldRevokedUser) }

// Priority adds Floor Priority.
func (b Builder) Priority(p Priority) Builder { return b.word(fieldPriority, uint16(p)<<8) }

// Duration adds the time allowed for talking, in whole seconds. It rounds up,
// so that a remainder under a second does not read as "no limit".
func (b Builder) Duration(d time.Duration) Builder {
	d = min(max(d, 0), maxDuration)
	return b.word(fieldDuration, uint16((d+time.Second-1)/time.Second))
}

// maxDuration is the most that the Duration field can say.
const maxDuration = 0xffff * time.Second

// Cause adds Reject Cause. The phrase may be empty, and is left out if too long.
func (b Builder) Cause(c Cause, phrase string) Builder {
	if len(phrase) > maxValue-2 {
		phrase = ""
	}
	b = b.open(fieldCause)
	b.buf = append(binary.BigEndian.AppendUint16(b.buf, uint16(c)), phrase...)
	return b.close()
}

// QueueInfo adds Queue Info.
func (b Builder) QueueInfo(q QueueInfo) Builder {
	return b.word(fieldQueueInfo, uint16(q.Position)<<8|uint16(q.Priority))
}

// GrantedParty adds Granted Party's Identity.
func (b Builder) GrantedParty(id string) Builder { return b.text(fieldGrantedParty, id) }

// Permission adds Permission to Request the Floor.
func (b Builder) Permission(allowed bool) Builder { return b.word(fieldPermission, bit(allowed)) }

// User adds User ID.
func (b Builder) User(id string) Builder { return b.text(fieldUser, id) }

// QueueSize adds Queue Size.
func (b Builder) QueueSize(n uint16) Builder { return b.word(fieldQueueSize, n) }

// Sequence adds Message Sequence Number.
func (b Builder) Sequence(n uint16) Builder { return b.word(fieldSequence, n) }

// QueuedUser adds Queued User ID.
func (b Builder) QueuedUser(id string) Builder { return b.text(fieldQueuedUser, id) }

// Source adds Source.
func (b Builder) Source(s Source) Builder { return b.word(fieldSource, uint16(s)) }

// AckedType adds Message Type.
func (b Builder) AckedType(t Type) Builder { return b.word(fieldAckedType, uint16(t&typeMask)<<8) }

// Indicator adds Floor Indicator.
func (b Builder) Indicator(i Indicator) Builder { return b.word(fieldIndicator, uint16(i)) }

// AudioSSRC adds the SSRC of the granted participant's speech.
func (b Builder) AudioSSRC(s SSRC) Builder {
	b = b.open(fieldAudioSSRC)
	b.buf = append(binary.BigEndian.AppendUint32(b.buf, uint32(s)), 0, 0)
	return b.close()
}

// Alias adds Functional Alias.
func (b Builder) Alias(uri string) Builder { return b.text(fieldAlias, uri) }

// QueuePurpose adds Queued Floor Requests Purpose.
func (b Builder) QueuePurpose(p QueuePurpose) Builder { return b.word(fieldQueuePurpose, uint16(p)) }

// QueueResult adds Queued Floor Requests Result.
func (b Builder) QueueResult(r QueueResult) Builder { return b.word(fieldQueueResult, uint16(r)) }

// MediaFlow adds Media Flow Control Indicator.
func (b Builder) MediaFlow(resume bool) Builder { return b.word(fieldMediaFlow, bit(resume)<<15) }

// RevokedUser adds Floor Revoke Request User ID.
func (b Builder) RevokedUser(id string) Builder { return b.text(fieldRevokedUser, id) }
