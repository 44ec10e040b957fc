package sip

import (
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// invites reports whether the call fetches its members. Those of a chat come
// by themselves, unless the matter is urgent.
func (s *session) invites() bool {
	return s.Info.SessionType != mcxml.Chat || s.Priority != control.Normal || s.Role == control.NonControlling
}

// absentees returns the affiliated members who are not in the call, as far as
// it has room for them.
func (s *session) absentees(sv *service, except string) []invitee {
	if !s.invites() {
		return nil
	}
	invitees := s.missing(sv, slices.DeleteFunc(s.f.clients.find(refGroup, s.Group), func(c client) bool { return c.User == except }))
	// Only the controlling function fetches groups, or two could fetch each other.
	for _, part := range s.group.parts {
		if s.Role == control.Controlling && !s.hasUser(part.ID) {
			in := serverInvitee(sv, part.ID, part.Controller)
			in.Settings.NonControlling = true
			invitees = append(invitees, in)
		}
	}
	front := 0 // required members come first, in case there is no room for all
	for i, in := range invitees {
		if s.group.members[in.User].required {
			invitees[front], invitees[i] = in, invitees[front]
			front++
		}
	}
	return invitees[:min(len(invitees), max(0, s.group.MaxParticipants-max(1, len(s.parties))))]
}

// missing returns the ways to those of some clients that are not in the call.
func (s *session) missing(sv *service, clients []client) []invitee {
	present := make(map[string]bool, len(s.parties))
	for _, p := range s.parties {
		present[p.seat()] = true
	}
	byUser := map[string][]invitee{}
	for _, c := range clients {
		switch user := sv.users[c.User]; {
		case user == nil:
		case user.Server != "" && !present[c.User]:
			byUser[c.User] = []invitee{serverInvitee(sv, c.User, user.Server)}
		case user.Server == "" && c.hasSettings() && !present[c.key()]:
			byUser[c.User] = s.f.addClient(sv, byUser[c.User], c)
		}
	}
	invitees := make([]invitee, 0, len(clients))
	for _, ways := range byUser {
		invitees = append(invitees, ways...)
	}
	return invitees
}

// seat is who a party is, as finely as we can tell: a client, or a user.
func (m member) seat() string {
	if m.Client != "" {
		return m.Client
	}
	return m.User
}

func (s *session) hasUser(user string) bool {
	for _, p := range s.parties {
		if p.User == user {
			return true
		}
	}
	return false
}

// lateEntry invites a client that affiliates while the call runs.
func (s *session) lateEntry(c client) {
	if !s.ended && s.invites() && len(s.parties) < s.group.MaxParticipants {
		s.inviteAll(s.missing(s.f.service.Load(), []client{c}))
	}
}

// join adds a caller to a call that is running.
func (s *session) join(a *attempt) {
	if s.ended {
		s.f.enterGroupCall(a)
		return
	}
	var earlier []*party
	for _, p := range s.parties {
		// Our own client has lost its last dialog. Another server's user may have two devices.
		if p.User == a.user && p.Client == a.key && !p.Upstream && (a.key != "" || p.Stage == invited) {
			earlier = append(earlier, p)
		}
	}
	if len(s.parties)-len(earlier) >= s.group.MaxParticipants {
		s.f.reject(a.request, errParticipants)
		return
	}
	for _, p := range earlier {
		s.dismiss(p, farewell{}) // first: the two may have the same address
	}
	before, class := s.Priority, higher(s.Priority, asked(control.Normal, a.info))
	if s.Role != control.Controlling {
		class = before
	}
	p, err := s.admit(a, nil, class)
	if err != nil {
		s.follow(before)
		s.f.reject(a.request, err)
		s.review(len(earlier) > 0)
		return
	}
	if slices.Contains(earlier, s.caller) {
		s.caller = p
	}
	if p != s.caller || s.Answered {
		var headers []sipstack.Header
		if s.Info.SessionType == mcxml.Prearranged && a.rejoin == "" {
			headers = append(headers, s.f.stack.Warning(warnExists))
		}
		s.accept(p, a.request, p.answer, headers, s.standing(p))
	}
	s.recordEmergency(a.info)
	if class != before {
		s.announce(p.User, a.service)
	}
	s.review(false)
}

// gather answers the caller of a group once enough members have (clause
// 10.1.1.4.2), or refuses it when too few are left who could.
func (s *session) gather() {
	enough := s.count[joined] >= s.group.MinAnswers || s.Info.SessionType == mcxml.Chat && s.Role == control.Controlling
	if !enough {
		if s.count[joined]+s.count[invited] < s.group.MinAnswers {
			s.end(farewell{cause: control.CauseTooFewAffiliated})
		}
		return
	}
	var headers []sipstack.Header
	for user, m := range s.group.members {
		if !m.required && !s.awaited[user] || user == s.caller.User || !s.invites() {
			continue
		}
		switch stage := s.stageOf(user); {
		case stage == invited && !s.impatient:
			return
		case stage != joined:
			headers = []sipstack.Header{s.f.stack.Warning(warnIncomplete)}
		}
	}
	parts := s.standing(s.caller)
	if s.Role == control.NonControlling {
		parts = mcxml.Parts{mcxml.Info{FloorState: mcxml.FloorIdle}.Part()}
	}
	s.connect(s.caller.answer, headers, parts)
}

// stageOf returns how far the furthest of a user's devices has come.
func (s *session) stageOf(user string) (furthest stage) {
	for _, p := range s.parties {
		if p.User == user {
			furthest = max(furthest, p.Stage)
		}
	}
	return furthest
}
