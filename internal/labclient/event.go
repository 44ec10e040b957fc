package labclient

import "mediaproxy/floor"

// Event is something that the user should know.
type Event struct {
	Kind  EventKind
	Call  *Call       // nil for ServiceLost
	Floor floor.Event // of FloorChanged
	State State       // of the call, except with FloorChanged
	// Err says why a call has Ended, unless it was hung up in the usual way, or
	// why service was lost.
	Err error
}

// EventKind says what happened.
type EventKind string

// The events.
const (
	Incoming        EventKind = "incoming"
	Ringing         EventKind = "ringing" // at the other end
	Connected       EventKind = "connected"
	PriorityChanged EventKind = "priority"
	FloorChanged    EventKind = "floor"
	Ended           EventKind = "ended"
	ServiceLost     EventKind = "service-lost" // a refresh failed, and will be tried again
)
