package mux

import "sync"

// adoption is the flows whose routes the offload has kept from an earlier
// process. Those routes stay as they are until Restored: one that several calls
// feed is set once for each, and lacks listeners until the last.
type adoption struct {
	mu    sync.Mutex // taken after a flow's
	flows []*Flow
}

// adopt returns the meter of the route that the offload kept for f, or nil.
func (m *Mux) adopt(f *Flow) *Meter {
	if m.offload == nil || m.restored.Load() {
		return nil
	}
	a := &m.adoption
	a.mu.Lock()
	defer a.mu.Unlock()
	if m.restored.Load() {
		return nil
	}
	meter := m.offload.Adopt(f.key)
	if meter != nil {
		a.flows = append(a.flows, f)
	}
	return meter
}

// Restored says that every route and host of an earlier process has been set
// again. Until then the offload forwards as that process left it; now it takes
// the routes that were set, and drops the others. Call it once, even with
// nothing to restore.
func (m *Mux) Restored() {
	if m.offload == nil || m.restored.Swap(true) {
		return
	}
	a := &m.adoption
	a.mu.Lock()
	flows := a.flows
	a.flows = nil
	a.mu.Unlock()
	for _, f := range flows {
		f.claim()
	}
	m.offload.Restored()
}

// claim replaces the route that the offload kept with the flow's own.
func (f *Flow) claim() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed {
		f.adopted = false
		f.put(f.entry)
	}
}
