package plane

import (
	"cmp"
	"net/netip"
)

// This file settles what relayed calls owe each other when their bursts have
// the same SSRC.

// reconcile holds the call's live bursts against those of other calls. A call
// that has to change in turn is left to Finish, as only one may be locked.
func (t *change) reconcile() {
	if !t.call.relays() || len(t.edits) == 0 && !t.stale {
		return
	}
	for _, claim := range t.call.claims {
		if l := claim.source; t.stale && l.liveBurst(claim.ssrc) != nil && claim.isEvicted() {
			if b := t.edit(l).liveBurst(claim.ssrc); momentOf(b.Talker.Since) == claim.announced {
				b.Muted = true
			}
		}
	}
	for _, l := range t.call.legs {
		for i := range l.Bursts {
			if b := &l.Bursts[i]; b.live() && !b.Blind && !b.Muted {
				t.reconcileBurst(l, i)
			}
		}
	}
}

// reconcileBurst mutes a burst whose SSRC means another call at its destination.
// With a grant the destination chose the SSRC, so there the other gives way.
func (t *change) reconcileBurst(l *leg, i int) {
	b, own := &l.Bursts[i], t.call.speaker(l)
	clashes := false
	var trunkPort netip.AddrPort
	t.plane.speakers.read(b.Talker.SSRC, func(list []speaker) {
		for _, other := range list {
			switch {
			case other.leg == l:
			case own.sharesSource(other):
				trunkPort = cmp.Or(trunkPort, other.learnt.addrPort())
			case !own.outlet.IsValid() || other.outlet != own.outlet:
			case b.Warrant == byTaken && other.source == own.source && other.talker == b.Talker.User && !l.behindNAT(own.source.Addr()):
				// An older server sends one burst to each of a handset's calls.
			case b.Warrant != byGrant:
				clashes = true
			case l.edited:
				t.neighbours = append(t.neighbours, other.leg.id)
			}
		}
		// A trunk may send from another port than it signalled. The first route
		// from there takes every packet, so none is left to teach its other legs.
		if own.learnt.Port != 0 && !trunkPort.IsValid() && l.edited {
			for _, other := range list {
				if other.leg != l && own.sharesSource(other) {
					t.neighbours = append(t.neighbours, other.leg.id)
				}
			}
		}
	})
	if clashes {
		t.edit(l).Bursts[i].Muted = true
	}
	if trunkPort.IsValid() && own.learnt.Port == 0 {
		t.admit(l, l.Agreed.find(forSpeech), mainSide, trunkPort, true)
	}
}

// sharesSource reports whether the two are fed the same packets. On ports of
// their own they are not: peers behind NAT may well signal the same address.
func (s speaker) sharesSource(other speaker) bool {
	return s.shared && other.shared && s.source == other.source
}
