package mux

import "slices"

// gate is the state of a flow whose packets still pass through the hold.
//
// A new flow is shut: its packets queue behind those held for it, until Release
// sends them all in order. Most flows are then done with the hold. But the
// listeners behind a trunk are announced one by one, so a trunk route that was
// overtaken catches up for one more holdTime: it forwards at once and keeps a
// copy, for the listeners that are still to come.
type gate struct {
	catchingUp bool
	served     []Target // they have had every packet so far
}

// takeEarly handles a packet that has no route, or an early one. Looking again
// under the hold's lock closes the race with Release.
func (w *worker) takeEarly(key tableKey, now instant) {
	h, p := w.mux.hold, &w.packet
	var targets []Target
	h.mu.Lock()
	switch e := w.mux.lookup(key, p.Kind); {
	case e == nil && p.Kind != KindRTP:
		w.out.Drop(DropNoListener)
	case e == nil:
		if !h.store(key, p.Data, p.seq, 0, now) {
			w.out.Drop(DropHoldFull)
		}
	case e.early && !e.flow.gate.catchingUp && h.store(key, p.Data, p.seq, 0, now):
	case !w.out.admit(e, p.Data, p.seq, now):
	case e.early && e.flow.gate.catchingUp && h.store(key, p.Data, p.seq, e.flow.id, now):
		targets = e.flow.gate.served
	default:
		targets = e.Targets
	}
	h.mu.Unlock()
	w.out.fanOut(targets, p.Data)
}

// retarget publishes a change to an early route.
func (h *hold) retarget(next *entry, newBurst bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f := next.flow
	if newBurst {
		h.each(f, func(p *held) { p.spent = p.owner == f.id })
	}
	f.gate.served, _ = partition(f.gate.served, next.Targets)
	f.publish(next)
}

// release sends the held packets to the targets that lack them, and reports
// whether the flow goes on catching up.
func (h *hold) release(f *Flow, out *Batch) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	overtaken := h.replay(f, out)
	if f.entry.Trunk && (overtaken || f.gate.catchingUp) {
		f.gate = gate{catchingUp: true, served: f.entry.Targets}
		return true
	}
	h.open(f)
	return false
}

func (h *hold) endCatchUp(f *Flow, out *Batch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.replay(f, out)
	h.open(f)
}

// replay reports whether it found any packet to send.
func (h *hold) replay(f *Flow, out *Batch) (found bool) {
	e := f.entry
	_, lacking := partition(e.Targets, f.gate.served)
	h.each(f, func(p *held) {
		if p.owner == 0 {
			p.owner = f.id
			if p.spent = !out.admit(e, h.data(p), p.seq, p.arrived); p.spent {
				return
			}
		}
		found = true
		out.fanOut(lacking, h.data(p))
	})
	if found {
		out.Flush() // the copies point into the arena
	}
	return found
}

// open lets the flow's packets pass the hold by.
func (h *hold) open(f *Flow) {
	e := *f.entry
	e.early = false
	f.gate = gate{}
	f.publish(&e)
}

// partition splits targets into those that set has and those that it lacks.
func partition(targets, set []Target) (in, out []Target) {
	if len(set) == 0 || len(targets) == 0 {
		return nil, targets
	}
	has := make(map[Target]bool, len(set))
	for _, t := range set {
		has[t] = true
	}
	in = slices.DeleteFunc(slices.Clone(targets), func(t Target) bool { return !has[t] })
	out = slices.DeleteFunc(slices.Clone(targets), func(t Target) bool { return has[t] })
	return in, out
}
