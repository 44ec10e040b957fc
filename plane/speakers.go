package plane

import (
	"net/netip"
	"slices"
	"sync"

	"mediaproxy/floor"
)

// speakerIndex finds the legs that an audio SSRC is announced for. It is
// sharded by SSRC, so calls meet in it only by chance or over a trunk.
type speakerIndex [256]struct {
	mu     sync.Mutex
	bySSRC map[floor.SSRC][]speaker
}

// speaker is a leg that speech with some SSRC comes in on.
type speaker struct {
	leg    *leg
	source netip.AddrPort // as signalled
	// outlet is where a live burst leaves a shared port for, in a relayed call.
	outlet netip.AddrPort
	learnt endpoint // where a live burst really comes from, if that differs
	talker string   // of a live burst, unless withheld
	shared bool     // it comes to a shared port
}

// update replaces an SSRC's list with what f makes of it.
func (x *speakerIndex) update(ssrc floor.SSRC, f func([]speaker) []speaker) {
	shard := &x[ssrc%floor.SSRC(len(x))]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	list := f(shard.bySSRC[ssrc])
	switch {
	case len(list) == 0:
		delete(shard.bySSRC, ssrc)
	case shard.bySSRC == nil:
		shard.bySSRC = map[floor.SSRC][]speaker{ssrc: list}
	default:
		shard.bySSRC[ssrc] = list
	}
}

// read shows f an SSRC's list, which f must not keep.
func (x *speakerIndex) read(ssrc floor.SSRC, f func([]speaker)) {
	x.update(ssrc, func(list []speaker) []speaker {
		f(list)
		return list
	})
}

func (x *speakerIndex) has(ssrc floor.SSRC, match func(speaker) bool) (found bool) {
	x.read(ssrc, func(list []speaker) { found = slices.ContainsFunc(list, match) })
	return found
}

// reserve enters a leg for an SSRC, unless another has it.
func (x *speakerIndex) reserve(ssrc floor.SSRC, l *leg) (ok bool) {
	x.update(ssrc, func(list []speaker) []speaker {
		if len(list) == 0 {
			list = append(list, speaker{leg: l})
		}
		ok = len(list) == 1 && list[0].leg == l
		return list
	})
	return ok
}

// drawSSRC returns an audio SSRC that no call here uses (TS 24.380 §6.3.4.4.2).
func (x *speakerIndex) drawSSRC() uint32 {
	for {
		if ssrc := randomSSRC(); !x.has(ssrc, func(speaker) bool { return true }) {
			return uint32(ssrc)
		}
	}
}

// indexSpeaker brings the index into line with an edited leg's bursts.
func (t *change) indexSpeaker(e edit) {
	x, l := t.plane.speakers, e.leg
	put := func(ssrc floor.SSRC, s speaker) {
		x.update(ssrc, func(list []speaker) []speaker {
			if i := slices.IndexFunc(list, func(s speaker) bool { return s.leg == l }); i >= 0 {
				list[i] = s
				return list
			}
			return append(list, s)
		})
	}
	drop := func(ssrc floor.SSRC) {
		if !l.knows(ssrc) && (ssrc == 0 || ssrc != l.Reserved) {
			x.update(ssrc, func(list []speaker) []speaker {
				return slices.DeleteFunc(list, func(s speaker) bool { return s.leg == l })
			})
		}
	}
	if e.before.Reserved != 0 {
		drop(e.before.Reserved)
	}
	for i := range e.before.Bursts {
		drop(e.before.Bursts[i].Talker.SSRC)
	}
	if len(l.Bursts) == 0 {
		return
	}
	live := t.call.speaker(l)
	for i := range l.Bursts {
		switch b := &l.Bursts[i]; {
		case b.Blind:
		case b.live() && !b.Muted:
			live.talker = b.Talker.User
			put(b.Talker.SSRC, live)
		case b.live() || b.Ended == t.now || e.before.Agreed != l.Agreed:
			put(b.Talker.SSRC, speaker{leg: l, source: live.source})
		}
	}
}

func (c *call) speaker(l *leg) speaker {
	s := speaker{leg: l}
	if in := l.Agreed.find(forSpeech); in != nil {
		s.source, s.learnt, s.shared = in.signalled(), endpointOf(in.drift().Latches[mainSide].Learnt), in.Shared
	}
	if partner := c.partner(l); partner != nil {
		if out := partner.Agreed.find(forSpeech); out != nil && out.Shared {
			s.outlet = out.signalled()
		}
	}
	return s
}
