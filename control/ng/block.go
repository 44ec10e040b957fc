package ng

import (
	"errors"
	"net/netip"
)

// block stops or resumes the media that a party sends, or that all do.
func (s *Server) block(r *request, blocked bool) error {
	c, view, err := s.lookUp(r)
	if err != nil {
		return err
	}
	t := s.edit(c)
	var p *party
	switch addr, _ := parseAddr(r.address); {
	case r.label != "":
		p = t.find(func(p *party) bool { return p.Label == r.label })
	case r.address != "":
		p = t.find(func(p *party) bool {
			for _, stream := range view.Legs[p.Leg].Streams {
				if remote, err := netip.ParseAddrPort(stream.Remote); err == nil && remote.Addr() == addr {
					return true
				}
			}
			return false
		})
	case r.fromTag != "" && !r.all:
		p = t.tagged(r.fromTag)
	default:
		t.Blocked = blocked
		for _, p := range t.Parties {
			p.Blocked = p.Blocked && (blocked || !r.all)
		}
		return t.settle()
	}
	if p == nil {
		return errors.New("the call has no party with that tag, label or address")
	}
	p.Blocked = blocked
	return t.settle()
}

// settle ends a change that is to settings alone.
func (t *change) settle() error {
	if err := t.apply(); err != nil {
		return t.undo(err)
	}
	t.commit()
	return nil
}
