package ng

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/sdp"
)

// sdpGrowth is more than our addresses, ports and a reply's other keys add to SDP.
const sdpGrowth = 4096

// negotiate is what offer and answer have in common.
func (s *Server) negotiate(r *request, w *reply, exchange func(*Server, *request) (string, error)) error {
	switch {
	case r.fragment: // trickled ICE candidates, which we would remove
		return nil
	case r.fault != nil:
		return r.fault
	case r.sdp == "" && !r.invite:
		return errNoSDP
	case r.callID == "":
		return errNoCallID
	case r.fromTag == "":
		return errNoFromTag
	case len(w.bytes)+len(r.sdp)+3*strings.Count(r.sdp, "\n")+sdpGrowth > maxDatagram:
		return fmt.Errorf("the reply to %d bytes of SDP might not fit a datagram", len(r.sdp))
	case r.loopProtect && strings.Contains(r.sdp, s.loopMark):
		w.key("sdp").text(r.sdp)
		return nil
	}
	out, err := exchange(s, r)
	if err != nil {
		if _, fault := sdp.Parse(r.sdp); fault != nil && !r.invite && !errors.Is(err, errUnknownCall) {
			return fmt.Errorf("%w: %w", errBadSDP, fault)
		}
		return err
	}
	w.key("sdp").text(r.finish(out, s.loopMark))
	return nil
}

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
	if r.toTag != "" {
		open := openOffer{To: to.Leg, Branch: r.branch.clone(), Since: t.now, Settings: from.Settings, Priority: t.Priority}
		if was := from.Offer; was != nil && was.To == to.Leg { // a repeat, whose settings are in force by now
			open.Settings, open.Priority = was.Settings, was.Priority
		}
		from.Offer = &open
	} else {
		from.Offer = nil
	}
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
		from = t.untagged(to)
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
	t.name(from, r.fromTag)
	t.name(to, r.toTag)
	from.Peer, to.Peer = cmp.Or(from.Peer, to.Leg), cmp.Or(to.Peer, from.Leg)
	return from, to, nil
}

// face puts a party on the interface with that name.
func (s *Server) face(r *request, p *party, name string) error {
	if name == "" {
		return nil
	}
	addr, _ := netip.ParseAddr(name)
	switch {
	case slices.ContainsFunc(s.interfaces, func(i control.Interface) bool {
		return i.Name == name || addr.IsValid() && (i.Address == addr.String() || i.Advertised == addr.String())
	}):
		p.Settings.Interface = strings.Clone(name)
	case name == "default": // rtpengine's name for an interface that has none
	case !slices.ContainsFunc(s.interfaces, func(i control.Interface) bool { return i.Name != s.interfaces[0].Name }):
		r.warning = fmt.Sprintf("the proxy has no interface %.40q, and used its only one", name)
	default:
		return fmt.Errorf("direction: the proxy has no interface %.40q", name)
	}
	return nil
}

// take notes what a request says of the party whose SDP it has, and returns that SDP.
func (t *change) take(r *request, p *party, text string) string {
	t.Signal, p.DeleteAt = t.now.Unix(), time.Time{}
	t.Priority = cmp.Or(control.Priority(strings.Clone(string(r.priority))), t.Priority)
	p.Label = cmp.Or(r.label.clone(), p.Label)
	p.Settings.Latch = cmp.Or(r.latch, p.Settings.Latch)
	r.describe(&p.Settings)
	return r.locate(p, text)
}

// relay makes an offer, in place of any that it crosses. No command withdraws
// an offer, so one that was refused may still be there.
func (t *change) relay(from, to *party, offer string) (string, error) {
	out, err := t.media.Offer(t.ctx, t.Name, from.Leg, offer, to.Leg)
	if !errors.Is(err, control.ErrConflict) || t.before == nil {
		return out, err
	}
	for _, p := range t.Parties {
		if p != from && p.Offer != nil {
			p.Offer = new(*p.Offer)
			p.Offer.Crossed = true
		}
	}
	for _, p := range [...]*party{from, to} {
		if err := t.media.Rollback(t.ctx, t.Name, p.Leg); err != nil && !errors.Is(err, control.ErrNotFound) {
			return "", err
		}
	}
	return t.media.Offer(t.ctx, t.Name, from.Leg, offer, to.Leg)
}

// refusal marks a limit as one that another server may not have. That is so
// only for a new call: the modules keep a known one on its server.
func (t *change) refusal(err error) error {
	if errors.Is(err, control.ErrFull) && t.before == nil && t.groups[t.Name] == nil {
		return overload{err}
	}
	return err
}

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
	err = t.apply()
	if open := from.Offer; err == nil && open != nil && open.To == to.Leg && open.Crossed {
		_, err = t.relay(from, to, string(open.SDP))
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
