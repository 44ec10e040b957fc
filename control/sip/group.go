package sip

import (
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
)

// callGroup serves an INVITE that starts, joins or rejoins a group call
// (TS 24.379 clauses 10.1.1 and 10.1.2).
func (f *Function) callGroup(a *attempt) error {
	controller, err := f.findCall(a)
	if err != nil {
		return err
	}
	g := a.group
	if a.pass(); !isGroupCall(a.info.SessionType) {
		a.info.SessionType = g.kind()
	}
	a.info.AmbientType = ""
	class := asked(control.Normal, a.info)
	implicit := g.kind() == mcxml.Chat || class != control.Normal && a.profile.allows(toRaise(class, true))
	if controller != "" {
		if a.key == "" {
			return errNoController
		}
		if implicit {
			if err := f.affiliateImplicitly(a.service, a.key, g.ID); err != nil {
				return err
			}
		}
		return f.relayToController(a, controller)
	}
	if err := f.checkGroupCall(a, implicit); err != nil {
		return err
	}
	f.enterGroupCall(a)
	return nil
}

// findCall settles the group of an attempt, and where it is controlled if not here.
func (f *Function) findCall(a *attempt) (controller string, err error) {
	identity := a.sessionIdentity()
	if identity == "" {
		if a.group == nil {
			return "", errNoController
		}
		return a.group.Controller, nil
	}
	c, _ := f.calls.get(identity)
	if a.group = a.service.groups[c.Group]; c.Role != control.Participating {
		a.rejoin = c.ID
	}
	if far := f.farSessions.find(refCall, identity); len(far) > 0 {
		a.group, controller = a.service.groups[far[0].Group], far[0].URI
	}
	if a.group == nil || a.rejoin == "" && controller == "" {
		return "", errNoSession
	}
	return controller, nil
}

func (f *Function) checkGroupCall(a *attempt, implicit bool) error {
	g := a.group
	if err := a.checkCodec(); err != nil {
		return err
	}
	if err := a.checkTags(); err != nil {
		return err
	}
	if a.info.SessionType != g.kind() {
		return map[mcxml.SessionType]error{mcxml.Prearranged: errIsPrearranged, mcxml.Chat: errIsChat}[g.kind()]
	}
	affiliated := slices.ContainsFunc(f.devices(a.user), func(c client) bool {
		return c.affiliation(g.ID) >= 0 && (a.key == "" || a.key == c.key())
	})
	switch {
	case !affiliated && !implicit:
		return errNotAffiliated
	case !g.has(a.user):
		return errNotMember
	}
	if _, err := a.checkPriority(f.emergencyOf(g.ID)); err != nil {
		return err
	}
	if !affiliated && a.key != "" { // another server publishes its own clients
		return f.affiliateImplicitly(a.service, a.key, g.ID)
	}
	return nil
}

// groupCall returns the call that we run for a group, if there is one.
func (f *Function) groupCall(id string) *session {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.groupCallLocked(id)
}

func (f *Function) groupCallLocked(id string) *session {
	for _, c := range f.calls.find(refGroup, id) {
		return f.sessions[c.ID]
	}
	return nil
}

// enterGroupCall joins the group's call, or starts it.
func (f *Function) enterGroupCall(a *attempt) {
	g := a.group
	f.mu.Lock()
	defer f.mu.Unlock()
	switch s := f.groupCallLocked(g.ID); {
	case a.rejoin != "" && (s == nil || s.id != a.rejoin):
		f.reject(a.request, errNoSession)
	case s != nil:
		s.postFor(a.request, func() { s.join(a) })
	case g.members[a.user].receiveOnly && g.kind() == mcxml.Prearranged:
		f.reject(a.request, errInitiate)
	default:
		f.startGroupCall(a, control.Controlling, higher(f.emergencyOf(g.ID), asked(control.Normal, a.info)), nil)
	}
}

// startGroupCall needs f.mu.
func (f *Function) startGroupCall(a *attempt, role control.Role, class control.Priority, carried map[string]member) {
	g := a.group
	c := call{Role: role, Info: a.onward(), Group: g.ID, Scope: g.ID, Priority: class}
	if c.Info.CallingGroup, c.Info.SessionType = g.ID, g.kind(); g.MaxDuration > 0 {
		c.Ends = time.Now().Add(duration(g.MaxDuration))
	}
	policy := *g.Floor
	policy.Broadcast = c.Info.Broadcast == mcxml.True
	s := f.newSession(c, a)
	s.postFor(a.request, func() {
		s.carried = carried
		s.open(a, &policy, s.absentees(a.service, a.user))
		f.hangUp(s.carried)
		s.carried = nil
	})
}
