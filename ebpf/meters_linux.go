package ebpf

import (
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"mediaproxy/mux"
)

// meterTable lends out the meters that both paths write.
type meterTable struct {
	sharedArray[mux.Meter]
	mu    sync.Mutex // guards slots
	slots slots
}

func newMeterTable(m *ebpf.Map) (*meterTable, error) {
	array, err := mapArray[mux.Meter](m)
	if err != nil {
		return nil, err
	}
	return &meterTable{sharedArray: array, slots: slots{end: m.MaxEntries()}}, nil
}

func (t *meterTable) take() *mux.Meter {
	t.mu.Lock()
	defer t.mu.Unlock()
	i, ok := t.slots.take(time.Now())
	if !ok {
		return nil
	}
	t.items[i] = mux.Meter{}
	return &t.items[i]
}

func (t *meterTable) give(m *mux.Meter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i, ok := t.index(m); ok {
		t.slots.give(i, time.Now())
	}
}

// index reports false for a meter that is not in the table.
func (t *meterTable) index(m *mux.Meter) (uint32, bool) {
	i := (uintptr(unsafe.Pointer(m)) - uintptr(unsafe.Pointer(&t.items[0]))) / unsafe.Sizeof(*m)
	return uint32(i), i < uintptr(len(t.items))
}
