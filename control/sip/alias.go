package sip

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is the participating function's part in functional aliases
// (TS 24.379 clause 9A.2.2.2). Activations change under f.binding.

// publishAliases activates the aliases that a client lists, or deactivates
// them. Others stay as they are. The caller holds f.binding.
func (f *Function) publishAliases(r *request, doc mcxml.Presence, expires uint32) error {
	c, err := f.publisher(r, func(c client, tag string) bool { return c.AliasesTag == tag })
	if err != nil {
		return err
	}
	var tuple mcxml.Tuple
	if len(doc.Tuples) > 0 {
		tuple = doc.Tuples[0]
	}
	var ids []string
	for _, a := range tuple.Activations {
		id := sipstack.Identity(a.Alias)
		_, has := f.activations.get(activationKey(id, c.User))
		switch {
		case expires == 0 && has:
		case !lists(r.service.profileOf(c).Aliases, id):
			return errAliasChange
		case expires != 0 && !has:
			if err := f.admit(); err != nil {
				return err
			}
		}
		ids = append(ids, id)
	}
	if expires == 0 && len(ids) == 0 {
		for _, a := range f.activations.find(refUser, c.User) {
			ids = append(ids, a.Alias)
		}
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		if expires == 0 {
			f.deactivate(r.service, id, c.User)
		} else {
			f.activate(r.service, activation{Alias: id, User: c.User, Client: c.ID, TakeOver: tuple.TakeOver}, r.service.profileOf(c))
		}
	}
	// Last, so that a NOTIFY with this p-id-fa shows its outcome.
	c.AliasesTag, c.AliasPID = sipstack.Token(), doc.PID
	f.clients.commit(c.key(), &c)
	r.respond(published(c.AliasesTag, expires))
	f.notify(ref{refAliasesOf, c.User})
	return nil
}

// activate asks the alias's owner, which may be us.
func (f *Function) activate(s *service, wanted activation, profile *Profile) {
	alias := s.aliases[wanted.Alias]
	switch {
	case alias == nil:
	case alias.Owner == "":
		if err := f.grantAlias(s, alias, wanted, profile); err != nil {
			f.aliasRefused(s, wanted, errors.As(err, new(aliasFull)))
		}
	case wanted.TakeOver && !profile.allows(mayTakeOverAliases):
		if !f.holds(wanted.Alias, wanted.User) {
			f.aliasRefused(s, wanted, false)
		}
	default:
		wanted.Status, wanted.Since = mcxml.Activating, time.Now()
		if old, _ := f.activations.get(wanted.key()); old.Status == mcxml.Activated {
			wanted.Status, wanted.Since = old.Status, old.Since
		}
		f.changeActivation(wanted)
		f.tellAliasOwner(s, wanted)
	}
}

// aliasRefused removes an activation that was refused or taken away. If others
// hold the alias, a user who could take it over is told so.
func (f *Function) aliasRefused(s *service, a activation, held bool) {
	c, found := f.clients.get(clientKey(a.User, a.Client))
	if a.Status, a.TakeOver = "", false; held && found && s.mayTakeOver(s.profileOf(c)) {
		a.Status = mcxml.TakeOverPossible
	}
	f.changeActivation(a)
}

func (s *service) mayTakeOver(p *Profile) bool {
	return s.AllowTakeover && p.allows(mayTakeOverAliases)
}

func (f *Function) deactivate(s *service, id, user string) {
	a, found := f.activations.get(activationKey(id, user))
	if !found {
		return
	}
	held := a.Status == mcxml.Activated
	if alias := s.aliases[id]; alias != nil && alias.Owner != "" && a.Status != mcxml.TakeOverPossible {
		a.Status, a.TakeOver = mcxml.Deactivating, false
		f.changeActivation(a)
		f.tellAliasOwner(s, a)
		return
	}
	a.Status = ""
	if f.changeActivation(a); held {
		f.withdrawTakeOvers(id)
	}
}

