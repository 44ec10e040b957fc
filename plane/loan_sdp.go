package plane

import (
	"cmp"
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/sdp"
)

// This file negotiates a call on behalf of a pre-established session, whose own
// SDP stays as it is (TS 24.379 §6.3.2.1.1.2, §6.3.2.2.2.2).

// standIn returns the offer that a session's client would have made for a call:
// that of its REFER, or else its session's, cut down to the session's codec.
func (t *change) standIn(l *leg, refer *description) (*description, error) {
	source, params := mustDescribe(l.Agreed.Remote), mustDescribe(l.Agreed.Local).params()
	if refer != nil {
		if err := cmp.Or(l.checkCodec(refer), checkEndToEnd(refer)); err != nil {
			return nil, err
		}
		source, params = refer, refer.params()
	}
	floorless := !source.hasFloorControl()
	source = source.narrow(func(s section) bool { return s.purpose == forSpeech || s.purpose == forControl && !floorless })
	var streams []stream
	for _, s := range source.sections {
		streams = append(streams, stream{ID: s.id, Purpose: s.purpose, Local: l.Agreed.find(s.purpose).Local})
	}
	source.Speech().RTCPMux = false // that is for each hop to settle
	return mustDescribe(t.compose(l, outline{
		layout: source, codec: source, only: new(l.codec()), streams: streams, direction: source.Speech().Direction, withKey: true,
		params: params.Without(sdp.Granted).Without(sdp.FloorSSRC), // no answer will reach the client
	}, 0)), nil
}

// offerForSession takes the offer that a borrowed leg's client makes for the call.
func (t *change) offerForSession(l *leg, refer *description, to control.LegID) (string, error) {
	offer, err := t.standIn(l, refer)
	if err != nil {
		return "", err
	}
	if t.call.relays() {
		far, err := t.ensureLeg(to)
		if err != nil {
			return "", err
		}
		return t.offerFar(far, l, l.Name, offer)
	}
	if err := t.joinHosted(l, offer); err != nil {
		return "", err
	}
	if err := t.reserve(); err != nil {
		return "", err
	}
	implicit := offer.params().Has(sdp.ImplicitRequest)
	if !l.takesPart() {
		t.editPES(l).Implicit = implicit
	} else if implicit && t.call.Priority != control.Normal { // an upgrade (TS 24.380 §14.5)
		t.enrol(l, true, nil)
	}
	return l.Agreed.Local, nil
}

// joinHosted fits a session to a call that we host. Without an offer it is called.
func (t *change) joinHosted(l *leg, offer *description) error {
	c, terms := t.call, l.PES.Own
	template, err := t.template(l, offer)
	if err != nil {
		return err
	}
	if want, _ := speechCodec(template); want != l.codec() {
		return refuse(control.ErrInvalid, "session %q has the codec %s, but the call has %s", l.PES.Name, l.codec(), want)
	}
	if offer != nil {
		terms = termsOf(offer)
	}
	terms.Floorless, terms.Secure, terms.Queueing = c.Floorless, c.Secure, terms.Queueing && c.queues(l)
	t.takeTerms(l, terms)
	return nil
}

// offerFar makes an offer to the far leg of a session's relayed call.
func (t *change) offerFar(far, l *leg, offerer control.LegID, offer *description) (string, error) {
	if err := t.makeWay(far, offerer); err != nil {
		return "", err
	}
	draft := outline{layout: offer, codec: offer, direction: offer.Speech().Direction, withKey: true}
	if far.Agreed != nil {
		draft.layout = mustDescribe(far.Agreed.Local)
	}
	if draft.params = offer.params().WithNumber(sdp.FloorSSRC, uint32(far.id)); offerer == "" {
		draft.params = draft.params.Without(sdp.ImplicitRequest)
	}
	var err error
	if draft.streams, err = t.place(far, draft.layout, l.placeFar(offer, false)); err != nil {
		return "", err
	}
	next := &session{Offerer: offerer, Since: t.now, Urgency: t.call.urgency(), Streams: draft.streams}
	t.writeOwn(far, next, draft, far.latest())
	far.Pending = next
	return next.Local, nil
}

// placeFar keeps speech off the shared ports if the session could not be made to
// send it with the announced SSRC.
func (l *leg) placeFar(d *description, theirs bool) placement {
	return placement{theirs: theirs, near: l.Agreed, unannounced: !l.Agreed.Multiplexes && d.protects(d.Speech())}
}

// takeFarAnswer pairs a session with the far leg that has answered for it.
func (t *change) takeFarAnswer(far, l *leg, answer *description) error {
	if err := l.checkCodec(answer); err != nil {
		return err
	}
	fresh := l.Partner != far.Name
	t.pairSession(l, far)
	if fresh {
		t.takeGrant(l, far, answer)
	}
	return nil
}

func (t *change) pairSession(l, far *leg) {
	t.pair(t.edit(l), far)
	t.call.Server = far.Name
	terms := l.PES.Own
	terms.Floorless, terms.Secure = far.Agreed.find(forControl) == nil, far.Agreed.find(forSpeech).Secure
	t.takeTerms(l, terms)
}

// answerFar answers the far leg's offer on a session's behalf: with its codec,
// and with no more floor parameters than it has negotiated.
func (t *change) answerFar(far, l *leg, offer *description) (string, error) {
	last := far.Agreed
	if err := cmp.Or(t.makeWay(far, far.Name), l.checkCodec(offer), checkEndToEnd(offer)); err != nil {
		return "", err
	}
	if last != nil && last.Offerer == far.Name && last.Remote == offer.text && last.Urgency == t.call.urgency() && l.Partner == far.Name {
		return last.Local, nil
	}
	offered, own := termsOf(offer), l.PES.Own
	multiplexes := offer.multiplexes()
	offer.keep(func(s section) bool { return s.purpose == forSpeech || s.purpose == forControl && !offered.Floorless })
	streams, err := t.place(far, offer, l.placeFar(offer, true))
	if err != nil {
		return "", err
	}
	next := &session{
		Offerer: far.Name, Since: t.now, Urgency: t.call.urgency(), Streams: streams,
		Queueing: offered.Queueing && own.Queueing, MaxPriority: min(offered.MaxPriority, own.MaxPriority),
	}
	draft := outline{
		layout: offer, codec: offer, only: new(l.codec()), streams: streams,
		direction: offer.Speech().Direction.Reverse(), answers: true, params: next.floorParams(false),
	}
	if multiplexes {
		draft.params = draft.params.WithNumber(sdp.FloorSSRC, uint32(far.id))
	}
	t.writeOwn(far, next, draft, last)
	if err := t.agree(far, next, offer, mustDescribe(next.Local)); err != nil {
		return "", err
	}
	t.pairSession(l, far)
	return next.Local, nil
}

// session returns the pre-established session of a relayed call, or nil.
func (c *call) session() *leg {
	if i := slices.IndexFunc(c.legs, func(l *leg) bool { return l.PES != nil }); i >= 0 && c.relays() {
		return c.legs[i]
	}
	return nil
}

func errOwnSDP(l *leg) error {
	return refuse(control.ErrConflict, "leg %q is session %q, which is sent no SDP but its own", l.Name, l.PES.Name)
}
