package plane

import (
	"cmp"
	"net/netip"

	"mediaproxy/control"
	"mediaproxy/internal/sdp"
	"mediaproxy/mux"
)

// placement is what the choice of a leg's ports depends on.
type placement struct {
	// theirs says that the description is the leg's own offer, not ours to it.
	theirs bool
	// unannounced says that nothing may announce its speech's SSRC, or that the
	// SSRC could not be written.
	unannounced bool
	// near is the offerer's session, whose interface ours follows.
	near *session
}

// place chooses our ports for a leg's side of the sections of d.
func (t *change) place(l *leg, d *description, how placement) ([]stream, error) {
	streams := make([]stream, 0, len(d.sections))
	class := classOf(t.call.Priority)
	if l.PES != nil { // its ports outlast any emergency
		class = classNormal
	}
	for _, sec := range d.sections {
		if t.call.Untouched {
			sec.purpose = forOpaque
		}
		s := stream{ID: sec.id, Purpose: sec.purpose, Paired: sec.HasRTCP()}
		agreed, pending := l.Agreed.stream(s.ID), l.Pending.stream(s.ID)
		if agreed != nil && (agreed.Paired != s.Paired || (agreed.Purpose == forControl) != (s.Purpose == forControl)) {
			agreed = nil
		}
		face, err := t.chooseInterface(l, sec, how, agreed)
		if err != nil {
			return nil, err
		}
		s.Shared = l.shares(d, sec, how, agreed)
		reusable := func(old *stream) bool {
			return old != nil && !old.Shared && old.Paired == s.Paired && old.local().Addr() == face.Addr &&
				(old.Purpose == forControl) == (s.Purpose == forControl)
		}
		switch {
		case s.Shared && s.Purpose == forControl:
			s.Local = endpointOf(face.control[class])
		case s.Shared:
			s.Local = endpointOf(face.speech[class])
		case reusable(agreed):
			s.Local = agreed.Local
		case reusable(pending):
			s.Local = pending.Local
		default:
			local, err := t.bind(l, face, s.use())
			if err != nil {
				return nil, err
			}
			s.Local = endpointOf(local)
		}
		streams = append(streams, s)
	}
	return streams, nil
}

func (s *stream) use() mux.Use {
	switch {
	case s.Purpose == forControl:
		return mux.UseControl
	case s.Paired:
		return mux.UseRTP
	}
	return mux.UseDatagram
}

func (t *change) chooseInterface(l *leg, sec section, how placement, agreed *stream) (*iface, error) {
	family := l.Settings.Family
	var was, near netip.Addr
	if agreed != nil {
		was = agreed.local().Addr()
	}
	if s := how.near.stream(sec.id); s != nil {
		near = s.local().Addr()
	}
	if how.theirs {
		if !sec.Addr.IsValid() && !l.Settings.Source.IsValid() {
			return nil, hostNameError(sec)
		}
		family, near = cmp.Or(familyOf(l.Settings.Source), familyOf(sec.Addr)), sec.Addr
	}
	face, err := t.plane.pickInterface(l.Settings.Interface, family, was, l.Settings.Source, near)
	if err != nil && how.theirs && familyOf(sec.Addr) != "" { // its SIP may have come by the other family
		face, err = t.plane.pickInterface(l.Settings.Interface, familyOf(sec.Addr), was)
	}
	if err != nil {
		return nil, invalid(sec.Errorf("leg %q: %v", l.Name, err))
	}
	return face, nil
}

func hostNameError(sec section) error {
	return invalid(sec.Errorf("its c= line has the host name %.60q; names are not resolved, so give an address or set source_ip", sec.Host))
}

// shares decides whether a stream goes on the shared ports. An established one
// stays where it is, unless its packets could no longer be told apart there.
func (l *leg) shares(d *description, sec section, how placement, agreed *stream) bool {
	multiplexes, nat := true, l.Settings.Source.IsValid() // of a peer whose SDP is yet to come
	switch {
	case how.theirs:
		multiplexes, nat = d.multiplexes(), l.behindNAT(sec.Addr)
	case agreed != nil:
		multiplexes, nat = l.Agreed.Multiplexes, l.behindNAT(agreed.signalled().Addr())
	}
	wanted := l.Settings.Multiplex || how.theirs && multiplexes
	if agreed != nil {
		wanted = agreed.Shared
	}
	// An address that has to be learnt cannot be what a stream is known by, and
	// a listener behind NAT sends nothing with an SSRC that would reveal it.
	learnt := nat || l.Settings.Latch == control.LatchRoam
	switch sec.purpose {
	case forControl:
		return wanted && (multiplexes || !learnt)
	case forSpeech:
		return wanted && !learnt && (agreed != nil && agreed.ByAddress ||
			d.hasFloorControl() && (agreed != nil || !how.unannounced && !l.Settings.Release13))
	}
	return false
}

// anchor writes a leg's ports and our SSRC into a description that is for it.
func (t *change) anchor(d *description, l *leg, streams []stream, multiplexes bool) {
	to := make(map[*sdp.Media]netip.AddrPort, len(streams))
	for _, s := range streams {
		to[d.section(s.ID).Media] = t.plane.advertised(s.local())
	}
	d.Anchor(to)
	if channel := d.Control(); channel != nil && !t.call.Untouched {
		params := channel.Params.Without(sdp.FloorSSRC)
		if multiplexes {
			params = channel.Params.WithNumber(sdp.FloorSSRC, uint32(l.id))
		}
		channel.SetParams(params)
	}
}
