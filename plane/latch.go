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

// admit decides whether a packet is from the leg's peer, on path p of stream s,
// and learns its address if it may. Only a packet that is valid for the stream
// teaches. The leg's session is replaced if it does.
func (t *change) admit(l *leg, s *stream, p *path, from netip.AddrPort, teaches bool) bool {
	switch {
	case from == p.Signalled:
		if !teaches {
			return true
		}
		if l.confirm(from); p.Learnt.IsValid() {
			t.learn(l, s, p, netip.AddrPort{})
		}
		return true
	case from == p.Learnt:
		return true
	case teaches && t.mayLearn(l, s, p, from):
		t.learn(l, s, p, from)
		return true
	}
	return false
}

func (t *change) mayLearn(l *leg, s *stream, p *path, from netip.AddrPort) bool {
	switch {
	case s.ByAddress, from.Port() == 0, !l.allows(p, from.Addr()), slices.Contains(p.Barred[:], from):
		return false
	case t.plane.book.get(keyOf(s.Local.Addr(), from)).signalled > l.Agreed.signals(from):
		return false // it is another leg's
	case l.Settings.Latch == control.LatchRoam:
		return true
	case p.Learnt.IsValid():
		return t.now.Before(p.OpenUntil)
	}
	return !t.call.hasHeard(l, p.Signalled)
}

// allows reports whether a port of that host may be learnt.
func (r *legRecord) allows(p *path, host netip.Addr) bool {
	latch := r.Settings.Latch
	return latch == control.LatchRoam || latch != control.LatchOff && (host == p.Signalled.Addr() || host == r.SourceIP)
}

// confirm notes that a signalled address is in use, so nothing can replace it.
func (l *leg) confirm(a netip.AddrPort) {
	if !slices.Contains(l.heard, a) && l.Agreed.signals(a) > 0 {
		l.heard = append(l.heard, a)
	}
}

// hasHeard asks the routes too, since their packets never come this way.
func (c *call) hasHeard(l *leg, a netip.AddrPort) bool {
	return slices.Contains(l.heard, a) || slices.ContainsFunc(c.claims, func(c *claim) bool {
		if c.source != l || c.key.From != a {
			return false
		}
		traffic, _ := c.usage()
		return traffic.Packets > 0
	})
}

// learn moves a path to an address, or back to the signalled one.
func (t *change) learn(l *leg, s *stream, p *path, from netip.AddrPort) {
	t.edit(l).Agreed = l.Agreed.clone()
	next := &l.Agreed.stream(s.ID).Main
	if p == &s.RTCP {
		next = &l.Agreed.stream(s.ID).RTCP
	}
	if next.Learnt.IsValid() && t.now.Before(next.OpenUntil) && l.Settings.Latch != control.LatchRoam {
		next.Barred[1] = next.Learnt
	}
	next.Learnt, next.OpenUntil = from, time.Time{}
	t.emit(control.Event{Type: control.LegLearnt, Leg: l.Name, Reason: s.ID.Kind, Address: next.source().String()})
	if s.Purpose == forControl && !l.joined.IsZero() && len(t.call.speaking) > 0 {
		t.call.arbiter.Resend(&t.floor, t.now, l.member()) // its Floor Taken went astray
	}
}

// unlearn forgets the addresses that a leg's new settings do not allow.
func (t *change) unlearn(l *leg) {
	if l.Agreed == nil {
		return
	}
	l.Agreed = l.Agreed.clone()
	for i := range l.Agreed.Streams {
		s := &l.Agreed.Streams[i]
		for _, p := range [...]*path{&s.Main, &s.RTCP} {
			if p.Learnt.IsValid() && !l.allows(p, p.Learnt.Addr()) {
				p.Learnt = netip.AddrPort{}
			}
		}
	}
}

// resignalled returns the path after an offer or answer that names an address.
// moved says that our own port has changed, which a NAT may map anew.
func (p path) resignalled(to netip.AddrPort, moved bool, now time.Time) path {
	p.Muted = to.Addr().IsUnspecified()
	switch {
	case p.Muted: // RFC 3264 §8.4: the peer is where it was, but wants nothing
	case to != p.Signalled:
		return path{Signalled: to, Barred: [2]netip.AddrPort{p.Signalled, p.Learnt}}
	case moved:
		p.Barred[1] = netip.AddrPort{}
		fallthrough
	default:
		p.OpenUntil = now.Add(relearnTime)
	}
	return p
}

// behindNAT reports whether a peer's SIP came from another address than the one
// in its SDP.
func (r *legRecord) behindNAT(signalled netip.Addr) bool {
	return r.SourceIP.IsValid() && signalled != r.SourceIP && !signalled.IsUnspecified()
}
