package floor

import (
	"cmp"
	"fmt"
	"time"
)

// Policy is the floor control configuration of one call. A zero field takes
// its default, which for timers and counters is that of clause 11.
type Policy struct {
	T1  time.Duration // silence that ends a grant: 4 s, at most 6 s
	T2  time.Duration // longest burst, from its first packet: 30 s
	T3  time.Duration // grace after Floor Revoke: 3 s; none with CutIn
	T4  time.Duration // idle time before EventInactive: 30 s
	T7  time.Duration // between repeats of Floor Idle: not repeated
	T8  time.Duration // between repeats of Floor Revoke: 1 s
	T11 time.Duration // T1 of an overriding talker: 4 s, at most 6 s
	T12 time.Duration // T2 of an overriding talker: 30 s
	T20 time.Duration // between repeats of Floor Granted to a user who waited: 1 s
	C7  int           // Floor Idle messages in all: 10
	C8  int           // Floor Revoke messages in all, for speech without permission: 10
	C20 int           // Floor Granted messages in all: 3

	AckTimeout time.Duration // first wait for Floor Ack, doubled at each repeat: 80 ms
	AckLimit   int           // transmissions of a message that is not acknowledged: 5
	// MessageRate is how many messages a second one member may keep up: 50.
	// It may send three seconds' worth at once.
	MessageRate int

	DefaultPriority Priority // of a request that names none
	PreemptPriority Priority // a request at or above it pre-empts; 0 for none
	QueueSize       int      // 253, which is also the most
	MaxTalkers      int      // above 1 makes a multi-talker call: 1, at most 32

	CallType  CallType
	CutIn     bool // every request displaces the talker at once
	DualFloor bool // a pre-emptive request talks alongside, instead of revoking
	Broadcast bool // only the Initiator talks
	Ambient   bool // only the Initiator talks, unasked and without T2
}

// CallType is how urgent a call is. The empty value means CallNormal.
type CallType string

// The call types.
const (
	CallNormal        CallType = "normal"
	CallSystem        CallType = "system"
	CallImminentPeril CallType = "imminent_peril"
	CallEmergency     CallType = "emergency"
)

const (
	maxT1      = 6 * time.Second
	maxQueue   = NotQueued - 1
	maxTalkers = 32
	// minTimer keeps a repeating timer from becoming a flood of its own.
	minTimer = 10 * time.Millisecond
)

// PolicyError says what is wrong with a Policy.
type PolicyError struct {
	Field   string // as the control API spells it, such as "t1_ms"
	Problem string
}

func (e *PolicyError) Error() string { return e.Field + ": " + e.Problem }

// Validate returns a [*PolicyError] if a field is out of range or contradicts
// another.
func (p Policy) Validate() error {
	return cmp.Or(p.checkTimers(), p.checkCounts(), p.checkModes())
}

func (p Policy) checkTimers() error {
	for _, t := range []struct {
		field            string
		value, low, high time.Duration
	}{
		{"t1_ms", p.T1, minTimer, maxT1},
		{"t2_ms", p.T2, minTimer, maxDuration},
		{"t3_ms", p.T3, time.Millisecond, maxDuration},
		{"t4_ms", p.T4, minTimer, 365 * 24 * time.Hour},
		{"t7_ms", p.T7, minTimer, maxDuration},
		{"t8_ms", p.T8, minTimer, maxDuration},
		{"t11_ms", p.T11, minTimer, maxT1},
		{"t12_ms", p.T12, minTimer, maxDuration},
		{"t20_ms", p.T20, minTimer, maxDuration},
		{"ack_timeout_ms", p.AckTimeout, minTimer, maxT1},
	} {
		if t.value != 0 && (t.value < t.low || t.value > t.high) {
			return outOfRange(t.field, t.low.Milliseconds(), t.high.Milliseconds())
		}
	}
	return nil
}

func (p Policy) checkCounts() error {
	for _, c := range []struct {
		field       string
		value, high int
	}{
		{"c7", p.C7, 255},
		{"c8", p.C8, 255},
		{"c20", p.C20, 255},
		{"ack_limit", p.AckLimit, 255},
		{"message_rate", p.MessageRate, 1_000_000},
		{"queue_size", p.QueueSize, maxQueue},
		{"max_talkers", p.MaxTalkers, maxTalkers},
	} {
		if c.value < 0 || c.value > c.high {
			return outOfRange(c.field, 1, int64(c.high))
		}
	}
	return nil
}

func outOfRange(field string, low, high int64) error {
	return &PolicyError{field, fmt.Sprintf("must be from %d to %d", low, high)}
}

func (p Policy) checkModes() error {
	switch p.CallType {
	case "", CallNormal, CallSystem, CallImminentPeril, CallEmergency:
	default:
		return &PolicyError{"call_type", "must be normal, system, imminent_peril or emergency"}
	}
	if p.PreemptPriority != 0 && p.PreemptPriority <= p.DefaultPriority {
		return &PolicyError{"preempt_priority", "must be above default_priority, or every request would pre-empt"}
	}
	// Each of these is a different answer to a second request for the floor.
	chosen := ""
	for _, mode := range []struct {
		field string
		on    bool
	}{
		{"max_talkers", p.MaxTalkers > 1},
		{"cut_in", p.CutIn},
		{"dual_floor", p.DualFloor},
		{"broadcast", p.Broadcast},
		{"ambient", p.Ambient},
	} {
		switch {
		case mode.on && chosen != "":
			return &PolicyError{mode.field, "cannot be combined with " + chosen}
		case mode.on:
			chosen = mode.field
		}
	}
	return nil
}

func (p Policy) withDefaults() Policy {
	p.T1 = cmp.Or(p.T1, 4*time.Second)
	p.T2 = cmp.Or(p.T2, 30*time.Second)
	p.T3 = cmp.Or(p.T3, 3*time.Second)
	p.T4 = cmp.Or(p.T4, 30*time.Second)
	p.T8 = cmp.Or(p.T8, time.Second)
	p.T11 = cmp.Or(p.T11, 4*time.Second)
	p.T12 = cmp.Or(p.T12, 30*time.Second)
	p.T20 = cmp.Or(p.T20, time.Second)
	p.C7 = cmp.Or(p.C7, 10)
	p.C8 = cmp.Or(p.C8, 10)
	p.C20 = cmp.Or(p.C20, 3)
	p.AckTimeout = cmp.Or(p.AckTimeout, 80*time.Millisecond)
	p.AckLimit = cmp.Or(p.AckLimit, 5)
	p.MessageRate = cmp.Or(p.MessageRate, 50)
	p.QueueSize = cmp.Or(p.QueueSize, maxQueue)
	p.MaxTalkers = cmp.Or(p.MaxTalkers, 1)
	return p
}

// indicator returns the flags that set the call apart from a normal one.
func (p Policy) indicator() Indicator {
	flags := p.CallType.urgency().indicator()
	if p.CallType == CallSystem {
		flags |= IndicatorSystem
	}
	if p.Broadcast {
		flags |= IndicatorBroadcast
	}
	if p.MaxTalkers > 1 {
		flags |= IndicatorMultiTalker
	}
	return flags
}
