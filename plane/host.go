package plane

import (
	"slices"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// This file is the SDP of a call that we host, as its controlling or
// non-controlling function (TS 24.379 §6.3.3, §6.3.4; TS 24.380 clause 14).

// defaultTemplate has the codec that every client must have (TS 26.179), for a
// call in which we make the first offer.
const defaultTemplate = "v=0\r\nc=IN IP4 0.0.0.0\r\nm=audio 9 RTP/AVP 96\r\ni=speech\r\n" +
	"a=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1\r\nm=application 9 udp MCPTT\r\n"

// maxFloorlessLegs bounds a call without floor control, whose every leg is sent
// the speech of every other.
const maxFloorlessLegs = 32

// maxOfferedPriority is the most that the grammar's two digits hold (§12.1.2.3).
const maxOfferedPriority = 99

// template returns the offer that fixes the call's codec. While no other leg
// has SDP, that is l's own.
func (t *change) template(l *leg, own *description) (*description, error) {
	c := t.call
	c.hosting = new(*c.hosting)
	alone := !slices.ContainsFunc(c.legs, func(other *leg) bool { return other != l && other.negotiates() })
	switch {
	case alone && own != nil:
		c.Template, c.Originator = own.text, l.Name
	case alone && !l.negotiates():
		c.Template, c.Originator = defaultTemplate, ""
	}
	d := mustDescribe(c.Template)
	if _, err := speechCodec(d); err != nil {
		return nil, err
	}
	if err := checkEndToEnd(d); err != nil {
		return nil, err
	}
	speech := d.Speech()
	c.Floorless, c.Secure, c.Listens = !d.hasFloorControl(), d.protects(speech), speech.Direction == sdp.RecvOnly
	if c.Floorless && len(c.legs) > maxFloorlessLegs {
		return nil, refuse(control.ErrFull, "the limit of %d legs in a call without floor control is reached", maxFloorlessLegs)
	}
	return d, nil
}

// checkEndToEnd refuses speech that is keyed for one hop, in SDP that we do not relay.
func checkEndToEnd(d *description) error {
	if speech := d.Speech(); speech != nil && speech.IsSecure() {
		if _, sdes := speech.Attribute("crypto"); sdes {
			return invalid(speech.Errorf("a=crypto keys one hop, but speech passes untouched: protect it end to end"))
		}
	}
	return nil
}

// speechCodec returns the codec that a description prefers.
func speechCodec(d *description) (sdp.Codec, error) {
	speech := d.Speech()
	if speech == nil {
		return sdp.Codec{}, refuse(control.ErrInvalid, "the SDP has no m=audio section in use, and the call needs speech")
	}
	codecs := speech.Codecs()
	if i := slices.IndexFunc(codecs, sdp.Codec.IsSpeech); i >= 0 {
		return codecs[i], nil
	}
	return sdp.Codec{}, invalid(speech.Errorf("it has no speech codec"))
}

// checkCodec refuses a peer that lacks the call's codec. Every listener gets the
// talker's very packets, so the payload type and the profile must match too.
func checkCodec(call *sdp.Media, peer *description) error {
	if _, err := speechCodec(peer); err != nil {
		return err
	}
	codecs, speech := call.Codecs(), peer.Speech()
	want := codecs[slices.IndexFunc(codecs, sdp.Codec.IsSpeech)]
	switch {
	case !slices.Contains(speech.Codecs(), want):
		return invalid(speech.Errorf("it lacks the call's codec, with its payload type and packing: %s", want))
	case speech.IsSecure() != call.IsSecure():
		return invalid(speech.Errorf("the call's profile is %s", call.Proto))
	}
	return nil
}

// answerOffer returns our answer to a leg's offer, and makes it a member.
func (t *change) answerOffer(l *leg, offer *description) (string, error) {
	c, last := t.call, l.Agreed
	if err := t.makeWay(l, l.Name); err != nil {
		return "", err
	}
	if last != nil && last.Offerer == l.Name && last.Remote == offer.text && last.Urgency == c.urgency() {
		return last.Local, nil
	}
	template, err := t.template(l, offer)
	if err == nil {
		err = checkCodec(template.Speech(), offer)
	}
	if err != nil {
		return "", err
	}
	offered := offer.params()
	offer.keep(func(s section) bool {
		// Without floor control the channel stays only for a pre-established session (§14.3.7).
		return s.purpose == forSpeech || s.purpose == forControl && (!c.Floorless || offered.Has(sdp.NoFloorControl))
	})
	streams, err := t.place(l, offer, placement{theirs: true, unannounced: c.Floorless})
	if err != nil {
		return "", err
	}
	next := &session{Offerer: l.Name, Since: t.now, Urgency: c.urgency(), Streams: streams}
	if c.Floorless || offered.Has(sdp.NoFloorControl) {
		offered = sdp.Params{}.With(sdp.NoFloorControl)
	}
	priority, _ := offered.Number(sdp.Priority)
	next.Queueing = offered.Has(sdp.Queueing) && c.queues(l)
	next.MaxPriority = min(floor.Priority(priority), c.priorityLimit(l))

	draft := outline{layout: offer, codec: template, streams: streams, direction: offer.Speech().Direction.Reverse(), answers: true}
	if err := t.agree(l, next, offer, mustDescribe(t.compose(l, draft, 0))); err != nil {
		return "", err
	}
	if err := t.reserve(); err != nil {
		return "", err
	}
	// In a later offer it counts only for an upgrade (§14.5).
	implicit := offered.Has(sdp.ImplicitRequest) && (last == nil || c.Priority != control.Normal)
	result := t.enrol(l, implicit, offer.Speech().SSRCs)

	draft.params = next.floorParams(offered.Has(sdp.NoFloorControl))
	// A peer that offers three digits is sent them only if pre-emption needs them.
	if draft.params.Has(sdp.Priority) && c.Policy.PreemptPriority <= maxOfferedPriority {
		draft.params = draft.params.WithNumber(sdp.Priority, uint32(min(next.MaxPriority, maxOfferedPriority)))
	}
	if implicit && result.Accepted {
		draft.params = draft.params.With(sdp.ImplicitRequest)
		if result.Granted && offered.Has(sdp.Granted) {
			draft.params = draft.params.With(sdp.Granted)
		}
		if result.SSRC != 0 && !l.Settings.Release13 {
			draft.params = draft.params.WithNumber(sdp.AudioSSRC, uint32(result.SSRC))
		}
	}
	if next.Multiplexes {
		draft.params = draft.params.WithNumber(sdp.FloorSSRC, uint32(l.id))
	}
	t.writeOwn(l, next, draft, last)
	return next.Local, nil
}

// makeOffer returns our offer to a leg. A later one keeps the sections of the
// last description in their places (RFC 3264 §8).
func (t *change) makeOffer(l *leg) (string, error) {
	c := t.call
	template, err := t.template(l, nil)
	if err != nil {
		return "", err
	}
	// The originator's key is for those whom the call invites (TS 24.379 §6.3.3.1.1).
	draft := outline{layout: template, codec: template, direction: template.Speech().Direction, withKey: l.Name != c.Originator}
	how := placement{unannounced: c.Floorless}
	if l.Agreed != nil {
		draft.layout = mustDescribe(l.Agreed.Local)
		draft.direction = draft.layout.Speech().Direction
	} else {
		draft.layout = template.narrow(func(s section) bool { return s.purpose == forSpeech || s.purpose == forControl && !c.Floorless })
		if originator := c.named(c.Originator); originator != nil {
			how.near = originator.Agreed
		}
		if draft.direction == sdp.Inactive {
			draft.direction = sdp.SendRecv
		}
	}
	if draft.streams, err = t.place(l, draft.layout, how); err != nil {
		return "", err
	}
	next := &session{Since: t.now, Urgency: c.urgency(), Streams: draft.streams, Queueing: c.queues(l)}
	if l.Settings.MaxPriority != nil || l.Settings.Upstream || l.Settings.NonControlling {
		next.MaxPriority = min(c.priorityLimit(l), maxOfferedPriority)
	}
	draft.params = next.floorParams(c.Floorless).WithNumber(sdp.FloorSSRC, uint32(l.id))
	t.writeOwn(l, next, draft, l.latest())
	l.Pending = next
	return next.Local, nil
}

func (s *session) floorParams(floorless bool) (p sdp.Params) {
	if floorless {
		return p.With(sdp.NoFloorControl)
	}
	if s.Queueing {
		p = p.With(sdp.Queueing)
	}
	if s.MaxPriority > 0 {
		p = p.WithNumber(sdp.Priority, uint32(s.MaxPriority))
	}
	return p
}

// queues reports whether a leg may have queueing. A non-controlling function
// offers its members what the controlling one gave it (§14.2.2).
func (c *call) queues(l *leg) bool {
	if c.Role == control.NonControlling {
		if up := c.upstream(); up != nil && up != l && up.Agreed != nil {
			return up.Agreed.Queueing
		}
	}
	return !c.Policy.CutIn
}

// priorityLimit is the highest priority that a leg may negotiate (§14.3.3).
func (c *call) priorityLimit(l *leg) floor.Priority {
	switch s := l.Settings; {
	case s.ReceiveOnly || c.Policy.CutIn:
		return 0
	case s.MaxPriority != nil:
		return floor.Priority(*s.MaxPriority)
	case c.Policy.PreemptPriority > 0 && !s.Upstream && !s.NonControlling:
		return floor.Priority(c.Policy.PreemptPriority - 1)
	}
	return 255
}
