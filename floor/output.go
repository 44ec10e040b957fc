package floor

import "time"

// Output collects what a machine wants done. The zero value is ready to use,
// and one that is Reset and reused stops allocating.
type Output struct {
	// Packets are to be sent in order, one to a datagram.
	Packets []Packet
	Events  []Event
	// Rerouted means that the talkers, or those who hear them, have changed.
	// Apply that before sending the packets, or the first syllable is lost.
	Rerouted bool
	// Changed means that an Arbiter's AppendState must be stored before the
	// packets are sent. Floor Acks, repeated messages, and members that only
	// come and go set it just when a block of sequence numbers runs out.
	Changed bool

	buf []byte // holds the messages
}

// Reset empties o. The messages that it held become invalid.
func (o *Output) Reset() {
	*o = Output{Packets: o.Packets[:0], Events: o.Events[:0], buf: o.buf[:0]}
}

// Packet is a message to send. Its header SSRC is left for the sender to set.
type Packet struct {
	To      MemberID // 0 in the output of a Participant
	Message Message
}

// Event is a change worth telling call control, or a handset's user. Fields
// that do not apply to its kind are zero.
type Event struct {
	Kind     EventKind
	Member   MemberID
	User     string
	Alias    string // functional alias
	SSRC     SSRC
	Priority Priority
	Cause    Cause  // of EventDenied and EventRevoked
	Position uint8  // of EventQueued
	Ending   Ending // of EventReleased and EventDequeued
}

// EventKind says what happened.
type EventKind string

// The events of every machine.
const (
	EventGranted  EventKind = "granted"
	EventDenied   EventKind = "denied"
	EventQueued   EventKind = "queued"
	EventDequeued EventKind = "dequeued" // left the queue with neither grant nor denial
	EventRevoked  EventKind = "revoked"  // told to stop; EventReleased follows
	EventReleased EventKind = "released" // a grant is over, however it ended
	EventIdle     EventKind = "idle"
)

// The events of an Arbiter alone. It acts on none of them itself.
const (
	// EventInactive means that T4 has run out. It recurs while nobody talks.
	EventInactive EventKind = "inactive"
	// EventBroadcastEnded means that a broadcast's burst is over, and so is the call.
	EventBroadcastEnded EventKind = "broadcast_ended"
	// EventUnresponsive means that a member goes on talking through every
	// Floor Revoke, and should be disconnected (§6.3.5.7.3).
	EventUnresponsive EventKind = "unresponsive"
)

// The events of a Participant alone.
const (
	// EventTaken means that someone else has begun to talk.
	EventTaken EventKind = "taken"
	// EventOffered means a grant that lapses unless Press is called within T132.
	EventOffered EventKind = "offered"
	// EventNoAnswer means that the server has not answered in time.
	EventNoAnswer EventKind = "no_answer"
)

// Ending says how a grant or a queued request came to its end.
type Ending string

// The endings.
const (
	EndReleased  Ending = "released"  // by its owner
	EndSilent    Ending = "silent"    // T1 or T11
	EndRevoked   Ending = "revoked"   // without the owner releasing
	EndLeft      Ending = "left"      // the member left the call
	EndCancelled Ending = "cancelled" // by a dispatcher
	EndRemote    Ending = "remote"    // by a server that did not say why
)

// turn is one call into a machine: when it happens and where its effects go.
type turn struct {
	*Output
	now time.Time
}

// start begins a message. It must be sent before the next is begun.
func (t turn) start(kind Type) Builder { return Build(t.buf, kind, 0) }

// startFor begins a message in the dialect that m understands.
func (t turn) startFor(m *member, kind Type) Builder {
	b := t.start(kind)
	b.release13 = m.Release13
	return b
}

func (t turn) send(to MemberID, b Builder) {
	t.buf = b.Bytes()
	t.Packets = append(t.Packets, Packet{to, b.Message()})
}

// emit reports an event. Each but a denial tells of a change.
func (t turn) emit(e Event) {
	t.Events = append(t.Events, e)
	t.changedIf(e.Kind != EventDenied)
}

func (t turn) changedIf(changed bool) { t.Changed = t.Changed || changed }