// withdrawTakeOvers follows a holder's leaving: there is room, and nothing to take over.
func (f *Function) withdrawTakeOvers(alias string) {
	for _, a := range f.activations.find(refAlias, alias) {
		if a.Status == mcxml.TakeOverPossible {
			a.Status = ""
			f.changeActivation(a)
		}
	}
}

// changeActivation commits an activation, or removes one without a status, and
// tells whom it concerns.
func (f *Function) changeActivation(a activation) {
	held := f.holds(a.Alias, a.User)
	if a.Status == "" {
		f.activations.commit(a.key(), nil)
	} else {
		f.activations.commit(a.key(), &a)
	}
	if held && a.Status != mcxml.Activated {
		f.stripAlias(a)
	}
	f.notify(ref{refAliasesOf, a.User})
	f.notify(ref{refAlias, a.Alias})
}

// leaveAliases follows a client's logging off. A user keeps its aliases while
// it has another client.
func (f *Function) leaveAliases(c client) {
	if s := f.service.Load(); c.IMPU != "" && len(f.devices(c.User)) == 0 {
		for _, a := range f.activations.find(refUser, c.User) {
			f.deactivate(s, a.Alias, a.User)
		}
	}
}

// reviewAliases takes away what a new configuration forbids. A lower limit
// applies to later activations.
func (f *Function) reviewAliases(s *service) {
	for _, a := range f.activations.filter(everything) {
		alias := s.aliases[a.Alias]
		listed := !s.serves(a.User) || slices.ContainsFunc(f.devices(a.User), func(c client) bool { return lists(s.profileOf(c).Aliases, a.Alias) })
		if alias == nil || !listed || alias.Owner == "" && (!lists(alias.Users, a.User) || a.unsettled()) {
			f.deactivate(s, a.Alias, a.User)
		}
	}
	f.watchAliasOwners(s)
}

func (f *Function) holds(alias, user string) bool {
	a, _ := f.activations.get(activationKey(alias, user))
	return a.Status == mcxml.Activated
}

// holders returns an alias's activations, the oldest first.
func (f *Function) holders(alias string) []activation {
	all := slices.DeleteFunc(f.activations.find(refAlias, alias), func(a activation) bool { return a.Status != mcxml.Activated })
	slices.SortFunc(all, func(a, b activation) int { return cmp.Or(a.Since.Compare(b.Since), strings.Compare(a.User, b.User)) })
	return all
}

// aliasTopic says what a SUBSCRIBE watches: a client may watch any user's
// aliases (clause 9A.2.1.3), and a server an alias that we own.
func (r *request) aliasTopic(who requester) (ref, error) {
	target := cmp.Or(r.info.RequestURI, who.user)
	switch alias := r.service.aliases[target]; {
	case alias != nil && (who.key != "" || alias.Owner == ""):
		return ref{refAlias, target}, nil
	case who.key != "" && r.service.users[target] != nil:
		return ref{refAliasesOf, target}, nil
	}
	return ref{}, errUnknownUser
}

// aliasesOf returns the per-user body of clause 9A.3.1.2. Others see only what
// the user holds.
func (f *Function) aliasesOf(user, subscriber string) mcxml.Part {
	c, _ := f.clients.get(subscriber)
	doc, all := mcxml.Presence{Entity: user, Aliases: true}, f.activations.find(refUser, user)
	slices.SortFunc(all, func(a, b activation) int { return strings.Compare(a.Alias, b.Alias) })
	var tuple mcxml.Tuple
	if c.User == user {
		tuple.ID, doc.PID = c.ID, c.AliasPID
	}
	for _, a := range all {
		if c.User == user || a.Status == mcxml.Activated {
			tuple.ID = cmp.Or(tuple.ID, a.Client)
			tuple.Activations = append(tuple.Activations, mcxml.Activation{Alias: a.Alias, Status: a.Status})
		}
	}
	tuple.ID = cmp.Or(tuple.ID, user)
	doc.Tuples = []mcxml.Tuple{tuple}
	return doc.Part()
}
