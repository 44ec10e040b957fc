package floor

import (
	"errors"
	"maps"
	"slices"
	"time"
)

// This file holds what both arbiters store. What a message sets right by itself
// is left out: the Floor Acks that are due, and the members' message rates.

// formerTalkerTime is how long before the latest burst's end another may have
// ended and still be stored. Without it the state would list all who ever talked.
const formerTalkerTime = 10 * time.Second

var errNotFresh = errors.New("floor: only a new machine can be restored")

func (p *party) code(c *coder) {
	codeNumber(c, &p.member)
	codeText(c, &p.track)
	_, ok := parseTrack(p.track)
	c.require(p.track == nil || ok && len(p.track) <= maxValue)
}

func (r *request) code(c *coder) {
	r.party.code(c)
	codeText(c, &r.user)
	codeText(c, &r.alias)
	codeText(c, &r.location)
	codeNumber(c, &r.priority)
	codeNumber(c, &r.rank)
	codeNumber(c, &r.ssrc)
	codeNumber(c, &r.serial)
	codeNumber(c, &r.position)
	c.flags(&r.private, &r.queueing, &r.preemptor, &r.watching)
}

func (k *talker) code(c *coder, p *Policy) {
	k.request.code(c)
	c.flags(&k.overriding, &k.stopped, &k.solitary, &k.acked)
	c.time(&k.since, 0)
	c.time(&k.first, 0)
	c.time(&k.revoked, 0)
	codeNumber(c, &k.cause)
	c.time(&k.t8, p.T8)
	c.retry(&k.t20, p.T20)
	c.retry(&k.unacked, maxT1)
	if c.reading {
		k.restored, k.checked, k.firstStored = c.now, c.now, !k.first.IsZero()
	}
}

// record is what is stored of a member. For most it is blank, and is left out.
type record struct {
	id                       MemberID
	ownCeiling               bool
	ceiling                  uint16
	tracked, muted, released bool
	reference                uint32
	conduct
}

func (r *record) code(c *coder, p *Policy) {
	codeNumber(c, &r.id)
	c.flags(&r.ownCeiling, &r.tracked, &r.muted, &r.abandoned, &r.released)
	codeNumber(c, &r.ceiling)
	codeNumber(c, &r.reference)
	c.retry(&r.t8, p.T8)
	c.time(&r.finished, 0)
	if codeNumber(c, &r.overranAt); r.overranAt != 0 {
		r.overran.code(c)
	}
}

func (c *call) talkedLately(m *member) bool {
	return m.spoken != nil && !m.spoken.finished.IsZero() && c.lastFinish.Sub(m.spoken.finished) <= formerTalkerTime
}

func (c *call) hasRecord(m *member) bool {
	return m.tracked || m.muted || m.released || m.referenced || m.rebuked() || m.spoken != nil && m.spoken.overranAt != 0 ||
		!c.sharesCeiling(m) || c.talkedLately(m)
}

func (c *call) records() []record {
	var records []record
	for _, m := range c.members {
		if !c.hasRecord(m) {
			continue
		}
		r := record{id: m.id, tracked: m.tracked, muted: m.muted, released: m.released, conduct: m.conduct()}
		if !c.sharesCeiling(m) {
			r.ownCeiling, r.ceiling = true, c.ceilingOf(m)
		}
		if !c.talkedLately(m) {
			r.finished = time.Time{}
		}
		if m.referenced {
			r.reference = m.reference
		}
		records = append(records, r)
	}
	return records
}

// code lays out the part of the state that both arbiters have.
func (c *call) code(in *coder, records *[]record) {
	in.flags(&c.closed, &c.unsettled)
	codeNumber(in, &c.ceiling)
	in.time(&c.lastFinish, 0)
	codeList(in, &c.talkers, func(k *talker, in *coder) { k.code(in, &c.policy) })
	codeList(in, records, func(r *record, in *coder) { r.code(in, &c.policy) })
	ordinary, _ := c.split()
	in.require(len(ordinary) <= maxTalkers && !slices.ContainsFunc(ordinary, func(k talker) bool { return k.overriding }))
}

func (c *call) isFresh() bool { return len(c.members) == 0 && !c.closed && c.ceiling == 0 }

// admitAll adds the members, in a repeatable order, with what was stored of them.
func (c *call) admitAll(members map[MemberID]Member, records []record) {
	for _, id := range slices.Sorted(maps.Keys(members)) {
		c.add(id, members[id]).Upstream = false
	}
	for _, r := range records {
		m := c.byID[r.id]
		if m == nil {
			continue
		}
		m.tracked, m.muted, m.released, m.spoken = r.tracked, r.muted, r.released, new(r.conduct)
		m.reference, m.referenced = r.reference, r.reference != 0
		if r.ownCeiling {
			m.sequence = r.ceiling
		}
		if r.t8.running() {
			c.watch(m, r.t8.at)
		}
	}
}

// resumeDelivery has Floor Taken repeated if it may not have reached everyone.
// Who had acknowledged it is not stored, so all who can acknowledge get it.
func (c *call) resumeDelivery(now time.Time) {
	if c.unsettled = c.unsettled && len(c.talkers) > 0; !c.unsettled {
		return
	}
	for _, m := range c.members {
		if news := c.news(m, nil); m.Acks && !m.Upstream && news != 0 {
			m.unacked, m.resend = news, startRetry(now, c.policy.AckTimeout)
			c.watch(m, m.resend.at)
		}
	}
}
