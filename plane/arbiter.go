package plane

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/floorpolicy"
	"mediaproxy/mux"
)

// This file drives the floor machine of a call that we host.

// arbitrates reports whether a floor machine says whose speech is forwarded.
func (c *call) arbitrates() bool { return !c.relays() && !c.Floorless }

func (l *leg) member() floor.MemberID { return floor.MemberID(l.id) }

// reportSpeech tells the machine what the routes have seen. Its timers follow
// the meters, so they run the same when the kernel forwards every packet.
func (c *call) reportSpeech() {
	if c.arbiter == nil {
		return
	}
	for _, claim := range c.claims {
		if claim.ssrc != 0 && claim.end == 0 {
			if u := claim.route.flow.Usage(); !u.First.IsZero() {
				c.arbiter.Heard(claim.ssrc, u.First, u.Last)
			}
		}
	}
}

// arbitrate gives the machine a member's message.
func (t *change) arbitrate(l *leg, m floor.Message) {
	c, err := t.call, floor.ErrNoMember
	if l.joined != 0 {
		err = c.arbiter.Receive(&t.floor, t.now.time(), l.member(), m)
	}
	switch {
	case errors.Is(err, floor.ErrRateLimited):
		t.out.Drop(mux.DropRateLimited)
	case err != nil:
		t.out.Drop(mux.DropUnexpected)
	case m.Type() == floor.Request && slices.ContainsFunc(t.floor.Events, func(e floor.Event) bool {
		return e.Kind == floor.EventGranted && e.Member == l.member()
	}):
		t.accesses = append(t.accesses, access{c.Role, t.arrived})
	}
}

// syncFloor brings the machine into line with the records, and then the bursts
// into line with the machine.
func (t *change) syncFloor() {
	c := t.call
	if t.syncMachine(); c.arbiter == nil || t.restoring {
		return
	}
	if t.ended != "" {
		c.arbiter.Close(&t.floor)
	}
	// Who initiates may depend on any leg's settings.
	if (c.Policy.Broadcast || c.Policy.Ambient) && slices.ContainsFunc(t.edits, func(e edit) bool {
		return e.before.Settings.Initiator != e.leg.Settings.Initiator
	}) || c.Policy != t.before.Policy {
		for _, l := range c.legs {
			t.enrol(l, false, nil)
		}
	}
	for _, e := range t.edits {
		t.enrol(e.leg, false, nil)
	}
	if t.floor.Rerouted {
		t.syncBursts()
	}
	for _, e := range t.floor.Events {
		t.emitFloor(e)
	}
}

// syncMachine gives the call the machine that its role and policy ask for.
func (t *change) syncMachine() {
	c := t.call
	var err error
	switch {
	case c.arbiter != nil && c.Role == t.before.Role:
		if c.Policy != t.before.Policy || c.Priority != t.before.Priority {
			err = c.arbiter.SetPolicy(&t.floor, t.now.time(), c.floorPolicy())
		}
	case c.Role == control.Controlling:
		c.arbiter, err = floor.NewServer(c.floorPolicy(), t.plane.speakers.drawSSRC)
	case c.Role == control.NonControlling:
		c.arbiter, err = floor.NewNonControlling(c.floorPolicy(), t.plane.speakers.drawSSRC)
	default:
		c.arbiter = nil
	}
	if err != nil {
		panic("plane: a policy that was checked is invalid: " + err.Error())
	}
}

// admits reports whether a leg belongs in the call's floor machine.
func (c *call) admits(l *leg) bool { return l.Agreed != nil && !c.Floorless && l.takesPart() }

