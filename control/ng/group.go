package ng

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
)

// group is a call whose floor control is the plane's. Each member comes with a
// Call-ID of its own.
type group struct {
	role    control.Role
	guest   bool
	members map[control.LegID]text // their Call-IDs
}

func (s *Server) join(c *call) {
	g := s.groups[c.Name]
	if g == nil {
		g = &group{role: c.Role, guest: c.Guest, members: map[control.LegID]text{}}
		s.groups[c.Name] = g
	}
	for _, p := range c.Parties {
		g.members[p.Leg] = c.ID
	}
}

func (s *Server) leave(c *call) {
	g := s.groups[c.Name]
	for _, p := range c.Parties {
		delete(g.members, p.Leg)
	}
	if len(g.members) == 0 {
		delete(s.groups, c.Name)
	}
}

// closeGroup ends a group that we made, if c's parties were the last in it.
func (s *Server) closeGroup(c *call) {
	if g := s.groups[c.Name]; c.Guest || g != nil && (s.calls[c.ID] == nil || len(g.members) > len(c.Parties)) {
		return
	}
	if view, err := s.media.Call(s.ctx, c.Name); err == nil && len(view.Legs) == 0 {
		s.note("a talk group was not deleted", c.ID, s.media.DeleteCall(s.ctx, c.Name))
	}
}

// recheckGroup drops the members that only we have, and the legs of ours that
// only the plane has.
func (s *Server) recheckGroup(name control.CallID) error {
	view, err := s.media.Call(s.ctx, name)
	if err != nil && !errors.Is(err, control.ErrNotFound) {
		return err
	}
	members := maps.Clone(s.groups[name].members)
	for leg := range view.Legs {
		if _, known := members[leg]; !known && strings.HasPrefix(string(leg), legPrefix) {
			if err := s.media.DeleteLeg(s.ctx, name, leg); err != nil {
				return err
			}
		}
	}
	for _, id := range members {
		if c := s.calls[id]; c != nil {
			s.reconcile(c, view)
		}
	}
	return nil
}

// enter starts the change that brings a new Call-ID into a group.
func (s *Server) enter(r *request) (change, error) {
	id := r.callID.clone()
	c := &call{ID: id, Name: cmp.Or(control.CallID(strings.Clone(r.group)), planeName(id)), Role: control.Role(strings.Clone(string(r.role)))}
	role := c.Role
	if g := s.groups[c.Name]; g != nil {
		role, c.Guest = g.role, g.guest
	} else if view, err := s.media.Call(s.ctx, c.Name); err == nil {
		role, c.Guest = view.Role, true
	} else if !errors.Is(err, control.ErrNotFound) {
		return change{}, err
	}
	if role != c.Role {
		return change{}, fmt.Errorf("role: the call %.60q is %s", c.Name, role)
	}
	return change{Server: s, call: c, now: time.Now()}, nil
}

// offerToGroup answers a member's offer. With invite, it makes ours instead.
func (s *Server) offerToGroup(r *request, c *call) (string, error) {
	var t change
	offer, err := r.prepare(true)
	switch {
	case err != nil:
	case c == nil:
		t, err = s.enter(r)
	case r.group != "" && r.group != string(c.Name) || r.role != "" && r.role != c.Role:
		err = fmt.Errorf("that call-id is in the %s call %.60q", c.Role, c.Name)
	default:
		t = s.edit(c)
	}
	if err != nil {
		return "", err
	}
	p := t.member(r)
	if p == nil {
		if p, err = t.add(r.fromTag, ""); err != nil {
			return "", err
		}
	}
	if !p.Answered {
		if err := s.face(r, p, r.fromInterface); err != nil {
			return "", err
		}
		p.Settings.Family = cmp.Or(r.family, p.Settings.Family)
		if r.multiplex != nil {
			p.Settings.Multiplex = *r.multiplex
		}
	}
	if r.invite {
		r.receivedFrom = netip.Addr{} // the message at hand is somebody else's
	}
	offer = t.take(r, p, offer)
	// The priority is the group's, which other Call-IDs change too.
	t.Priority = ""
	out, err := t.host(r, p, offer)
	if err != nil {
		return "", t.refusal(t.undo(err))
	}
	p.Answered = p.Answered || !r.invite
	t.commit()
	return out, nil
}

// member finds a party by either tag, since its dialog's other side is the SIP server.
func (c *call) member(r *request) *party { return cmp.Or(c.tagged(r.fromTag), c.tagged(r.toTag)) }

func (t *change) host(r *request, p *party, offer string) (out string, err error) {
	var old control.Call
	exists := t.Guest || t.groups[t.Name] != nil
	if changes := r.priority != "" || r.policy != nil; exists && changes || t.before != nil {
		if old, err = t.media.Call(t.ctx, t.Name); err != nil {
			return "", err
		}
	}
	if !exists || r.priority != "" || r.policy != nil {
		if _, err := t.media.PutCall(t.ctx, t.Name, control.CallSettings{Role: t.Role, Priority: r.priority, Floor: r.policy}); err != nil {
			return "", err
		}
		defer func() {
			if err != nil && exists {
				_, failed := t.media.PutCall(t.ctx, t.Name, control.CallSettings{Priority: old.Priority, Floor: old.Policy})
				t.note("settings were not put back", t.ID, failed)
			}
		}()
	}
	if err := t.apply(); err != nil {
		return "", err
	}
	if r.invite {
		return t.media.Invite(t.ctx, t.Name, p.Leg)
	}
	if slices.Contains([]control.LegState{control.LegOffered, control.LegReoffered}, old.Legs[p.Leg].State) { // our own offer gives way
		if err := t.media.Rollback(t.ctx, t.Name, p.Leg); err != nil {
			return "", err
		}
	}
	return t.media.Offer(t.ctx, t.Name, p.Leg, offer, "")
}

// answerInvitation takes a member's answer to our offer. The modules want SDP
// in every reply, so it goes back as it came.
func (t *change) answerInvitation(r *request, answer string) (string, error) {
	p := t.member(r)
	if p == nil {
		return "", errors.New("the talk group has no member with either tag")
	}
	answer = t.take(r, p, answer)
	t.Priority = ""
	err := t.apply()
	if err == nil {
		_, err = t.media.Answer(t.ctx, t.Name, p.Leg, answer)
	}
	if err != nil {
		return "", t.undo(err)
	}
	p.Answered = true
	t.commit()
	return r.sdp, nil
}
