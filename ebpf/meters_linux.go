package ebpf

import (
	"sync"
	"time"

	"mediaproxy/mux"
)

// meterTable lends out the meters that both paths write.
type meterTable struct {
	*segmented[mux.Meter]
	mu    sync.Mutex // guards slots
	slots slots
}

func (t *meterTable) take() *mux.Meter {
	t.mu.Lock()
	id, ok := t.slots.take(time.Now())
	t.mu.Unlock()
	if !ok {
		return nil
	}
	if t.reach(id) != nil {
		t.rest(id)
		return nil
	}
	m := t.at(id)
	*m = mux.Meter{}
	return m
}

func (t *meterTable) give(m *mux.Meter) {
	if id, ok := t.id(m); ok {
		t.rest(id)
	}
}

func (t *meterTable) rest(id uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slots.give(id, time.Now())
}
