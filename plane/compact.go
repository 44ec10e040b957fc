package plane

import (
	"net/netip"
	"time"
)

// A million legs are mostly addresses and times, so records keep both in less
// room than the standard types take, and without pointers.

// endpoint is an address and port in 18 bytes.
type endpoint struct {
	IP   [16]byte
	Port uint16
}

// endpointOf returns the zero endpoint for an invalid or unspecified address.
func endpointOf(a netip.AddrPort) endpoint {
	if familyOf(a.Addr()) == "" {
		return endpoint{}
	}
	return endpoint{a.Addr().As16(), a.Port()}
}

func (e endpoint) addrPort() netip.AddrPort {
	if e == (endpoint{}) {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(netip.AddrFrom16(e.IP).Unmap(), e.Port)
}

// moment is a time in nanoseconds of Unix time, as the monotonic clock has
// counted them since the start. Zero stands for never.
type moment int64

var started = time.Now()

func momentOf(t time.Time) moment {
	if t.IsZero() {
		return 0
	}
	return moment(started.UnixNano()).add(t.Sub(started))
}

func present() moment { return moment(started.UnixNano()).add(time.Since(started)) }

func (m moment) time() time.Time { return started.Add(m.since(moment(started.UnixNano()))) }

// add saturates, since a timeout may be as long as a Duration can be.
func (m moment) add(d time.Duration) moment {
	if sum := m + moment(d); d < 0 || sum >= m {
		return sum
	}
	return 1<<63 - 1
}

func (m moment) since(earlier moment) time.Duration { return time.Duration(m - earlier) }

func earliest(a, b moment) moment {
	if a == 0 || b != 0 && b < a {
		return b
	}
	return a
}
