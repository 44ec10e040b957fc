package plane

import (
	"net/netip"

	"mediaproxy/floor"
	"mediaproxy/mux"
)

// This file deals with media that no route took: it may teach an address, wait
// for its announcement, or be speech without permission.

// receiveOwn takes a packet on a media port that one leg has to itself.
func (w *work) receiveOwn(p *mux.Packet) (verdict mux.Verdict) {
	l, _ := w.plane.owners.Load(p.Local)
	if !w.onLeg(l, func(t *change) {
		if verdict = t.takeMedia(l, p); verdict == mux.Done && p.Kind != mux.KindRTCP {
			t.call.captures.arrived(p, p.Data)
		}
	}) {
		w.out.Drop(mux.DropStranger)
	}
	return verdict
}

func (t *change) takeMedia(l *leg, p *mux.Packet) mux.Verdict {
	s := l.Agreed.first(func(s *stream) bool { return s.owns(p.Local) })
	if s == nil {
		return t.holdForAnswer(l, p)
	}
	at := side(p.Local.Port() - s.Local.Port)
	teaches := true
	switch {
	case s.Purpose == forOpaque:
	case p.Kind == mux.KindRTCP:
		t.forget()
		t.takeReport(l, s, p)
		return mux.Done
	case p.Kind == mux.KindOther || at != mainSide:
		return t.drop(mux.DropMalformed)
	case p.Kind == mux.KindRTP: // a keep-alive may have any type (RFC 6263)
		teaches = s.hasType(p.PayloadType)
	}
	if !t.admit(l, s, at, p.From, teaches) {
		return t.holdForAnswer(l, p)
	}
	if t.call.active = t.now; p.Kind == mux.KindKeepAlive && s.Purpose != forOpaque {
		return t.drop(mux.DropKeepAlive)
	}
	return t.judge(l, s, p)
}

// holdForAnswer keeps speech from an unknown address that may have overtaken the
// leg's answer. It goes on only if the answer names that address.
func (t *change) holdForAnswer(l *leg, p *mux.Packet) mux.Verdict {
	if p.Kind == mux.KindRTP && l.awaitsAnswer() {
		return mux.Retry
	}
	return t.drop(mux.DropStranger)
}

// judge decides on a peer's media that has no route, unless this change gives
// it one.
func (t *change) judge(l *leg, s *stream, p *mux.Packet) mux.Verdict {
	c, late := t.call, l.PES != nil && l.PES.include(floor.SSRC(p.SSRC))
	switch {
	case !s.Sends:
		return t.drop(mux.DropNotPermitted)
	case l.takesPart() && !l.isHeard(s) && !late: // it has overtaken the Acknowledgement
		return mux.Retry
	case !l.isHeard(s), late && c.arbitrates() && len(l.Bursts) == 0: // a straggler earns no rebuke
		return t.drop(mux.DropNotPermitted)
	case c.relays() && c.partner(l) == nil:
		return t.drop(mux.DropNoListener)
	case !c.arbitrates() || len(l.Bursts) > 0 && !l.Settings.Upstream:
		return mux.Retry
	}
	c.arbiter.Trespass(&t.floor, t.now.time(), l.member())
	if l.Settings.Upstream { // its Floor Taken is late or lost
		return mux.Retry
	}
	// Our own grants have their route before they leave, so this is not early.
	return t.drop(mux.DropNotPermitted)
}

func (t *change) drop(reason mux.Drop) mux.Verdict {
	t.out.Drop(reason)
	return mux.Done
}

// receiveSharedSpeech takes RTP on a shared port.
func (w *work) receiveSharedSpeech(p *mux.Packet) (verdict mux.Verdict) {
	local := p.Local.Addr()
	if p.Local.Port()%2 != 0 {
		w.out.Drop(mux.DropMalformed)
		return mux.Done
	}
	if w.plane.seat(local, netip.AddrPortFrom(p.From.Addr(), 0), laneSpeech).signalled == 0 {
		if w.plane.expected.has(p.From.Addr()) {
			return mux.Retry
		}
		w.out.Drop(mux.DropStranger)
		return mux.Done
	}
	admitted := false
	for _, l := range w.announcedFrom(floor.SSRC(p.SSRC), p.From) {
		w.onLeg(l, func(t *change) {
			if s := l.Agreed.find(forSpeech); s != nil && s.Shared && s.Sends && s.local().Addr() == local {
				admitted = t.admit(l, s, mainSide, p.From, s.hasType(p.PayloadType)) || admitted
			}
		})
	}
	verdict = mux.Retry
	if seat := w.plane.seat(local, p.From, laneSpeech); seat.shared == 1 && !admitted {
		l := w.plane.legs.get(seat.ids)
		w.onLeg(l, func(t *change) {
			if s := l.Agreed.find(forSpeech); s != nil {
				verdict = t.judge(l, s, p)
			}
		})
	}
	return verdict
}

// announcedFrom returns the legs for which speech with that SSRC could come from
// that address: those that signalled it, or else those of the one address on its
// host that announced the SSRC. The slice is good until the next call.
func (w *work) announcedFrom(ssrc floor.SSRC, from netip.AddrPort) []*leg {
	w.found = w.found[:0]
	w.plane.speakers.read(ssrc, func(list []speaker) {
		var source netip.AddrPort
		several := false
		for _, s := range list {
			if s.source == from {
				source, several = from, false
				break
			}
			if s.source.Addr() == from.Addr() {
				source, several = s.source, several || source.IsValid() && s.source != source
			}
		}
		for _, s := range list {
			if source.IsValid() && !several && s.source == source {
				w.found = append(w.found, s.leg)
			}
		}
	})
	return w.found
}
