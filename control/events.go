package control

import (
	"errors"
	"time"
)

// EventType names what happened. Later releases may add types.
type EventType string

// The types of event.
const (
	CallCreated    EventType = "call.created"
	CallEnded      EventType = "call.ended"      // Reason: deleted, unanswered, idle or failed
	LegAnswered    EventType = "leg.answered"    // an offer and its answer took effect
	LegRolledBack  EventType = "leg.rolled_back" // Reason: requested or unanswered
	LegLearnt      EventType = "leg.learnt"      // a stream follows its packets to Address
	LegEnded       EventType = "leg.ended"
	FloorGranted   EventType = "floor.granted"  // speech with SSRC may come in on Leg
	FloorReleased  EventType = "floor.released" // that burst is over
	FloorDenied    EventType = "floor.denied"
	FloorQueued    EventType = "floor.queued"
	FloorCancelled EventType = "floor.cancelled" // a request left the queue without a grant
	FloorRevoked   EventType = "floor.revoked"
	FloorIdle      EventType = "floor.idle"
	FloorInactive  EventType = "floor.inactive" // T4 ran out; it recurs while nobody talks
	// FloorBroadcastEnded says that a broadcast's burst is over: end the call.
	FloorBroadcastEnded EventType = "floor.broadcast_ended"
	// FloorUnresponsive says that Leg talks through every Floor Revoke: disconnect it.
	FloorUnresponsive EventType = "floor.unresponsive"

	// SessionConnected says that the client has accepted Connect.
	SessionConnected EventType = "session.connected"
	// SessionRefused says that it has not, and that Leg is being removed. Reason:
	// busy, not_accepted, authentication_failed, integrity_failed,
	// decryption_failed, or unanswered once T55 has run out C55 times.
	SessionRefused EventType = "session.refused"
	// SessionFree says that a session is not in use any more. It has no Call.
	SessionFree EventType = "session.free"
	// SessionEnded has no Call either. Reason: deleted, unanswered or failed.
	SessionEnded EventType = "session.ended"
)

// Event is something that happened to a call. The events of one call come in
// their order.
type Event struct {
	Seq      uint64    `json:"seq" doc:"Rises by one with each event of a feed."`
	Time     time.Time `json:"time"`
	Type     EventType `json:"type"`
	Call     CallID    `json:"call"`
	Leg      LegID     `json:"leg,omitempty"`
	Session  SessionID `json:"session,omitempty"`
	User     string    `json:"user,omitempty"`
	SSRC     SSRC      `json:"ssrc,omitempty"`
	Reason   string    `json:"reason,omitempty"`
	Address  string    `json:"address,omitempty"`
	Received *Traffic  `json:"received,omitempty" doc:"Final counts, when a leg or a call ends."`
	Record   *Record   `json:"record,omitempty" doc:"When a call ends."`
}

// Record sums up a call that has ended.
type Record struct {
	Role     Role      `json:"role"`
	Priority Priority  `json:"priority"`
	Created  time.Time `json:"created"`
	Legs     int       `json:"legs" doc:"All that it ever had."`
	Bursts   int       `json:"bursts" doc:"Talk bursts."`
}

// FeedOptions shape a Feed.
type FeedOptions struct {
	// Backlog is how many events may wait for the reader before it is cut off
	// with ErrLagging. With 0, a feed in the proxy's own process loses nothing;
	// over HTTP the server always sets a limit.
	Backlog int
	// Call and Types, where they are set, leave out every other event.
	Call  CallID
	Types []EventType
}

// ErrLagging ends a feed whose reader fell too far behind.
var ErrLagging = errors.New("the reader fell behind and was cut off")

// Feed delivers events until the context that it was opened with ends. A slow
// reader never slows a call.
type Feed interface {
	// Next waits for the next event.
	Next() (Event, error)
}
