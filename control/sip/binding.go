package sip

import (
	"cmp"
	"errors"
	"reflect"
	"slices"
	"time"

	"mediaproxy/control/sip/internal/token"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// sender returns the live binding of the client that sent a request. Where
// several share its public identity, the client ID or the source tells which.
func (f *Function) sender(r *request) (best client, found bool) {
	rank := -1
	for _, impu := range r.identities() {
		for _, c := range f.clients.find(refIMPU, impu) {
			fit := 0
			if c.ID == r.info.ClientID {
				fit = 2
			} else if c.Source == r.Source {
				fit = 1
			}
			if c.live() && r.service.serves(c.User) && r.mayBe(c) && (fit > rank || fit == rank && c.ID < best.ID) {
				best, rank = c, fit
			}
		}
	}
	return best, rank >= 0
}

// authorise checks the credentials in info, and returns the user (TS 24.379
// clauses 7.3.2 and 7.3.3). The clauses put the limit before the token.
func (f *Function) authorise(r *request, info mcxml.Info, selected *int) (string, error) {
	if info.ClientID == "" {
		return "", malformed("an access token needs <mcptt-client-id> beside it")
	}
	t, err := token.Parse(info.AccessToken)
	user := sipstack.Identity(t.User())
	if err == nil && !r.service.serves(user) {
		err = errors.New("the token names no user of this server")
	}
	if k := r.proof.key; err == nil && k != nil && k.name != user {
		err = errors.New("the key is not that of the token's user")
	}
	if err == nil {
		if f.atLimit(r.service, user, info.ClientID, selected) {
			return "", errTooManyBindings
		}
		err = t.Verify(f.ctx, r.service.keys, r.service.Tokens.Issuer, time.Now())
	}
	if err != nil {
		f.log.Info("service authorisation failed", "source", r.Source.String(), "why", err.Error())
		return "", errAuthorisation
	}
	return user, nil
}

func (f *Function) devices(user string) []client {
	return slices.DeleteFunc(f.clients.find(refUser, user), func(c client) bool { return !c.live() })
}

// atLimit does not count the client itself, so that it can always refresh.
func (f *Function) atLimit(s *service, user, id string, selected *int) bool {
	devices := f.devices(user)
	return !slices.ContainsFunc(devices, func(c client) bool { return c.ID == id }) &&
		len(devices) >= cmp.Or(s.users[user].profile(selected).MaxAuthorizations, s.MaxAuthorizations)
}

// bind returns the binding of a user who has been authorised, for the caller
// to commit. The caller holds f.binding.
func (f *Function) bind(r *request, user, id, impu string, selected *int) (client, error) {
	if f.atLimit(r.service, user, id, selected) { // again: two may have passed together
		return client{}, errTooManyBindings
	}
	if _, known := f.clients.get(clientKey(user, id)); !known {
		if err := f.admit(); err != nil {
			return client{}, err
		}
	}
	c, found := f.clients.get(clientKey(user, id))
	if found && !c.live() {
		f.changeClient(c.key(), nil)
		c = client{}
	}
	c.User, c.ID, c.IMPU = user, id, impu
	if err := r.takeKeys(&c, true); err != nil {
		return client{}, err
	}
	for _, other := range f.clients.find(refIMPU, impu) {
		if other.User != user { // an identity stands for one user at a time
			f.changeClient(other.key(), nil)
		}
	}
	c.heard(r)
	if l, found := f.locate(c); found {
		c.Device = l.Device
	}
	return c, nil
}

// heard notes where a client's request came from.
func (c *client) heard(r *request) {
	c.Source, c.Direct, c.Translated = r.Source, r.Direct(), r.Direct() && r.Translated()
}

// withDevices tells a client that was just authorised whether its user has others.
func (f *Function) withDevices(response *sipstack.Message, user string) *sipstack.Message {
	if len(f.devices(user)) > 1 {
		attach(response, mcxml.Info{MultipleDevices: mcxml.True}.Part())
	}
	return response
}

// changeClient commits a client, or logs it off if after is nil, and sets in
// motion what follows from that. The caller holds f.binding.
func (f *Function) changeClient(key string, after *client) {
	before, _ := f.clients.get(key)
	f.clients.commit(key, after)
	if after == nil {
		f.followAffiliations(before, client{User: before.User, ID: before.ID})
		f.dismissClient(key, "")
		f.unsubscribeClient(key)
		f.leaveAliases(before)
		for _, ps := range f.preSessions.find(refClient, key) {
			f.endSession(ps.id())
		}
		return
	}
	f.followAffiliations(before, *after)
}

// reviewClients applies a new configuration to the clients that are logged in.
// It takes service and affiliations away, but no call, unless a client is left
// without the key that it needs.
func (f *Function) reviewClients() {
	f.binding.Lock()
	defer f.binding.Unlock()
	s := f.service.Load()
	for _, c := range f.clients.filter(everything) {
		before, keys := c.Groups, c.Keys
		if !s.reviewKeys(&c) {
			f.changeClient(c.key(), nil)
			continue
		} else if keys != nil && !reflect.DeepEqual(keys.CSK, c.Keys.CSK) {
			f.clients.commit(c.key(), &c)
		}
		c.Groups = slices.DeleteFunc(slices.Clone(before), func(a mcxml.Affiliation) bool { return !s.admits(a.Group, c.User) })
		if len(c.Groups) < len(before) {
			f.clients.commit(c.key(), &c)
			f.notify(ref{refUser, c.User})
		}
		for _, a := range c.Groups {
			f.tellOwner(s, a.Group, c.User) // the owner may be new, or may have restarted
		}
	}
	f.reviewAliases(s)
	f.rekey(f.members.filter(everything), f.preSessions.filter(everything), func() {})
}

// locate returns the registration through which a client is reached: the one
// from its own address, or else the newest.
func (f *Function) locate(c client) (best location, found bool) {
	for _, l := range f.locations.find(refIMPU, c.IMPU) {
		if !l.ThirdParty && l.Source == c.Source && l.Target.Flow != (sipstack.Hop{}) {
			return l, true
		} else if l.Since.After(best.Since) {
			best, found = l, true
		}
	}
	return best, found
}

// reach says how a request gets to a client, and whether it is behind NAT.
func (f *Function) reach(s *service, c client) (target sipstack.Target, nat bool) {
	l, registered := f.locate(c)
	switch {
	case registered && l.Target.Flow != (sipstack.Hop{}):
		hop, err := sipstack.HopTo(l.Contact)
		if flow := l.Target.Flow; flow.Transport != sipstack.UDP && hop.Transport == flow.Transport && hop.Host == flow.Host && !f.stack.Connected(flow) {
			l.Target.Flow = hop // its connection is gone, as after a restart
		}
		return l.Target, err != nil || hop.Host != l.Target.Flow.Host || c.Translated
	case registered && (s.proxy == nil || !l.ThirdParty && l.Target.Routes != nil):
		return l.Target, false
	case registered:
		return s.target(l.Target.URI), false
	case s.proxy != nil:
		return s.target(c.IMPU), false
	case c.Direct:
		return sipstack.Target{URI: c.IMPU, Flow: c.Source}, c.Translated
	}
	return sipstack.Target{URI: c.IMPU, Routes: looseRoute(c.Source.URI())}, false
}
