package plane

import (
	"net/netip"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// The records in this file are plain data: ports, routes and indexes are all
// derived from them. A session never changes once it is committed.

// callRecord is what is known of a call apart from its legs.
type callRecord struct {
	Name     control.CallID
	Role     control.Role
	Priority control.Priority
	Created  moment
	// Server is the leg of a participating call whose peer runs the floor.
	Server control.LegID
	// Untouched says that nothing in a participating call is read or altered.
	Untouched bool
	*hosting
}

// hosting is what only a call that we host has. It is replaced, never changed.
type hosting struct {
	Policy     control.FloorPolicy
	Template   string        // the first offer, which fixes the codec
	Originator control.LegID // who made it
	Listens    bool          // the originator only receives
	Floorless  bool          // everybody may talk at once
	Secure     bool          // speech is protected end to end
}

var noHosting hosting

// legRecord is what is known of a leg.
type legRecord struct {
	Name     control.LegID
	User     string
	Settings *settings
	Agreed   *session // in force; nil before the first answer
	Pending  *session // offered, not yet answered
	Partner  control.LegID
	Keys     *keyring
	PES      *pes       // if it is a pre-established session
	Bursts   []burst    // of speech that comes in on this leg, oldest first
	Reserved floor.SSRC // proposed for an implicit request, and kept from other calls
	Removed  bool
	edited   bool // by the change that is under way
}

// settings are a leg's, checked, and less its User and FloorKey. They are replaced, never
// changed, so legs that are alike share them.
type settings struct {
	control.LegSettings
	Source netip.Addr // SourceIP
	stored string     // as JSON
}

// Most relayed legs have one of these.
var (
	plainSettings     = settings{stored: "{}"}
	multiplexSettings = settings{LegSettings: control.LegSettings{Multiplex: true}, stored: `{"multiplex":true}`}
)

// session is one offer and its answer, as one leg sees them.
type session struct {
	// Offerer is the leg whose peer made the offer. It is empty if we did.
	Offerer control.LegID
	Since   moment
	Remote  string // the peer's SDP
	Local   string // ours
	Basis   string // the other peer's SDP, if Local was relayed from it
	Streams []stream
	Version uint32 // how often we have raised the version in Local

	PeerSSRC    floor.SSRC
	Multiplexes bool // both sides gave an mc_floor_ssrc
	Queueing    bool
	MaxPriority floor.Priority
	Urgency     urgency // of the call, when it was offered
}

// urgency is a call's priority as an index of priorities.
type urgency uint8

var priorities = []control.Priority{control.Normal, control.ImminentPeril, control.Emergency}

func (c *callRecord) urgency() urgency { return urgency(slices.Index(priorities, c.Priority)) }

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
	Muted    bool         // its SSRC means another call, at the destination or by now at the source
	Sequence uint16       // of its Floor Taken
	Deaf     []floor.SSRC // the ids of the members that do not hear it, sorted
	Ended    moment       // it lingers after that
}

// linger is how long a route outlives its burst: speech and floor control use
// different ports, so the last packets may trail the release.
const linger = 200 * time.Millisecond

func (b *burst) live() bool { return b.Ended == 0 }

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

// answer returns whichever of the two descriptions of l's session was the answer.
func (s *session) answer(l *leg) string {
	if s.Offerer == l.Name || l.PES != nil {
		return s.Local
	}
	return s.Remote
}

func (s *session) clone() *session {
	c := *s
	c.Streams = slices.Clone(s.Streams)
	return &c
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

// negotiates reports whether the leg has had a part in its call's SDP.
func (r *legRecord) negotiates() bool {
	if r.PES != nil {
		return r.PES.Fitted
	}
	return r.Agreed != nil || r.Pending != nil
}
