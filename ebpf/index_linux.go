package ebpf

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
)

// These have twins in bpf/index.h, which explains the index, and bpf/maps.h.
const (
	probes     = 10
	hashFactor = 0x9e3779b97f4a7c15
	idBits     = 26
	idMask     = 1<<idBits - 1
)

var errIndexFull = errors.New("the kernel's index of routes has no place for this one")

// tier is a run of buckets.
type tier struct{ Start, Size uint32 }

// indexShape is what the programs and Go must agree on to find a key.
type indexShape struct {
	seed  uint64
	tiers [probes]tier // one for each probe
}

func newIndexShape(maxRoutes int) indexShape {
	small := tier{0, 512}                    // 16 KB, for about 3,000 routes
	medium := tier{small.Size, 16 * 512}     // 256 KB, for about 50,000
	const routesPerBucket, spare = 3, 1 << 6 // so few that all of a key's buckets are never full
	s := indexShape{seed: rand.Uint64(), tiers: [probes]tier{small, medium}}
	for i := 2; i < probes; i++ {
		s.tiers[i] = tier{medium.Start + medium.Size, uint32(maxRoutes/routesPerBucket + spare)}
	}
	return s
}

func (s *indexShape) buckets() uint32 { return s.tiers[probes-1].Start + s.tiers[probes-1].Size }

// bucket is a bpfBucket in the units that the programs read it in.
type bucket struct {
	slots   [len(bpfBucket{}.Slots)]atomic.Uint32
	passers atomic.Uint32
}

// vacancy returns a free slot, unless the bucket is full or has the mark already.
func (b *bucket) vacancy(mark uint32) (free *atomic.Uint32) {
	for i := range b.slots {
		if slot := b.slots[i].Load(); slot == 0 {
			free = &b.slots[i]
		} else if slot&^idMask == mark {
			return nil
		}
	}
	return free
}

// place is where the index has a key. The zero place is nowhere.
type place struct {
	slot  *atomic.Uint32
	probe int
}

// repoint gives the key another route in one step.
func (p place) repoint(id uint32) { p.slot.Store(p.slot.Load()&^idMask | id) }

// routeIndex is how the programs find a key's route.
type routeIndex struct {
	sharedArray[bucket]
	shape indexShape
	mu    sync.Mutex // held to insert
}

func newRouteIndex(m *ebpf.Map, shape indexShape) (*routeIndex, error) {
	array, err := mapArray[bucket](m)
	return &routeIndex{sharedArray: array, shape: shape}, err
}

func mix(h uint64) uint64 {
	h *= hashFactor
	return h ^ h>>32
}

// visit is one step of the search for a key.
type visit struct {
	bucket *bucket
	mark   uint32
}

func (x *routeIndex) search(key *bpfKey) (visits [probes]visit) {
	b, order := (*[unsafe.Sizeof(*key)]byte)(unsafe.Pointer(key))[:], binary.NativeEndian
	h := mix(mix(mix(x.shape.seed^order.Uint64(b))^order.Uint64(b[8:]))^order.Uint64(b[16:])) ^ uint64(order.Uint32(b[24:]))
	for i, t := range x.shape.tiers {
		h = mix(h)
		visits[i] = visit{&x.items[t.Start+uint32(h>>32*uint64(t.Size)>>32)], uint32(h) << idBits}
	}
	return visits
}

// insert adds a key that the index lacks.
func (x *routeIndex) insert(key *bpfKey, id uint32) (place, error) {
	visits := x.search(key)
	x.mu.Lock()
	defer x.mu.Unlock()
	for probe, v := range visits {
		if slot := v.bucket.vacancy(v.mark); slot != nil {
			for _, passed := range visits[:probe] {
				passed.bucket.passers.Add(1)
			}
			slot.Store(v.mark | id)
			return place{slot, probe}, nil
		}
	}
	return place{}, errIndexFull
}

// remove undoes insert.
func (x *routeIndex) remove(key *bpfKey, p place) {
	p.slot.Store(0)
	visits := x.search(key)
	for _, passed := range visits[:p.probe] {
		passed.bucket.passers.Add(^uint32(0))
	}
}
