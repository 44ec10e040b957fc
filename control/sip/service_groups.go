package sip

import (
	"cmp"
	"fmt"
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
)

// group is a Group with its members indexed.
type group struct {
	Group
	members map[string]membership
	parts   []*group // the members that are groups
}

type membership struct{ required, receiveOnly bool }

func (g *group) has(id string) bool {
	_, found := g.members[id]
	return found
}

// joins reports whether the group takes part in the calls of another server's
// group. Without a list, whichever a trusted server names will do.
func (g *group) joins(id string) bool {
	return g.Controller == "" && (g.Joins == nil || lists(g.Joins, id))
}

func (g *group) kind() mcxml.SessionType { return mcxml.SessionType(g.Type) }

func (s *service) indexGroups(c *checker) {
	s.groups = make(map[string]*group, len(s.Groups))
	ordered := make([]*group, len(s.Groups))
	for i, config := range s.Groups {
		key, g := fmt.Sprintf("groups[%d]", i), &group{Group: config, members: map[string]membership{}}
		g.ID = c.id(key+".id", g.ID)
		c.require(s.groups[g.ID] == nil && s.users[g.ID] == nil, key+".id", "%q is there twice", g.ID)
		g.Type = cmp.Or(g.Type, string(mcxml.Prearranged))
		c.require(g.kind() == mcxml.Prearranged || g.kind() == mcxml.Chat, key+".type", "%q is neither prearranged nor chat", g.Type)
		c.server(key+".controller", g.Controller)
		c.count(key+".min_answers", g.MinAnswers, len(g.Members))
		c.count(key+".max_participants", g.MaxParticipants, control.MaxLegsPerCall)
		c.span(key+".max_duration_ms", g.MaxDuration)
		g.MinAnswers, g.MaxParticipants = max(g.MinAnswers, 1), cmp.Or(g.MaxParticipants, control.MaxLegsPerCall)
		if g.Floor != nil {
			c.policy(key+".floor", *g.Floor)
		}
		g.Floor = cmp.Or(g.Floor, &s.Floor)
		s.groups[g.ID], ordered[i] = g, g
	}
	for i, g := range ordered {
		s.indexMembers(c, fmt.Sprintf("groups[%d]", i), g)
	}
}

func (s *service) indexMembers(c *checker, key string, g *group) {
	for _, uri := range g.Members {
		id := c.id(key+".members", uri)
		if part := s.groups[id]; part != nil && !g.has(id) {
			c.require(part.Controller != "", key+".members", "the group %q must have a controller on another server", uri)
			g.parts = append(g.parts, part)
		}
		g.members[id] = membership{}
	}
	mark := func(name string, uris []string, set func(*membership)) {
		for _, uri := range uris {
			id := c.id(key+"."+name, uri)
			m, found := g.members[id]
			c.require(found, key+"."+name, "%q is not a member", uri)
			set(&m)
			g.members[id] = m
		}
	}
	mark("required", g.Required, func(m *membership) { m.required = true })
	mark("receive_only", g.ReceiveOnly, func(m *membership) { m.receiveOnly = true })
	for _, uri := range g.Joins {
		c.id(key+".joins", uri)
	}
	c.require(g.Controller == "" || len(slices.Concat(g.Required, g.ReceiveOnly, g.Joins)) == 0,
		key, "required, receive_only and joins belong on the server that controls the group")
}
