package plane

import (
	"cmp"
	"net/netip"
	"slices"

	"mediaproxy/control"
	"mediaproxy/mux"
)

// reroute works out the routes that the call's records call for, and changes
// its claims to match.
func (t *change) reroute() {
	c := t.call
	sources := c.legs
	if c.arbitrates() {
		sources = c.speaking
	}
	t.regrouped = c.Priority != t.before.Priority || slices.ContainsFunc(t.edits, func(e edit) bool {
		return e.before.Agreed != e.leg.Agreed || e.before.Settings != e.leg.Settings || e.before.PES != e.leg.PES
	})
	wishes := t.wishes[:0]
	for _, l := range sources {
		if !c.relays() || c.partner(l) != nil {
			wishes = t.wishLeg(wishes, l)
		}
	}
	for _, claim := range c.claims {
		claim.wanted = false
	}
	for _, wanted := range wishes {
		claim := c.claim(wanted.source, wanted.key)
		if claim == nil {
			claim = t.lodge(wanted)
			c.claims = append(c.claims, claim)
		}
		t.amend(claim, wanted)
		claim.wanted = true
	}
	c.claims = slices.DeleteFunc(c.claims, func(claim *claim) bool {
		if !claim.wanted {
			t.settleAccount(claim)
			t.withdraw(claim)
		}
		return !claim.wanted
	})
	clear(wishes)
	t.wishes = wishes
}

func (c *call) claim(source *leg, key mux.Key) *claim {
	for _, claim := range c.claims {
		if claim.key.SSRC == key.SSRC && claim.source == source && claim.key == key {
			return claim
		}
	}
	return nil
}

// settleAccount keeps what a claim's route has counted.
func (t *change) settleAccount(c *claim) {
	traffic, usage := c.usage()
	c.source.received = addTraffic(c.source.received, traffic)
	if traffic.Packets > 0 {
		t.confirm(c.source, c.key.From)
	}
	t.call.active = max(t.call.active, momentOf(usage.Last))
}

// wishLeg appends the routes for what comes in on a leg.
func (t *change) wishLeg(wishes []wish, l *leg) []wish {
	for i := range l.Agreed.streams() {
		s := &l.Agreed.Streams[i]
		if s.Purpose == forControl || !s.Sends || !l.isHeard(s) || familyOf(s.source(mainSide).Addr()) != familyOf(s.local().Addr()) {
			continue
		}
		start := len(wishes)
		if s.Purpose == forSpeech {
			wishes = t.wishSpeech(wishes, l, s)
		} else {
			wishes = t.wishOther(wishes, l, s)
		}
		own := wishes[start:]
		for i := range own {
			w := &own[i]
			if w.rate, w.captures, w.blocked = t.plane.packetRate(s), t.call.captures, l.Settings.Blocked; w.blocked {
				w.targets = nil
			}
		}
		also := func(local, from netip.AddrPort) {
			for _, w := range own {
				w.key.Local, w.key.From = local, from
				wishes = append(wishes, w)
			}
		}
		from, was := s.source(mainSide), s.drift().Former
		if other := cmp.Or(l.offeredPort(s), was.Local); other.IsValid() {
			also(other, from)
		}
		// The old address is in the book no more, so only an SSRC can vouch for it.
		if was.From.IsValid() && was.From != from && !slices.ContainsFunc(own, func(w wish) bool { return w.key.Any }) {
			also(was.Local, was.From)
		}
	}
	return wishes
}

// offeredPort returns the other shared port, if a stream is being moved there.
func (l *leg) offeredPort(s *stream) netip.AddrPort {
	if next := l.Pending.stream(s.ID); l.awaitsAnswer() && next != nil && next.Shared && s.Shared &&
		next.Local != s.Local && next.Local.IP == s.Local.IP {
		return next.local()
	}
	return netip.AddrPort{}
}

// wishOther relays media that floor control has no say in.
func (t *change) wishOther(wishes []wish, l *leg, s *stream) []wish {
	opaque := s.Purpose == forOpaque
	wishes = append(wishes, wish{
		key: mux.Key{Local: s.local(), From: s.source(mainSide), Any: true}, source: l,
		targets: t.targets(l, s, nil, false), terms: terms{opaque: opaque},
	})
	if !opaque || !s.Paired || s.RTCPMux || !s.source(rtcpSide).IsValid() {
		return wishes
	}
	// RTCP under DTLS is as unreadable as its media.
	second := wish{key: mux.Key{Local: s.port(rtcpSide), From: s.source(rtcpSide), Any: true}, source: l, terms: terms{opaque: true}}
	partner := t.call.partner(l)
	if to, ok := partner.reportTarget(partner.Agreed.stream(s.ID), t.dscp()); ok {
		second.targets = []mux.Target{to}
	}
	return append(wishes, second)
}

