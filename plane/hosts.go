package plane

import (
	"net/netip"
	"slices"
)

// syncHosts tells mux which hosts an edited leg's packets may come from, so that
// the kernel can shed the floods of strangers.
func (t *change) syncHosts(e edit) {
	l := e.leg
	if e.before.Agreed == l.Agreed && e.before.Settings == l.Settings {
		return
	}
	var room [2][8]netip.Addr
	had, has := e.before.hosts(room[0][:0]), l.hosts(room[1][:0])
	for _, host := range has {
		if !slices.Contains(had, host) {
			t.plane.mux.Know(host)
		}
	}
	for _, host := range had {
		if !slices.Contains(has, host) {
			t.plane.mux.Forget(host)
		}
	}
}

// hosts appends each of the leg's hosts once.
func (r *legRecord) hosts(list []netip.Addr) []netip.Addr {
	add := func(host netip.Addr) {
		if host.IsValid() && !slices.Contains(list, host) {
			list = append(list, host)
		}
	}
	for i := range r.Agreed.streams() {
		for at := range sides {
			p := r.Agreed.Streams[i].path(at)
			add(p.Signalled.Addr())
			add(p.Learnt.Addr())
		}
		add(r.Settings.Source)
	}
	return list
}
