package plane

import (
	"slices"

	"mediaproxy/floor"
)

// seatMap is a map from seatKey to seat in a third of the room. Most hosts are
// one handset, whose few seats then share one entry.
type seatMap struct {
	sole map[hostKey]soleSeats
	rest map[seatKey]seat
}

type hostKey struct {
	ip    [16]byte
	iface uint8
}

// soleSeats has room for a leg's speech, its reports, its control channel and its host.
type soleSeats [4]soleSeat

// soleSeat is a seat that one stream uses. The zero value is a vacancy.
type soleSeat struct {
	id   floor.SSRC
	port uint16
	lane lane
	use  soleUse
}

type soleUse uint8

const (
	vacant soleUse = iota
	onOwnPort
	onSharedPort
	byAddress
)

func (k seatKey) host() hostKey { return hostKey{k.remote.IP, k.iface} }

func (h *soleSeats) find(key seatKey) int {
	return slices.IndexFunc(h[:], func(s soleSeat) bool { return s.use != vacant && s.port == key.remote.Port && s.lane == key.lane })
}

func (s soleSeat) seat() seat {
	if s.use == onOwnPort {
		return seat{signalled: 1}
	}
	return seat{signalled: 1, shared: 1, ids: s.id, exclusive: s.use == byAddress}
}

// soleOf reports whether s can be kept as a soleSeat.
func soleOf(key seatKey, s seat) (soleSeat, bool) {
	sole := soleSeat{s.ids, key.remote.Port, key.lane, onOwnPort}
	if s.exclusive {
		sole.use = byAddress
	} else if s.shared > 0 {
		sole.use = onSharedPort
	}
	return sole, sole.seat() == s
}

func (m *seatMap) get(key seatKey) seat {
	host := m.sole[key.host()]
	if i := host.find(key); i >= 0 {
		return host[i].seat()
	}
	return m.rest[key]
}

// put removes a seat that nobody has signalled.
func (m *seatMap) put(key seatKey, s seat) {
	if m.sole == nil {
		*m = seatMap{map[hostKey]soleSeats{}, map[seatKey]seat{}}
	}
	host := m.sole[key.host()]
	if i := host.find(key); i >= 0 {
		host[i] = soleSeat{}
	} else {
		delete(m.rest, key)
	}
	sole, fits := soleOf(key, s)
	if i := slices.Index(host[:], soleSeat{}); fits && i >= 0 {
		host[i] = sole
	} else if s.signalled != 0 {
		m.rest[key] = s
	}
	if host == (soleSeats{}) {
		delete(m.sole, key.host())
	} else {
		m.sole[key.host()] = host
	}
}
