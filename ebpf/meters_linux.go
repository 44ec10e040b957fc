package ebpf

import (
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/mux"
)

// meterTable lends out the meters that both paths write.
type meterTable struct {
	*segmented[mux.Meter]
	mu    sync.Mutex // guards slots and kept
	slots slots
	// kept has the meters that an earlier process's routes write, until one of
	// ours is put with them.
	kept    map[bpfKey]uint32
	keeping atomic.Bool
}

// newMeterTable lends out at most size meters, and none of those in kept. Those
// beyond the size, or beyond the array, cannot be adopted.
func newMeterTable(array *segmented[mux.Meter], size uint32, kept map[bpfKey]uint32) *meterTable {
	t := &meterTable{segmented: array, slots: slots{end: size}, kept: kept}
	used := make([]bool, min(size, array.length()))
	for key, id := range kept {
		if int(id) >= len(used) || used[id] {
			delete(kept, key)
			continue
		}
		used[id], t.slots.next = true, max(t.slots.next, id+1)
	}
	for id := range t.slots.next {
		if !used[id] {
			t.slots.give(id, time.Time{})
		}
	}
	t.keeping.Store(len(kept) > 0)
	return t
}

// adopt returns the meter that is kept for a key, or nil.
func (t *meterTable) adopt(key bpfKey) *mux.Meter {
	t.mu.Lock()
	defer t.mu.Unlock()
	if id, ok := t.kept[key]; ok {
		return t.at(id)
	}
	return nil
}

// claim notes that a key's route has this meter now.
func (t *meterTable) claim(key bpfKey, id uint32) {
	if !t.keeping.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.kept[key] == id {
		delete(t.kept, key)
	}
}

// freeKept frees the meters that no route has claimed.
func (t *meterTable) freeKept() {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for _, id := range t.kept {
		t.slots.give(id, now)
	}
	t.kept = nil
	t.keeping.Store(false)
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
