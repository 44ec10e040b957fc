package ebpf

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
)

// gracePeriod waits for the BPF programs that are running. The kernel does
// that on each update of a map of maps, so this keeps one for no other purpose.
type gracePeriod struct{ outer, inner *ebpf.Map }

func newGracePeriod() (*gracePeriod, error) {
	spec := &ebpf.MapSpec{Name: "grace", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	inner, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("create a BPF array: %w", err)
	}
	outer, err := ebpf.NewMap(&ebpf.MapSpec{Name: "grace", Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: spec})
	if err != nil {
		_ = inner.Close()
		return nil, fmt.Errorf("create a BPF map of maps: %w", err)
	}
	return &gracePeriod{outer, inner}, nil
}

func (g *gracePeriod) wait() {
	if g.outer.Put(uint32(0), g.inner) != nil {
		time.Sleep(slotRest)
	}
}

func (g *gracePeriod) Close() error { return errors.Join(g.outer.Close(), g.inner.Close()) }
