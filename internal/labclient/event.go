package labclient

import (
	"mediaproxy/floor"
	"mediaproxy/internal/mcxml"
)

// Event is something that the user should know.
type Event struct {
	Kind  EventKind
	Call  *Call             // nil for ServiceLost, SessionEnded and AliasChanged
	Floor floor.Event       // of FloorChanged
	State State             // of the call, except with FloorChanged
	Alias Alias             // of AliasChanged
	Was   mcxml.AliasStatus // its status before
	// Err says why a call or a session has ended, unless that was in the usual
	// way, or why service was lost.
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
	SessionEnded    EventKind = "session-ended" // a pre-established one
	AliasChanged    EventKind = "alias"
	ServiceLost     EventKind = "service-lost" // a refresh failed, and will be tried again
)
