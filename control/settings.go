package control

// Role is the part that the proxy plays in a call.
type Role string

// The roles of TS 24.380.
const (
	Participating  Role = "participating"   // relays between two legs (clause 6.4)
	Controlling    Role = "controlling"     // is the floor control server (clause 6.3)
	NonControlling Role = "non-controlling" // joins its legs to another server's call (clause 6.5)
)

// Priority is the class of a call. Any but Normal uses the second set of
// shared ports, and its DSCP.
type Priority string

// The priority classes.
const (
	Normal        Priority = "normal"
	ImminentPeril Priority = "imminent-peril"
	Emergency     Priority = "emergency"
)

// Family is an IP version.
type Family string

// The IP versions.
const (
	IP4 Family = "ip4"
	IP6 Family = "ip6"
)

// Latch says how far a leg's packets may differ from the address in its SDP.
type Latch string

// The latching policies.
const (
	// LatchPort learns the port once, from the leg's own IP address.
	LatchPort Latch = "port"
	// LatchOff takes packets from the signalled address and port alone.
	LatchOff Latch = "off"
	// LatchAsymmetric learns as LatchPort does, but goes on sending to the
	// signalled port.
	LatchAsymmetric Latch = "asymmetric"
	// LatchRoam follows valid packets to any address, at any time. Whoever
	// finds the leg's ports can take its place.
	LatchRoam Latch = "roam"
)

// CallSettings change a call. A member that is left out keeps its value.
type CallSettings struct {
	Role     Role                  `json:"role,omitempty" enum:"participating,controlling,non-controlling" doc:"Default: participating. Fixed once SDP has been exchanged."`
	Priority Priority              `json:"priority,omitempty" enum:"normal,imminent-peril,emergency" doc:"Default: normal. The DSCP changes at once; a leg on shared ports moves with its next offer."`
	Floor    *FloorPolicy          `json:"floor,omitempty" doc:"Replaces the floor policy of a controlling call."`
	Legs     map[LegID]LegSettings `json:"legs,omitempty" doc:"Creates these legs or replaces their settings. Other legs stay."`
}

// LegSettings describe a leg's peer.
type LegSettings struct {
	Multiplex bool   `json:"multiplex,omitempty" doc:"Offer this peer the shared ports."`
	SourceIP  string `json:"source_ip,omitempty" doc:"Where its SIP came from. The peer is behind NAT if its SDP names another address."`
	Interface string `json:"interface,omitempty" doc:"Name or address of the media interface that faces it."`
	Family    Family `json:"family,omitempty" enum:"ip4,ip6" doc:"IP version of our offers. Default: the offerer's, else the first interface's."`
	Latch     Latch  `json:"latch,omitempty" enum:"port,off,asymmetric,roam" doc:"How its address is learnt. Default: port."`
	Blocked   bool   `json:"blocked,omitempty" doc:"Its media is forwarded to nobody. Its control messages still are."`

	FloorKey  *FloorKey `json:"floor_key,omitempty" doc:"Protects this hop's control messages and audio RTCP. Never shown. Left out, it stays as it was; {} removes it."`
	Untouched bool      `json:"untouched,omitempty" doc:"In a relayed call, before the first offer: relay this leg and its partner unread, on ports of their own, with the peers' own mc_floor_ssrc."`

	// The rest describes a member of a call whose floor control is ours.

	User            string   `json:"user,omitempty" doc:"MCPTT ID."`
	Alias           string   `json:"alias,omitempty" doc:"Functional alias, shown in Floor Taken."`
	MaxPriority     *uint8   `json:"max_priority,omitempty" maximum:"255" doc:"Highest floor priority that it may negotiate. Default: any that does not pre-empt."`
	Entitlement     Priority `json:"entitlement,omitempty" enum:"normal,imminent-peril,emergency" doc:"Its requests may claim this class even while the call has a lower one."`
	ReceiveOnly     bool     `json:"receive_only,omitempty" doc:"It may listen but not talk."`
	Privacy         bool     `json:"privacy,omitempty" doc:"Others are not told its identity, alias or location."`
	Dispatcher      bool     `json:"dispatcher,omitempty" doc:"It may cancel others' queued requests and revoke their floor."`
	Initiator       bool     `json:"initiator,omitempty" doc:"It is the one that talks in a broadcast or in ambient listening. Default: the leg that made the call's first offer; in ambient listening, the one that only sends."`
	Solo            bool     `json:"solo,omitempty" doc:"It may not talk alongside others in a multi-talker call."`
	Hears           Hearing  `json:"hears,omitempty" enum:"both,overriding,overridden" doc:"Whom it hears under dual floor. Default: both."`
	Release13       bool     `json:"release13,omitempty" doc:"Send nothing that a Release 13 client cannot read."`
	Acks            *bool    `json:"acks,omitempty" doc:"Ask for Floor Ack, and repeat until it comes. Default: if it multiplexes."`
	NonControlling  bool     `json:"non_controlling,omitempty" doc:"Its peer is a non-controlling function, with many users behind it."`
	Upstream        bool     `json:"upstream,omitempty" doc:"In a non-controlling call: its peer is the controlling function."`
	ParticipantType string   `json:"participant_type,omitempty" doc:"In a non-controlling call: named in Track Info."`
}

