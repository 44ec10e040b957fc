package plane

import (
	"net/netip"
	"sync"

	"github.com/puzpuzpuz/xsync/v4"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// book knows every address that a peer has signalled, and how many legs use it.
// It keeps counts rather than lists, so a trunk costs no more than a handset.
type book struct {
	mu    sync.Mutex // serialises writers; readers take no lock
	seats *xsync.Map[seatKey, seat]
}

// lane is a kind of packet on the shared ports.
type lane uint8

const (
	laneSpeech lane = iota
	laneReports
	laneControl
	lanes
)

// seatKey is a peer's address as one of our interfaces sees it. Port 0 stands
// for the host.
type seatKey struct {
	local, remote [16]byte
	port          uint16
}

func keyOf(local netip.Addr, remote netip.AddrPort) seatKey {
	return seatKey{local.As16(), remote.Addr().As16(), remote.Port()}
}

func hostKey(local, remote netip.Addr) seatKey { return keyOf(local, netip.AddrPortFrom(remote, 0)) }

// seat is who uses one address.
type seat struct {
	signalled int32 // streams that name it, whatever port of ours they are on
	shared    [lanes]occupants
}

// occupants are the legs that talk to a shared port from one address.
type occupants struct {
	count     int32
	exclusive int32      // those that are known by the address alone
	ids       floor.SSRC // all their ids, XORed: that of the leg, if there is one
}

// seating is one stream's use of an address.
type seating struct {
	key       seatKey
	leg       *leg
	remote    netip.AddrPort
	lane      lane
	shared    bool
	exclusive bool
}

func newBook() *book { return &book{seats: xsync.NewMap[seatKey, seat]()} }

func (b *book) get(key seatKey) seat {
	s, _ := b.seats.Load(key)
	return s
}

// sole returns the id of the only leg that uses a lane from that address.
func (b *book) sole(local netip.Addr, from netip.AddrPort, l lane) (floor.SSRC, bool) {
	o := b.get(keyOf(local, from)).shared[l]
	return o.ids, o.count == 1
}

// crowded reports whether a stream shares both of its ends with another leg, so
// that only SSRCs tell their packets apart.
func (b *book) crowded(s *stream) bool {
	return s != nil && s.Shared && b.get(keyOf(s.Local.Addr(), s.Main.Signalled)).shared[s.lane()].count > 1
}

func (s *stream) lane() lane {
	if s.Purpose == forControl {
		return laneControl
	}
	return laneSpeech
}

// seatings appends the session's uses of addresses.
func (s *session) seatings(list []seating, l *leg) []seating {
	for i := range s.streams() {
		st := &s.Streams[i]
		add := func(remote netip.AddrPort, lane lane, exclusive bool) {
			if familyOf(remote.Addr()) != "" {
				list = append(list, seating{keyOf(st.Local.Addr(), remote), l, remote, lane, st.Shared, exclusive})
			}
		}
		add(st.Main.Signalled, st.lane(), st.ByAddress)
		if _, reports := st.reports(); st.Paired {
			add(reports.Signalled, laneReports, false)
		}
		if st.Shared && st.Purpose == forSpeech {
			add(netip.AddrPortFrom(st.Main.Signalled.Addr(), 0), laneSpeech, false)
		}
	}
	return list
}

// signals returns how many of the session's seatings are at that address.
func (s *session) signals(a netip.AddrPort) (n int32) {
	for i := range s.streams() {
		st := &s.Streams[i]
		if st.Main.Signalled == a {
			n++
		}
		if _, reports := st.reports(); st.Paired && reports.Signalled == a {
			n++
		}
	}
	return n
}

// plan returns the seats as they would be after a change. It fails if two legs
// could then not be told apart.
func (b *book) plan(leave, take []seating) (map[seatKey]seat, error) {
	next := make(map[seatKey]seat, len(leave)+len(take))
	apply := func(list []seating, n int32) {
		for _, s := range list {
			entry, ok := next[s.key]
			if !ok {
				entry = b.get(s.key)
			}
			next[s.key] = entry.with(s, n)
		}
	}
	apply(leave, -1)
	apply(take, 1)
	for _, s := range take {
		if o := next[s.key].shared[s.lane]; s.shared && o.exclusive > 0 && o.count > 1 {
			return nil, refuse(control.ErrConflict,
				"leg %q shares the address %s with another leg on the shared ports, and one of them does not multiplex, "+
					"so they cannot be told apart: offer again with multiplex false", s.leg.Name, s.remote)
		}
	}
	return next, nil
}

// reseat makes a change whole or not at all. It returns the legs that have
// gained or lost the sole use of an address.
func (b *book) reseat(leave, take []seating) (neighbours []floor.SSRC, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	next, err := b.plan(leave, take)
	if err != nil {
		return nil, err
	}
	for key, entry := range next {
		was, is := b.get(key).shared[laneSpeech], entry.shared[laneSpeech]
		switch {
		case key.port == 0:
		case was.count == 1 && is.count > 1:
			neighbours = append(neighbours, was.ids)
		case was.count > 1 && is.count == 1:
			neighbours = append(neighbours, is.ids)
		}
		if entry.signalled == 0 {
			b.seats.Delete(key)
		} else {
			b.seats.Store(key, entry)
		}
	}
	return neighbours, nil
}

// with returns the seat with a seating added, or taken away if n is -1.
func (e seat) with(s seating, n int32) seat {
	e.signalled += n
	if o := &e.shared[s.lane]; s.shared {
		o.count += n
		o.ids ^= s.leg.id
		if s.exclusive {
			o.exclusive += n
		}
	}
	return e
}
