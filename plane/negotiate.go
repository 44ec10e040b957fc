package plane

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// formerTime is how long packets are still taken on the shared port that a leg
// has left: its peer learns of the move only when our SDP reaches it.
const formerTime = 4 * time.Second

// Offer implements control.API.
func (p *Plane) Offer(_ context.Context, name control.CallID, from control.LegID, text string, to control.LegID) (out string, err error) {
	offer, fault := describe(text)
	if fault != nil && text != "" { // only a session can do without
		return "", fault
	}
	err = p.request(name, mayCreate, func(t *change) error {
		c := t.call
		l, session := c.named(from), c.session()
		isSession := l != nil && l.PES != nil
		switch {
		case fault != nil && !isSession:
			return fault
		case session != nil && !isSession && to != "":
			return refuse(control.ErrInvalid, "to: leave it out, and the offer is answered for session %q", session.PES.Name)
		case c.relays() && to == "" && (session == nil || isSession):
			return refuse(control.ErrInvalid, "to: a participating call needs the leg to relay the offer to")
		case !c.relays() && to != "":
			return refuse(control.ErrInvalid, "to: a %s call answers offers itself; use invite for another leg", c.Role)
		case to == from:
			return refuse(control.ErrInvalid, "to: an offer cannot be relayed to its own leg")
		}
		l, err := t.ensureLeg(from)
		switch {
		case err != nil:
		case isSession:
			out, err = t.offerForSession(l, offer, to)
		case session != nil:
			out, err = t.answerFar(l, session, offer)
		case c.relays():
			out, err = t.relayOffer(l, offer, to)
		default:
			out, err = t.answerOffer(l, offer)
		}
		return err
	}, nil)
	return out, err
}

// Invite implements control.API.
func (p *Plane) Invite(_ context.Context, name control.CallID, to control.LegID) (out string, err error) {
	err = p.request(name, mustExist, func(t *change) error {
		l, err := t.ensureLeg(to)
		if err == nil {
			err = t.makeWay(l, "")
		}
		switch {
		case err != nil:
		case l.PES != nil:
			err = errOwnSDP(l)
		case t.call.relays():
			out, err = t.relayPartner(l)
		default:
			out, err = t.makeOffer(l)
		}
		return err
	}, nil)
	return out, err
}

// Answer implements control.API.
func (p *Plane) Answer(_ context.Context, name control.CallID, from control.LegID, text string) (out string, err error) {
	answer, err := describe(text)
	if err != nil {
		return "", err
	}
	err = p.request(name, mustExist, func(t *change) error {
		l, err := t.call.leg(from)
		if err != nil {
			return err
		}
		if l.PES != nil {
			return errOwnSDP(l)
		}
		// An offer may be answered again: a 183 and then a 200, say.
		offered := l.latest()
		if offered == nil || offered.Offerer == l.Name {
			return refuse(control.ErrConflict, "leg %q has no offer to answer", from)
		}
		offerer := t.call.named(offered.Offerer)
		if offered == l.Agreed && offered.Remote == text && (offerer == nil || offerer.Partner == l.Name) {
			if offerer != nil && offerer.PES == nil {
				out = offerer.Agreed.Local
			}
			return nil
		}
		if offerer == nil && offered.Offerer != "" {
			return refuse(control.ErrConflict, "leg %q, whose offer this answers, is gone", offered.Offerer)
		}
		switch err = t.takeAnswer(t.edit(l), offered, answer); {
		case err != nil:
		case t.call.session() != nil:
			err = t.takeFarAnswer(l, t.call.session(), answer)
		case offerer != nil:
			out, err = t.relayAnswer(l, t.edit(offerer), answer)
		}
		return err
	}, nil)
	return out, err
}

// Rollback implements control.API.
func (p *Plane) Rollback(_ context.Context, name control.CallID, leg control.LegID) error {
	return p.request(name, mustExist, func(t *change) error {
		l, err := t.call.leg(leg)
		if err == nil {
			t.withdrawOffer(l, reasonRequested)
		}
		return err
	}, nil)
}

