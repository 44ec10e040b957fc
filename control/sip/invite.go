package sip

import (
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// requester is the user behind a request.
type requester struct {
	user    string
	key     string // of our own client; empty if another server speaks for the user
	server  string // that server
	profile *Profile
}

func (who requester) peer() peer {
	return peer{Client: who.key, Server: who.server, Controls: who.key == ""}
}

// requester finds our own client by its binding. Towards our controlling
// function, another server names its user in the body.
func (f *Function) requester(r *request) (requester, error) {
	s, rejoining := r.service, r.sessionIdentity() != ""
	if !f.addressed(r, s.ControllingPSI) || rejoining {
		if !rejoining && !f.addressed(r, s.PSI) && s.groups[sipstack.Identity(r.URI)] == nil {
			return requester{}, errUnknownURI
		}
		if c, bound := f.sender(r); bound {
			return requester{user: c.User, key: c.key(), profile: s.profileOf(c)}, nil
		}
		if !rejoining || s.ControllingPSI == "" || r.info.CallingUser == "" {
			return requester{}, errUnknownUser
		}
	}
	user := s.users[r.info.CallingUser]
	if user == nil || user.Server == "" {
		return requester{}, notAllowed("the calling user being unknown to the controlling function")
	}
	return requester{user: user.ID, server: sipstack.Identity(user.Server), profile: user.profile(nil)}, r.checkServer(user.ID)
}

// attempt is an INVITE or a REFER that starts a call or joins one.
type attempt struct {
	*request
	requester
	targets  []string // of a call that is not a group's
	group    *group
	offer    *sdp.Description // nil if there is none
	interval time.Duration    // of the session timer
	modes    []sipstack.Header
	rejoin   control.CallID
}

func (f *Function) invite(r *request) error {
	if f.addressed(r, r.service.PreEstablishedPSI) && r.sessionIdentity() == "" {
		return f.establish(r)
	}
	a, err := f.readAttempt(r)
	if err != nil {
		return err
	}
	if a.fromFocus() {
		return f.terminate(a)
	}
	a.requester, err = f.requester(r)
	if f.overloaded(a) {
		return errOverload
	} else if err != nil {
		if r.info.CallingUser != "" && r.service.serves(r.info.RequestURI) && a.targets == nil && f.addressed(r, r.service.PSI) {
			return errNoFocus // it looks like a controlling function's, but for that
		}
		return err
	}
	return f.place(a)
}

// place serves an attempt whose sender is known.
func (f *Function) place(a *attempt) error {
	if !f.mayUse(a.service, a.info.FunctionalAlias, a.user) {
		a.info.FunctionalAlias = ""
	}
	if a.findGroup(); a.group != nil || a.sessionIdentity() != "" || isGroupCall(a.info.SessionType) {
		return f.callGroup(a)
	}
	return f.callUsers(a)
}

func isGroupCall(kind mcxml.SessionType) bool { return kind == mcxml.Prearranged || kind == mcxml.Chat }

// readAttempt refuses only what is malformed. The other checks have an order.
func (f *Function) readAttempt(r *request) (a *attempt, err error) {
	if r.Contact().URI == "" {
		return nil, errNoContact
	}
	if r.Get("Max-Forwards") == "0" {
		return nil, refuse(483, "Max-Forwards is 0")
	}
	if a, err = f.readOffer(r); err != nil {
		return nil, err
	}
	if data := r.parts.Find(mcxml.TypeList); data != nil {
		list, err := mcxml.ParseList(data)
		if err != nil {
			return nil, badBody(mcxml.TypeList, err)
		}
		for _, uri := range list {
			a.targets = append(a.targets, sipstack.Identity(uri))
		}
	}
	return a, nil
}

// readOffer reads what every INVITE has, within a dialog or not.
func (f *Function) readOffer(r *request) (a *attempt, err error) {
	a = &attempt{request: r}
	if text := r.sdp(); text != "" {
		if a.offer, err = sdp.Parse(text); err != nil {
			return nil, badBody(mcxml.TypeSDP, err)
		}
	}
	a.interval, err = f.askedInterval(r.Message)
	return a, err
}

// findGroup also serves older clients, which name the group in the
// Request-URI or in the list of a call that they mark as private.
func (a *attempt) findGroup() {
	groups := a.service.groups
	switch byURI := groups[sipstack.Identity(a.URI)]; {
	case isGroupCall(a.info.SessionType) && a.info.RequestURI != "":
		a.group = groups[a.info.RequestURI]
	case byURI != nil:
		a.group = byURI
	case len(a.targets) == 1:
		a.group = groups[a.targets[0]]
	}
}

// overloaded spares the priority calls of those who may make them (TS 24.379
// clause 11.1.1.3.1.2, note 1).
func (f *Function) overloaded(a *attempt) bool {
	if f.calls.size() < a.service.MaxCalls {
		return false
	}
	class := asked(control.Normal, a.info)
	return class == control.Normal || a.profile == nil || !a.profile.allows(toRaise(class, isGroupCall(a.info.SessionType)))
}

// checkTags looks for the two feature tags, in one Accept-Contact or in two.
func (a *attempt) checkTags() error {
	values := strings.Join(a.List("Accept-Contact"), ";")
	service, _ := sipstack.Param(values, "+g.3gpp.icsi-ref")
	if _, found := sipstack.Param(values, featureTag); !found || !strings.Contains(service, "ims.icsi.mcptt") {
		return notAllowed("Accept-Contact lacking the MCPTT feature tags")
	}
	return nil
}

// onward returns the mcptt-info that goes on from an attempt. It is built
// afresh, so that nothing passes which we have not checked.
func (a *attempt) onward() mcxml.Info {
	info := mcxml.Info{
		SessionType: a.info.SessionType, CallingUser: a.user, AmbientType: a.info.AmbientType,
		Emergency: a.info.Emergency, Alert: a.info.Alert, ImminentPeril: a.info.ImminentPeril,
		FunctionalAlias: a.info.FunctionalAlias,
	}
	if a.group == nil {
		info.CallToAlias, info.CalledAlias = a.info.CallToAlias, a.info.CalledAlias
	}
	if a.group != nil && a.info.Broadcast == mcxml.True {
		info.Broadcast = mcxml.True
	}
	return info
}
