package plane

import (
	"net/netip"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// The records in this file are plain data: ports, routes and indexes are all
// derived from them. A session never changes once it is committed.

// callRecord is what is known of a call apart from its legs.
type callRecord struct {
	Name     control.CallID
	Role     control.Role
	Priority control.Priority
	Policy   control.FloorPolicy
	Created  time.Time
	Ended    string // why, once it has

	// Server is the leg of a participating call whose peer runs the floor.
	Server control.LegID

	// Template is the first offer of a call that we host. It fixes the codec.
	Template   string
	Originator control.LegID // who made it
	Listens    bool          // the originator only receives
	Floorless  bool          // everybody may talk at once
	Secure     bool          // speech is protected end to end
}

// legRecord is what is known of a leg.
type legRecord struct {
	Name     control.LegID
	Settings control.LegSettings
	SourceIP netip.Addr
	Agreed   *session // in force; nil before the first answer
	Pending  *session // offered, not yet answered
	Partner  control.LegID
	Bursts   []burst    // of speech that comes in on this leg, oldest first
	Reserved floor.SSRC // proposed for an implicit request, and kept from other calls
	Removed  bool
}

// session is one offer and its answer, as one leg sees them.
type session struct {
	// Offerer is the leg whose peer made the offer. It is empty if we did.
	Offerer  control.LegID
	Since    time.Time
	Priority control.Priority
	Remote   string // the peer's SDP
	Local    string // ours
	Basis    string // the other peer's SDP, if Local was relayed from it
	Version  uint32 // how often we have raised the version in Local
	Streams  []stream

	// Multiplexes says that both sides gave an mc_floor_ssrc.
	Multiplexes bool
	PeerSSRC    floor.SSRC
	Queueing    bool
	MaxPriority floor.Priority
}

// purpose is what a stream carries.
type purpose uint8

const (
	forSpeech  purpose = iota
	forControl         // the media plane control channel
	forRTP             // video, say
	forOpaque          // datagrams that we do not read
)

// streamID matches a section of an answer with its offer by kind, since some
// peers leave out the sections that they refuse.
type streamID struct {
	Kind string
	Nth  int // among the sections of that kind
}

// stream is one media section.
type stream struct {
	ID      streamID
	Purpose purpose
	Local   netip.AddrPort
	Paired  bool // the next port is for RTCP
	Shared  bool
	// ByAddress marks a stream on a shared port whose packets have no SSRC to
	// go by. It must be the only one from its peer's address.
	ByAddress bool
	// Former is the shared port that it left when the call's class changed. The
	// peer may go on using it until it has our answer.
	Former      netip.AddrPort
	FormerUntil time.Time

	Main, RTCP path // RTCP is unused if RTCPMux is set
	RTCPMux    bool
	Direction  sdp.Direction // the peer's
	Secure     bool
	Types      [2]uint64 // the payload types of offer and answer, as bits
}

// path is the far end of one flow of packets.
type path struct {
	Signalled netip.AddrPort
	Learnt    netip.AddrPort
	Barred    [2]netip.AddrPort // where the peer was before it moved
	OpenUntil time.Time         // till then Learnt may change once more
	Muted     bool              // on hold by a zero address: it is sent nothing
}

// warrant is who vouches that an SSRC belongs to a call. Where calls disagree,
// a higher one prevails.
type warrant uint8

const (
	byProposal warrant = iota // the source's a=ssrc
	byGrant                   // the floor server that the speech goes to
	byTaken                   // the floor server that the speech comes from
)

// burst is speech that was announced.
type burst struct {
	Talker   floor.Talker
	Warrant  warrant
	Blind    bool         // granted without an SSRC, as older servers do
	Muted    bool         // its SSRC already means another call at the destination
	Sequence uint16       // of its Floor Taken
	Deaf     []floor.SSRC // the ids of the members that do not hear it, sorted
	Ended    time.Time    // it lingers after that
}

// linger is how long a route outlives its burst: speech and floor control use
// different ports, so the last packets may trail the release.
const linger = 200 * time.Millisecond

func (b *burst) live() bool { return b.Ended.IsZero() }

// find returns the stream for speech or control. A nil session has none.
func (s *session) find(p purpose) *stream {
	return s.first(func(st *stream) bool { return st.Purpose == p })
}

func (s *session) stream(id streamID) *stream {
	return s.first(func(st *stream) bool { return st.ID == id })
}

func (s *session) first(match func(*stream) bool) *stream {
	for i := range s.streams() {
		if match(&s.Streams[i]) {
			return &s.Streams[i]
		}
	}
	return nil
}

func (s *session) streams() []stream {
	if s == nil {
		return nil
	}
	return s.Streams
}

func (s *session) clone() *session {
	c := *s
	c.Streams = slices.Clone(s.Streams)
	return &c
}

// bySSRC reports whether the stream's packets are told apart by SSRC alone.
func (s *stream) bySSRC() bool { return s.Shared && !s.ByAddress }

func (s *stream) owns(local netip.AddrPort) bool {
	return local == s.Local || s.Paired && local == nextPort(s.Local)
}

// reports returns our port and the peer's path for RTCP.
func (s *stream) reports() (netip.AddrPort, *path) {
	if s.RTCPMux {
		return s.Local, &s.Main
	}
	return nextPort(s.Local), &s.RTCP
}

func (s *stream) hasType(payloadType uint8) bool {
	return s.Types[payloadType/64]&(1<<(payloadType%64)) != 0
}

func nextPort(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr(), a.Port()+1) }

// source is where packets are taken from.
func (p *path) source() netip.AddrPort {
	if p.Learnt.IsValid() {
		return p.Learnt
	}
	return p.Signalled
}

// awaitsAnswer reports whether the leg's peer has an offer of ours to answer.
func (r *legRecord) awaitsAnswer() bool { return r.Pending != nil && r.Pending.Offerer != r.Name }

// latest returns the session whose SDP the peer saw last, or nil.
func (r *legRecord) latest() *session {
	if r.awaitsAnswer() {
		return r.Pending
	}
	return r.Agreed
}

func (r *legRecord) negotiates() bool { return r.Agreed != nil || r.Pending != nil }
