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
	if slices.Equal(had, has) {
		return
	}
	for _, host := range has {
		t.plane.mux.Know(host)
	}
	for _, host := range had {
		t.plane.mux.Forget(host)
	}
}

// hosts appends the hosts of each stream. A trunk's allowance grows with their count.
func (r *legRecord) hosts(list []netip.Addr) []netip.Addr {
	for i := range r.Agreed.streams() {
		s, first := &r.Agreed.Streams[i], len(list)
		main, reports := s.path(mainSide), s.path(rtcpSide)
		for _, host := range [...]netip.Addr{
			main.Signalled.Addr(), main.Learnt.Addr(), reports.Signalled.Addr(), reports.Learnt.Addr(), r.Settings.Source,
		} {
			if host.IsValid() && !slices.Contains(list[first:], host) {
				list = append(list, host)
			}
		}
	}
	return list
}
