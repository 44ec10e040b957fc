package plane

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/srtcp"
	"mediaproxy/internal/state"
)

// A GCM nonce is made of the SSRC and the SRTCP index, and one key serves both
// directions of many calls. Two rules keep nonces apart. All that we send under a
// key takes its index from one counter, whatever the SSRC, and that counter is
// stored. And under a key, an SSRC is only ever sent with or only ever received.

const (
	// indexBlock is how far ahead of use the counter is stored, at the least.
	indexBlock = 1 << 18
	// A key with no ledger may have had one that was not kept. Its counter starts
	// at random in this range, which also lies far from where peers count.
	leastStart, mostStart = 1 << 24, 1 << 29
)

type direction bool

const (
	inbound  direction = false
	outbound direction = true
)

type keyID [16]byte

// ledgers holds those of all keys. It forgets what was used longest ago, once
// there are more keys and SSRCs than its limit.
type ledgers struct {
	plane   *Plane
	limit   int64
	size    atomic.Int64
	pruning atomic.Bool

	mu   sync.Mutex // taken before a ledger's
	byID map[keyID]*ledger
}

// ledger is what has been done with one key.
type ledger struct {
	all *ledgers
	id  keyID

	mu sync.Mutex
	ledgerRecord
	next    srtcp.Index // zero until resume
	users   int
	ssrcs   map[floor.SSRC]ssrcRecord
	lastKey *hopKey // for its legs to share
}

type ledgerRecord struct {
	Reserved srtcp.Index // no index from here on has been used
	Used     moment
}

type ssrcRecord struct {
	Direction direction
	Window    srtcp.Window
	Used      moment
}

func newLedgers(p *Plane) *ledgers {
	return &ledgers{plane: p, limit: max(1<<16, 4*int64(p.cfg.MaxLegs)), byID: map[keyID]*ledger{}}
}

// ensure returns a key's ledger. The lock must be held.
func (x *ledgers) ensure(id keyID) *ledger {
	g := x.byID[id]
	if g == nil {
		g = &ledger{all: x, id: id, ssrcs: map[floor.SSRC]ssrcRecord{}}
		x.byID[id] = g
		x.size.Add(1)
	}
	return g
}

// key returns a key with its ledger.
func (x *ledgers) key(material string, now moment) (*hopKey, error) {
	if len(material) <= keySize+saltSize {
		return nil, errors.New("the key is too short")
	}
	b := []byte(material)
	key, err := srtcp.NewKey(b[:keySize], b[keySize:keySize+saltSize], b[keySize+saltSize:])
	if err != nil {
		return nil, err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	g := x.ensure(key.ID())
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.Used = now; g.lastKey == nil || g.lastKey.material != material {
		g.lastKey = &hopKey{Key: key, material: material, ledger: g}
	}
	x.pruneIfFull()
	return g.lastKey, nil
}

// use counts the legs that have the key. With none, the key itself is let go.
func (g *ledger) use(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.users += n; g.users == 0 {
		g.lastKey = nil
	}
}

func (g *ledger) position() srtcp.Index {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.next
}

func (g *ledger) exhausted() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.next >= srtcp.MaxIndex || g.next == 0 && g.Reserved >= srtcp.MaxIndex
}

// resume readies the counter, at no less than least. After a restart it skips a
// random stretch too, in case a power cut took the latest reservation.
func (g *ledger) resume(least srtcp.Index) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.next != 0:
	case g.Reserved == 0:
		g.next = leastStart + rand.N[srtcp.Index](mostStart-leastStart)
	default:
		g.next = g.Reserved + rand.N[srtcp.Index](2*indexBlock)
	}
	g.next = min(max(g.next, least), srtcp.MaxIndex)
	g.reserve()
}

func (g *ledger) reserve() {
	if g.next+indexBlock > g.Reserved && g.Reserved < srtcp.MaxIndex {
		g.Reserved = min(g.next+2*indexBlock, srtcp.MaxIndex)
		g.all.store(tableKeys, string(g.id[:]), func(c *coder) { c.ledger(&g.ledgerRecord) })
	}
}

