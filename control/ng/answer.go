package ng

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

func (s *Server) answer(r *request) (string, error) {
	c := s.calls[r.callID]
	switch {
	case c == nil:
		return "", errUnknownCall
	case r.toTag == "" && !c.hosted():
		return "", errNoToTag
	}
	answer, err := r.prepare(false)
	if err != nil {
		return "", err
	}
	t := s.edit(c)
	if c.hosted() {
		return t.answerInvitation(r, answer)
	}
	from, to, err := t.pairForAnswer(r)
	if err != nil {
		return "", err
	}
	answer = t.take(r, to, answer)
	displaced := t.displacedOffer(from, to, r.fromTag)
	if err = t.apply(); err == nil && displaced != "" {
		_, err = t.relay(from, to, string(displaced))
	}
	out := ""
	if err == nil {
		out, err = s.media.Answer(s.ctx, t.Name, to.Leg, answer)
	}
	if err != nil {
		return "", t.undo(err)
	}
	if from.Offer != nil && from.Offer.To == to.Leg {
		from.Offer = nil
	}
	from.Peer, to.Peer, from.Answered, to.Answered, from.DeleteAt = to.Leg, from.Leg, true, true, time.Time{}
	t.commit()
	return out, nil
}

// displacedOffer returns the SDP that is being answered, if the plane has had
// another offer since.
func (t *change) displacedOffer(from, to *party, tag text) text {
	open := from.Offer
	if open == nil || open.To != to.Leg {
		return ""
	}
	if i := slices.IndexFunc(open.Rivals, func(o rivalOffer) bool { return o.Tag == tag }); i >= 0 {
		t.name(from, tag)
		from.Settings.SourceIP = open.Rivals[i].SourceIP
		return open.Rivals[i].SDP
	}
	if open.Crossed {
		return open.SDP
	}
	return ""
}

// pairForAnswer finds the offerer, and the party that answers it.
func (t *change) pairForAnswer(r *request) (from, to *party, err error) {
	if r.toTag == r.fromTag {
		return nil, nil, errSameTags
	}
	if from = t.tagged(r.fromTag); from == nil {
		return nil, nil, errors.New("the call has no offer from that from-tag")
	}
	to, fork := t.tagged(r.toTag), t.fork(from, r.branch)
	switch {
	// A callee that is tried again may answer the new branch with its old tag.
	case fork != nil && (to == nil || !fork.Answered && from.Offer == nil):
		to = fork
	case to != nil:
	case t.isSpent(r.branch, t.now):
		return nil, nil, errors.New("that via-branch has been deleted")
	default:
		to = cmp.Or(t.untagged(from), t.leg(from.Peer))
	}
	if to == nil || !linked(from, to) && (from.Offer == nil || from.Offer.To != to.Leg) {
		return nil, nil, errors.New("that to-tag was made no offer by that from-tag")
	}
	t.name(to, r.toTag)
	return from, to, nil
}
