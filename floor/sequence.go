package floor

import "iter"

// Each member has its own Message Sequence Numbers, and after a restart goes on
// from a ceiling that was stored before any number up to it was used. Most
// members share the call's ceiling, so that they take no room in the state. One
// that has run ahead of it, or fallen far behind, has the end of its own block.
const (
	sequenceBlock = 64
	// sharedSpan is how far below the call's ceiling a member may be and still
	// share it. A step of half the number space would read as a step back.
	sharedSpan = 1 << 14
)

func (c *call) sharesCeiling(m *member) bool { return c.ceiling-m.sequence < sharedSpan }

func (c *call) ceilingOf(m *member) uint16 {
	if c.sharesCeiling(m) {
		return c.ceiling
	}
	return m.sequence | (sequenceBlock - 1)
}

func (c *call) raiseCeiling(t turn) {
	c.ceiling += sequenceBlock
	c.reserved, t.Changed = true, true
}

// firstSequence is where a new member's numbers begin.
func (c *call) firstSequence() uint16 {
	switch {
	case !c.reserved:
		return c.ceiling
	case c.ceiling >= sequenceBlock && c.ceiling < sharedSpan/2:
		return 0
	}
	return c.ceiling - sequenceBlock
}

// renumber gives m its next sequence number.
func (c *call) renumber(t turn, m *member) {
	if !c.reserved {
		c.raiseCeiling(t)
	}
	before := c.ceilingOf(m)
	if lag := c.ceiling - m.sequence; lag >= sharedSpan/2 && lag < sharedSpan*3/2 {
		m.sequence = c.ceiling - 2*sequenceBlock
	}
	m.sequence++
	t.changedIf(c.ceilingOf(m) != before)
}

// audience yields every member, for an announcement. Only here does the shared
// ceiling rise, so that one talkative member cannot leave the others behind.
func (c *call) audience(t turn) iter.Seq[*member] {
	return func(yield func(*member) bool) {
		raised := false
		for _, m := range c.members {
			if !raised && c.ceiling-m.sequence < sequenceBlock/2 {
				c.raiseCeiling(t)
				raised = true
			}
			if !yield(m) {
				return
			}
			if m.unacked&^anyIdle != 0 && !c.unsettled {
				c.unsettled, t.Changed = true, true
			}
		}
	}
}