// enrol makes the machine's idea of a leg match its record. With implicit set,
// the leg asks for the floor, and may propose an SSRC.
func (t *change) enrol(l *leg, implicit bool, proposed []uint32) floor.Answer {
	c := t.call
	if !c.admits(l) {
		if l.joined != 0 {
			l.joined = 0
			c.arbiter.Leave(&t.floor, t.now.time(), l.member())
		}
		return floor.Answer{}
	}
	request := floor.Implicit{Request: implicit}
	if implicit && len(proposed) > 0 && proposed[0] != 0 && t.plane.speakers.reserve(floor.SSRC(proposed[0]), l) {
		request.SSRC = floor.SSRC(proposed[0])
		t.edit(l).Reserved = request.SSRC
	}
	if l.joined != 0 {
		return c.arbiter.Update(&t.floor, t.now.time(), l.member(), c.memberOf(l), request)
	}
	l.joined, request.Request = t.now, implicit || l.PES != nil && l.PES.Implicit
	return c.arbiter.Join(&t.floor, t.now.time(), l.member(), c.memberOf(l), request)
}

var hearings = map[control.Hearing]floor.Hearing{control.HearOverriding: floor.HearOverriding, control.HearOverridden: floor.HearOverridden}

func (c *call) memberOf(l *leg) floor.Member {
	s, agreed := l.Settings, l.Agreed
	acks := agreed.Multiplexes && !s.Release13
	if s.Acks != nil {
		acks = *s.Acks
	}
	return floor.Member{
		User: l.User, Alias: s.Alias, ParticipantType: s.ParticipantType,
		MaxPriority: min(agreed.MaxPriority, c.priorityLimit(l)), Queueing: agreed.Queueing,
		Entitlement: floorpolicy.CallType(s.Entitlement), Privacy: s.Privacy,
		ReceiveOnly: s.ReceiveOnly || agreed.find(forControl) == nil || !agreed.find(forSpeech).Sends,
		MayCancel:   s.Dispatcher, MayRevoke: s.Dispatcher,
		Initiator: c.initiates(l), Solo: s.Solo, Hearing: hearings[s.Hears],
		Release13: s.Release13, Acks: acks, Relay: s.NonControlling, Upstream: s.Upstream,
	}
}

// initiates reports whether a leg is the talker of a broadcast, or the one that
// is listened to. Unless a setting names it, that is the originator, or the other
// party if the originator only listens (TS 24.379 §6.2.1).
func (c *call) initiates(l *leg) bool {
	if l.Settings.Initiator || !c.Policy.Broadcast && !c.Policy.Ambient {
		return l.Settings.Initiator
	}
	return (l.Name == c.Originator) != (c.Policy.Ambient && c.Listens) &&
		!slices.ContainsFunc(c.legs, func(l *leg) bool { return l.Settings.Initiator })
}

// syncBursts gives each of the machine's talkers a burst, and ends the others.
func (t *change) syncBursts() {
	c := t.call
	t.stale = true
	talkers := c.arbiter.AppendTalkers(nil)
	for _, l := range c.speaking {
		t.endBursts(l, func(b *burst) bool {
			return !slices.ContainsFunc(talkers, func(k floor.Talker) bool { return k.Member == l.member() && k.SSRC == b.Talker.SSRC })
		})
	}
	for _, k := range talkers {
		l := t.edit(t.legOf(k.Member))
		warrant := byGrant
		if l.Settings.Upstream { // several calls of ours may be fed the same burst
			warrant = byTaken
		}
		if b := l.liveBurst(k.SSRC); b == nil || !b.Talker.Since.Equal(k.Since) {
			l.Bursts = slices.DeleteFunc(l.Bursts, func(b burst) bool { return b.Talker.SSRC == k.SSRC })
			t.announce(l, burst{Talker: k, Warrant: warrant})
		}
		b := l.liveBurst(k.SSRC)
		b.Talker, b.Deaf = k, nil
		for _, listener := range c.legs {
			if listener != l && listener.joined != 0 && !c.arbiter.Hears(listener.member(), k) {
				b.Deaf = append(b.Deaf, listener.id)
			}
		}
		slices.Sort(b.Deaf)
	}
}

// legOf finds a member of the call, even one that this change removes.
func (t *change) legOf(id floor.MemberID) *leg { return t.plane.legs.get(floor.SSRC(id)) }

// sendFloorMessages posts what the machine has written.
func (t *change) sendFloorMessages() {
	dscp := t.dscp()
	for _, p := range t.floor.Packets {
		t.send(t.legOf(p.To), dscp, p.Message)
	}
	t.floor.Reset()
}

