package floor

// Protocol is one of the protocols that share the media plane control channel.
type Protocol uint8

// The protocols, by their RTCP APP names.
const (
	OtherProtocol Protocol = iota
	MCPT                   // floor control (§8.2)
	MCPC                   // call control on a pre-established session (§8.3)
	MCMC                   // MBMS subchannel control (§8.4), whose body is left opaque
)

// Type is a kind of message. It implies the protocol, so the types of MCPT and
// MCPC cannot be mistaken for each other.
type Type uint8

// The floor control messages. Their values are the subtypes of table 8.2.2.1-1.
const (
	Request              Type = 0
	Granted              Type = 1
	Taken                Type = 2
	Deny                 Type = 3
	Release              Type = 4
	Idle                 Type = 5
	Revoke               Type = 6
	RevokeRequest        Type = 7
	QueuePositionRequest Type = 8
	QueuePositionInfo    Type = 9
	Ack                  Type = 10
	MediaFlowControl     Type = 11
	QueuedRequests       Type = 14
	ReleaseMultiTalker   Type = 15
)

// The messages of a pre-established session (§8.3.2).
const (
	Connect Type = 16 + iota
	Disconnect
	Acknowledgement
)

// Unknown is any other message. A relay passes it on; an endpoint ignores it.
const Unknown Type = 255

var types = [...]struct {
	name    string
	ackable bool
}{
	Request:              {"Floor Request", false},
	Granted:              {"Floor Granted", true},
	Taken:                {"Floor Taken", true},
	Deny:                 {"Floor Deny", true},
	Release:              {"Floor Release", true},
	Idle:                 {"Floor Idle", true},
	Revoke:               {"Floor Revoke", false},
	RevokeRequest:        {"Floor Revoke Request", false},
	QueuePositionRequest: {"Floor Queue Position Request", false},
	QueuePositionInfo:    {"Floor Queue Position Info", true},
	Ack:                  {"Floor Ack", false},
	MediaFlowControl:     {"Unicast Media Flow Control", true},
	QueuedRequests:       {"Queued Floor Requests", true},
	ReleaseMultiTalker:   {"Floor Release Multi Talker", false},
	Connect:              {"Connect", true},
	Disconnect:           {"Disconnect", true},
	Acknowledgement:      {"Acknowledgement", false},
}

// String returns the message's name in the specification.
func (t Type) String() string {
	if !t.known() {
		return "unknown"
	}
	return types[t].name
}

func (t Type) known() bool   { return int(t) < len(types) && types[t].name != "" }
func (t Type) ackable() bool { return t.known() && types[t].ackable }
