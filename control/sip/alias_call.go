package sip

import (
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// mayUse reports whether a call may name an alias as a user's. For another
// server's user and an alias that we do not own, that server has checked.
func (f *Function) mayUse(s *service, id, user string) bool {
	alias := s.aliases[id]
	return f.holds(id, user) || !s.serves(user) && (alias == nil || alias.Owner != "")
}

// resolveAliases replaces the aliases that are called by their holders (TS 24.379
// clause 11.1.1.4.2). A private call is redirected to one of them, since the
// caller makes its key for a user.
func (f *Function) resolveAliases(a *attempt) error {
	var users []string
	for _, alias := range a.targets {
		for _, holder := range f.holders(alias) {
			if holder.User != a.user {
				users = append(users, holder.User)
			}
		}
	}
	if len(users) == 0 {
		return errNoCallee
	}
	if a.info.CallToAlias = mcxml.Absent; len(a.targets) == 1 {
		a.info.CalledAlias = a.targets[0]
	}
	if a.info.SessionType == mcxml.FirstToAnswer {
		a.targets = users
		return nil
	}
	reachable := slices.IndexFunc(users, func(user string) bool {
		ways, _ := f.callees(a, user)
		return len(ways) > 0
	})
	user := users[max(reachable, 0)]
	if a.referral != nil { // a REFER's client cannot be redirected
		a.targets = []string{user}
		return nil
	}
	redirect := refuse(300, "the alias is held by the user in the body")
	redirect.info = &mcxml.Info{RequestURI: user, CalledAlias: a.info.CalledAlias}
	return redirect
}

// redirect follows another server's choice of a holder, for a caller that has sent
// a REFER. It reports whether it did.
func (s *session) redirect(p *party, response *sipstack.Message) bool {
	b, err := readBodies(response)
	if err != nil || !p.Upstream || !s.caller.borrowed() || s.Info.CallToAlias != mcxml.True || b.info.RequestURI == "" || len(p.list) != 1 {
		return false
	}
	s.Info.CallToAlias, s.Info.CalledAlias = mcxml.Absent, p.list[0]
	s.commit()
	s.dismiss(p, farewell{})
	again := serverInvitee(s.f.service.Load(), "", p.RemoteURI)
	again.Upstream, again.list = true, mcxml.List{b.info.RequestURI}
	s.inviteOnDemand(again)
	s.review(false)
	return true
}

// noteAlias shows in Floor Taken the alias under which a party has answered.
func (s *session) noteAlias(p *party, alias string) {
	if alias != "" && s.Role != control.Participating && !p.Settings.NonControlling && s.f.mayUse(s.f.service.Load(), alias, p.User) {
		s.showAlias(p, alias)
	}
}

func (s *session) showAlias(p *party, alias string) {
	p.Settings.Alias = alias
	s.save(p)
	if _, err := s.f.media.PutLeg(s.f.ctx, s.ID, p.Leg, p.Settings); err != nil {
		s.f.log.Warn("a leg's alias was not changed", "call", s.ID, "leg", p.Leg, "error", err)
	}
}

// stripAlias takes an alias that a user has lost off its legs.
func (f *Function) stripAlias(a activation) {
	for _, m := range f.members.find(refAlias, a.Alias) {
		if s := f.session(m.Call); s != nil && m.User == a.User {
			s.post(func() {
				if p := s.parties[m.Leg]; p != nil && !f.holds(a.Alias, a.User) {
					s.showAlias(p, "")
				}
			})
		}
	}
}
