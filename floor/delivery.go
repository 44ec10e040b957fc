package floor

import "time"

// ledger counts the Floor Acks to come for one type of notice. An Ack names only
// a type, so one for an earlier message could pass for that of a lost one.
type ledger struct {
	expected int16     // one for each transmission
	earlier  int16     // of those, the ones for outdated messages
	needed   int16     // before the present messages count as delivered
	sent     time.Time // the latest transmission
}

// ackHorizon is how long a Floor Ack may take before it is written off.
const ackHorizon = time.Second

// turnOver makes every transmission so far an outdated one.
func (l *ledger) turnOver(now time.Time) {
	if now.Sub(l.sent) > ackHorizon {
		l.expected = 0
	}
	// The bound leaves a retransmission the chance to be acknowledged.
	l.expected = min(l.expected, 3)
	l.earlier, l.needed = l.expected, 0
}

func (l *ledger) count(now time.Time) { l.expected, l.needed, l.sent = l.expected+1, l.needed+1, now }

// credit books a Floor Ack, and reports whether one was expected.
func (l *ledger) credit() bool {
	switch {
	case l.expected == 0:
		return false
	case l.earlier > 0:
		l.earlier--
	case l.needed > 0:
		l.needed--
	}
	l.expected--
	return true
}

// notify sends notices in place of any that m has yet to acknowledge.
func (c *call) notify(t turn, m *member, n notices) {
	if m.Upstream {
		return
	}
	m.settled()
	m.idles.turnOver(t.now)
	m.takens.turnOver(t.now)
	c.sendNotices(t, m, nil, n, true)
	if m.Acks && n != 0 {
		m.unacked, m.resend = n, startRetry(t.now, c.policy.AckTimeout)
		c.watch(m, m.resend.at)
	}
}

// retransmit repeats the unacknowledged notices. A single one keeps its number;
// several need new ones, because numbers must not go backwards.
func (c *call) retransmit(t turn, m *member) {
	m.unacked &= anyIdle | c.news(m, nil) // a talker may have stopped, with no announcement yet
	if m.unacked == 0 || !m.resend.backOff(t.now, c.policy.AckTimeout, c.policy.AckLimit) {
		m.settled()
		return
	}
	m.idles.needed, m.takens.needed = 0, 0
	c.sendNotices(t, m, nil, m.unacked, m.unacked&(m.unacked-1) != 0)
}

func (c *call) sendNotices(t turn, m *member, track []byte, n notices, renumber bool) {
	for one := noticeIdle; one <= n; one <<= 1 {
		if n&one == 0 {
			continue
		}
		if renumber {
			c.renumber(t, m)
		}
		b := c.compose(t, m, track, one)
		if m.Acks && track == nil {
			b = b.WantAck()
			m.ledger(one&anyIdle != 0).count(t.now)
		}
		t.send(m.id, b.echo(track))
	}
}

func (m *member) ledger(idle bool) *ledger {
	if idle {
		return &m.idles
	}
	return &m.takens
}

// acked books a Floor Ack, and reports whether it was for a notice.
func (m *member) acked(kind Type) bool {
	if kind != Idle && kind != Taken || !m.ledger(kind == Idle).credit() {
		return false
	}
	if m.idles.needed+m.takens.needed == 0 {
		m.settled()
	}
	return true
}

func (m *member) settled() { m.unacked, m.resend = 0, retry{} }
