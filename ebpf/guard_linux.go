package ebpf

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"sync/atomic"
)

// These have twins in bpf/maps.h.
const (
	streamBits  = 16
	mostStreams = 1<<streamBits - 1 // of one slot
	portWords   = 1 << 16 / 64      // of one media address
)

// rosterSize gives a roll about six hosts when every leg has a host of its own.
func rosterSize(maxRoutes int) uint32 { return uint32(maxRoutes/12 + 1024) }

// roll is a bpfRoll in the units that the programs read it in.
type roll struct {
	slots    [len(bpfRoll{}.Slots)]atomic.Uint32
	unlisted atomic.Uint32
}

// roster counts the streams that expect each host. It keeps a mark of the host
// and not its address, so it may take a stranger for a peer, but never the reverse.
type roster struct {
	sharedArray[roll]
	seed  uint64
	locks [64]sync.Mutex // each for some of the rolls
}

// find returns a host's roll, with the lock for it, and the host's mark.
func (r *roster) find(host netip.Addr) (*roll, *sync.Mutex, uint32) {
	b, order := host.As16(), binary.NativeEndian
	h := mix(mix(mix(r.seed^order.Uint64(b[:])) ^ order.Uint64(b[8:])))
	at := h >> 32 * uint64(len(r.items)) >> 32
	return &r.items[at], &r.locks[at%uint64(len(r.locks))], uint32(h) << streamBits
}

func (r *roster) know(host netip.Addr) {
	roll, lock, mark := r.find(host)
	lock.Lock()
	defer lock.Unlock()
	var free *atomic.Uint32
	for i := range roll.slots {
		switch slot := roll.slots[i].Load(); {
		case slot&mostStreams == 0:
			free = &roll.slots[i]
		case slot^mark < mostStreams:
			roll.slots[i].Store(slot + 1)
			return
		}
	}
	if free != nil {
		free.Store(mark + 1)
	} else {
		roll.unlisted.Add(1)
	}
}

func (r *roster) forget(host netip.Addr) {
	roll, lock, mark := r.find(host)
	lock.Lock()
	defer lock.Unlock()
	for i := range roll.slots {
		if streams := roll.slots[i].Load() ^ mark; 0 < streams && streams <= mostStreams {
			roll.slots[i].Store(mark + streams - 1)
			return
		}
	}
	if n := roll.unlisted.Load(); n > 0 {
		roll.unlisted.Store(n - 1)
	}
}

// Know has the flood guard allow a host one more stream.
func (p *Path) Know(host netip.Addr) { p.roster.know(host) }

// Forget undoes one Know.
func (p *Path) Forget(host netip.Addr) { p.roster.forget(host) }

// Bound says whether the flood guard is to watch a port.
func (p *Path) Bound(port netip.AddrPort, bound bool) {
	i := p.locals.find(port.Addr())
	if i < 0 {
		return
	}
	word, bit := &p.ports.items[i*portWords+int(port.Port())/64], uint64(1)<<(port.Port()%64)
	if bound {
		word.Or(bit)
	} else {
		word.And(^bit)
	}
}
