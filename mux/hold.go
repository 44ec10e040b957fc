package mux

import (
	"hash/maphash"
	"sync"
	"time"
)

// Speech may overtake the Floor Taken that announces it. The hold keeps such
// packets, within a fixed budget, until their route comes.
const (
	holdTime    = 200 * time.Millisecond
	holdPackets = 16384
	holdBytes   = 4 << 20

	// Shares of the budget, so that one noisy peer cannot clip the others.
	holdPerSource = holdBytes / 8 // an address and port
	holdPerHost   = holdBytes / 2
	// A packet is charged at least this, so that shares limit slots too.
	holdMinCharge = holdBytes / holdPackets
	holdBuckets   = 4096
)

// held is one waiting packet.
type held struct {
	key          tableKey
	seq          uint16
	source, host uint16 // its buckets
	arrived      instant
	start, end   uint64 // in the arena, counted from the first byte ever held
	owner        flowID // zero until a route has taken it
	spent        bool   // no target will want it
}

func (p *held) charge() int32 { return max(int32(p.end-p.start), holdMinCharge) }

// hold is a queue: packets leave it in the order of their arrival. The packets
// of an established route never touch it.
type hold struct {
	mu         sync.Mutex
	packets    []held
	head, tail uint64
	arena      []byte
	used       uint64 // end of the newest packet
	// Bytes held, by hash. Peers that collide share a quota, nothing more.
	bySource, byHost [holdBuckets]int32
	seed             maphash.Seed
	sweeper          *time.Timer
	counts           *counters
}

func newHold(counts *counters) *hold {
	h := &hold{
		packets: make([]held, holdPackets), arena: make([]byte, holdBytes),
		seed: maphash.MakeSeed(), counts: counts,
	}
	h.sweeper = time.AfterFunc(holdTime, h.sweep)
	return h
}

func (h *hold) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.head = h.tail
	h.sweeper.Stop()
}

func (h *hold) at(i uint64) *held { return &h.packets[i%holdPackets] }

func (h *hold) data(p *held) []byte { return h.arena[p.start%holdBytes:][:p.end-p.start] }

func (h *hold) sourceBucket(key tableKey) uint16 {
	return uint16(maphash.Comparable(h.seed, key.wildcard()) % holdBuckets)
}

// store keeps a copy of a packet. When the budget is spent the newest is
// refused: the first syllable is the one that matters.
func (h *hold) store(key tableKey, data []byte, seq uint16, owner flowID, now instant) bool {
	h.expire(now)
	start, size := h.used, uint64(len(data))
	if room := holdBytes - start%holdBytes; size > room {
		start += room
	}
	p := held{
		key: key, seq: seq, arrived: now, start: start, end: start + size, owner: owner,
		source: h.sourceBucket(key), host: uint16(maphash.Comparable(h.seed, key.from) % holdBuckets),
	}
	switch {
	case h.bySource[p.source]+p.charge() > holdPerSource, h.byHost[p.host]+p.charge() > holdPerHost:
		return false
	case h.head == h.tail:
		h.sweeper.Reset(holdTime)
	case h.tail-h.head == holdPackets, p.end-h.at(h.head).start > holdBytes:
		return false
	}
	h.bySource[p.source] += p.charge()
	h.byHost[p.host] += p.charge()
	copy(h.data(&p), data)
	*h.at(h.tail) = p
	h.tail++
	h.used = p.end
	return true
}

func (h *hold) expire(now instant) {
	for ; h.head < h.tail && h.at(h.head).arrived.add(holdTime) <= now; h.head++ {
		p := h.at(h.head)
		h.bySource[p.source] -= p.charge()
		h.byHost[p.host] -= p.charge()
		if p.owner == 0 {
			h.counts.drops[DropUnannounced].Add(1)
		}
	}
}

// sweep counts expired packets when no traffic does.
func (h *hold) sweep() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.expire(clock()); h.head < h.tail {
		h.sweeper.Reset(holdTime / 4)
	}
}

// each visits the packets that f has taken or may take, oldest first.
func (h *hold) each(f *Flow, visit func(*held)) {
	h.expire(clock())
	if h.bySource[h.sourceBucket(f.at)] == 0 {
		return
	}
	for i := h.head; i < h.tail; i++ {
		p := h.at(i)
		if !p.spent && (p.owner == f.id || p.owner == 0 && (p.key == f.at || p.key.wildcard() == f.at)) {
			visit(p)
		}
	}
}
