package plane

import (
	"cmp"
	"net/netip"

	"mediaproxy/control"
	"mediaproxy/floor"
)

func (c *call) view() control.Call {
	v := control.Call{
		ID: c.Name, Role: c.Role, Priority: c.Priority, Created: c.Created.time(),
		Floor: c.viewFloor(), Legs: make(map[control.LegID]control.Leg, len(c.legs)),
	}
	if !c.relays() {
		v.Policy = new(c.Policy)
		v.Policy.T3 = clonePointer(c.Policy.T3)
	}
	for _, l := range c.legs {
		v.Legs[l.Name] = c.viewLeg(l)
	}
	return v
}

func (c *call) viewLeg(l *leg) control.Leg {
	v := control.Leg{
		ID: l.Name, LegSettings: l.Settings.view(l.User), State: l.state(), FloorSSRC: control.SSRC(l.id),
		Streams: []control.Stream{}, Received: l.received, Protected: l.Keys != nil,
	}
	if l.PES != nil {
		v.Session = l.PES.Name
	}
	if partner := c.partner(l); partner != nil {
		v.Partner = partner.Name
	}
	for _, s := range cmp.Or(l.Agreed, l.Pending).streams() {
		v.Streams = append(v.Streams, control.Stream{
			Media: s.ID.Kind.Value(), Shared: s.Shared, Local: s.local().String(),
			Remote: addressText(s.signalled()), Learnt: addressText(s.path(mainSide).Learnt),
		})
	}
	for _, claim := range c.claims {
		if claim.source == l {
			traffic, _ := claim.usage()
			v.Received = addTraffic(v.Received, traffic)
		}
	}
	if l.reports != nil && l.reports.reported {
		v.Report = new(l.reports.latest)
	}
	return v
}

func (s *settings) view(user string) control.LegSettings {
	v := s.LegSettings
	v.User, v.MaxPriority, v.Acks = user, clonePointer(v.MaxPriority), clonePointer(v.Acks)
	return v
}

func addressText(a netip.AddrPort) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func (r *legRecord) state() control.LegState {
	switch {
	case r.Agreed != nil && r.Pending != nil:
		return control.LegReoffered
	case r.Agreed != nil:
		return control.LegEstablished
	case r.Pending != nil:
		return control.LegOffered
	}
	return control.LegNew
}

func (c *call) talkers() (talkers []control.Talker) {
	for _, l := range c.speaking {
		for i := range l.Bursts {
			if b := &l.Bursts[i]; b.live() && b.Warrant != byProposal {
				talkers = append(talkers, b.view(l))
			}
		}
	}
	return talkers
}

func (b *burst) view(l *leg) control.Talker {
	v := control.Talker{Leg: l.Name, User: b.user(l), Alias: b.Talker.Alias, SSRC: control.SSRC(b.Talker.SSRC)}
	if v.Alias == "" && b.Warrant == byGrant && v.User == l.User {
		v.Alias = l.Settings.Alias
	}
	return v
}

func (c *call) viewFloor() control.Floor {
	v := control.Floor{Talkers: append([]control.Talker{}, c.talkers()...), Queue: []control.Request{}}
	if c.arbiter == nil {
		return v
	}
	queue := c.arbiter.Snapshot().Queue
	if len(queue) == 0 {
		return v
	}
	names := make(map[floor.MemberID]control.LegID, len(c.legs))
	for _, l := range c.legs {
		names[l.member()] = l.Name
	}
	for _, w := range queue {
		v.Queue = append(v.Queue, control.Request{Leg: names[w.Member], User: w.User, Priority: uint8(w.Priority)})
	}
	return v
}
