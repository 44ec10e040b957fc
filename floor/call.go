package floor

import (
	"slices"
	"time"
)

// call is what a Server and a NonControlling function have in common: members,
// and a view of the floor that they keep those members told of. Apart from
// draw, and from byID and waiting, which follow from members, it is plain data.
type call struct {
	view
	policy  Policy // with defaults filled in
	members []*member
	closed  bool

	ceiling    uint16    // of sequence numbers
	reserved   bool      // this process has raised the ceiling
	unsettled  bool      // a Floor Taken to everyone may not have reached them all
	lastFinish time.Time // when the latest grant ended

	draw    func() uint32
	byID    map[MemberID]*member
	waiting []*member // every member with a timer running, and maybe others
	wake    time.Time // none of their timers is due before this
}

// member is the per-participant machine of §6.3.5. Its state is not stored,
// lest it disagree with the general machine: a member is "permitted" or
// "pending revoke" as its talker is, "sends media" while t8 runs, and otherwise
// "not permitted" with the floor idle or taken.
type member struct {
	Member
	id      MemberID
	slot    int  // in call.members
	listed  bool // in call.waiting
	tracked bool // it has sent Track Info
	muted   bool // by Unicast Media Flow Control

	sequence uint16
	unacked  notices
	resend   retry
	idles    ledger
	takens   ledger

	busy   time.Time // when its messages so far are paid for
	spoken *conduct  // nil for most, who only listen

	reference  uint32 // in Track Info, at a non-controlling function
	relayed    uint16 // by Type, the Floor Acks that are to be passed upstream
	referenced bool   // the server has seen its reference
	released   bool   // the floor is idle because of its Floor Release
}

// conduct is what is remembered of a member that has spoken, with permission or without.
type conduct struct {
	t8         retry
	trespassed time.Time // its latest speech without permission
	reminded   time.Time // when that last earned it a Floor Idle
	abandoned  bool      // it has ignored C8 revokes
	finished   time.Time // when its latest grant ended
	overran    party     // who last outlasted T2 here
	overranAt  uint64    // the newest request at that time
}

func (m *member) conduct() conduct {
	if m.spoken == nil {
		return conduct{}
	}
	return *m.spoken
}

func (m *member) editConduct() *conduct {
	if m.spoken == nil {
		m.spoken = new(conduct)
	}
	return m.spoken
}

func newCall(p Policy, draw func() uint32) call {
	return call{policy: p.withDefaults(), draw: draw, byID: map[MemberID]*member{}}
}

func (c *call) add(id MemberID, settings Member) *member {
	m := &member{Member: settings, id: id, slot: len(c.members), sequence: c.firstSequence()}
	c.members = append(c.members, m)
	c.byID[id] = m
	return m
}

func (c *call) remove(m *member) {
	end := len(c.members) - 1
	c.members[m.slot] = c.members[end]
	c.members[m.slot].slot = m.slot
	c.members = slices.Delete(c.members, end, end+1)
	delete(c.byID, m.id)
	m.resend, m.spoken = retry{}, nil
}

// reconfigure gives m new settings, and tells it if that changes whom it hears.
func (c *call) reconfigure(t turn, m *member, settings Member) {
	before := c.news(m, nil)
	settings.Upstream = m.Upstream
	m.Member = settings
	if !m.Acks {
		m.settled()
	}
	if c.news(m, nil) != before {
		t.Rerouted = true
		c.tell(t, m, nil)
	}
}

// reroute notes a change of listeners, which matters only if someone talks.
func (c *call) reroute(t turn) { t.Rerouted = t.Rerouted || len(c.talkers) > 0 }

func (c *call) mayTalk(m *member) bool {
	return !m.ReceiveOnly && (m.Initiator || !c.policy.Broadcast && !c.policy.Ambient)
}

// Hears reports whether a member is to be sent a talker's speech.
func (c *call) Hears(listener MemberID, t Talker) bool {
	m, i := c.byID[listener], c.bySSRC(t.SSRC)
	if m == nil || m.muted || i < 0 {
		return false
	}
	k := &c.talkers[i]
	return k.member != listener && !k.stopped && c.attends(m, k.overriding)
}

// attends applies m's choice between the two talkers of dual floor.
func (c *call) attends(m *member, overriding bool) bool {
	_, second := c.split()
	switch {
	case m.Upstream || len(second) == 0:
		return true
	case overriding:
		return m.Hearing != HearOverridden || c.talks(m.id)
	}
	return m.Hearing != HearOverriding
}

// begin records that k has the floor.
func (c *call) begin(t turn, k *talker) {
	if m := c.byID[k.member]; m != nil {
		m.acquit()
	}
	t.Rerouted = true
	t.emit(k.event(EventGranted))
}

// finish records that k's speech is no longer forwarded.
func (c *call) finish(t turn, k *talker, how Ending) {
	c.lastFinish = t.now
	if m := c.byID[k.member]; m != nil {
		m.editConduct().finished, m.released = t.now, how == EndReleased
	}
	t.Rerouted = true
	t.emit(k.ended(EventReleased, how))
}

// drawUnless draws a number that is neither zero nor taken.
func (c *call) drawUnless(taken func(uint32) bool) uint32 {
	for {
		if n := c.draw(); n != 0 && !taken(n) {
			return n
		}
	}
}

// watch makes sure that Tick looks at m by the given time. Stopping a timer
// needs no counterpart, which is what keeps a Floor Ack cheap in a large group.
func (c *call) watch(m *member, at time.Time) {
	c.wake = earliest(c.wake, at)
	if !m.listed {
		m.listed = true
		c.waiting = append(c.waiting, m)
	}
}

func (c *call) tickMembers(t turn) {
	if !due(c.wake, t.now) {
		return
	}
	c.wake = time.Time{}
	c.waiting = slices.DeleteFunc(c.waiting, func(m *member) bool {
		if due(m.resend.at, t.now) {
			c.retransmit(t, m)
		}
		if due(m.conduct().t8.at, t.now) {
			c.rebukeAgain(t, m)
		}
		next := earliest(m.resend.at, m.conduct().t8.at)
		c.wake = earliest(c.wake, next)
		m.listed = !next.IsZero()
		return !m.listed
	})
	if c.unsettled && len(c.waiting) == 0 {
		c.unsettled = false
		t.changedIf(len(c.talkers) > 0)
	}
}

// controlFlow stops or resumes the speech sent to m (§6.3.4.4.14, §6.3.4.4.15).
func (c *call) controlFlow(t turn, m *member, who party, msg Message, as Source) error {
	resume, ok := msg.MediaFlow()
	if !ok || who.track != nil { // one user cannot silence a leg that others share
		return ErrNoProcedure
	}
	acknowledge(t, who, msg, as)
	if m.muted == resume {
		m.muted, t.Changed = !resume, true
		c.reroute(t)
	}
	return nil
}

func (c *call) snapshot() Snapshot {
	s := Snapshot{State: StateIdle, Talkers: c.AppendTalkers(nil)}
	switch {
	case c.closed:
		s.State = StateReleasing
	case slices.ContainsFunc(s.Talkers, func(k Talker) bool { return k.Revoked }):
		s.State = StatePendingRevoke
	case len(c.talkers) > 0:
		s.State = StateTaken
	}
	return s
}

// shut returns what is left of c once the call is released.
func (c *call) shut(out *Output) call {
	c.reroute(turn{Output: out})
	out.Changed = out.Changed || !c.closed
	return call{policy: c.policy, closed: true}
}
