package sip

import (
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// callUsers serves a private, first-to-answer or ambient listening call.
func (f *Function) callUsers(a *attempt) error {
	kind, ours := a.info.SessionType, a.key != ""
	several, toAlias := kind == mcxml.FirstToAnswer, a.info.CallToAlias == mcxml.True
	if len(a.targets) == 0 || !several && (len(a.targets) > 1 || kind != mcxml.Private && kind != mcxml.AmbientListening) ||
		several && ours && len(a.targets) == 1 && !toAlias {
		return errNoCallee
	}
	if len(a.targets) > 1 || !f.mayUse(a.service, a.info.CalledAlias, a.targets[0]) {
		a.info.CalledAlias = ""
	}
	controller := a.service.PrivateController
	if controller == noController || controller != "" && !ours {
		return errNoController
	}
	if err := a.checkCaller(); err != nil {
		return err
	}
	if a.pass(); controller != "" {
		return f.relayToController(a, controller)
	}
	if toAlias {
		if err := f.resolveAliases(a); err != nil {
			return err
		}
	}
	return f.controlPrivate(a)
}

// checkCaller is the participating function's part (TS 24.379 clause
// 11.1.1.3.1.2, steps 9 to 18). For another server's user, that server has
// done all of it but the first check.
func (a *attempt) checkCaller() error {
	p := a.profile
	if a.info.SessionType == mcxml.AmbientListening {
		return a.checkAmbient()
	}
	a.info.AmbientType = ""
	if !p.allows(mayCallPrivately) {
		return errPrivateCall
	}
	if a.info.SessionType == mcxml.Private {
		a.modes = a.Pick("Priv-Answer-Mode")
		if a.Token("Priv-Answer-Mode") != "auto" {
			a.modes = append(a.modes, header("Answer-Mode", a.answerMode()))
		}
	}
	if a.key == "" {
		return nil
	}
	a.targets = slices.DeleteFunc(a.targets, func(user string) bool {
		byAlias := lists(p.PrivateCallsTo, a.info.CalledAlias) && a.f.holds(a.info.CalledAlias, user)
		return !p.reaches(p.PrivateCallsTo, mayCallAnyone, user) && !byAlias
	})
	if a.info.SessionType == mcxml.FirstToAnswer {
		switch {
		case len(a.targets) == 0:
			return errEveryCallee
		case !p.allows(mayCallFirst):
			return errFirstToAnswer
		case len(a.targets) == 1 && a.info.CallToAlias != mcxml.True:
			a.info.SessionType = mcxml.Private
		}
		return nil
	}
	switch mode := a.Token("Answer-Mode"); {
	case (mode == "auto" || mode == "automatic") && !p.allows(mayAskAutomatic):
		return errAutomatic
	case mode == "manual" && !p.allows(mayAskManual):
		return errManual
	case a.Token("Priv-Answer-Mode") == "auto" && !p.allows(mayForceAnswer):
		return errForceAnswer
	case len(a.targets) == 0:
		return errThisCallee
	}
	return nil
}

// answerMode returns Answer-Mode in the words of RFC 5373. Clause 11.1.1.2.2.1
// has clients say Automatic, which a callee need not know.
func (a *attempt) answerMode() string {
	value := a.Get("Answer-Mode")
	if a.Token("Answer-Mode") != "automatic" {
		return value
	}
	return "Auto" + strings.TrimSpace(value)[len("automatic"):]
}

// checkAmbient follows clause 11.1.6.3. Nobody is there to answer such a call.
func (a *attempt) checkAmbient() error {
	right, known := map[mcxml.AmbientType]permission{mcxml.RemoteInit: mayListen, mcxml.LocalInit: mayBeListenedTo}[a.info.AmbientType]
	switch p := a.profile; {
	case !known && (p.allows(mayListen) || p.allows(mayBeListenedTo)):
		return malformed("<ambient-listening-type> must be remote-init or local-init")
	case !known || !p.allows(right):
		return errAmbient
	case !p.reaches(p.PrivateCallsTo, mayCallAnyone, a.targets[0]):
		return errThisCallee
	}
	a.modes = []sipstack.Header{header("Priv-Answer-Mode", "Auto")}
	return nil
}

// listened returns whose microphone is open in an ambient listening call.
func listened(info mcxml.Info, callee string) string {
	switch {
	case info.SessionType != mcxml.AmbientListening:
		return ""
	case info.AmbientType == mcxml.LocalInit:
		return info.CallingUser
	}
	return callee
}

// controlPrivate is the controlling function's part (clause 11.1.1.4.2).
func (f *Function) controlPrivate(a *attempt) error {
	if err := a.checkCodec(); err != nil {
		return err
	}
	inProgress := slices.ContainsFunc(a.targets, func(user string) bool { return f.emergencyOf(pair(a.user, user)) == control.Emergency })
	state := control.Normal
	if inProgress {
		state = control.Emergency
	}
	class, err := a.checkPriority(state)
	if err != nil {
		return err
	}
	if a.claims(control.Emergency) {
		class = control.Emergency
	}
	var invitees []invitee
	for _, user := range slices.Compact(slices.Sorted(slices.Values(a.targets))) {
		var found []invitee
		found, err = f.callees(a, user)
		invitees = append(invitees, found...)
	}
	if len(invitees) == 0 {
		return err
	}
	c := call{Role: control.Controlling, Info: a.onward(), Priority: class, Listened: listened(a.onward(), a.targets[0])}
	if a.info.SessionType == mcxml.FirstToAnswer {
		a.modes = []sipstack.Header{header("Priv-Answer-Mode", "Manual")}
	} else {
		c.Scope = pair(a.user, a.targets[0])
	}
	policy := a.service.Floor
	policy.Ambient = c.Listened != ""
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.newSession(c, a)
	s.postFor(a.request, func() { s.open(a, &policy, invitees) })
	return nil
}

// callees returns the ways to a user who is called privately: each of its
// devices, or the server that serves it.
func (f *Function) callees(a *attempt, user string) ([]invitee, error) {
	if u := a.service.users[user]; u != nil && u.Server != "" && !a.fromFocus() {
		return []invitee{serverInvitee(a.service, user, u.Server)}, nil
	}
	devices, err := f.devices(user), error(errUnknownUser)
	if !a.service.serves(user) {
		return nil, err
	}
	var invitees []invitee
	for _, c := range devices {
		switch p := a.service.profileOf(c); {
		case c.key() == a.key:
		case !c.hasSettings():
			err = errNoSettings
		case !p.allows(mayBeCalled):
			err = errNotCallable
		case !p.reaches(p.PrivateCallsFrom, mayBeCalledByAll, a.user):
			err = errThisCaller
		default:
			invitees = f.addClient(a.service, invitees, c)
		}
	}
	if len(invitees) == 0 {
		return nil, err
	}
	return invitees, nil
}

// choose connects the caller to the first invitee that answers, and lets the
// others go. answer is the SDP for the caller.
func (s *session) choose(winner *party, response *sipstack.Message, b bodies, answer string) {
	caller := s.caller
	if s.Info.SessionType == mcxml.FirstToAnswer {
		caller.won = keyingOf(b.sdp())
	}
	headers, parts := response.Pick("Warning"), b.only(mcxml.TypeInfo)
	if s.Role == control.Participating {
		if winner.Upstream {
			s.adopt(response.Contact().URI)
			s.follow(asked(s.Priority, b.info))
		} else {
			parts = mcxml.Parts{mcxml.Info{CalledParty: winner.User}.Part()}
		}
	} else {
		answer, parts = keyingOf(b.sdp()).into(caller.answer), nil
		if s.Info.SessionType == mcxml.FirstToAnswer {
			s.Scope, parts = pair(caller.User, winner.User), mcxml.Parts{mcxml.Info{CalledParty: winner.User}.Part()}
			s.recordEmergency(caller.request.info)
		}
		if s.Info.CalledAlias != "" {
			parts = mcxml.Parts{mcxml.Info{CalledParty: winner.User, CalledAlias: s.Info.CalledAlias}.Part()}
		}
		if limit := caller.request.service.MaxPrivateCall; limit > 0 {
			s.Ends = time.Now().Add(duration(limit))
		}
	}
	s.connect(answer, headers, parts)
	for _, p := range s.parties {
		if p.Stage == invited {
			s.dismiss(p, because(mcxml.NotSelected))
		}
	}
}

// stopListening ends the ambient listening of a user who calls or is called
// (clause 11.1.6).
func (s *session) stopListening(user string, reason mcxml.ReleaseReason) {
	for _, c := range s.f.calls.find(refListened, user) {
		if other := s.f.session(c.ID); other != nil && other != s {
			other.post(func() { other.end(because(reason)) })
		}
	}
}
