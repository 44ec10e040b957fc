package floor

import (
	"bytes"
	"cmp"
	"slices"
)

// rank is the part of the effective priority (§4.1.1.4) that decides
// pre-emption: a request pre-empts only a talker of lower rank.
type rank uint8

const (
	rankPreemptive rank = 1 << iota
	rankPeril
	rankEmergency
)

func (c CallType) urgency() rank {
	switch c {
	case CallEmergency:
		return rankEmergency
	case CallImminentPeril:
		return rankPeril
	default:
		return 0
	}
}

func (i Indicator) urgency() rank {
	switch {
	case i&IndicatorEmergency != 0:
		return rankEmergency
	case i&IndicatorImminentPeril != 0:
		return rankPeril
	}
	return 0
}

func (r rank) indicator() Indicator {
	switch {
	case r&rankEmergency != 0:
		return IndicatorEmergency
	case r&rankPeril != 0:
		return IndicatorImminentPeril
	}
	return 0
}

// party is one user: a member, or someone behind it (§6.3.5.4.4).
type party struct {
	member MemberID
	track  []byte // a well-formed Track Info value, or nil for the member itself
}

// sender returns who sent msg. The result aliases msg.
func sender(from MemberID, msg Message) party {
	track, _ := msg.field(MCPT, fieldTrackInfo)
	if _, ok := parseTrack(track); !ok {
		track = nil
	}
	return party{from, track}
}

func (p party) path() TrackInfo {
	t, _ := parseTrack(p.track)
	return t
}

func (p party) is(q party) bool {
	return p.member == q.member && bytes.Equal(p.path().references, q.path().references)
}

func (p party) clone() party { return party{p.member, slices.Clone(p.track)} }

// request is a wish to talk, from its arrival to the end of its burst.
type request struct {
	party
	user, alias string
	location    Location
	private     bool
	priority    Priority
	rank        rank
	ssrc        SSRC // 0 until promised in an SDP answer, or granted
	queueing    bool // its sender understands being queued

	serial    uint64 // order of arrival
	preemptor bool   // a talker is being revoked for its sake
	position  uint8  // as last told; 0 if it never had to wait
	watching  bool   // its sender asked for its position
}

// compare orders requests by effective priority.
func (r *request) compare(q *request) int {
	return cmp.Or(cmp.Compare(r.rank, q.rank), cmp.Compare(r.priority, q.priority))
}

// repeats reports whether r asks for just what q did.
func (r *request) repeats(q *request) bool {
	return r.compare(q) == 0 && r.user == q.user && r.alias == q.alias && r.private == q.private && r.queueing == q.queueing &&
		bytes.Equal(r.track, q.track) && bytes.Equal(r.location, q.location)
}

func (r *request) event(kind EventKind) Event {
	return Event{Kind: kind, Member: r.member, User: r.user, Alias: r.alias, SSRC: r.ssrc, Priority: r.priority}
}

func (r *request) ended(kind EventKind, how Ending) Event {
	e := r.event(kind)
	e.Ending = how
	return e
}

func (r *request) refused(kind EventKind, cause Cause) Event {
	e := r.event(kind)
	e.Cause = cause
	return e
}

func (r *request) queued() Event {
	e := r.event(EventQueued)
	e.Position = r.position
	return e
}

// ownRequest is a request in m's own name, at the priority it wants.
func (c *call) ownRequest(m *member, wanted Priority) request {
	r := request{party: party{member: m.id}, user: m.User, alias: m.Alias, private: m.Privacy, queueing: m.Queueing}
	c.prioritize(&r, m, wanted)
	return r
}

// upgradeRequest is the implicit request of an upgrade (§6.3.4.4.12).
func (c *call) upgradeRequest(m *member) request {
	r := c.ownRequest(m, m.MaxPriority)
	r.rank = c.entitlement(m) | rankPreemptive
	return r
}

// prioritize holds a request to what its member negotiated (§6.3.5.4.4).
func (c *call) prioritize(r *request, m *member, wanted Priority) {
	r.priority = c.policy.DefaultPriority
	if m.MaxPriority != 0 {
		r.priority = min(cmp.Or(wanted, r.priority), m.MaxPriority)
	}
	r.rank &^= rankPreemptive
	if limit := c.policy.PreemptPriority; limit != 0 && r.priority >= limit {
		r.rank |= rankPreemptive
	}
}

// entitlement is the greatest urgency that m may claim.
func (c *call) entitlement(m *member) rank {
	return max(c.policy.CallType.urgency(), m.Entitlement.urgency())
}

// readRequest interprets a Floor Request. The result shares nothing with msg.
func (c *call) readRequest(m *member, who party, msg Message) request {
	wanted, _ := msg.Priority()
	r := c.ownRequest(m, wanted)
	r.party = who.clone()
	if claim, _ := msg.Indicator(); claim.urgency() <= c.entitlement(m) {
		r.rank |= claim.urgency()
	}
	if who.track != nil {
		r.queueing = r.queueing && who.path().Queueing
		if m.Relay || m.User == "" {
			user, _ := msg.User()
			r.user, r.alias = string(user), ""
		}
	}
	if alias, ok := msg.Alias(); ok && r.alias == "" {
		r.alias = string(alias)
	}
	location, _ := msg.Location()
	r.location = slices.Clone(location)
	return r
}

// requests is a list of requests, at most one for each party.
type requests []request

func (q requests) find(who party) int {
	for i := range q {
		if q[i].is(who) {
			return i
		}
	}
	return -1
}

func (q *requests) take(i int) request {
	r := (*q)[i]
	*q = slices.Delete(*q, i, i+1)
	return r
}

// extract removes the requests that match, and returns them in order.
func (q *requests) extract(match func(*request) bool) requests {
	var taken requests
	*q = slices.DeleteFunc(*q, func(r request) bool {
		if !match(&r) {
			return false
		}
		taken = append(taken, r)
		return true
	})
	return taken
}

// maxShare bounds the waiting requests of a member that is not known to be a
// non-controlling function, since anyone can make up Track Info.
const maxShare = 16

// share counts the requests that came through one member.
func (q requests) share(id MemberID) int {
	n := 0
	for i := range q {
		if q[i].member == id {
			n++
		}
	}
	return n
}

func (r *request) waiter() Waiter { return Waiter{r.member, r.user, r.priority} }
