package floor

import "time"

const (
	// burstAllowance is how far a member of a large call may run ahead of its message rate.
	burstAllowance = 3 * time.Second
	// smallCallFactor is the most that a call with few members multiplies it by.
	smallCallFactor = 10
	// relayFactor multiplies the rate of a member that speaks for many.
	relayFactor = 8
	// audiencePerMessage prices a grant, which makes work for every member: it
	// counts as one more message for each so many of them.
	audiencePerMessage = 80
	// trailTime excuses packets that were on their way when a grant ended.
	trailTime = 200 * time.Millisecond
)

// messageCost is the share of its allowance that one message takes from a member.
func (c *call) messageCost() time.Duration { return time.Second / time.Duration(c.policy.MessageRate) }

// allowance is how far a member may run ahead. In a small call a burst of
// messages makes little work for the others, so it may be longer.
func (c *call) allowance() time.Duration {
	return burstAllowance * time.Duration(min(max(audiencePerMessage/len(c.members), 1), smallCallFactor))
}

// admit charges m for a message, unless it has used up its allowance.
func (c *call) admit(now time.Time, m *member, who party) bool {
	if m.busy.Sub(now) >= c.allowance() {
		return false
	}
	cost := c.messageCost()
	if m.Relay || who.track != nil {
		cost /= relayFactor
	}
	m.charge(now, cost)
	return true
}

// chargeGrant makes m pay for everyone having been told of its grant. A relay
// is trusted to charge its own members, so that one does not cost the rest.
func (c *call) chargeGrant(now time.Time, m *member) {
	if m.Relay {
		return
	}
	cost := c.messageCost() * time.Duration(len(c.members)) / audiencePerMessage
	m.charge(now, min(cost, burstAllowance))
}

func (m *member) charge(now time.Time, cost time.Duration) { m.busy = latest(m.busy, now).Add(cost) }

// Trespass reports speech from a member that is not a talker. While the floor
// is idle that is revoked only after the member's own release (§6.3.5.3.8,
// §6.3.5.4.6).
func (c *call) Trespass(out *Output, now time.Time, id MemberID) {
	m := c.byID[id]
	if m == nil || c.talks(id) || now.Sub(m.conduct().finished) <= trailTime {
		return
	}
	past := m.editConduct()
	past.trespassed = now
	switch t := (turn{out, now}); {
	case m.rebuked():
	case len(c.talkers) > 0 || m.released:
		past.t8 = startRetry(now, c.policy.T8)
		c.watch(m, past.t8.at)
		t.emit(Event{Kind: EventRevoked, Member: id, User: m.User, Cause: RevokeNoPermission})
		c.sendCause(t, party{member: id}, Revoke, RevokeNoPermission, 0)
	case !past.finished.IsZero() && now.Sub(latest(past.finished, past.reminded)) >= c.policy.T8:
		// A former talker that missed the end of its grant would talk to nobody for ever.
		past.reminded = now
		c.tell(t, m, nil)
	}
}

// rebukeAgain handles T8 for speech without permission (§6.3.5.7.3). A member
// that has fallen silent by the end is forgiven its missing Floor Release.
func (c *call) rebukeAgain(t turn, m *member) {
	switch past := m.editConduct(); {
	case past.t8.again(t.now, c.policy.T8, c.policy.C8):
		c.sendCause(t, party{member: m.id}, Revoke, RevokeNoPermission, 0)
	case t.now.Sub(past.trespassed) < 2*c.policy.T8:
		past.abandoned = true
		t.emit(Event{Kind: EventUnresponsive, Member: m.id, User: m.User})
	default:
		t.Changed = true
	}
}

// sendsMedia reports whether who owes a Floor Release before it may ask for
// anything. Users behind a member are not held to account for each other.
func (m *member) sendsMedia(who party) bool { return m.conduct().t8.running() && who.track == nil }

// pardon is the effect of any Floor Release on trespassing (§6.3.5.7.4).
func (m *member) pardon(t turn) {
	t.changedIf(m.rebuked())
	m.acquit()
}

// rebuked reports whether m has been told to stop speaking, and has not released.
func (m *member) rebuked() bool {
	return m.spoken != nil && (m.spoken.t8.running() || m.spoken.abandoned)
}

func (m *member) acquit() {
	if m.spoken != nil {
		m.spoken.t8, m.spoken.abandoned = retry{}, false
	}
}

// noteTrack remembers that m speaks for others.
func (m *member) noteTrack(t turn, who party) {
	if !m.tracked && who.track != nil {
		m.tracked, t.Changed = true, true
	}
}
