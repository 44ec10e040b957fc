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

	User        string `json:"user,omitempty" doc:"MCPTT ID."`
	MaxPriority *uint8 `json:"max_priority,omitempty" maximum:"255" doc:"Highest floor priority that it may negotiate."`
	ReceiveOnly bool   `json:"receive_only,omitempty" doc:"It may listen but not talk."`
}

// FloorPolicy tunes the floor control server. Zero stands for the default.
type FloorPolicy struct {
	T1              Millis `json:"t1_ms,omitempty" doc:"Silence that ends a burst. Default: 4000."`
	T2              Millis `json:"t2_ms,omitempty" doc:"Longest burst, from its first packet. Default: 30000."`
	T3              Millis `json:"t3_ms,omitempty" doc:"Grace after Floor Revoke. Default: 3000."`
	T4              Millis `json:"t4_ms,omitempty" doc:"Idle time that raises an inactivity event. Default: 30000."`
	PreemptPriority uint8  `json:"preempt_priority,omitempty" maximum:"255" doc:"A request at or above it pre-empts. Default: none does."`
	MaxTalkers      int    `json:"max_talkers,omitempty" doc:"Default: 1."`
	CutIn           bool   `json:"cut_in,omitempty" doc:"Any request displaces the talker."`
}

// Millis is a time span in milliseconds.
type Millis int64
