package floor

import (
	"slices"
	"time"
)

// NonControlling is the floor control of a non-controlling function (§6.5). It
// merges its members into a call whose server is behind the member marked
// Upstream, and decides nothing but what a member may ask for. It is an [Arbiter].
//
// Talkers elsewhere in the call appear as talkers of the upstream member. Of the
// Policy it uses the priorities, the call type, Broadcast, Ambient, T8, C8 and
// the settings for acknowledgements and message rate.
type NonControlling struct {
	call
	upstream    *member
	byReference map[uint32]*member
	// asked holds the requests that await the server's decision. Those that can
	// be queued are the passive queue of §6.5.4.2.
	asked requests
	// puzzled is when to ask the server about speech that it has not announced.
	puzzled time.Time
	// lostTalkers means that Restore found the server gone, and nobody has been told.
	lostTalkers bool
}

var _ Arbiter = (*NonControlling)(nil)

// NewNonControlling returns a non-controlling function with no members. It calls
// draw for each Track Info reference, and for an audio SSRC if the server names
// none. The error is that of [Policy.Validate].
func NewNonControlling(p Policy, draw func() uint32) (*NonControlling, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	return &NonControlling{call: newCall(p, draw), byReference: map[uint32]*member{}}, nil
}

// Join adds a member (§6.5.2.2). An implicit request becomes a Floor Request, so
// it is accepted but never granted in the Answer. A second upstream member
// takes the place of the first, which leaves.
func (n *NonControlling) Join(out *Output, now time.Time, id MemberID, settings Member, implicit Implicit) Answer {
	if n.closed {
		return Answer{}
	}
	if n.byID[id] != nil {
		n.Update(out, now, id, settings, Implicit{})
		who := party{member: id}
		return Answer{Accepted: implicit.Request && (n.asked.find(who) >= 0 || n.byParty(who) >= 0)}
	}
	t, m := turn{out, now}, n.add(id, settings)
	n.reroute(t)
	if m.Upstream {
		if n.upstream != nil {
			n.Leave(out, now, n.upstream.id)
		}
		n.upstream, t.Changed = m, true
		return Answer{}
	}
	n.drawReference(m)
	n.tell(t, m, nil)
	if !implicit.Request || !n.canAsk(m) {
		return Answer{}
	}
	r := n.ownRequest(m, m.MaxPriority)
	if len(n.talkers) > 0 { // joining never pre-empts (§6.3.5.2.2)
		r = n.ownRequest(m, 0)
	}
	n.ask(t, m, r)
	return Answer{Accepted: true}
}

func (n *NonControlling) drawReference(m *member) {
	m.reference = n.drawUnless(func(ref uint32) bool { return n.byReference[ref] != nil })
	n.byReference[m.reference] = m
}

// Update changes a member's settings. One that may no longer talk is released.
func (n *NonControlling) Update(out *Output, now time.Time, id MemberID, settings Member, implicit Implicit) Answer {
	m := n.byID[id]
	if m == nil {
		return Answer{}
	}
	t := turn{out, now}
	n.reconfigure(t, m, settings)
	if m.Upstream {
		return Answer{}
	}
	n.review(t, m)
	if !implicit.Request || !n.canAsk(m) {
		return Answer{}
	}
	n.ask(t, m, n.upgradeRequest(m))
	return Answer{Accepted: true}
}

func (n *NonControlling) canAsk(m *member) bool { return n.upstream != nil && n.mayTalk(m) }

// review takes back the grants and requests of a member that may not talk.
func (n *NonControlling) review(t turn, m *member) {
	if m.Upstream || n.mayTalk(m) {
		return
	}
	for i := range n.talkers {
		if k := &n.talkers[i]; k.member == m.id && !k.stopped {
			n.sendCause(t, k.party, Revoke, RevokeNoPermission, 0)
			t.emit(k.refused(EventRevoked, RevokeNoPermission))
		}
	}
	for _, r := range n.withdraw(t, m, EndRevoked) {
		n.deny(t, &r, DenyReceiveOnly)
	}
}

// withdraw releases, on m's behalf, all that it holds or has asked for, and
// returns the requests.
func (n *NonControlling) withdraw(t turn, m *member, how Ending) requests {
	for i := range n.talkers {
		if k := &n.talkers[i]; k.member == m.id && !k.stopped {
			n.stop(t, k, how)
			n.sendUp(t, m, k.party, t.startFor(n.upstream, Release))
		}
	}
	asked := n.asked.extract(func(r *request) bool { return r.member == m.id })
	t.changedIf(len(asked) > 0)
	for _, r := range asked {
		n.sendUp(t, m, r.party, t.startFor(n.upstream, Release))
	}
	return asked
}

// stop ends the forwarding of a talker's speech. The others learn of it when
// the server has decided what comes next.
func (n *NonControlling) stop(t turn, k *talker, how Ending) {
	if !k.stopped {
		k.stopped = true
		n.finish(t, k, how)
	}
}

