package mux

import (
	"errors"
	"net/netip"
	"sync"
	"time"
)

var errNoMeter = errors.New("the kernel's route table is full")

// tableKey is a Key as plain bytes, which hash in one step.
type tableKey struct {
	from                [16]byte
	fromPort, localPort uint16
	pool, anySSRC       uint16
	ssrc                SSRC
}

func makeKey(pool, localPort uint16, from netip.AddrPort, ssrc SSRC, anySSRC bool) tableKey {
	k := tableKey{from: from.Addr().As16(), fromPort: from.Port(), localPort: localPort, pool: pool, ssrc: ssrc}
	if anySSRC {
		return k.wildcard()
	}
	return k
}

func (k tableKey) wildcard() tableKey {
	k.ssrc, k.anySSRC = 0, 1
	return k
}

// entry is a route as the workers see it. It never changes.
type entry struct {
	Route
	meter *Meter
	at    tableKey
	early bool      // its packets still pass through the hold
	lone  [1]Target // a relay's, in the same allocation
	flow  *Flow
}

// Flow is the route of one Key, from its announcement to its end.
//
// A change takes two steps, so that the message that announces it can leave in
// between: Set, then Release.
type Flow struct {
	mux *Mux
	id  flowID
	key Key
	at  tableKey

	mu        sync.Mutex // taken before the hold's; guards what follows
	entry     *entry
	lent      bool // the meter is the offload's
	adopted   bool // so is the route, from an earlier process, until Restored
	offloaded bool
	closed    bool
	past      Usage // of earlier bursts
	catchUp   *time.Timer

	gate gate // guarded by the hold's lock
}

type flowID uint64

// Open returns the flow of a key whose local address and port are in the Mux's
// range. A key may have one flow at a time. Nothing is forwarded until Set and Release.
func (m *Mux) Open(k Key) *Flow {
	at := makeKey(m.pool(k.Local.Addr()).index, k.Local.Port(), k.From, k.SSRC, k.Any)
	return &Flow{mux: m, id: flowID(m.flows.Add(1)), key: k, at: at}
}

// Set installs or replaces the route. One that the offload has changes there
// first. The packets of a new flow wait for Release, behind those that were
// held for it.
func (f *Flow) Set(r Route) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return
	}
	old, oldLent := f.entry, f.lent
	next := &entry{Route: r, at: f.at, flow: f, early: old == nil || old.early}
	newBurst := old != nil && old.Burst != r.Burst && !f.adopted
	if old == nil || newBurst {
		next.meter = f.newMeter()
	} else {
		next.meter = old.meter
	}
	if f.offloaded {
		f.put(next)
	}
	if old != nil && old.early {
		f.mux.hold.retarget(next, newBurst)
	} else {
		f.publish(next)
	}
	if newBurst {
		f.retire(old.meter, oldLent)
	}
}

// Release sends what was held for the route's new targets, then hands the
// route to the offload.
func (f *Flow) Release(out *Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || f.entry == nil {
		return
	}
	if f.entry.early && f.mux.hold.release(f, out) {
		if f.catchUp == nil {
			f.catchUp = time.AfterFunc(holdTime, f.endCatchUp)
		}
		return
	}
	if !f.offloaded {
		f.put(f.entry)
	}
}

// endCatchUp offloads a trunk route whose speech overtook its announcements.
func (f *Flow) endCatchUp() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed && f.entry.early {
		f.mux.WithBatch(func(out *Batch) { f.mux.hold.endCatchUp(f, out) })
		f.put(f.entry)
	}
}

// Usage reports what the route has taken in.
func (f *Flow) Usage() Usage {
	f.mu.Lock()
	defer f.mu.Unlock()
	u := f.past
	if !f.closed && f.entry != nil {
		m := f.entry.meter
		u.Packets += m.Packets.Load()
		u.Bytes += m.Bytes.Load()
		u.First, u.Last = instant(m.First.Load()).time(), instant(m.Last.Load()).time()
	}
	return u
}

// Close removes the route, and returns its final counts.
func (f *Flow) Close() Usage {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.closed && f.entry != nil {
		f.withdraw()
		f.unpublish()
		f.past.Last = instant(f.entry.meter.Last.Load()).time()
		f.retire(f.entry.meter, f.lent && !f.adopted)
	}
	f.stop()
	return f.past
}

// detach makes the flow leave the offload alone from now on.
func (f *Flow) detach() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stop()
}

func (f *Flow) stop() {
	f.closed = true
	if f.catchUp != nil {
		f.catchUp.Stop()
	}
}

func (f *Flow) publish(e *entry) {
	if len(e.Targets) == len(e.lone) {
		e.lone[0], e.Targets = e.Targets[0], e.lone[:]
	}
	if short := f.mux.shortcut(f.at); f.key.Any {
		short.wildcard.Store(e)
	} else if f.entry == nil {
		short.exact.Add(1)
	}
	f.entry = e
	f.mux.table.Store(f.at, e)
}

func (f *Flow) unpublish() {
	f.mux.table.Delete(f.at)
	if short := f.mux.shortcut(f.at); f.key.Any {
		short.wildcard.CompareAndSwap(f.entry, nil)
	} else {
		short.exact.Add(-1)
	}
}

func (f *Flow) newMeter() *Meter {
	m := f.mux.adopt(f)
	if f.adopted = m != nil; !f.adopted && f.mux.offload != nil {
		m = f.mux.offload.NewMeter()
	}
	if f.lent = m != nil; f.lent {
		return m
	}
	return new(Meter)
}

func (f *Flow) retire(m *Meter, lent bool) {
	f.past.Packets += m.Packets.Load()
	f.past.Bytes += m.Bytes.Load()
	if lent {
		f.mux.offload.FreeMeter(m)
	}
}

// put mirrors e in the offload. If that fails, Go forwards it.
func (f *Flow) put(e *entry) {
	if f.mux.offload == nil || f.adopted {
		return
	}
	err := errNoMeter
	if f.lent {
		err = f.mux.offload.Put(f.key, e.Route, e.meter)
	}
	if err != nil {
		f.withdraw()
		if !errors.Is(err, ErrDeclined) {
			f.mux.warnOffload(err)
		}
	} else if !f.offloaded {
		f.offloaded = true
		f.mux.offloaded.Add(1)
	}
}

func (f *Flow) withdraw() {
	if f.offloaded {
		f.mux.offload.Delete(f.key)
		f.offloaded = false
		f.mux.offloaded.Add(-1)
	}
}
