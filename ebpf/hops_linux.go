package ebpf

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
)

// solicitGap is the least time between two requests to resolve one neighbour.
const solicitGap = time.Second

// hopID is an index into the kernel's table of next hops.
type hopID uint16

// noHop is never usable, so Go sends to the targets that have it.
const noHop hopID = 0

// hop is an entry of that table. Every destination behind a gateway shares one.
type hop struct {
	id   hopID
	exit exit

	// Guarded by the table's mu.
	ways, busyWays int
	entry          neighbourEntry
	solicited      time.Time
}

// hopWords is a bpfHop in the units that the program reads it in.
type hopWords [3]atomic.Uint64

// hopTable keeps the kernel's table of next hops true to the host's routes,
// neighbours and links.
type hopTable struct {
	sharedArray[hopWords]

	// asking is held from a question to the kernel until its answer is stored,
	// so that no answer replaces a newer one. It is taken before mu.
	asking sync.Mutex
	host   *host

	mu    sync.Mutex // guards what follows, and is never held over a system call
	ways  map[destination]*way
	hops  map[neighbour][]*hop // one for each route MTU
	slots slots
	due   map[*hop]struct{} // to be refreshed now
	retry map[*hop]struct{} // and these in a while
	wake  signal            // raised when a hop falls due
}

func newHopTable(m *ebpf.Map, host *host) (*hopTable, error) {
	array, err := mapArray[hopWords](m)
	if err != nil {
		return nil, err
	}
	return &hopTable{
		sharedArray: array, host: host, slots: slots{next: uint32(noHop) + 1, end: m.MaxEntries()},
		ways: map[destination]*way{}, hops: map[neighbour][]*hop{},
		due: map[*hop]struct{}{}, retry: map[*hop]struct{}{}, wake: newSignal(),
	}, nil
}

// holdHop returns the hop for e, or nil if there can be none. The caller holds mu.
func (t *hopTable) holdHop(e exit) *hop {
	if e == (exit{}) {
		return nil
	}
	for _, h := range t.hops[e.neighbour] {
		if h.exit == e {
			h.ways++
			return h
		}
	}
	id, ok := t.slots.take(time.Now())
	if !ok {
		return nil
	}
	h := &hop{id: hopID(id), exit: e, ways: 1}
	t.store(h, linkState{})
	t.hops[e.neighbour] = append(t.hops[e.neighbour], h)
	return h
}

// dropHop undoes holdHop. The entry stays as it is, for packets in flight.
func (t *hopTable) dropHop(h *hop) {
	if h.ways--; h.ways > 0 {
		return
	}
	n := h.exit.neighbour
	if t.hops[n] = slices.DeleteFunc(t.hops[n], func(other *hop) bool { return other == h }); len(t.hops[n]) == 0 {
		delete(t.hops, n)
	}
	t.slots.give(uint32(h.id), time.Now())
}

// wakeHop notes that a way through h has come into use. The caller holds mu.
func (t *hopTable) wakeHop(h *hop) {
	if h.busyWays++; h.busyWays == 1 && h.entry.wanting {
		t.markDue(h)
	}
}

func (t *hopTable) markDue(hops ...*hop) {
	for _, h := range hops {
		t.due[h] = struct{}{}
		t.wake.raise()
	}
}

// neighbourChanged has the hops through n refreshed.
func (t *hopTable) neighbourChanged(n neighbour) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.markDue(t.hops[n]...)
}

// linksChanged has the hops refreshed whose device is one that changed.
func (t *hopTable) linksChanged(changed func(ifindex) bool) {
	t.lockAll()
	defer t.unlockAll()
	if !t.host.forgetLinks(changed) {
		return
	}
	for n, hops := range t.hops {
		if changed(n.device) {
			t.markDue(hops...)
		}
	}
}

// retryLate makes the hops due that were left for later.
func (t *hopTable) retryLate() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.markDue(slices.Collect(maps.Keys(t.retry))...)
	clear(t.retry)
}

// refreshDue brings the due hops up to date. Forwarded packets pass the
// neighbour subsystem by, so it also stands in for them there: it has the host
// resolve or confirm the neighbours in use, which keeps their entries alive.
func (t *hopTable) refreshDue() {
	t.mu.Lock()
	due := t.due
	t.due = map[*hop]struct{}{}
	t.mu.Unlock()
	for batch := range slices.Chunk(slices.Collect(maps.Keys(due)), batchSize) {
		t.asking.Lock()
		t.refresh(batch)
		t.host.solicit(t.toSolicit(batch))
		t.asking.Unlock()
	}
}

func (t *hopTable) toSolicit(hops []*hop) (neighbours []neighbourEntry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for _, h := range hops {
		if h.busyWays == 0 || !h.entry.wanting {
			continue
		}
		t.retry[h] = struct{}{} // in case no event follows
		if now.Sub(h.solicited) >= solicitGap {
			h.solicited = now
			neighbours = append(neighbours, h.entry)
		}
	}
	return neighbours
}

// refresh writes what the host now knows of at most batchSize hops. The caller
// holds asking.
func (t *hopTable) refresh(hops []*hop) {
	neighbours, links := make([]neighbour, len(hops)), make([]linkState, len(hops))
	for i, h := range hops {
		neighbours[i], links[i] = h.exit.neighbour, t.host.link(h.exit.device)
	}
	entries, err := t.host.neighbours(neighbours)
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, h := range hops {
		if h.ways == 0 {
			continue // its slot is no longer its own
		}
		if err != nil {
			t.retry[h] = struct{}{}
		}
		if h.entry = entries[i]; links[i].mtu == 0 {
			h.entry = neighbourEntry{} // nothing to resolve on such a link
		}
		if h.busyWays > 0 && h.entry.wanting && h.solicited.IsZero() {
			t.markDue(h)
		}
		t.store(h, links[i])
	}
}

// store writes a hop's entry. The word with the MTU goes last, since it is the
// one that makes the entry usable.
func (t *hopTable) store(h *hop, link linkState) {
	entry := bpfHop{From: link.mac.words(), Ifindex: uint64(h.exit.device)}
	if h.entry.resolved {
		entry.To, entry.Mtu = h.entry.mac.words(), uint16(min(link.mtu, cmp.Or(h.exit.mtu, link.mtu), math.MaxUint16))
	}
	words := (*[len(hopWords{})]uint64)(unsafe.Pointer(&entry))
	for i, word := range slices.Backward(words[:]) {
		t.items[h.id][i].Store(word)
	}
}