var floorEvents = map[floor.EventKind]control.EventType{
	floor.EventGranted:        control.FloorGranted,
	floor.EventDenied:         control.FloorDenied,
	floor.EventQueued:         control.FloorQueued,
	floor.EventDequeued:       control.FloorCancelled,
	floor.EventRevoked:        control.FloorRevoked,
	floor.EventReleased:       control.FloorReleased,
	floor.EventIdle:           control.FloorIdle,
	floor.EventInactive:       control.FloorInactive,
	floor.EventBroadcastEnded: control.FloorBroadcastEnded,
	floor.EventUnresponsive:   control.FloorUnresponsive,
}

var causeNames = map[floor.EventKind]map[floor.Cause]string{
	floor.EventDenied: {
		floor.DenyTaken: "taken", floor.DenyInternal: "internal_error", floor.DenyAlone: "alone", floor.DenyRetryAfter: "retry_after",
		floor.DenyReceiveOnly: "receive_only", floor.DenyNoResources: "no_resources", floor.DenyQueueFull: "queue_full",
	},
	floor.EventRevoked: {
		floor.RevokeAlone: "alone", floor.RevokeTooLong: "too_long", floor.RevokeNoPermission: "no_permission",
		floor.RevokePreempted: "preempted", floor.RevokeNoResources: "no_resources", floor.RevokeByRequest: "by_request",
	},
}

func (t *change) emitFloor(e floor.Event) {
	event := control.Event{Type: floorEvents[e.Kind], User: e.User, SSRC: control.SSRC(e.SSRC), Reason: string(e.Ending)}
	if names, ok := causeNames[e.Kind]; ok {
		event.Reason = cmp.Or(names[e.Cause], "other")
	}
	if l := t.legOf(e.Member); l != nil {
		event.Leg = l.Name
	}
	t.emit(event)
}

// Floor implements control.API.
func (p *Plane) Floor(_ context.Context, name control.CallID, action control.FloorAction, leg control.LegID) (view control.Floor, err error) {
	err = p.request(name, mustExist,
		func(t *change) error { return t.dispatch(action, leg) },
		func(c *call) { view = c.viewFloor() })
	return view, err
}

// dispatch carries out a dispatcher's order.
func (t *change) dispatch(action control.FloorAction, name control.LegID) error {
	c := t.call
	server, ok := c.arbiter.(*floor.Server)
	switch {
	case !slices.Contains([]control.FloorAction{control.FloorGrant, control.FloorRevoke, control.FloorClearQueue}, action):
		return refuse(control.ErrInvalid, "the floor has no action %.40q", action)
	case !ok || c.Floorless:
		return refuse(control.ErrConflict, "the proxy is not the floor control server of call %q", c.Name)
	case action == control.FloorClearQueue && name != "":
		return refuse(control.ErrInvalid, "leg: the queue is cleared as a whole")
	case action == control.FloorClearQueue:
		server.ClearQueue(&t.floor, t.now.time())
		return nil
	case action == control.FloorRevoke && name == "":
		server.RevokeAll(&t.floor, t.now.time())
		return nil
	case name == "":
		return refuse(control.ErrInvalid, "leg: name the leg that is to have the floor")
	}
	l, err := c.leg(name)
	if err != nil {
		return err
	}
	if action == control.FloorRevoke {
		_ = server.Revoke(&t.floor, t.now.time(), l.member()) // if it does not talk, the order is met
		return nil
	}
	switch err := server.Grant(&t.floor, t.now.time(), l.member()); {
	case errors.Is(err, floor.ErrNoMember):
		return refuse(control.ErrConflict, "leg %q has not answered yet", name)
	case errors.Is(err, floor.ErrNotAllowed):
		return refuse(control.ErrConflict, "leg %q may not talk in this call", name)
	case err != nil:
		return refuse(control.ErrConflict, "leg %q is having the floor taken from it", name)
	}
	return nil
}
