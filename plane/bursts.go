package plane

import (
	"slices"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// maxBursts bounds the bursts of one leg, lingering ones included. It is twice
// the most talkers that a call can have.
const maxBursts = 64

// watch learns from a relayed message whose speech is to come, and which is
// over. The participating function runs no floor machine (TS 24.380 §6.4.1), but
// on a shared port it has no other way to know a packet's call.
func (t *change) watch(from, to *leg, m floor.Message) {
	kind := m.Type()
	switch kind {
	case floor.Release:
		// Behind a non-controlling function, it may be a queued user who gives up.
		if _, tracked := m.TrackInfo(); !tracked {
			t.endBursts(from, func(b *burst) bool { return b.Warrant == byGrant })
		}
		return
	case floor.Granted, floor.Taken, floor.Idle, floor.ReleaseMultiTalker, floor.Disconnect:
		if from.isOutdated(m) || !t.acceptServer(from, to) {
			return
		}
	default:
		return
	}
	indicator, _ := m.Indicator()
	_, listed := m.GrantedUsers()
	dual := indicator&floor.IndicatorDualFloor != 0
	alongside := dual || indicator&floor.IndicatorMultiTalker != 0
	named := func(b *burst) bool {
		for s := range m.Speakers() {
			if s.SSRC == b.Talker.SSRC {
				return true
			}
		}
		return false
	}
	var over func(*burst) bool
	switch {
	case kind == floor.Idle, kind == floor.Disconnect:
		over = func(b *burst) bool { return !dual || b.Talker.Overriding }
	case kind == floor.ReleaseMultiTalker:
		over = named
	case kind == floor.Taken && listed && !dual: // the list is complete, but may leave out its receiver
		over = func(b *burst) bool { return b.Warrant == byTaken && !named(b) }
	default:
		over = func(b *burst) bool {
			return !alongside && (!named(b) || b.Warrant == byTaken && kind == floor.Granted) && (!b.Blind || kind == floor.Taken)
		}
	}
	t.endBursts(from, over)
	t.endBursts(to, over)

	sequence, _ := m.Sequence()
	anonymous := true
	for s := range m.Speakers() {
		anonymous = false
		b := burst{Talker: floor.Talker{SSRC: s.SSRC, User: string(s.User), Overriding: dual}}
		switch {
		case kind == floor.Granted:
			b.Warrant = byGrant
			t.announce(to, b)
		case kind == floor.Taken && (!alongside || to.liveBurst(s.SSRC) == nil):
			b.Warrant, b.Sequence = byTaken, sequence
			if party, _ := m.GrantedParty(); string(party) == b.Talker.User {
				alias, _ := m.Alias()
				b.Talker.Alias = string(alias)
			}
			t.announce(from, b)
		}
	}
	if anonymous && kind == floor.Granted && !from.Agreed.Multiplexes {
		t.announce(to, burst{Warrant: byGrant, Blind: true})
	}
}

// reorderWindow is how far behind a sequence number may be, and still be taken
// for a late message rather than for a server that counts afresh.
const reorderWindow = 8

// isOutdated reports whether m is a Floor Idle that the Floor Taken of a live
// burst has overtaken. Believing it would cost the listener the whole burst.
func (l *leg) isOutdated(m floor.Message) bool {
	sequence, numbered := m.Sequence()
	indicator, _ := m.Indicator()
	if m.Type() != floor.Idle || !numbered || indicator&floor.IndicatorDualFloor != 0 {
		return false
	}
	return slices.ContainsFunc(l.Bursts, func(b burst) bool {
		behind := b.Sequence - sequence
		return b.live() && b.Sequence != 0 && behind > 0 && behind <= reorderWindow
	})
}

// acceptServer notes which leg runs the floor. Once that is a trunk, the other
// leg is not believed: a handset could claim the speech of the trunk's other calls.
func (t *change) acceptServer(from, to *leg) bool {
	if t.call.Server == to.Name && t.plane.crowded(to.Agreed.find(forSpeech)) {
		return false
	}
	t.call.Server = from.Name
	return true
}

func (l *leg) liveBurst(ssrc floor.SSRC) *burst {
	for i := range l.Bursts {
		if b := &l.Bursts[i]; b.live() && b.Talker.SSRC == ssrc {
			return b
		}
	}
	return nil
}

// announce starts a burst that comes in on l, unless it is a mere repeat. The
// server's SSRC displaces the one that was proposed (TS 24.379 §6.2.1).
func (t *change) announce(l *leg, b burst) {
	ssrc := b.Talker.SSRC
	old := l.liveBurst(ssrc)
	if old != nil && old.Warrant == b.Warrant && old.Sequence == b.Sequence && old.Talker.User == b.Talker.User && !old.Muted {
		return
	}
	isNew := old == nil || old.Warrant == byProposal
	if b.Talker.Since.IsZero() {
		b.Talker.Since = t.now.time()
	}
	t.edit(l).Bursts = slices.DeleteFunc(l.Bursts, func(o burst) bool {
		return o.Talker.SSRC == ssrc || o.Warrant == byProposal && b.Warrant != byProposal
	})
	if len(l.Bursts) == maxBursts {
		i := max(0, slices.IndexFunc(l.Bursts, func(o burst) bool { return !o.live() }))
		t.endBurst(l, &l.Bursts[i])
		l.Bursts = slices.Delete(l.Bursts, i, i+1)
	}
	l.Bursts = append(l.Bursts, b)
	if isNew {
		t.emitBurst(control.FloorGranted, l, &b)
	}
}

// endBursts lets the matching bursts of a leg linger. A proposal has no end.
func (t *change) endBursts(l *leg, match func(*burst) bool) {
	for i := range l.Bursts {
		if b := &l.Bursts[i]; b.live() && b.Warrant != byProposal && match(b) {
			t.endBurst(l, &t.edit(l).Bursts[i])
		}
	}
}

func (t *change) endBurst(l *leg, b *burst) {
	if b.live() {
		b.Ended = t.now
		t.emitBurst(control.FloorReleased, l, b)
	}
}

// emitBurst reports the floor of a relayed call. One that we run has the
// machine's own events.
func (t *change) emitBurst(kind control.EventType, l *leg, b *burst) {
	if t.call.relays() && b.Warrant != byProposal {
		t.emit(control.Event{Type: kind, Leg: l.Name, User: b.user(l), SSRC: control.SSRC(b.Talker.SSRC)})
	}
}

func (b *burst) user(l *leg) string {
	if b.Talker.User == "" && b.Warrant == byGrant {
		return l.User
	}
	return b.Talker.User
}

// propose replaces the SSRCs that a leg's SDP says it will send with.
func (t *change) propose(l *leg, ssrcs []uint32) {
	t.edit(l).Bursts = slices.DeleteFunc(l.Bursts, func(b burst) bool {
		return b.Warrant == byProposal && !slices.Contains(ssrcs, uint32(b.Talker.SSRC))
	})
	for _, ssrc := range ssrcs {
		if l.liveBurst(floor.SSRC(ssrc)) == nil {
			t.announce(l, burst{Talker: floor.Talker{SSRC: floor.SSRC(ssrc)}, Warrant: byProposal})
		}
	}
}
