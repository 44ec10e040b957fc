package plane

import (
	"math"
	"slices"
	"time"
)

// Why a call ended, or an offer was withdrawn.
const (
	reasonDeleted    = "deleted"
	reasonUnanswered = "unanswered"
	reasonIdle       = "idle"
	reasonRequested  = "requested"
	reasonFailed     = "failed"
)

// schedule has the call woken for its next deadline. Waking early is harmless,
// so the scheduler is told only when that has come closer.
func (t *change) schedule() {
	c, p := t.call, t.plane
	if c.stage == stageEnded {
		p.scheduler.set(c, 0)
		return
	}
	if len(t.edits) > 0 || c.choresAt == 0 {
		c.choresAt = earliest(c.choresAt, c.active.add(p.patience(c)))
	}
	at := c.choresAt
	if c.arbiter != nil {
		if deadline, ok := c.arbiter.Deadline(); ok {
			at = earliest(at, momentOf(deadline))
		}
	}
	if c.wakeAt == 0 || at < c.wakeAt {
		c.wakeAt = at
		p.scheduler.set(c, at)
	}
}

// patience is how long a call may do nothing. A relayed call that was never
// answered gets little; a talk group may wait for its members, and a session for
// days.
func (p *Plane) patience(c *call) time.Duration {
	switch {
	case c.neverAnswered():
		return min(p.cfg.OfferTimeout, p.cfg.IdleTimeout)
	case c.home:
		return math.MaxInt64
	}
	return p.cfg.IdleTimeout
}

func (c *call) neverAnswered() bool {
	return (c.relays() || c.home) && !slices.ContainsFunc(c.legs, func(l *leg) bool { return l.Agreed != nil && (c.home || l.negotiates()) })
}

// choresDue returns when something of a leg next expires.
func (p *Plane) choresDue(l *leg) (at moment) {
	if l.Pending != nil {
		at = l.Pending.Since.add(p.cfg.OfferTimeout)
	}
	if l.Keys != nil {
		at = earliest(at, l.Keys.Until)
	}
	if l.PES != nil {
		if at = earliest(at, l.PES.Due); l.PES.Freed != 0 {
			at = earliest(at, l.PES.Freed.add(stragglerTime))
		}
	}
	for i := range l.Agreed.streams() {
		at = earliest(at, l.Agreed.Streams[i].drift().Former.Until)
	}
	for i := range l.Bursts {
		if b := &l.Bursts[i]; !b.live() {
			at = earliest(at, b.Ended.add(linger))
		}
	}
	return at
}

// tick runs the timers of the calls that are due.
func (p *Plane) tick(due []*call) {
	p.withWork(func(w *work) {
		// The listeners of a trunk linger together: rebuild their route once.
		w.eager = false
		defer func() { w.eager = true }()
		for _, c := range due {
			c.mu.Lock()
			if c.wakeAt = 0; c.stage == stageLive {
				_ = w.run(c, (*change).tick)
			}
			w.unlock(c)
		}
	})
}

func (t *change) tick() {
	if c := t.call; c.arbiter != nil {
		c.arbiter.Tick(&t.floor, t.now.time())
	}
	if t.now >= t.call.choresAt {
		t.doChores()
	}
	t.commit()
}

// doChores ends whatever has expired.
func (t *change) doChores() {
	c, p := t.call, t.plane
	for _, claim := range c.claims {
		_, usage := claim.usage()
		c.active = max(c.active, momentOf(usage.Last))
	}
	if t.now.since(c.active) >= p.patience(c) {
		reason := reasonIdle
		if c.neverAnswered() {
			reason = reasonUnanswered
		}
		t.end(reason)
		return
	}
	c.choresAt = c.active.add(p.patience(c))
	for _, l := range c.legs {
		if at := p.choresDue(l); at != 0 && t.now >= at {
			t.expire(t.edit(l))
		}
		c.choresAt = earliest(c.choresAt, p.choresDue(l))
	}
}

func (t *change) expire(l *leg) {
	l.Bursts = slices.DeleteFunc(l.Bursts, func(b burst) bool { return !b.live() && t.now.since(b.Ended) >= linger })
	for i := range l.Agreed.streams() {
		if until := l.Agreed.Streams[i].drift().Former.Until; until != 0 && t.now >= until {
			l.Agreed = l.Agreed.clone()
			l.Agreed.Streams[i].editDrift(func(d *drift) { d.Former = former{} })
		}
	}
	if l.Keys != nil && l.Keys.Former != nil && t.now >= l.Keys.Until {
		l.Keys = &keyring{Current: l.Keys.Current}
	}
	if l.PES != nil {
		t.expireSession(l)
	}
	if l.Pending != nil && t.now.since(l.Pending.Since) >= t.plane.cfg.OfferTimeout {
		if t.withdrawOffer(l, reasonUnanswered); l.Agreed == nil {
			t.remove(l)
		}
	}
}