// withdrawOffer drops the offer that a leg has made or been made. Forks go with
// their offer, and the offer with its last fork.
func (t *change) withdrawOffer(l *leg, reason string) {
	if l.Pending == nil {
		return
	}
	offerer := l.Pending.Offerer
	t.edit(l).Pending = nil
	t.emit(control.Event{Type: control.LegRolledBack, Leg: l.Name, Reason: reason})
	var rest []*leg
	for _, other := range t.call.legs {
		if offerer != "" && other.Pending != nil && other.Pending.Offerer == offerer {
			rest = append(rest, other)
		}
	}
	if offerer == l.Name || len(rest) == 1 && rest[0].Name == offerer {
		for _, other := range rest {
			t.withdrawOffer(other, reason)
		}
	}
}

// makeWay clears a leg for an offer by offerer, unless that would cross another
// (RFC 3264 §4). A mere repeat of the offer in force gives way.
func (t *change) makeWay(l *leg, offerer control.LegID) error {
	switch pending, agreed := l.Pending, l.Agreed; {
	case pending == nil || pending.Offerer == offerer:
	case agreed != nil && agreed.Offerer == pending.Offerer &&
		(pending.Offerer == l.Name && pending.Remote == agreed.Remote || pending.Local == agreed.Local):
		t.withdrawOffer(l, reasonRequested)
	default:
		return refuse(control.ErrConflict, "leg %q is in an offer that is not yet answered: answer it or roll it back first", l.Name)
	}
	return nil
}

// takeAnswer puts the session that a leg has answered into force.
func (t *change) takeAnswer(l *leg, offered *session, answer *description) error {
	offer := mustDescribe(offered.Local)
	answer.keep(func(s section) bool { return offered.stream(s.id) != nil && offer.section(s.id) != nil })
	if channel := answer.Control(); channel != nil {
		channel.Params = channel.Params.Answering(offer.params())
	}
	if err := t.checkAnswer(offer, answer); err != nil {
		return err
	}
	next := offered.clone()
	next.Streams = slices.DeleteFunc(next.Streams, func(s stream) bool { return answer.section(s.ID) == nil })
	if err := t.agree(l, next, answer, offer); err != nil {
		return err
	}
	if l.Pending == offered {
		l.Pending = nil
	}
	if t.call.relays() {
		return nil
	}
	priority, _ := answer.params().Number(sdp.Priority)
	limit, _ := offer.params().Number(sdp.Priority)
	next.Queueing, next.MaxPriority = answer.params().Has(sdp.Queueing), floor.Priority(min(priority, limit))
	return nil
}

// agree completes a session from the SDP of both sides, and puts it into force.
func (t *change) agree(l *leg, next *session, theirs, ours *description) error {
	peerSSRC, multiplexes := theirs.params().Number(sdp.FloorSSRC)
	next.Remote, next.PeerSSRC = theirs.text, floor.SSRC(peerSSRC)
	next.Multiplexes = multiplexes && ours.Control() != nil
	floorControl := theirs.Control() != nil && ours.Control() != nil && (theirs.hasFloorControl() || ours.hasFloorControl())
	for i := range next.Streams {
		s := &next.Streams[i]
		sec, own := *theirs.section(s.ID), ours.section(s.ID)
		s.ByAddress = s.Shared && (!next.Multiplexes || s.Purpose == forSpeech && !floorControl)
		s.Sends, s.Receives, s.RTCPMux = sec.Direction.Sends(), sec.Direction.Receives(), sec.RTCPMux && own.RTCPMux
		s.Secure = theirs.protects(sec.Media) || ours.protects(own.Media) || t.call.Secure
		s.Types = payloadTypes(sec.Formats, own.Formats)
		if err := t.checkPeer(l, next, s, sec); err != nil {
			return err
		}
		s.follow(l.Agreed.stream(s.ID), sec, t.now)
	}
	fresh := l.Agreed == nil || l.Agreed.Remote != next.Remote
	l.Agreed = next
	if l.PES != nil {
		return nil
	}
	if speech := theirs.Speech(); speech != nil && fresh && t.call.relays() && !t.call.Untouched {
		t.propose(l, speech.SSRCs)
	}
	t.emit(control.Event{Type: control.LegAnswered, Leg: l.Name, User: l.User})
	return nil
}