// FloorKey is the SRTCP master key of one hop, for AEAD_AES_128_GCM (RFC 7714), in hex.
type FloorKey struct {
	Key  string `json:"key,omitempty" doc:"16 bytes."`
	Salt string `json:"salt,omitempty" doc:"12 bytes."`
	MKI  string `json:"mki,omitempty" doc:"1 to 16 bytes; 3GPP uses the key's 4-byte ID."`
}

// String keeps the key out of logs.
func (k FloorKey) String() string { return "floor key " + k.MKI }

// Hearing says whom a member hears while two talk under dual floor.
type Hearing string

// The choices.
const (
	HearBoth       Hearing = "both"
	HearOverriding Hearing = "overriding"
	HearOverridden Hearing = "overridden"
)

// FloorPolicy tunes the floor control server. A zero field takes its default.
type FloorPolicy struct {
	T1  Millis  `json:"t1_ms,omitempty" doc:"Silence that ends a burst. Default: 4000; at most 6000."`
	T2  Millis  `json:"t2_ms,omitempty" doc:"Longest burst, from its first packet. Default: 30000."`
	T3  *Millis `json:"t3_ms,omitempty" doc:"Grace after Floor Revoke; 0 for none. Default: 3000, and none with cut_in."`
	T4  Millis  `json:"t4_ms,omitempty" doc:"Idle time that raises floor.inactive. Default: 30000."`
	T7  Millis  `json:"t7_ms,omitempty" doc:"Between repeats of Floor Idle. Default: not repeated."`
	T8  Millis  `json:"t8_ms,omitempty" doc:"Between repeats of Floor Revoke. Default: 1000."`
	T11 Millis  `json:"t11_ms,omitempty" doc:"T1 of an overriding talker. Default: 4000."`
	T12 Millis  `json:"t12_ms,omitempty" doc:"T2 of an overriding talker. Default: 30000."`
	T20 Millis  `json:"t20_ms,omitempty" doc:"Between repeats of Floor Granted to a user who waited. Default: 1000."`
	C7  int     `json:"c7,omitempty" doc:"Floor Idle messages in all. Default: 10."`
	C8  int     `json:"c8,omitempty" doc:"Floor Revoke messages in all, for speech without permission. Default: 10."`
	C20 int     `json:"c20,omitempty" doc:"Floor Granted messages in all. Default: 3."`

	AckTimeout  Millis `json:"ack_timeout_ms,omitempty" doc:"First wait for Floor Ack, doubled at each repeat. Default: 80."`
	AckLimit    int    `json:"ack_limit,omitempty" doc:"Transmissions of a message that is not acknowledged. Default: 5."`
	MessageRate int    `json:"message_rate,omitempty" doc:"Messages a second that one member may send. Default: 50."`

	DefaultPriority uint8 `json:"default_priority,omitempty" maximum:"255" doc:"Of a request that names none."`
	PreemptPriority uint8 `json:"preempt_priority,omitempty" maximum:"255" doc:"A request at or above it pre-empts. Default: none does."`
	QueueSize       int   `json:"queue_size,omitempty" doc:"Default and most: 253."`
	MaxTalkers      int   `json:"max_talkers,omitempty" doc:"Above 1 makes a multi-talker call. At most 32."`

	CutIn     bool `json:"cut_in,omitempty" doc:"Any request displaces the talker."`
	DualFloor bool `json:"dual_floor,omitempty" doc:"A pre-emptive request talks alongside the talker."`
	Broadcast bool `json:"broadcast,omitempty" doc:"Only the initiator talks."`
	Ambient   bool `json:"ambient,omitempty" doc:"Ambient listening: the initiator talks unasked, without T2."`
	System    bool `json:"system,omitempty" doc:"Mark the call as a system call."`
}

// Millis is a time span in milliseconds.
type Millis int64
