package control

import "time"

// Call is the state of a call.
type Call struct {
	ID       CallID        `json:"id"`
	Role     Role          `json:"role"`
	Priority Priority      `json:"priority"`
	Created  time.Time     `json:"created"`
	Policy   *FloorPolicy  `json:"floor,omitempty" doc:"The floor policy, as it was set."`
	Floor    Floor         `json:"floor_state"`
	Legs     map[LegID]Leg `json:"legs"`
}

// Leg is the state of a leg.
type Leg struct {
	ID LegID `json:"id"`
	LegSettings
	State     LegState  `json:"state" enum:"new,offered,established,reoffered"`
	Partner   LegID     `json:"partner,omitempty" doc:"The leg that it is relayed to."`
	FloorSSRC SSRC      `json:"floor_ssrc" doc:"Our mc_floor_ssrc."`
	Session   SessionID `json:"session,omitempty" doc:"The pre-established session that it is."`
	Protected bool      `json:"protected,omitempty" doc:"It has a floor_key."`
	Streams   []Stream  `json:"streams"`
	Received  Traffic   `json:"received" doc:"Media taken from its peer, on both paths."`
	Report    *Report   `json:"report,omitempty" doc:"Its peer's latest RTCP reception report."`
}

// SSRC identifies a source of RTP, or a leg in the header of a floor message.
type SSRC uint32

// LegState is how far a leg's negotiation has come.
type LegState string

// The states of a leg.
const (
	LegNew         LegState = "new"
	LegOffered     LegState = "offered"
	LegEstablished LegState = "established"
	LegReoffered   LegState = "reoffered" // the earlier session holds until the answer
)

// Stream is one media section of a leg.
type Stream struct {
	Media  string `json:"media" doc:"As in the m= line."`
	Shared bool   `json:"shared" doc:"It is on a shared port."`
	Local  string `json:"local" doc:"Our address and port, as bound."`
	Remote string `json:"remote,omitempty" doc:"The address and port in the peer's SDP."`
	Learnt string `json:"learnt,omitempty" doc:"Where its packets really come from."`
}

// Traffic counts media packets and their UDP payload.
type Traffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Report is an RTCP reception report (RFC 3550 section 6.4.1).
type Report struct {
	FractionLost float64 `json:"fraction_lost" doc:"0 to 1, since the report before."`
	Lost         int32   `json:"lost" doc:"Packets, in all."`
	Jitter       uint32  `json:"jitter" doc:"In RTP timestamp units."`
}

// Floor says who talks and who waits.
type Floor struct {
	Talkers []Talker  `json:"talkers"`
	Queue   []Request `json:"queue"`
}

// Talker is a source of speech that has the floor.
type Talker struct {
	Leg   LegID  `json:"leg" doc:"The leg that the speech comes in on."`
	User  string `json:"user,omitempty"`
	Alias string `json:"alias,omitempty" doc:"Functional alias."`
	SSRC  SSRC   `json:"ssrc"`
}

// Request is a queued floor request.
type Request struct {
	Leg      LegID  `json:"leg"`
	User     string `json:"user,omitempty"`
	Priority uint8  `json:"priority"`
}

// CallSummary is a call's line in a list.
type CallSummary struct {
	ID       CallID    `json:"id"`
	Role     Role      `json:"role"`
	Priority Priority  `json:"priority"`
	Created  time.Time `json:"created"`
	Legs     int       `json:"leg_count"`
	Talkers  []Talker  `json:"talkers,omitempty"`
	Waiting  int       `json:"waiting,omitempty" doc:"Queued floor requests."`
}

// CallList is one page of calls.
type CallList struct {
	Calls []CallSummary `json:"calls"`
	Next  CallID        `json:"next,omitempty" doc:"Pass it as after for the next page. Absent on the last."`
}

// Status is the state of a proxy.
type Status struct {
	FastPath       string            `json:"fastpath" doc:"The active path: off, tc or xdp."`
	FastPathReason string            `json:"fastpath_reason" doc:"Why that one."`
	Interfaces     []Interface       `json:"interfaces"`
	Calls          int               `json:"calls"`
	Legs           int               `json:"legs" doc:"Sessions count too."`
	Sessions       int               `json:"sessions" doc:"Pre-established ones."`
	MaxLegs        int               `json:"max_legs"`
	Draining       bool              `json:"draining" doc:"New calls and sessions are refused."`
	Version        string            `json:"version,omitempty"`
	PortRange      string            `json:"port_range"`
	Started        time.Time         `json:"started"`
	Totals         Totals            `json:"totals"`
	Trouble        string            `json:"trouble,omitempty" doc:"Why state is not being stored, if it is not."`
	Ports          int               `json:"ports" doc:"Media ports bound."`
	FreePorts      int               `json:"free_ports" doc:"Ports of the range that are not bound, over all interfaces."`
	Routes         int               `json:"routes"`
	KernelRoutes   int               `json:"kernel_routes" doc:"How many of the routes the kernel has."`
	Packets        Packets           `json:"packets"`
	Drops          map[string]uint64 `json:"drops" doc:"By reason."`
	Memory         *Memory           `json:"memory,omitempty" doc:"Only if it was asked for."`
}

// Totals count what has happened since the start.
type Totals struct {
	Calls   uint64            `json:"calls" doc:"Created."`
	Refused uint64            `json:"refused" doc:"Requests that met a limit, or a drain."`
	Ended   map[string]uint64 `json:"ended" doc:"Calls, by the reason of their end."`
	Bursts  uint64            `json:"bursts" doc:"Talk bursts."`
}

// Memory is what a proxy's calls take, in bytes, apart from kernel maps.
type Memory struct {
	Heap uint64 `json:"heap" doc:"Live heap, after a collection."`
	SDP  uint64 `json:"sdp" doc:"The part of it that is the text of SDP."`
}

// Interface is a media address.
type Interface struct {
	Name          string `json:"name,omitempty"`
	Address       string `json:"address"`
	Advertised    string `json:"advertised"`
	Device        string `json:"device,omitempty"`
	ReceiveQueues int    `json:"receive_queues,omitempty" doc:"With one, a single core receives everything."`
}

// Packets counts the copies of media that each path has sent.
type Packets struct {
	Kernel uint64 `json:"kernel"`
	User   uint64 `json:"user"`
}
