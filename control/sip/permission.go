package sip

import (
	"slices"

	"mediaproxy/internal/sipstack"
)

// permission is an element of a user profile's <ruleset> (TS 24.484), without "allow-".
type permission string

const (
	mayCallPrivately   permission = "private-call"
	mayBeCalled        permission = "private-call-participation"
	mayCallAnyone      permission = "private-call-to-any-user"
	mayBeCalledByAll   permission = "to-receive-private-call-from-any-user"
	mayAskAutomatic    permission = "automatic-commencement"
	mayAskManual       permission = "manual-commencement"
	mayForceAnswer     permission = "force-auto-answer"
	mayCallFirst       permission = "request-first-to-answer-call"
	mayListen          permission = "request-remote-initiated-ambient-listening"
	mayBeListenedTo    permission = "request-locally-initiated-ambient-listening"
	mayAlert           permission = "activate-emergency-alert"
	mayRaisePrivate    permission = "emergency-private-call"
	mayCancelPrivate   permission = "cancel-private-emergency-call"
	mayRaiseGroup      permission = "emergency-group-call"
	mayCancelGroup     permission = "cancel-group-emergency"
	mayRaisePeril      permission = "imminent-peril-call"
	mayCancelPeril     permission = "cancel-imminent-peril"
	mayTakeOverAliases permission = "takeover-functional-alias-other-user"
)

var permissions = []permission{
	mayCallPrivately, mayBeCalled, mayCallAnyone, mayBeCalledByAll, mayAskAutomatic, mayAskManual, mayForceAnswer,
	mayCallFirst, mayListen, mayBeListenedTo, mayAlert, mayRaisePrivate, mayCancelPrivate, mayRaiseGroup,
	mayCancelGroup, mayRaisePeril, mayCancelPeril, mayTakeOverAliases,
}

func (p *Profile) allows(right permission) bool { return slices.Contains(p.Allow, string(right)) }

// reaches reports whether a list of users, which exemption lifts, has one.
func (p *Profile) reaches(list []string, exemption permission, user string) bool {
	return len(list) == 0 || p.allows(exemption) || lists(list, user)
}

func lists(uris []string, id string) bool {
	return slices.ContainsFunc(uris, func(uri string) bool { return sipstack.Identity(uri) == id })
}

// profile chooses as TS 24.379 clause 7.3.3 steps 11 and 12 do. Nobody, as
// after a reload that removed the user, may do nothing.
func (u *User) profile(selected *int) *Profile {
	if u == nil {
		return &Profile{}
	}
	chosen := &u.Profile
	for i := range u.Profiles {
		p := &u.Profiles[i]
		if selected != nil && p.Index == *selected {
			return p
		} else if p.Preselected || len(u.Profiles) == 1 {
			chosen = p
		}
	}
	return chosen
}
