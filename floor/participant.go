package floor

import (
	"cmp"
	"slices"
	"time"
)

// ParticipantState is a state of the machine in §6.2.4.
type ParticipantState string

// The states.
const (
	Starting       ParticipantState = "starting"
	NoPermission   ParticipantState = "no_permission"
	PendingRequest ParticipantState = "pending_request"
	Queued         ParticipantState = "queued"
	HasPermission  ParticipantState = "has_permission"
	PendingRelease ParticipantState = "pending_release"
)

// ParticipantTimers holds a participant's timers and counters (§11.1.1,
// §11.2.1). A field that is not positive takes its default.
type ParticipantTimers struct {
	T100 time.Duration // between repeats of Floor Release: 1 s
	T101 time.Duration // between repeats of Floor Request: 1 s
	T103 time.Duration // silence after which another's burst is over: 4 s
	T104 time.Duration // between repeats of Floor Queue Position Request: 1 s
	T132 time.Duration // for the user to take up a grant from the queue: 2 s
	T134 time.Duration // for the answer to CancelQueued: 2 s
	C100 int           // Floor Release messages in all: 3
	C101 int           // Floor Request messages in all: 3
	C104 int           // Floor Queue Position Request messages in all: 3
}

// Press describes a request for the floor.
type Press struct {
	Priority  Priority
	Indicator Indicator // such as IndicatorEmergency
	Alias     string
	Location  Location
	// Preemptive says that the request should displace a talker, so that it is
	// not given up on Floor Taken.
	Preemptive bool
}

// Participant is a handset's side of floor control (§6.2.4).
type Participant struct {
	view
	timers ParticipantTimers
	state  ParticipantState
	early  []Message // held until Start

	press   Press
	pressed bool // the user still wants the floor
	ssrc    SSRC // of its present or latest grant
	offered bool // granted from the queue, and not yet taken up
	// timer is T101, T104, T132 or T100, as the state decides.
	timer retry
	t134  time.Time

	parted time.Time // when another's burst last ended
}

// The two sources of speech in a participant's view.
const (
	server MemberID = iota
	self
)

// maxEarly bounds the messages held before Start; the latest matter most.
const maxEarly = 16

// NewParticipant returns a participant whose call is not yet set up.
func NewParticipant(t ParticipantTimers) *Participant {
	return &Participant{state: Starting, timers: ParticipantTimers{
		T100: cmp.Or(max(t.T100, 0), time.Second),
		T101: cmp.Or(max(t.T101, 0), time.Second),
		T103: cmp.Or(max(t.T103, 0), 4*time.Second),
		T104: cmp.Or(max(t.T104, 0), time.Second),
		T132: cmp.Or(max(t.T132, 0), 2*time.Second),
		T134: cmp.Or(max(t.T134, 0), 2*time.Second),
		C100: cmp.Or(max(t.C100, 0), 3),
		C101: cmp.Or(max(t.C101, 0), 3),
		C104: cmp.Or(max(t.C104, 0), 3),
	}}
}

// Start tells the participant that the call is set up, and what the SDP answer
// said of its implicit request. Messages that came earlier are handled now
// (§6.2.4.2.2). Call it again with the answer to an upgrade.
func (p *Participant) Start(out *Output, now time.Time, a Answer) {
	t := turn{out, now}
	if p.state == Starting {
		p.enter(NoPermission)
	}
	if a.Accepted && p.state != HasPermission {
		p.pressed = true
		p.enter(PendingRequest)
		p.timer = startRetry(now, p.timers.T101)
		if a.Granted {
			p.accept(t, a.SSRC, 0)
			p.talk(t)
		}
	}
	for _, msg := range p.early {
		_ = p.handle(t, msg) // there is nobody left to report a drop to
	}
	p.early = nil
}

// State returns the machine's state.
func (p *Participant) State() ParticipantState { return p.state }

// Talking reports whether the handset may send speech, and with which SSRC. The
// SSRC is 0 if the server named none, and the handset then keeps its own.
func (p *Participant) Talking() (SSRC, bool) { return p.ssrc, p.state == HasPermission }

// Heard reports when the first and the latest packet of a burst came, which
// restarts T103. Speech whose Floor Taken was lost makes a talker with no name,
// unless it only trails a burst that has ended.
func (p *Participant) Heard(ssrc SSRC, first, last time.Time) {
	if p.bySSRC(ssrc) < 0 && len(p.talkers) < maxTalkers && last.Sub(p.parted) > trailTime {
		p.talkers = slices.Insert(p.talkers, 0, talker{request: request{ssrc: ssrc}, since: first, unannounced: true})
	}
	p.view.Heard(ssrc, first, last)
}

// AppendTalkers appends the other users who have the floor, oldest first.
func (p *Participant) AppendTalkers(dst []Talker) []Talker {
	for i := range p.talkers {
		if k := &p.talkers[i]; k.member != self {
			dst = append(dst, k.public())
		}
	}
	return dst
}

