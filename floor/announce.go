package floor

// notices is a set of the messages that tell a member who has the floor. They
// are written from the view each time they are sent, so a member costs no
// buffer, and every change of the view renews the sets that it affects.
type notices uint8

// In the order in which they are sent.
const (
	noticeIdle notices = 1 << iota
	noticeDualIdle
	noticeTaken
	noticeDualTaken

	anyIdle = noticeIdle | noticeDualIdle
)

// owns reports whether k is the given user behind m, or with no track, m itself
// or anyone behind it.
func (m *member) owns(k *talker, track []byte) bool {
	return k.member == m.id && (track == nil || k.is(party{m.id, track}))
}

// news returns what would bring m, or one user behind it, up to date.
func (c *call) news(m *member, track []byte) notices {
	if len(c.talkers) == 0 {
		return noticeIdle
	}
	var n notices
	for i := range c.talkers {
		k := &c.talkers[i]
		// A non-controlling function keeps its own list of several talkers, so
		// it is told of them even if all are its own.
		listed := c.multi() && m.tracked && track == nil
		switch {
		case m.owns(k, track) && !listed, !c.attends(m, k.overriding):
		case k.overriding:
			n |= noticeDualTaken
		default:
			n |= noticeTaken
		}
	}
	if c.multi() && m.Release13 && c.talks(m.id) {
		return 0 // it would take Floor Taken for the end of its grant
	}
	return n
}

// announce tells every member of a new state of the floor.
func (c *call) announce(t turn) {
	for m := range c.audience(t) {
		m.released = m.released && len(c.talkers) == 0
		c.notify(t, m, c.news(m, nil))
	}
}

// tell repeats the state of the floor to m, or to one user behind it.
func (c *call) tell(t turn, m *member, track []byte) {
	if track == nil {
		c.notify(t, m, c.news(m, nil)|m.unacked&noticeDualIdle)
		return
	}
	c.sendNotices(t, m, track, c.news(m, track), true)
}

// announceOverride tells those who will hear it of an overriding talker (§6.3.6.3.2).
func (c *call) announceOverride(t turn) {
	for m := range c.audience(t) {
		news := c.news(m, nil)
		switch {
		case news&noticeDualTaken == 0:
			if m.unacked != 0 {
				c.notify(t, m, news)
			}
		case !c.attends(m, false) && !c.talks(m.id):
			c.notify(t, m, noticeIdle|noticeDualTaken)
		default:
			c.notify(t, m, noticeDualTaken|news&m.unacked)
		}
	}
}

// announceOverrideEnd follows the removal of the overriding talker k (§6.3.6.3).
func (c *call) announceOverrideEnd(t turn, k *talker) {
	for m := range c.audience(t) {
		if m.Hearing == HearOverridden && m.id != k.member && !c.talks(m.id) {
			continue
		}
		missed := m.unacked
		if m.Hearing == HearOverriding {
			missed = noticeTaken
		}
		c.notify(t, m, noticeDualIdle|c.news(m, nil)&missed)
	}
}

// announceRelease follows the removal of k from several talkers (§6.3.4.4.6).
// Floor Release Multi Talker cannot be acknowledged, so those who must not miss
// it also get the new list, unless everyone is about to.
func (c *call) announceRelease(t turn, k *talker, listFollows bool) {
	for m := range c.audience(t) {
		if m.Upstream {
			continue
		}
		if !m.Release13 {
			b := t.start(ReleaseMultiTalker)
			if !k.private && k.user != "" {
				b = b.User(k.user)
			}
			t.send(m.id, b.AudioSSRC(k.ssrc).flags(c.indicator))
		}
		if !listFollows && (m.Release13 || m.tracked || m.unacked != 0 || m.id == k.member) {
			c.notify(t, m, c.news(m, nil))
		}
	}
}
