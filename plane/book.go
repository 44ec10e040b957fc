package plane

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// book knows every address that a peer has signalled, and how many legs use it.
// It keeps counts rather than lists, so a trunk costs no more than a handset,
// and no pointers, so the collector passes it by.
type book struct {
	writing sync.Mutex // makes a change of several seats one step
	// exclusive counts the seats that are. With none, no packet needs to look.
	exclusive atomic.Int64
	seed      maphash.Seed
	shards    [256]bookShard
}

type bookShard struct {
	mu    sync.RWMutex
	seats seatMap
}

// lane is a kind of packet.
type lane uint8

const (
	laneSpeech lane = iota // and other media
	laneReports
	laneControl
	lanes
)

// seatKey is a peer's address, as one of our interfaces sees it, for one kind of
// packet. Port 0 stands for the host.
type seatKey struct {
	remote endpoint
	iface  uint8
	lane   lane
}

// seat is who uses one address.
type seat struct {
	signalled int32      // streams that name it, whatever port of ours they are on
	shared    int32      // those that are on a shared port
	ids       floor.SSRC // their legs' ids, XORed: that of the leg, if there is one
	exclusive bool       // that leg is known by the address alone
}

// seating is one stream's use of an address.
type seating struct {
	key               seatKey
	leg               *leg
	shared, exclusive bool
}

func newBook() *book { return &book{seed: maphash.MakeSeed()} }

func (b *book) shard(key seatKey) *bookShard {
	return &b.shards[maphash.Comparable(b.seed, key.remote.IP)%uint64(len(b.shards))]
}

func (b *book) get(key seatKey) seat {
	shard := b.shard(key)
	shard.mu.RLock()
	defer shard.mu.RUnlock()
	return shard.seats.get(key)
}

func (b *book) put(key seatKey, s seat) {
	shard := b.shard(key)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	shard.seats.put(key, s)
}

// seat returns who uses an address towards one of our interfaces.
func (p *Plane) seat(local netip.Addr, remote netip.AddrPort, l lane) seat {
	return p.book.get(seatKey{endpointOf(remote), p.iface(local).index, l})
}

// crowded reports whether a speech stream shares both of its ends with another
// leg, so that only SSRCs tell their packets apart.
func (p *Plane) crowded(s *stream) bool {
	return s != nil && s.Shared && p.seat(s.local().Addr(), s.signalled(), laneSpeech).shared > 1
}

// signalledByOthers reports whether an address is in the SDP of another leg than l.
func (p *Plane) signalledByOthers(l *leg, local netip.Addr, remote netip.AddrPort) bool {
	var n int32
	for lane := range lanes {
		n += p.seat(local, remote, lane).signalled
	}
	key := seatKey{remote: endpointOf(remote), iface: p.iface(local).index}
	var room [8]seating
	for _, own := range p.seatings(room[:0], l, l.Agreed) {
		if own.key.lane = 0; own.key == key {
			n--
		}
	}
	return n > 0
}

// seatings appends the uses of addresses by a session of l.
func (p *Plane) seatings(list []seating, l *leg, s *session) []seating {
	for i := range s.streams() {
		st := &s.Streams[i]
		iface, main := p.iface(st.local().Addr()).index, st.Remote[mainSide]
		if main == (endpoint{}) {
			continue
		}
		lane := laneSpeech
		if st.Purpose == forControl {
			lane = laneControl
		}
		list = append(list, seating{seatKey{main, iface, lane}, l, st.Shared, st.ByAddress})
		if reports := st.Remote[st.reports()]; st.Paired && reports.Port != 0 {
			list = append(list, seating{seatKey{reports, iface, laneReports}, l, st.Shared, false})
		}
		if st.Shared && st.Purpose == forSpeech {
			list = append(list, seating{seatKey{endpoint{IP: main.IP}, iface, lane}, l, false, false})
		}
	}
	return list
}

// plannedSeat is a seat before and after a change.
type plannedSeat struct {
	key     seatKey
	was, is seat
}

// plan works out a change. It fails if two legs could then not be told apart.
func (b *book) plan(room []plannedSeat, leave, take []seating) ([]plannedSeat, error) {
	plan := slices.Grow(room, len(leave)+len(take))
	var places map[seatKey]int // only if there are more than are searched faster
	if cap(plan) > 4*fewLegs {
		places = make(map[seatKey]int, cap(plan))
	}
	find := func(key seatKey) *seat {
		i, known := places[key]
		if places == nil {
			i = slices.IndexFunc(plan, func(p plannedSeat) bool { return p.key == key })
			known = i >= 0
		}
		if !known {
			was := b.get(key)
			if i, plan = len(plan), append(plan, plannedSeat{key, was, was}); places != nil {
				places[key] = i
			}
		}
		return &plan[i].is
	}
	for _, s := range leave {
		find(s.key).count(s, -1)
	}
	for _, s := range take {
		seat := find(s.key)
		if s.shared && (seat.exclusive || s.exclusive && seat.shared > 0) {
			return nil, refuse(control.ErrConflict,
				"leg %q shares the address %s with another leg on the shared ports, and one of them does not multiplex, "+
					"so they cannot be told apart: offer again with multiplex false", s.leg.Name, s.key.remote.addrPort())
		}
		seat.count(s, 1)
	}
	return plan, nil
}

// count adds a seating, or takes it away if n is -1.
func (e *seat) count(s seating, n int32) {
	if e.signalled += n; s.shared {
		e.shared += n
		e.ids ^= s.leg.id
		e.exclusive = s.exclusive && n > 0
	}
}

// reseat makes a change whole or not at all. It returns the legs that have
// gained or lost the sole use of an address for speech.
func (b *book) reseat(leave, take []seating) (neighbours []floor.SSRC, err error) {
	b.writing.Lock()
	defer b.writing.Unlock()
	var room [8]plannedSeat
	plan, err := b.plan(room[:0], leave, take)
	for _, p := range plan {
		if p.is.exclusive && !p.was.exclusive {
			b.exclusive.Add(1)
		} else if p.was.exclusive && !p.is.exclusive {
			b.exclusive.Add(-1)
		}
		switch b.put(p.key, p.is); {
		case p.key.lane != laneSpeech:
		case p.was.shared == 1 && p.is.shared > 1:
			neighbours = append(neighbours, p.was.ids)
		case p.was.shared > 1 && p.is.shared == 1:
			neighbours = append(neighbours, p.is.ids)
		}
	}
	return neighbours, err
}
