package plane

import (
	"context"
	"math"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// past is what a call remembers for people to look at. A call that has had no
// control message has none.
type past struct {
	messages []pastMessage // a ring, once it is full
	oldest   int
	bursts   []pastBurst
	asked    moment // when the relayed Floor Request came that awaits its answer
}

type pastMessage struct {
	at       moment
	leg      floor.SSRC
	count    uint16
	kind     floor.Type
	outbound bool
}

type pastBurst struct {
	talker     control.Talker
	start, end moment
}

func (c *call) remember() *past {
	if c.past == nil {
		c.past = new(past)
	}
	return c.past
}

// together is how close the notices to a group's members must be to count as one.
const together = 500 * time.Millisecond

// noteMessage keeps a message. A group's notices and their acknowledgements take
// one entry each, or a single burst would push everything else out.
func (t *change) noteMessage(l *leg, kind floor.Type, outbound bool) {
	if t.call.home {
		return
	}
	p := t.call.remember()
	if n := len(p.messages); n > 0 {
		last := &p.messages[(p.oldest+n-1)%n]
		notice := (kind == floor.Taken || kind == floor.Idle) && t.now.since(last.at) < together
		if last.kind == kind && last.outbound == outbound && last.count < math.MaxUint16 && (notice || kind == floor.Ack) {
			last.count++
			return
		}
	}
	m := pastMessage{t.now, l.id, 1, kind, outbound}
	if len(p.messages) < control.HistoryMessages {
		p.messages = append(p.messages, m)
		return
	}
	p.messages[p.oldest], p.oldest = m, (p.oldest+1)%len(p.messages)
}

// noteBursts keeps the grants and releases among the change's events.
func (t *change) noteBursts() {
	c := t.call
	for i := range t.events {
		switch e := &t.events[i]; e.Type {
		case control.FloorGranted:
			talker := control.Talker{Leg: e.Leg, User: e.User, SSRC: e.SSRC}
			if l := c.named(e.Leg); l != nil {
				if b := l.liveBurst(floor.SSRC(e.SSRC)); b != nil {
					talker = b.view(l)
				}
			}
			c.remember().begin(talker, t.now)
			c.burstCount++
			t.plane.totals.bursts.Add(1)
		case control.FloorReleased:
			c.remember().finish(e.SSRC, t.now)
		}
	}
}

func (p *past) begin(talker control.Talker, at moment) {
	if len(p.bursts) == control.HistoryBursts {
		p.bursts = slices.Delete(p.bursts, 0, 1)
	}
	p.bursts = append(p.bursts, pastBurst{talker: talker, start: at})
}

func (p *past) finish(ssrc control.SSRC, at moment) {
	if i := slices.IndexFunc(p.bursts, func(b pastBurst) bool { return b.end == 0 && b.talker.SSRC == ssrc }); i >= 0 {
		p.bursts[i].end = at
	}
}

// timeAccess follows a relayed request to its answer.
func (t *change) timeAccess(kind floor.Type) {
	switch p := t.call.remember(); kind {
	case floor.Request:
		if p.asked == 0 || t.now.since(p.asked) > staleAfter {
			p.asked = t.arrived
		}
	case floor.Granted:
		if p.asked != 0 {
			t.accesses = append(t.accesses, access{t.call.Role, p.asked})
		}
		fallthrough
	case floor.Deny, floor.QueuePositionInfo, floor.Taken, floor.Release:
		p.asked = 0
	}
}

// History implements control.API.
func (p *Plane) History(_ context.Context, name control.CallID) (control.History, error) {
	h := control.History{Bursts: []control.Burst{}, Messages: []control.Message{}}
	err := p.read(name, func(c *call) {
		if h.Now = present().time(); c.past == nil {
			return
		}
		for _, b := range c.past.bursts {
			v := control.Burst{Talker: b.talker, Start: b.start.time()}
			if b.end != 0 {
				v.End = b.end.time()
			}
			h.Bursts = append(h.Bursts, v)
		}
		for _, m := range slices.Concat(c.past.messages[c.past.oldest:], c.past.messages[:c.past.oldest]) {
			v := control.Message{Time: m.at.time(), Type: m.kind.String(), Outbound: m.outbound, Count: int(m.count)}
			if l := p.legs.get(m.leg); l != nil && l.call.Load() == c {
				v.Leg = l.Name
			}
			h.Messages = append(h.Messages, v)
		}
	})
	return h, err
}
