package plane

import (
	"net/netip"

	"mediaproxy/control"
	"mediaproxy/mux"
)

// This file keeps track of the ports that legs have to themselves.

// syncPorts hands a leg the ports that it has gained, and closes those that it
// has given up, once their routes are gone.
func (t *change) syncPorts(e edit) {
	l := e.leg
	if e.before.Agreed == l.Agreed && e.before.Pending == l.Pending {
		return
	}
	had, has := e.before.ownPorts(), l.ownPorts()
	for local, paired := range has {
		if _, old := had[local]; !old {
			t.own(l, local, paired)
		}
	}
	for local, paired := range had {
		if _, kept := has[local]; !kept {
			t.disown(local, paired)
		}
	}
}

func (t *change) own(l *leg, local netip.AddrPort, paired bool) {
	p, owned := t.plane, &t.plane.iface(local.Addr()).owned
	owned.Add(1)
	if p.owners.Store(local, l); paired {
		owned.Add(1)
		p.owners.Store(nextPort(local), l)
	}
}

func (t *change) disown(local netip.AddrPort, paired bool) {
	p, owned := t.plane, &t.plane.iface(local.Addr()).owned
	owned.Add(-1)
	if p.owners.Delete(local); paired {
		owned.Add(-1)
		p.owners.Delete(nextPort(local))
	}
	t.closing = append(t.closing, local)
}

// ownPorts lists the ports that the leg has to itself, and whether each is a pair.
func (r *legRecord) ownPorts() (ports map[netip.AddrPort]bool) {
	for _, s := range [...]*session{r.Agreed, r.Pending} {
		for i := range s.streams() {
			if st := &s.Streams[i]; !st.Shared {
				if ports == nil {
					ports = map[netip.AddrPort]bool{}
				}
				ports[st.local()] = st.Paired
			}
		}
	}
	return ports
}

// bind opens a port for a stream that is being negotiated.
func (t *change) bind(l *leg, face *iface, use mux.Use) (netip.AddrPort, error) {
	if err := t.admitPorts(l, face); err != nil {
		return netip.AddrPort{}, err
	}
	local, err := t.plane.mux.Bind(mux.Binding{Addr: face.Addr, Use: use, DSCP: t.dscp()})
	if err != nil {
		return local, refuse(control.ErrFull, "%v", err)
	}
	t.bound = append(t.bound, local)
	return local, nil
}
