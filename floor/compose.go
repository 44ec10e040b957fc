package floor

import "time"

// compose writes one notice for m, or for one user behind it.
func (c *call) compose(t turn, m *member, track []byte, n notices) Builder {
	ordinary, overriding := c.split()
	switch n {
	case noticeTaken:
		return c.taken(t, m, track, ordinary)
	case noticeDualTaken:
		return c.taken(t, m, track, overriding)
	}
	flags := c.indicator &^ IndicatorMultiTalker // with that flag, talkers would go on talking
	if n == noticeDualIdle {
		flags |= IndicatorDualFloor
	}
	return t.startFor(m, Idle).Sequence(m.sequence).flags(flags)
}

// taken writes Floor Taken (§6.3.4.4.2). With several talkers it has both the
// lists and, for receivers that know no lists, the newest other talker alone.
func (c *call) taken(t turn, m *member, track []byte, talkers []talker) Builder {
	i := len(talkers) - 1
	for i > 0 && m.owns(&talkers[i], track) {
		i--
	}
	k := &talkers[i]
	b := t.startFor(m, Taken)
	if !k.private && k.user != "" {
		b = b.GrantedParty(k.user)
	}
	b = b.Permission(c.mayTalk(m) && !c.locked).Sequence(m.sequence).flags(c.flagsOf(k)).AudioSSRC(k.ssrc)
	if !k.private {
		b = b.details(&k.request)
	}
	if c.multi() {
		b = b.talkerLists(talkers)
	}
	return b
}

func (b Builder) details(r *request) Builder {
	if r.alias != "" {
		b = b.Alias(r.alias)
	}
	if len(r.location) > 0 {
		b = b.Location(r.location)
	}
	return b
}

// talkerLists adds the parallel lists of §6.3.4.4.7a.
func (b Builder) talkerLists(talkers []talker) Builder {
	var (
		users, aliases        [maxTalkers]string
		locations             [maxTalkers]Location
		ssrcs                 [maxTalkers]SSRC
		anyAlias, anyLocation bool
	)
	for i := range talkers {
		k := &talkers[i]
		ssrcs[i] = k.ssrc
		if !k.private {
			users[i], aliases[i], locations[i] = k.user, k.alias, k.location
			anyAlias, anyLocation = anyAlias || k.alias != "", anyLocation || len(k.location) > 0
		}
	}
	n := len(talkers)
	b = b.GrantedUsers(users[:n]...).AudioSSRCs(ssrcs[:n]...)
	if anyAlias {
		b = b.Aliases(aliases[:n]...)
	}
	if anyLocation {
		b = b.Locations(locations[:n]...)
	}
	return b
}

// flagsOf returns the Floor Indicator for messages about k.
func (c *call) flagsOf(k *talker) Indicator {
	flags := c.indicator | k.rank.indicator()
	if k.overriding {
		flags |= IndicatorDualFloor
	}
	return flags
}

// flags adds Floor Indicator unless there is nothing special to say.
func (b Builder) flags(i Indicator) Builder {
	const kinds = IndicatorBroadcast | IndicatorSystem | IndicatorEmergency | IndicatorImminentPeril
	switch {
	case i == 0:
		return b
	case i&kinds == 0:
		i |= IndicatorNormal
	}
	return b.Indicator(i)
}

// echo returns a request's Track Info, so that the reply finds its way back.
func (b Builder) echo(track []byte) Builder {
	if track == nil {
		return b
	}
	return b.Field(fieldTrackInfo, track)
}

func (c *call) sendGranted(t turn, k *talker, allowed time.Duration) {
	m := c.byID[k.member]
	b := t.startFor(m, Granted).Duration(allowed).AudioSSRC(k.ssrc).Priority(k.priority).flags(c.flagsOf(k))
	if m.Acks {
		b = b.WantAck()
	}
	t.send(m.id, b.echo(k.track))
}

// sendCause sends Floor Deny or Floor Revoke.
func (c *call) sendCause(t turn, to party, kind Type, cause Cause, flags Indicator) {
	m := c.byID[to.member]
	if m.Release13 && kind == Revoke && cause == RevokeByRequest {
		cause = RevokeOther
	}
	t.send(m.id, t.startFor(m, kind).Cause(cause, "").flags(c.indicator|flags).echo(to.track))
}

func (c *call) deny(t turn, r *request, cause Cause) {
	c.sendCause(t, r.party, Deny, cause, 0)
	t.emit(r.refused(EventDenied, cause))
}

func (c *call) sendPosition(t turn, to party, q QueueInfo) {
	b := t.startFor(c.byID[to.member], QueuePositionInfo)
	t.send(to.member, b.QueueInfo(q).flags(c.indicator).echo(to.track))
}

func sendCancelResult(t turn, to party, result QueueResult) {
	t.send(to.member, t.start(QueuedRequests).QueuePurpose(CancelResult).QueueResult(result).echo(to.track))
}

// acknowledge sends Floor Ack if msg asks for it.
func acknowledge(t turn, to party, msg Message, as Source) {
	if msg.WantsAck() {
		t.send(to.member, t.start(Ack).Source(as).AckedType(msg.Type()).echo(to.track))
	}
}
