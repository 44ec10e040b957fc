package plane

import (
	"context"
	"runtime"
	"runtime/metrics"

	"mediaproxy/control"
)

// Memory collects the process's garbage, and weighs what is left.
func (p *Plane) Memory(context.Context) (control.Memory, error) {
	var m control.Memory
	p.calls.Range(func(_ control.CallID, c *call) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, l := range c.legs {
			for _, s := range [...]*session{l.Agreed, l.Pending} {
				if s != nil { // a Basis or Template is some leg's Remote
					m.SDP += uint64(len(s.Remote) + len(s.Local))
				}
			}
		}
		return true
	})
	runtime.GC()
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	m.Heap = live[0].Value.Uint64()
	return m, nil
}
