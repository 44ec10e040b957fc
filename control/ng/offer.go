package ng

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
)

func (s *Server) offer(r *request) (string, error) {
	c := s.calls[r.callID]
	if r.answers && c != nil && c.hosted() {
		return s.answer(r)
	}
	if c != nil && c.hosted() || c == nil && r.role != "" && r.role != control.Participating {
		return s.offerToGroup(r, c)
	}
	if r.invite || r.answers || r.group != "" || r.policy != nil || r.role != "" && r.role != control.Participating {
		return "", errors.New("group, invite, answers and floor-* are for a talk group, whose role the first offer of a call-id must give")
	}
	offer, err := r.prepare(true)
	if err != nil {
		return "", err
	}
	t, err := s.open(c, r.callID)
	if err != nil {
		return "", err
	}
	from, to, err := t.pairForOffer(r)
	if err != nil {
		return "", err
	}
	inDialog := r.toTag != "" && from.Answered && to.Answered
	from.Offer = t.openOffer(r, from, to)
	t.name(from, r.fromTag)
	t.name(to, r.toTag)
	if !inDialog { // a script says the same of a re-INVITE, whichever way it goes
		if err := errors.Join(s.face(r, from, r.fromInterface), s.face(r, to, r.toInterface)); err != nil {
			return "", err
		}
		to.Settings.Family = cmp.Or(r.family, to.Settings.Family)
		if r.multiplex != nil {
			to.Settings.Multiplex = *r.multiplex
		}
	}
	if offer = t.take(r, from, offer); from.Offer != nil {
		from.Offer.SDP = text(offer)
	}
	to.DeleteAt = time.Time{}

	out, err := "", t.apply()
	if err == nil {
		out, err = t.relay(from, to, offer)
	}
	if err != nil {
		return "", t.refusal(t.undo(err))
	}
	t.commit()
	return out, nil
}

// openOffer returns the record of an offer, if it is within a dialog.
func (t *change) openOffer(r *request, from, to *party) *openOffer {
	if r.toTag == "" {
		return nil
	}
	open := &openOffer{To: to.Leg, Branch: r.branch.clone(), Since: t.now, Settings: from.Settings, Priority: t.Priority}
	if was := from.Offer; was != nil && was.To == to.Leg { // whose settings are in force by now
		open.Settings, open.Priority = was.Settings, was.Priority
		rivals := append(slices.Clone(was.Rivals[max(0, len(was.Rivals)+1-maxTags):]), rivalOffer{from.tag(), was.SDP, from.Settings.SourceIP})
		open.Rivals = slices.DeleteFunc(rivals, func(o rivalOffer) bool { return o.Tag == r.fromTag })
	}
	return open
}

// open starts a change to a relayed call, which it makes if need be.
func (s *Server) open(c *call, id text) (change, error) {
	if c != nil {
		c, _, err := s.inspect(c)
		if err != nil {
			return change{}, err
		}
		if c != nil {
			return s.edit(c), nil
		}
	}
	id = id.clone()
	c = &call{ID: id, Name: planeName(id), Parties: make([]*party, 0, 2)}
	switch view, err := s.media.Call(s.ctx, c.Name); {
	case errors.Is(err, control.ErrNotFound):
	case err != nil:
		return change{}, err
	case !isAbandoned(view) || s.renamed[c.Name] != "":
		return change{}, fmt.Errorf("the name %.60q is taken by a call that was not made with this call-id", c.Name)
	default:
		s.release(c, nil)
	}
	return change{Server: s, call: c, now: time.Now()}, nil
}

// isAbandoned recognises the call of a first offer that a crash cut short.
func isAbandoned(view control.Call) bool {
	for name := range view.Legs {
		if !strings.HasPrefix(string(name), legPrefix) {
			return false
		}
	}
	return view.Role == control.Participating && len(view.Legs) > 0
}

// pairForOffer finds or makes the offerer, and the party that the offer is for.
func (t *change) pairForOffer(r *request) (from, to *party, err error) {
	if r.toTag == r.fromTag {
		return nil, nil, errSameTags
	}
	from, to = t.tagged(r.fromTag), t.tagged(r.toTag)
	if from == to { // both unknown, or two names of one far side
		to = nil
	}
	if from == nil && to != nil {
		// Forks that make the offer share a party, so that the caller keeps the ports that it is told.
		if from = t.untagged(to); from == nil && !to.Answered {
			from = t.find(func(p *party) bool { return p.Offer != nil && p.Offer.To == to.Leg })
		}
	}
	if from == nil {
		if from, err = t.add("", ""); err != nil {
			return nil, nil, err
		}
	}
	switch {
	case to != nil:
	case r.branch != "":
		to = t.fork(from, r.branch)
	case r.toTag != "":
		to = t.untagged(from)
	default:
		to = cmp.Or(t.find(func(p *party) bool { return p != from && p.Branch == "" && p.Leg == from.Peer }),
			t.find(func(p *party) bool { return p.Branch == "" && p.Peer == from.Leg }), t.leg(from.Peer))
	}
	if to == nil {
		if to, err = t.add("", r.branch); err != nil {
			return nil, nil, err
		}
	}
	from.Peer, to.Peer = cmp.Or(from.Peer, to.Leg), cmp.Or(to.Peer, from.Leg)
	return from, to, nil
}