// take returns the index of the next packet that is sent with an SSRC.
func (g *ledger) take(ssrc floor.SSRC, now moment) (srtcp.Index, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.next >= srtcp.MaxIndex || !g.claimLocked(ssrc, outbound, now) {
		return 0, false
	}
	if g.next++; g.next == srtcp.MaxIndex-indexBlock {
		g.all.plane.cfg.Log.Error("a floor_key is running out of SRTCP indexes, and its legs fall silent unless it is replaced")
	}
	g.reserve()
	return g.next - 1, true
}

// receive reports whether an authentic packet is neither a replay nor one of ours.
func (g *ledger) receive(ssrc floor.SSRC, index srtcp.Index, now moment) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.claimLocked(ssrc, inbound, now) {
		return false
	}
	r := g.ssrcs[ssrc]
	if !r.Window.Accept(index) {
		return false
	}
	g.put(ssrc, r)
	return true
}

func (g *ledger) knows(ssrc floor.SSRC) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, known := g.ssrcs[ssrc]
	return known
}

// claim reports whether an SSRC is, or could be made, that direction's.
func (g *ledger) claim(ssrc floor.SSRC, d direction, now moment) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.claimLocked(ssrc, d, now)
}

func (g *ledger) claimLocked(ssrc floor.SSRC, d direction, now moment) bool {
	r, known := g.ssrcs[ssrc]
	switch {
	case !known:
		g.all.size.Add(1)
		g.all.pruneIfFull()
		r.Direction = d
	case r.Direction != d:
		return false
	case now.since(r.Used) < time.Minute:
		return true
	}
	r.Used, g.Used = now, now
	g.put(ssrc, r)
	return true
}

func (g *ledger) put(ssrc floor.SSRC, r ssrcRecord) {
	g.ssrcs[ssrc] = r
	g.all.store(tableSSRCs, g.ssrcKey(ssrc), func(c *coder) { c.ssrc(&r) })
}

func (g *ledger) ssrcKey(ssrc floor.SSRC) string { return string(g.id[:]) + ssrcKey(ssrc) }

// store writes a record, or deletes it if there is nothing to write it with.
func (x *ledgers) store(table state.Table, key string, write func(*coder)) {
	if s := x.plane.cfg.Store; s != nil {
		op := state.Op{Table: table, Key: key}
		if write != nil {
			c := newWriter(make([]byte, 0, 32))
			write(c)
			op.Value = c.buf
		}
		s.Write(op)
	}
}

func (x *ledgers) pruneIfFull() {
	if x.size.Load() > x.limit && x.pruning.CompareAndSwap(false, true) {
		go x.plane.whileOpen(func() {
			defer x.pruning.Store(false)
			x.prune()
		})
	}
}

// prune forgets the oldest quarter, but for the keys and SSRCs of present legs.
func (x *ledgers) prune() {
	x.mu.Lock()
	list := make([]*ledger, 0, len(x.byID))
	for _, g := range x.byID {
		list = append(list, g)
	}
	x.mu.Unlock()
	var ages []moment
	for _, g := range list {
		g.mu.Lock()
		if g.users == 0 {
			ages = append(ages, g.Used)
		}
		for ssrc, r := range g.ssrcs {
			if x.plane.legs.get(ssrc) == nil {
				ages = append(ages, r.Used)
			}
		}
		g.mu.Unlock()
	}
	if slices.Sort(ages); len(ages) > 0 {
		for _, g := range list {
			x.forget(g, ages[len(ages)/4])
		}
	}
}

func (x *ledgers) forget(g *ledger, until moment) {
	x.mu.Lock()
	defer x.mu.Unlock()
	g.mu.Lock()
	defer g.mu.Unlock()
	for ssrc, r := range g.ssrcs {
		if r.Used <= until && x.plane.legs.get(ssrc) == nil {
			delete(g.ssrcs, ssrc)
			x.size.Add(-1)
			x.store(tableSSRCs, g.ssrcKey(ssrc), nil)
		}
	}
	// A key that was looked up just now is about to have a user.
	if g.users == 0 && len(g.ssrcs) == 0 && g.Used <= min(until, present().add(-time.Second)) {
		delete(x.byID, g.id)
		x.size.Add(-1)
		x.store(tableKeys, string(g.id[:]), nil)
	}
}