// wishSpeech appends the routes for a leg's speech. Each burst has a route by
// its SSRC. Where the address alone says whose speech it is, one route for any
// SSRC can do instead, or besides.
func (t *change) wishSpeech(wishes []wish, l *leg, s *stream) []wish {
	c, trunk := t.call, t.plane.crowded(s)
	add := func(key mux.Key, b *burst, rewrite bool, targets []mux.Target) {
		key.Local, key.From = s.local(), s.source(mainSide)
		w := wish{key: key, source: l, targets: targets, terms: terms{rewrite: rewrite, trunk: trunk}}
		if b != nil {
			w.ssrc, w.warrant, w.talker, w.announced, w.end = b.Talker.SSRC, b.Warrant, b.Talker.User, momentOf(b.Talker.Since), b.Ended
		}
		wishes = append(wishes, w)
	}
	if l.PES != nil && !s.bySSRC() { // a route for any SSRC must not take its last call's
		for _, ssrc := range l.PES.Former {
			if !l.knows(ssrc) {
				add(mux.Key{SSRC: mux.SSRC(ssrc)}, nil, false, nil)
			}
		}
	}
	anySSRC := mux.Key{Any: true}
	if sole := l.soleBurst(); !s.bySSRC() || sole != nil && sole.Blind && !trunk {
		switch {
		case c.rewrites(l, s, sole):
			add(anySSRC, sole, true, t.targets(l, s, sole, false))
			return wishes
		case !c.arbitrates() && !t.feedsCrowd(l):
			add(anySSRC, nil, false, t.targets(l, s, nil, true))
			return wishes
		case c.arbitrates() && sole != nil && l.keepsOwnSSRC():
			add(anySSRC, sole, false, t.targets(l, s, sole, true))
		}
	}
	for i := range l.Bursts {
		if b := &l.Bursts[i]; !b.Blind && !b.Muted {
			key := mux.Key{Local: s.local(), From: s.source(mainSide), SSRC: mux.SSRC(b.Talker.SSRC)}
			// In a busy group many bursts linger, and only a change of members affects them.
			if old := c.claim(l, key); old != nil && !b.live() && !c.relays() && !t.regrouped {
				add(key, b, false, old.targets)
			} else {
				add(key, b, false, t.targets(l, s, b, false))
			}
		}
	}
	return wishes
}

// soleBurst returns the leg's one live burst or, with none, its last. It is nil
// if several are live.
func (l *leg) soleBurst() *burst {
	var sole *burst
	for i := range l.Bursts {
		switch b := &l.Bursts[i]; {
		case sole == nil || !sole.live():
			sole = b
		case b.live():
			return nil
		}
	}
	return sole
}

// keepsOwnSSRC reports whether the peer may predate allocated SSRCs (Release 18).
func (l *leg) keepsOwnSSRC() bool { return !l.Agreed.Multiplexes || l.Settings.Release13 }

// rewrites reports whether speech known by its address is given the SSRC of b.
// Protected speech can never be altered.
func (c *call) rewrites(l *leg, s *stream, b *burst) bool {
	if b == nil || b.Blind || b.Muted || b.Warrant == byProposal || s.Secure {
		return false
	}
	if !c.relays() { // the bursts of a leg with many users may overlap
		return l.keepsOwnSSRC() || !l.Settings.Upstream && !l.Settings.NonControlling
	}
	next := c.partner(l).Agreed
	out := next.find(forSpeech)
	return l.keepsOwnSSRC() && out != nil && (out.bySSRC() || b.Warrant == byGrant && next.Multiplexes)
}

// feedsCrowd reports whether l's speech is relayed to a peer that has only the
// SSRC to tell it from another call's.
func (t *change) feedsCrowd(l *leg) bool {
	partner := t.call.partner(l)
	return partner != nil && t.plane.crowded(partner.Agreed.find(forSpeech))
}

// targets lists the copies of what comes in on stream s of leg l, as burst b if
// that is not nil. Unannounced speech is kept from those who go by its SSRC.
func (t *change) targets(l *leg, s *stream, b *burst, unannounced bool) []mux.Target {
	targets, dscp := make([]mux.Target, 0, len(t.call.legs)-1), t.dscp()
	t.forget()
	t.call.eachListener(l, s, b, func(listener *leg, out *stream) {
		if !out.Receives || unannounced && t.plane.crowded(out) {
			return
		}
		if to, ok := listener.target(out, mainSide, dscp); ok && (!out.Shared || t.first(to)) {
			targets = append(targets, to)
		}
	})
	return groupByPort(targets)
}

// eachListener visits the legs that stream s of leg l is for, with their streams.
func (c *call) eachListener(l *leg, s *stream, b *burst, visit func(*leg, *stream)) {
	if c.relays() {
		if partner := c.partner(l); partner != nil && partner.takesPart() {
			if out := partner.Agreed.stream(s.ID); out != nil {
				visit(partner, out)
			}
		}
		return
	}
	for _, listener := range c.legs {
		out := listener.Agreed.find(forSpeech)
		if out == nil || listener == l || !listener.takesPart() {
			continue
		}
		if b == nil || b.reaches(listener) {
			visit(listener, out)
		}
	}
}

// reaches reports whether a member of a floor that we run is sent the burst.
func (b *burst) reaches(l *leg) bool {
	_, deaf := slices.BinarySearch(b.Deaf, l.id)
	return !deaf && (b.live() || l.joined < b.Ended)
}

// target says how to reach the far end of one side of a stream.
func (l *leg) target(s *stream, at side, dscp mux.DSCP) (mux.Target, bool) {
	t := mux.Target{Local: s.port(at), To: s.source(at), DSCP: dscp}
	if l.Settings.Latch == control.LatchAsymmetric {
		t.To = s.Remote[at].addrPort()
	}
	return t, !s.drift().Latches[at].Muted && t.To.Port() != 0 && t.To.Addr().Is4() == t.Local.Addr().Is4()
}
