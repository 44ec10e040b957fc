package plane

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/state"
)

// call is a live call.
type call struct {
	timer timer // the scheduler's
	home  bool  // it is no call, but where a pre-established session waits for one

	mu sync.Mutex // guards what follows, and the call's legs
	callRecord
	stage    stage
	legs     []*leg                 // in the order of their creation
	byName   map[control.LegID]*leg // only if there are many
	speaking []*leg                 // those with bursts
	claims   []*claim
	arbiter  floor.Arbiter   // nil in a participating call
	active   moment          // of its last request, message or ended route
	choresAt moment          // when something next expires
	wakeAt   moment          // what the scheduler was last asked for
	departed control.Traffic // received by legs that are gone
	past     *past
	captures *captures

	legCount, burstCount uint32 // all that it ever had
}

// stage is how far a call's life has come.
type stage uint8

const (
	stageNew stage = iota // its first request is under way
	stageLive
	stageEnded
)

// fewLegs is as many as are searched faster than they are hashed.
const fewLegs = 8

// leg is a live leg. It is found by its SSRC or its ports, and only then leads
// to its call.
type leg struct {
	call atomic.Pointer[call]
	legRecord

	id       floor.SSRC      // our mc_floor_ssrc, and its name in the indexes
	heard    pathSet         // those whose signalled address has sent valid packets
	joined   moment          // when it became a member of the floor; else zero
	pace     pace            // of its control messages
	received control.Traffic // by routes that are gone
	early    *[]arrival
	reports  *reportState
}

// named returns nil if there is no such leg.
func (c *call) named(name control.LegID) *leg {
	if c.byName != nil {
		return c.byName[name]
	}
	if i := slices.IndexFunc(c.legs, func(l *leg) bool { return l.Name == name }); i >= 0 {
		return c.legs[i]
	}
	return nil
}

func (c *call) add(l *leg) {
	l.call.Store(c)
	switch c.legs = append(c.legs, l); {
	case c.byName != nil:
		c.byName[l.Name] = l
	case len(c.legs) > fewLegs:
		c.byName = map[control.LegID]*leg{}
		for _, l := range c.legs {
			c.byName[l.Name] = l
		}
	}
}

// drop takes a leg off the call's lists.
func (c *call) drop(l *leg) {
	delete(c.byName, l.Name)
	c.legs = slices.DeleteFunc(c.legs, func(other *leg) bool { return other == l })
}

// relays reports whether floor control is somebody else's.
func (c *call) relays() bool { return c.Role == control.Participating }

// partner returns the leg that l is relayed to. Of the forks that have answered
// an offer, only the latest has one.
func (c *call) partner(l *leg) *leg {
	if p := c.named(l.Partner); p != nil && p.Partner == l.Name && p.Agreed != nil && l.Agreed != nil {
		return p
	}
	return nil
}

func (c *call) leg(name control.LegID) (*leg, error) {
	if l := c.named(name); l != nil {
		return l, nil
	}
	return nil, refuse(control.ErrNotFound, "call %q has no leg %q", c.Name, name)
}

// lock returns the leg's call, locked, or nil if the leg is gone.
func (l *leg) lock() *call {
	if l == nil {
		return nil
	}
	for c := l.call.Load(); c != nil; c = l.call.Load() { // a session may move meanwhile
		if c.mu.Lock(); l.call.Load() == c {
			return c
		}
		c.mu.Unlock()
	}
	return nil
}

// presence says whether a request needs its call to exist.
type presence bool

const (
	mustExist presence = false
	mayCreate presence = true
)

// lockCall returns a call, locked. A new one is hidden behind its lock until
// its first change is committed, and goes if that is aborted.
func (p *Plane) lockCall(name control.CallID, create presence) (*call, error) {
	if err := checkName("call", string(name)); err != nil {
		return nil, err
	}
	for {
		c, found := p.calls.Load(name)
		switch {
		case found:
			c.mu.Lock()
			if c.stage == stageLive {
				return c, nil
			}
			c.mu.Unlock()
		case create == mustExist:
			return nil, refuse(control.ErrNotFound, "there is no call %q", name)
		default:
			name = control.CallID(strings.Clone(string(name))) // or it would keep its whole request
			c = &call{callRecord: callRecord{
				Name: name, Role: control.Participating, Priority: control.Normal, Created: present(), hosting: &noHosting,
			}}
			c.mu.Lock()
			if _, taken := p.calls.LoadOrStore(name, c); !taken {
				return c, nil
			}
			c.mu.Unlock()
		}
	}
}

// request makes one change to a call, whole or not at all. If it is committed,
// reply runs while the call is still locked.
func (p *Plane) request(name control.CallID, create presence, edit func(*change) error, reply func(*call)) error {
	c, err := p.lockCall(name, create)
	if err != nil {
		return err
	}
	return p.apply(c, edit, reply)
}

// apply is request, for a call that is locked. It unlocks it.
func (p *Plane) apply(c *call, edit func(*change) error, reply func(*call)) (err error) {
	var fault error
	p.withWork(func(w *work) {
		defer w.unlock(c)
		fault = w.run(c, func(t *change) {
			if err = t.attempt(edit); err != nil {
				t.abort()
				return
			}
			c.active = t.now
			if t.commit(); reply != nil {
				reply(c)
			}
		})
	})
	switch {
	case errors.Is(err, control.ErrFull):
		p.totals.refused.Add(1)
	case err == nil && p.cfg.Store != nil:
		if p.cfg.Store.Settle(); errors.Is(p.cfg.Store.Health(), state.ErrDeposed) {
			err = refuse(control.ErrFull, "another proxy has taken the calls over")
		}
	}
	return cmp.Or(fault, err)
}

// attempt does all of a request that can fail.
func (t *change) attempt(edit func(*change) error) error {
	if err := edit(t); err != nil {
		return err
	}
	if err := t.admitCall(); err != nil {
		return err
	}
	return t.reserve()
}
