package plane

import (
	"net/netip"
	"slices"
	"time"

	"mediaproxy/control"
)

// relearnTime is how long after a re-offer a learnt port may change although
// the SDP's address has not: the peer's NAT may have moved it.
const relearnTime = 10 * time.Second

// admit decides whether a packet is from the leg's peer, on one side of stream s,
// and learns its address if it may. Only a packet that is valid for the stream
// teaches. The leg's session is replaced if it does.
func (t *change) admit(l *leg, s *stream, at side, from netip.AddrPort, teaches bool) bool {
	switch p := s.path(at); {
	case from == p.Signalled:
		if !teaches {
			return true
		}
		if t.confirm(l, from); p.Learnt.IsValid() {
			t.learn(l, s, at, netip.AddrPort{})
		}
		return true
	case from == p.Learnt:
		return true
	case teaches && t.mayLearn(l, s, p, from):
		t.learn(l, s, at, from)
		return true
	}
	return false
}

func (t *change) mayLearn(l *leg, s *stream, p path, from netip.AddrPort) bool {
	switch {
	case s.ByAddress, from.Port() == 0, !l.allows(p, from.Addr()), slices.Contains(p.Barred[:], from):
		return false
	case t.plane.signalledByOthers(l, s.local().Addr(), from):
		return false
	case l.Settings.Latch == control.LatchRoam:
		return true
	case p.Learnt.IsValid():
		return t.now < p.OpenUntil
	}
	return !t.call.hasHeard(l, p.Signalled)
}

// allows reports whether a port of that host may be learnt.
func (r *legRecord) allows(p path, host netip.Addr) bool {
	latch := r.Settings.Latch
	return latch == control.LatchRoam || latch != control.LatchOff && (host == p.Signalled.Addr() || host == r.Settings.Source)
}

// pathSet has a bit for each side of each stream of a session.
type pathSet uint32

// pathsAt returns the paths that were signalled at an address.
func (s *session) pathsAt(a endpoint) (set pathSet) {
	for i := range s.streams() {
		for at, remote := range s.Streams[i].Remote {
			if remote == a && a.Port != 0 {
				set |= 1 << (i*int(sides) + at)
			}
		}
	}
	return set
}

// carried returns the paths of a new session that are where those of the set were.
func (set pathSet) carried(from, to *session) (next pathSet) {
	for i := range from.streams() {
		for _, remote := range from.Streams[i].Remote {
			if set&from.pathsAt(remote) != 0 {
				next |= to.pathsAt(remote)
			}
		}
	}
	return next
}

// confirm notes that a signalled address is in use, so nothing can replace it.
func (t *change) confirm(l *leg, a netip.AddrPort) {
	if heard := l.heard | l.Agreed.pathsAt(endpointOf(a)); heard != l.heard {
		l.heard, t.confirmed = heard, append(t.confirmed, l)
	}
}

// hasHeard asks the routes too, since their packets never come this way.
func (c *call) hasHeard(l *leg, a netip.AddrPort) bool {
	return l.heard&l.Agreed.pathsAt(endpointOf(a)) != 0 || slices.ContainsFunc(c.claims, func(c *claim) bool {
		if c.source != l || c.key.From != a {
			return false
		}
		traffic, _ := c.usage()
		return traffic.Packets > 0
	})
}

// learn moves one side of a stream to an address, or back to the signalled one.
func (t *change) learn(l *leg, s *stream, at side, from netip.AddrPort) {
	t.edit(l).Agreed = l.Agreed.clone()
	s, p := l.Agreed.stream(s.ID), s.path(at)
	if t.now < p.OpenUntil && l.Settings.Latch != control.LatchRoam {
		p.Barred[1] = p.Learnt
	}
	p.Learnt, p.OpenUntil = from, 0
	s.setPath(at, p)
	t.emit(control.Event{Type: control.LegLearnt, Leg: l.Name, Reason: s.ID.Kind.Value(), Address: s.source(at).String()})
	if s.Purpose == forControl && l.joined != 0 && len(t.call.speaking) > 0 {
		t.call.arbiter.Resend(&t.floor, t.now.time(), l.member()) // its Floor Taken went astray
	}
}

// unlearn forgets the addresses that a leg's new settings do not allow.
func (t *change) unlearn(l *leg) {
	for i := range l.Agreed.streams() {
		for at := range sides {
			if p := l.Agreed.Streams[i].path(at); p.Learnt.IsValid() && !l.allows(p, p.Learnt.Addr()) {
				p.Learnt, p.OpenUntil = netip.AddrPort{}, 0
				l.Agreed = l.Agreed.clone()
				l.Agreed.Streams[i].setPath(at, p)
			}
		}
	}
}

// resignalled returns the path after an offer or answer that names an address.
// moved says that our own port has changed, which a NAT may map anew.
func (p path) resignalled(to netip.AddrPort, moved bool, now moment) path {
	p.Muted = to.Addr().IsUnspecified()
	switch {
	case p.Muted: // RFC 3264 §8.4: the peer is where it was, but wants nothing
	case endpointOf(to) != endpointOf(p.Signalled):
		return path{to, latch{Barred: [2]netip.AddrPort{p.Signalled, p.Learnt}}}
	case p.Learnt.IsValid():
		if p.OpenUntil = now.add(relearnTime); moved {
			p.Barred[1] = netip.AddrPort{}
		}
	}
	return p
}

// behindNAT reports whether a peer's SIP came from another address than the one
// in its SDP.
func (r *legRecord) behindNAT(signalled netip.Addr) bool {
	return r.Settings.Source.IsValid() && signalled != r.Settings.Source && !signalled.IsUnspecified()
}