// Press asks for the floor (§6.2.4.3.5), or takes up an offered grant
// (§6.2.4.9.12). In other states it fails with [ErrNoProcedure].
func (p *Participant) Press(out *Output, now time.Time, press Press) error {
	t := turn{out, now}
	switch {
	case p.offered:
		p.talk(t)
	case p.state == NoPermission:
		p.press = press
		p.press.Location = slices.Clone(press.Location)
		p.enter(PendingRequest)
		p.timer = startRetry(now, p.timers.T101)
		p.sendRequest(t)
	default:
		return ErrNoProcedure
	}
	p.pressed = true
	return nil
}

// Release gives up the floor, or the request for it (§6.2.4.4.8, §6.2.4.5.3,
// §6.2.4.9.6). With neither it does nothing.
func (p *Participant) Release(out *Output, now time.Time) {
	p.pressed = false
	if p.state == PendingRequest || p.state == HasPermission || p.state == Queued {
		p.release(turn{out, now}, EndReleased)
	}
}

// AskPosition asks for the place in the queue, which comes as [EventQueued]
// (§6.2.4.9.9). It fails with [ErrNoProcedure] unless a request is waiting.
func (p *Participant) AskPosition(out *Output, now time.Time) error {
	if p.state != Queued || p.offered {
		return ErrNoProcedure
	}
	t := turn{out, now}
	p.timer = startRetry(now, p.timers.T104)
	t.send(server, t.start(QueuePositionRequest))
	return nil
}

// CancelQueued asks the server to cancel these users' queued requests, or with
// no users everyone's. [EventNoAnswer] follows if it gives no result within T134.
func (p *Participant) CancelQueued(out *Output, now time.Time, users ...string) {
	t := turn{out, now}
	b := t.start(QueuedRequests).QueuePurpose(CancelRequest)
	if len(users) > 0 {
		b = b.QueuedUsers(users...)
	}
	p.t134 = now.Add(p.timers.T134)
	t.send(server, b)
}

// Deadline returns when Tick is next needed, if at all.
func (p *Participant) Deadline() (time.Time, bool) {
	at := earliest(p.timer.at, p.t134)
	for i := range p.talkers {
		at = earliest(at, p.t103(&p.talkers[i]))
	}
	return at, !at.IsZero()
}

func (p *Participant) t103(k *talker) time.Time {
	if k.member == self {
		return time.Time{}
	}
	return k.quietSince().Add(p.timers.T103)
}

// Tick runs the timers that are due. Report received speech with Heard first.
func (p *Participant) Tick(out *Output, now time.Time) {
	t := turn{out, now}
	over := func(k talker) bool { return due(p.t103(&k), now) }
	if slices.ContainsFunc(p.talkers, over) {
		p.adopt(t, slices.DeleteFunc(slices.Clone(p.talkers), over))
	}
	if due(p.t134, now) {
		p.t134 = time.Time{}
		t.emit(Event{Kind: EventNoAnswer})
	}
	if due(p.timer.at, now) {
		p.expire(t)
	}
}

// expire handles the timer of the present state.
func (p *Participant) expire(t turn) {
	switch {
	case p.offered: // §6.2.4.9.13
		p.pressed = false
		p.release(t, EndReleased)
		p.enter(NoPermission)
	case p.state == PendingRequest && p.timer.again(t.now, p.timers.T101, p.timers.C101): // §6.2.4.4.5
		p.sendRequest(t)
	case p.state == PendingRelease && p.timer.again(t.now, p.timers.T100, p.timers.C100): // §6.2.4.6.2
		t.send(server, t.start(Release))
	case p.state == Queued && p.timer.again(t.now, p.timers.T104, p.timers.C104): // §6.2.4.9.10
		t.send(server, t.start(QueuePositionRequest))
	case p.state == Queued: // §6.2.4.9.11
		t.emit(Event{Kind: EventNoAnswer})
		p.pressed = false
		p.release(t, EndReleased)
	default: // §6.2.4.4.6, §6.2.4.6.3
		t.emit(Event{Kind: EventNoAnswer})
		p.enter(NoPermission)
	}
}

// enter changes state, which stops the old state's timer.
func (p *Participant) enter(s ParticipantState) { p.state, p.timer, p.offered = s, retry{}, false }

func (p *Participant) sendRequest(t turn) {
	b := t.start(Request)
	if p.press.Priority != 0 {
		b = b.Priority(p.press.Priority)
	}
	t.send(server, b.flags(p.press.Indicator).details(&request{alias: p.press.Alias, location: p.press.Location}))
}

func (p *Participant) talk(t turn) {
	p.enter(HasPermission)
	t.Rerouted = true
	t.emit(Event{Kind: EventGranted, SSRC: p.ssrc})
}

// release stops talking and tells the server until it answers.
func (p *Participant) release(t turn, how Ending) {
	b := t.start(Release)
	if i := p.byParty(party{member: self}); i >= 0 {
		if p.talkers[i].overriding {
			b = b.flags(p.indicator | IndicatorDualFloor)
		}
		p.talkers = slices.Delete(p.talkers, i, i+1)
	}
	if p.state == HasPermission {
		t.Rerouted = true
		t.emit(Event{Kind: EventReleased, SSRC: p.ssrc, Ending: how})
	}
	p.enter(PendingRelease)
	p.timer = startRetry(t.now, p.timers.T100)
	t.send(server, b)
}