// Leave removes a member. Without the upstream member nobody can talk.
func (n *NonControlling) Leave(out *Output, now time.Time, id MemberID) {
	m := n.byID[id]
	if m == nil {
		return
	}
	t := turn{out, now}
	n.reroute(t)
	t.changedIf(n.hasRecord(m) || m == n.upstream)
	n.remove(m)
	if m == n.upstream {
		n.loseUpstream(t)
		return
	}
	delete(n.byReference, m.reference)
	for _, r := range n.withdraw(t, m, EndLeft) {
		dequeued(t, &r, EndLeft)
	}
}

func (n *NonControlling) loseUpstream(t turn) {
	for i := range n.talkers {
		k := &n.talkers[i]
		if k.member != n.upstream.id && !k.stopped {
			n.sendCause(t, k.party, Revoke, RevokeNoResources, 0)
			t.emit(k.refused(EventRevoked, RevokeNoResources))
			n.stop(t, k, EndRevoked)
		}
		n.stop(t, k, EndLeft)
	}
	for _, r := range n.asked {
		n.deny(t, &r, DenyNoResources)
	}
	n.upstream, n.asked, n.view = nil, nil, view{talkers: n.talkers}
	n.adopt(t, nil)
}

// dequeued reports the end of a request, if the server had queued it.
func dequeued(t turn, r *request, how Ending) {
	if r.position != 0 {
		t.emit(r.ended(EventDequeued, how))
	}
}

// Resend tells one member of the talkers. If it has a grant or a request, the
// server is asked again, and its answer does the rest.
func (n *NonControlling) Resend(out *Output, now time.Time, id MemberID) {
	t, m := turn{out, now}, n.byID[id]
	if m == nil || m.Upstream {
		return
	}
	n.tell(t, m, nil)
	for i := range n.talkers {
		if k := &n.talkers[i]; k.member == id && !k.stopped && k.revoked.IsZero() {
			n.sendRequest(t, m, &k.request)
		}
	}
	for i := range n.asked {
		if r := &n.asked[i]; r.member == id {
			n.sendRequest(t, m, r)
		}
	}
}

// Receive handles a message from the server or from a member (§6.5.4).
func (n *NonControlling) Receive(out *Output, now time.Time, from MemberID, msg Message) error {
	m := n.byID[from]
	switch {
	case m == nil:
		return ErrNoMember
	case m.Upstream:
		return n.fromServer(turn{out, now}, msg)
	}
	return n.fromMember(turn{out, now}, m, msg)
}

// Trespass reports speech that matches no talker. If it comes from upstream, and
// goes on for longer than speech can overtake a message, Floor Taken was lost.
// A Floor Release in nobody's name makes the server repeat it (§6.3.5.4.5).
func (n *NonControlling) Trespass(out *Output, now time.Time, id MemberID) {
	switch t := (turn{out, now}); {
	case n.upstream == nil || id != n.upstream.id:
		n.call.Trespass(out, now, id)
	case now.Sub(n.puzzled) > n.policy.T8:
		n.puzzled = now.Add(trailTime)
	case due(n.puzzled, now):
		n.puzzled = now.Add(n.policy.T8)
		t.send(id, t.start(Release))
	}
}

// Tick runs the timers that are due.
func (n *NonControlling) Tick(out *Output, now time.Time) {
	t := turn{out, now}
	if n.lostTalkers {
		n.lostTalkers, t.Changed = false, true
		n.announce(t)
	}
	n.tickMembers(t)
}

// Deadline returns when Tick is next needed, if at all.
func (n *NonControlling) Deadline() (time.Time, bool) { return n.wake, !n.wake.IsZero() }

// Snapshot describes the floor. Its queue is the passive one, which holds only
// this function's members, by the positions that the server last gave them.
func (n *NonControlling) Snapshot() Snapshot {
	snap := n.snapshot()
	queue := slices.DeleteFunc(slices.Clone(n.asked), func(r request) bool { return !r.queueing })
	// Less one, so that a request with no position yet sorts last.
	slices.SortStableFunc(queue, func(a, b request) int { return int(a.position-1) - int(b.position-1) })
	for i := range queue {
		snap.Queue = append(snap.Queue, queue[i].waiter())
	}
	return snap
}

// SetPolicy changes the policy in mid-call, unless it is invalid.
func (n *NonControlling) SetPolicy(out *Output, now time.Time, p Policy) error {
	if err := p.Validate(); err != nil {
		return err
	}
	n.policy = p.withDefaults()
	if p.Broadcast || p.Ambient {
		for _, m := range n.members {
			n.review(turn{out, now}, m)
		}
	}
	return nil
}

// Close stops all speech, messages and timers for good.
func (n *NonControlling) Close(out *Output) { *n = NonControlling{call: n.shut(out)} }
