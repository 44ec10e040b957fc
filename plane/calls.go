package plane

import (
	"context"
	"errors"
	"maps"
	"slices"

	"mediaproxy/control"
)

// PutCall implements control.API.
func (p *Plane) PutCall(_ context.Context, name control.CallID, s control.CallSettings) (view control.Call, err error) {
	err = p.request(name, mayCreate, func(t *change) error {
		if err := t.configureCall(s); err != nil {
			return err
		}
		for _, leg := range slices.Sorted(maps.Keys(s.Legs)) {
			if err := t.configureLeg(leg, s.Legs[leg]); err != nil {
				return err
			}
		}
		return nil
	}, func(c *call) { view = c.view() })
	return view, err
}

// PutLeg implements control.API.
func (p *Plane) PutLeg(_ context.Context, name control.CallID, leg control.LegID, s control.LegSettings) (view control.Leg, err error) {
	err = p.request(name, mayCreate,
		func(t *change) error { return t.configureLeg(leg, s) },
		func(c *call) { view = c.viewLeg(c.named(leg)) })
	return view, err
}

// DeleteLeg implements control.API. A call outlives its last leg.
func (p *Plane) DeleteLeg(_ context.Context, name control.CallID, leg control.LegID) error {
	return p.delete(name, func(t *change) error {
		l, err := t.call.leg(leg)
		if err == nil {
			t.withdrawOffer(l, reasonRequested)
			t.remove(l)
			t.repartner(l)
		}
		return err
	})
}

// DeleteCall implements control.API.
func (p *Plane) DeleteCall(_ context.Context, name control.CallID) error {
	return p.delete(name, func(t *change) error {
		t.end(reasonDeleted)
		return nil
	})
}

func (p *Plane) delete(name control.CallID, edit func(*change) error) error {
	routed := false
	err := p.read(name, func(c *call) { routed = len(c.claims) > 0 })
	if routed {
		p.mux.Drain()
	}
	if err == nil {
		err = p.request(name, mustExist, edit, nil)
	}
	if errors.Is(err, control.ErrNotFound) {
		return nil
	}
	return err
}

// repartner turns the legs that were relayed to a removed one to another fork
// that has answered them, if there is any.
func (t *change) repartner(gone *leg) {
	if !t.call.relays() {
		return
	}
	for _, l := range t.call.legs {
		if l.Removed || l.Partner != gone.Name {
			continue
		}
		t.edit(l).Partner = ""
		t.endBursts(l, func(*burst) bool { return true })
		for _, fork := range t.call.legs {
			if fork.Partner == l.Name && fork.Agreed != nil {
				l.Partner = fork.Name
			}
		}
	}
}

func (p *Plane) read(name control.CallID, f func(*call)) error {
	c, err := p.lockCall(name, mustExist)
	if err == nil {
		defer c.mu.Unlock()
		f(c)
	}
	return err
}

// Call implements control.API.
func (p *Plane) Call(_ context.Context, name control.CallID) (view control.Call, err error) {
	err = p.read(name, func(c *call) { view = c.view() })
	return view, err
}