// follow takes the peer's addresses from its section, and carries on from the
// stream as it was, if it was.
func (s *stream) follow(was *stream, sec section, now moment) {
	if was == nil {
		was = &stream{}
	}
	moved := was.Local != s.Local
	s.Drift = was.Drift
	s.setPath(mainSide, was.path(mainSide).resignalled(sec.remote(), moved, now))
	if s.Paired {
		s.setPath(rtcpSide, was.path(rtcpSide).resignalled(sec.RTCP, moved, now))
	}
	if moved && was.Shared {
		s.editDrift(func(d *drift) {
			if d.Former = (former{}); s.Shared && was.Local.IP == s.Local.IP {
				d.Former = former{was.local(), was.source(mainSide), now.add(formerTime)}
			}
		})
	}
}

// checkPeer refuses an address that a stream could not work with.
func (t *change) checkPeer(l *leg, next *session, s *stream, sec section) error {
	family, ours := familyOf(sec.Addr), familyOf(s.local().Addr())
	remote := sec.remote()
	switch {
	case !sec.Addr.IsValid() && !l.Settings.Source.IsValid():
		return hostNameError(sec)
	case family != "" && family != ours && familyOf(l.Settings.Source) != ours:
		return invalid(sec.Errorf("its address is %s, but the leg was offered %s", family, ours))
	case s.Shared && l.behindNAT(sec.Addr) && (s.ByAddress || s.Purpose == forSpeech && l.Agreed == nil):
		return refuse(control.ErrConflict, "leg %q is behind NAT, and cannot be found on the shared ports: offer again with multiplex false", l.Name)
	case t.loops(remote, s, next.PeerSSRC):
		return invalid(sec.Errorf("%s is this call's own port: its packets would go round for ever", remote))
	}
	return nil
}

// loops reports whether what is sent to remote would come back into the call.
// Another call of this proxy is a proper peer.
func (t *change) loops(remote netip.AddrPort, s *stream, peerSSRC floor.SSRC) bool {
	p := t.plane
	i := slices.IndexFunc(p.ifaces, func(i *iface) bool { return i.Addr == remote.Addr() || i.Advertised == remote.Addr() })
	if i < 0 {
		return false
	}
	local := netip.AddrPortFrom(p.ifaces[i].Addr, remote.Port())
	owner, _ := p.owners.Load(local)
	if p.isSharedControl(local, local.Addr()) {
		owner = p.legs.get(peerSSRC)
	}
	return !s.Shared && s.owns(local) || owner != nil && owner.call.Load() == t.call
}

func payloadTypes(lists ...[]string) (set [2]uint64) {
	for _, formats := range lists {
		for _, format := range formats {
			if n, err := strconv.ParseUint(format, 10, 7); err == nil {
				set[n/64] |= 1 << (n % 64)
			}
		}
	}
	return set
}

// checkAnswer refuses an answer whose speech could not be understood at the
// other end, since nothing here transcodes.
func (t *change) checkAnswer(offer, answer *description) error {
	ours, theirs := offer.Speech(), answer.Speech()
	switch {
	case !t.call.relays():
		return checkCodec(ours, answer)
	case ours == nil || theirs == nil:
		return nil
	}
	var clash error
	for _, got := range theirs.Codecs() {
		for _, want := range ours.Codecs() {
			switch {
			case got.Encoding != want.Encoding || !got.IsSpeech():
			case got.Packing == want.Packing:
				return nil
			default:
				clash = invalid(theirs.Errorf("its packing (%s) is not the offer's (%s)", got, want))
			}
		}
	}
	return clash
}
