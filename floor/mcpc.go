package floor

// The fields of MCPC (§8.3.3).
const (
	fieldMediaStreams FieldID = iota
	fieldSession
	fieldWarning
	fieldGroup
	fieldAnswerState
	fieldInviter
	fieldReasonCode
	fieldReasonCause
	fieldInvited
	fieldKeyMessage FieldID = 192
)

// MediaStreams says which m-lines of a pre-established session a call uses,
// counting from 1. Control is 0 for a call without floor control.
type MediaStreams struct{ Audio, Control uint8 }

// SessionType is the kind of call that a Connect starts.
type SessionType uint8

// The session types.
const (
	SessionNone        SessionType = 0
	SessionPrivate     SessionType = 1
	SessionPrearranged SessionType = 3
	SessionChat        SessionType = 4
)

// Session identifies a call on a pre-established session.
type Session struct {
	Type SessionType
	URI  []byte
}

// ReasonCode is a client's answer to Connect or Disconnect.
type ReasonCode uint16

// The reason codes.
const (
	ReasonAccepted ReasonCode = iota
	ReasonBusy
	ReasonNotAccepted
	ReasonAuthenticationFailed
	ReasonIntegrityFailed
	ReasonDecryptionFailed
)

// ReasonCause says why a Disconnect ends a call.
type ReasonCause uint16

// The reason causes.
const (
	DisconnectBusy ReasonCause = iota
	DisconnectAuthenticationFailed
	DisconnectIntegrityFailed
	DisconnectDecryptionFailed
	DisconnectInactivity
	DisconnectAlone
	DisconnectTooFewAffiliated
	DisconnectGroupCallTimer
	DisconnectPrivateCallTimer
	DisconnectBearerFailed
	DisconnectBearerFailedCallContinues
)

// MediaStreams returns the Media Streams field.
func (m Message) MediaStreams() (MediaStreams, bool) {
	v, ok := m.word(MCPC, fieldMediaStreams)
	return MediaStreams{Audio: uint8(v >> 8), Control: uint8(v)}, ok
}

// Session returns the MCPTT Session Identity field.
func (m Message) Session() (Session, bool) {
	v, _ := m.field(MCPC, fieldSession)
	if len(v) == 0 {
		return Session{}, false
	}
	return Session{SessionType(v[0]), v[1:]}, true
}

// Warning returns the Warning Text field.
func (m Message) Warning() ([]byte, bool) { return m.field(MCPC, fieldWarning) }

// Group returns the MCPTT Group Identity field.
func (m Message) Group() ([]byte, bool) { return m.field(MCPC, fieldGroup) }

// AnswerState tells whether the called side has confirmed the call.
func (m Message) AnswerState() (confirmed, ok bool) {
	v, ok := m.word(MCPC, fieldAnswerState)
	return v != 0, ok
}

// Inviter returns the Inviting MCPTT User Identity field.
func (m Message) Inviter() ([]byte, bool) { return m.field(MCPC, fieldInviter) }

// ReasonCode returns the Reason Code field.
func (m Message) ReasonCode() (ReasonCode, bool) {
	v, ok := m.word(MCPC, fieldReasonCode)
	return ReasonCode(v), ok
}

// ReasonCause returns the Reason Cause field.
func (m Message) ReasonCause() (ReasonCause, bool) {
	v, ok := m.word(MCPC, fieldReasonCause)
	return ReasonCause(v), ok
}

// Invited returns the Invited MCPTT User Identity field.
func (m Message) Invited() ([]byte, bool) { return m.field(MCPC, fieldInvited) }

// KeyMessage returns the MIKEY-SAKKE I_MESSAGE that carries a private call's key.
func (m Message) KeyMessage() ([]byte, bool) { return m.field(MCPC, fieldKeyMessage) }

// MediaStreams adds Media Streams to an MCPC message.
func (b Builder) MediaStreams(s MediaStreams) Builder {
	return b.word(fieldMediaStreams, uint16(s.Audio)<<8|uint16(s.Control))
}

// Session adds MCPTT Session Identity to an MCPC message.
func (b Builder) Session(t SessionType, uri string) Builder {
	b = b.open(fieldSession)
	b.buf = append(append(b.buf, byte(t)), uri...)
	return b.close()
}

// Warning adds Warning Text to an MCPC message.
func (b Builder) Warning(text string) Builder { return b.text(fieldWarning, text) }

// Group adds MCPTT Group Identity to an MCPC message.
func (b Builder) Group(uri string) Builder { return b.text(fieldGroup, uri) }

// AnswerState adds Answer State to an MCPC message.
func (b Builder) AnswerState(confirmed bool) Builder { return b.word(fieldAnswerState, bit(confirmed)) }

// Inviter adds Inviting MCPTT User Identity to an MCPC message.
func (b Builder) Inviter(uri string) Builder { return b.text(fieldInviter, uri) }

// ReasonCode adds Reason Code to an MCPC message.
func (b Builder) ReasonCode(c ReasonCode) Builder { return b.word(fieldReasonCode, uint16(c)) }

// ReasonCause adds Reason Cause to an MCPC message.
func (b Builder) ReasonCause(c ReasonCause) Builder { return b.word(fieldReasonCause, uint16(c)) }

// Invited adds Invited MCPTT User Identity to an MCPC message.
func (b Builder) Invited(uri string) Builder { return b.text(fieldInvited, uri) }

// KeyMessage adds PCK I_MESSAGE to an MCPC message.
func (b Builder) KeyMessage(mikey []byte) Builder { return b.Field(fieldKeyMessage, mikey) }
