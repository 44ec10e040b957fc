package ebpf

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"mediaproxy/mux"
)

// wayLinger keeps a listener's way between talk bursts, so that the next grant
// has no question for the kernel.
const wayLinger = 5 * time.Minute

// destination is what the host's routing rules see of a target.
type destination struct {
	from, to netip.Addr
	dscp     mux.DSCP
}

func destinationOf(t mux.Target) destination {
	return destination{t.Local.Addr(), t.To.Addr(), t.DSCP}
}

// way is the next hop of a destination. When that changes, a new way takes this
// one's place, and the routes that use it are written again.
type way struct {
	hop      *hop // nil if Go has to send
	outdated atomic.Bool

	// Guarded by the table's mu.
	users int32 // targets
	idle  int32 // sweeps since it last had one
}

func (w *way) isOutdated() bool { return w.outdated.Load() }

func (w *way) hopID() hopID {
	if w.hop == nil {
		return noHop
	}
	return w.hop.id
}

// acquire returns the way of each target. It asks the kernel only about
// destinations that are new, and never waits for a neighbour to answer.
func (t *hopTable) acquire(targets []mux.Target) []*way {
	ways := make([]*way, len(targets))
	for start := 0; start < len(targets); start += batchSize {
		end := min(start+batchSize, len(targets))
		if unknown := t.useKnown(targets[start:end], ways[start:end]); len(unknown) > 0 {
			t.asking.Lock()
			t.learn(unknown)
			t.useKnown(targets[start:end], ways[start:end])
			t.asking.Unlock()
		}
	}
	return ways
}

// presume gives a destination that has no way the next hop of another, until the
// next review.
func (t *hopTable) presume(d destination, like *way) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if like.hop != nil && t.ways[d] == nil {
		t.ways[d] = &way{hop: t.holdHop(like.hop.exit)}
	}
}

// useKnown fills what gaps it can in ways, and returns the other destinations.
func (t *hopTable) useKnown(targets []mux.Target, ways []*way) (unknown []destination) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, target := range targets {
		if ways[i] != nil {
			continue
		}
		d := destinationOf(target)
		if ways[i] = t.ways[d]; ways[i] != nil {
			t.use(ways[i])
		} else if !slices.Contains(unknown, d) {
			unknown = append(unknown, d)
		}
	}
	return unknown
}

func (t *hopTable) use(w *way) {
	w.users++
	w.idle = 0
	if w.users == 1 && w.hop != nil {
		t.wakeHop(w.hop)
	}
}

func (t *hopTable) release(ways []*way) {
	for part := range slices.Chunk(ways, 8*batchSize) {
		t.mu.Lock()
		for _, w := range part {
			if w.users--; w.users > 0 || w.hop == nil {
				continue
			}
			w.hop.busyWays--
			if w.isOutdated() {
				t.dropHop(w.hop)
			}
		}
		t.mu.Unlock()
	}
}

// learn asks for the next hops of at most batchSize destinations, and reports
// whether one that is in use has changed. The caller holds asking.
func (t *hopTable) learn(destinations []destination) (moved bool) {
	exits, err := t.host.routes(destinations)
	var created []*hop
	t.mu.Lock()
	for i, d := range destinations {
		old := t.ways[d]
		if old != nil && (err != nil || old.leadsTo(exits[i])) {
			continue
		}
		h := t.holdHop(exits[i])
		if h != nil && h.ways == 1 {
			created = append(created, h)
		}
		t.ways[d] = &way{hop: h}
		if old != nil {
			moved = moved || old.users > 0
			t.outdate(old)
		}
	}
	t.mu.Unlock()
	t.refresh(created)
	return moved
}

func (w *way) leadsTo(e exit) bool {
	if w.hop == nil {
		return e == exit{}
	}
	return w.hop.exit == e
}

func (t *hopTable) outdate(w *way) {
	w.outdated.Store(true)
	if w.users == 0 && w.hop != nil {
		t.dropHop(w.hop)
	}
}

// review asks about every destination again, and reports whether any in use has
// moved. It works in batches, so that no Put waits long.
func (t *hopTable) review() (moved bool) {
	// A Put may be about to store an answer from before the change.
	t.asking.Lock()
	t.mu.Lock()
	t.asking.Unlock()
	batch := make([]destination, 0, batchSize)
	ask := func() {
		t.asking.Lock()
		defer t.asking.Unlock()
		moved = t.learn(batch) || moved
		batch = batch[:0]
	}
	for d := range t.ways {
		if batch = append(batch, d); len(batch) == batchSize {
			t.mu.Unlock()
			ask()
			t.mu.Lock()
		}
	}
	t.mu.Unlock()
	ask()
	return moved
}

// sweep forgets the ways that have had no user for the given number of sweeps.
func (t *hopTable) sweep(sweeps int32) {
	t.lockAll()
	seen := 0
	for d, w := range t.ways {
		if w.users == 0 {
			if w.idle++; w.idle > sweeps {
				delete(t.ways, d)
				t.outdate(w)
			}
		}
		if seen++; seen%(8*batchSize) == 0 {
			t.unlockAll()
			t.lockAll()
		}
	}
	t.unlockAll()
}

func (t *hopTable) lockAll() {
	t.asking.Lock()
	t.mu.Lock()
}

func (t *hopTable) unlockAll() {
	t.mu.Unlock()
	t.asking.Unlock()
}
