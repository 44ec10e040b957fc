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
			m.SDP += l.textSize()
		}
		return true
	})
	for _, l := range p.sessions.Range {
		if c := l.lock(); c != nil {
			if c.home {
				m.SDP += l.textSize()
			}
			c.mu.Unlock()
		}
	}
	runtime.GC()
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	m.Heap = live[0].Value.Uint64()
	return m, nil
}

func (r *legRecord) textSize() (size uint64) {
	for _, s := range [...]*session{r.Agreed, r.Pending} {
		if s != nil { // a Basis or Template is some leg's Remote
			size += uint64(len(s.Remote) + len(s.Local))
		}
	}
	return size
}
