package plane

import (
	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// This file is the SDP of the participating function (TS 24.379 §6.3.2.1): each
// description goes on with our addresses and our mc_floor_ssrc, and otherwise as
// it came.

// relayOffer returns a's offer as it is for leg to. Nothing changes for the
// packets until the answer.
func (t *change) relayOffer(a *leg, offer *description, to control.LegID) (string, error) {
	b, err := t.ensureLeg(to)
	if err != nil {
		return "", err
	}
	for _, l := range [...]*leg{a, b} {
		if err := t.makeWay(l, a.Name); err != nil {
			return "", err
		}
	}
	// The offerer's ports are taken now, so that a call that rings can be answered.
	streams, err := t.place(a, offer, placement{theirs: true})
	if err == nil {
		err = t.precheck(a, offer, streams)
	}
	if err != nil {
		return "", err
	}
	a.Pending = &session{Offerer: a.Name, Since: t.now, Urgency: t.call.urgency(), Remote: offer.text, Streams: streams}
	unwritable := !offer.multiplexes() && offer.protects(offer.Speech())
	return t.passOffer(b, a.Name, offer, placement{unannounced: unwritable, near: a.Pending})
}

// precheck refuses at once an offerer that its answer could only fail on.
func (t *change) precheck(a *leg, offer *description, streams []stream) error {
	next := &session{Streams: make([]stream, len(streams))}
	peerSSRC, multiplexes := offer.params().Number(sdp.FloorSSRC)
	next.PeerSSRC, next.Multiplexes = floor.SSRC(peerSSRC), multiplexes
	for i, s := range streams {
		sec := *offer.section(s.ID)
		s.ByAddress, s.Remote[mainSide] = s.Shared && !multiplexes, endpointOf(sec.remote())
		if err := t.checkPeer(a, next, &s, sec); err != nil {
			return err
		}
		next.Streams[i] = s
	}
	if _, err := t.plane.book.plan(nil, t.plane.seatings(nil, a, a.Agreed), t.plane.seatings(nil, a, next)); err != nil {
		return err
	}
	return t.claimSSRCs(a, next)
}

// relayPartner offers a leg what its partner has agreed to.
func (t *change) relayPartner(l *leg) (string, error) {
	partner := t.call.partner(l)
	if partner == nil {
		return "", refuse(control.ErrConflict, "leg %q has no partner whose codec it could be offered", l.Name)
	}
	if partner.PES != nil {
		offer, err := t.standIn(partner, nil)
		if err != nil {
			return "", err
		}
		return t.offerFar(l, partner, "", offer)
	}
	offer := mustDescribe(partner.Agreed.Remote)
	offer.keep(func(s section) bool { return partner.Agreed.stream(s.id) != nil })
	if channel := offer.Control(); channel != nil { // these are for a first offer or its answer (TS 24.380 §14.5)
		channel.Params = channel.Params.Without(sdp.Granted).Without(sdp.ImplicitRequest).Without(sdp.AudioSSRC)
	}
	return t.passOffer(l, "", offer, placement{near: partner.Agreed})
}

// passOffer rewrites an offer for a leg, which then has it to answer.
func (t *change) passOffer(l *leg, offerer control.LegID, offer *description, how placement) (string, error) {
	streams, err := t.place(l, offer, how)
	if err != nil {
		return "", err
	}
	next := &session{Offerer: offerer, Since: t.now, Urgency: t.call.urgency(), Streams: streams}
	t.anchor(offer, l, streams, true)
	next.write(offer, l.latest())
	l.Pending = next
	return next.Local, nil
}

// relayAnswer returns b's answer, which is in force, as it is for a.
func (t *change) relayAnswer(b, a *leg, answer *description) (string, error) {
	offer := mustDescribe(b.Agreed.Basis)
	offer.keep(func(s section) bool { return answer.section(s.id) != nil })
	// An answerer that does not multiplex may be an older floor server.
	streams, err := t.place(a, offer, placement{theirs: true, unannounced: !b.Agreed.Multiplexes})
	if err != nil {
		return "", err
	}
	next := &session{Offerer: a.Name, Since: t.now, Urgency: t.call.urgency(), Streams: streams}
	t.anchor(answer, a, streams, offer.multiplexes())
	next.write(answer, a.Agreed)
	// A refresh that repeats the first answer grants nothing anew.
	fresh := a.Agreed == nil || a.Agreed.Basis != answer.text
	t.pair(a, b)
	if err := t.agree(a, next, offer, answer); err != nil {
		return "", err
	}
	if a.Pending != nil && a.Pending.Remote == offer.text {
		a.Pending = nil
	}
	if fresh {
		t.takeGrant(a, b, answer)
	}
	return next.Local, nil
}

// pair relays two legs that are being edited to each other.
func (t *change) pair(a, b *leg) {
	if a.Partner != b.Name { // the bursts were another fork's
		t.endBursts(a, func(*burst) bool { return true })
	}
	a.Partner, b.Partner = b.Name, a.Name
}

// takeGrant starts the burst that b's answer allows a, if it does.
func (t *change) takeGrant(a, b *leg, answer *description) {
	if ssrc, ok := answer.params().Number(sdp.AudioSSRC); ok && !t.call.Untouched && t.acceptServer(b, a) {
		grant := burst{Talker: floor.Talker{SSRC: floor.SSRC(ssrc)}, Warrant: byGrant}
		t.endBursts(a, func(o *burst) bool { return o.Talker.SSRC != grant.Talker.SSRC })
		t.announce(a, grant)
	}
}

// write sets the session's own SDP to a relayed description. If that differs
// from the last only by our doing, its version must rise, or the peer would
// ignore the change (RFC 3264 §8).
func (s *session) write(d *description, last *session) {
	if s.Basis = d.text; last != nil {
		s.Version = last.Version
	}
	d.RaiseVersion(s.Version)
	if s.Local = d.String(); last != nil && last.Basis == s.Basis && last.Local != s.Local {
		s.Version++
		d.RaiseVersion(1)
		s.Local = d.String()
	}
}
