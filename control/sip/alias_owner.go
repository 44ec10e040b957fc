package sip

import (
	"slices"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is the owner of a functional alias (TS 24.379 clause 9A.2.2.3), and
// our dealings with one on another server.

const atLimit = "the alias having reached its limit of activations"

// aliasFull is the refusal that a take-over would overcome.
type aliasFull struct{ error }

func (e aliasFull) Unwrap() error { return e.error }

// grantAlias follows clause 9A.2.2.3.3, steps 4a to 12. The clause tests the
// limit first, which would refuse every take-over: here a permitted one removes
// the longest holder. The caller holds f.binding.
func (f *Function) grantAlias(s *service, alias *Alias, wanted activation, profile *Profile) error {
	evicted, err := f.judgeAlias(s, alias, wanted, profile)
	if err != nil {
		return err
	}
	for _, a := range evicted {
		f.aliasRefused(s, a, true)
	}
	wanted.Status, wanted.TakeOver, wanted.Since = mcxml.Activated, false, time.Now()
	if old, _ := f.activations.get(wanted.key()); old.Status == mcxml.Activated {
		wanted.Since = old.Since
	}
	f.changeActivation(wanted)
	return nil
}

func (f *Function) judgeAlias(s *service, alias *Alias, wanted activation, profile *Profile) (evicted []activation, err error) {
	holders := f.holders(alias.ID)
	switch excess := len(holders) + 1 - alias.MaxActivations; {
	case !lists(alias.Users, wanted.User):
		return nil, errAliasChange
	case f.holds(alias.ID, wanted.User):
	case wanted.TakeOver && !s.mayTakeOver(profile):
		return nil, notAllowed("the take-over of aliases not being allowed")
	case excess > 0 && !wanted.TakeOver:
		return nil, aliasFull{notAllowed(atLimit)}
	case excess > 0:
		return holders[:excess], nil
	}
	return nil, nil
}

// publishToAliasOwner takes another server's request for an alias of ours.
func (f *Function) publishToAliasOwner(r *request, doc mcxml.Presence, expires uint32) error {
	s, user := r.service, r.info.CallingUser
	alias := s.aliases[r.info.RequestURI]
	if alias == nil || alias.Owner != "" {
		return notAllowed("the alias being unknown")
	} else if user == "" || s.serves(user) {
		return errAliasChange
	}
	// The clause's step 9 has the user in the tuple, and its syntax the alias.
	i := slices.IndexFunc(doc.Tuples, func(t mcxml.Tuple) bool { return lists([]string{t.ID}, user) || lists([]string{t.ID}, alias.ID) })
	fits := i >= 0 && sipstack.Identity(doc.Entity) == alias.ID
	wanted := activation{Alias: alias.ID, User: user, TakeOver: i >= 0 && doc.Tuples[i].TakeOver}

	f.binding.Lock()
	defer f.binding.Unlock()
	var err error
	switch profile := s.users[user].profile(nil); {
	case expires == 0:
		if fits {
			f.deactivate(s, alias.ID, user)
		}
	case !fits:
		_, err = f.judgeAlias(s, alias, wanted, profile)
	case !f.holds(alias.ID, user) && f.admit() != nil:
		err = f.admit()
	default:
		err = f.grantAlias(s, alias, wanted, profile)
	}
	if err == nil {
		r.respond(published(sipstack.Token(), expires))
	}
	return err
}

// holdersOf returns the per-alias body of clause 9A.3.1.2.
func (f *Function) holdersOf(alias string) mcxml.Part {
	tuple := mcxml.Tuple{ID: alias}
	for _, a := range f.holders(alias) {
		tuple.Activations = append(tuple.Activations, mcxml.Activation{User: a.User})
	}
	return mcxml.Presence{Entity: alias, Aliases: true, Tuples: []mcxml.Tuple{tuple}}.Part()
}

func (a activation) unsettled() bool {
	return a.Status == mcxml.Activating || a.Status == mcxml.Deactivating
}

// tellAliasOwner publishes an activation to another server.
func (f *Function) tellAliasOwner(s *service, a activation) {
	owner := s.aliases[a.Alias].Owner
	tuple, expires := mcxml.Tuple{ID: a.User, TakeOver: a.TakeOver, Activations: []mcxml.Activation{{User: a.User}}}, uint32(forever)
	if a.Status == mcxml.Deactivating {
		expires = 0
	}
	d := sipstack.NewDialog(s.PSI, owner, s.target(owner))
	publish := d.Request("PUBLISH", header("Event", "presence"), header("Expires", decimal(expires))).With(asserting(s.PSI)...)
	attach(publish, mcxml.Info{RequestURI: a.Alias, CallingUser: a.User}.Part(),
		mcxml.Presence{Entity: a.Alias, Aliases: true, PID: sipstack.Token(), Tuples: []mcxml.Tuple{tuple}}.Part())
	f.send(d, serverPeer(owner), publish, func(response *sipstack.Message) {
		// After a time-out or a server's fault the sweep asks again.
		if status := response.Status; status >= 200 && status < 500 && status != 408 {
			f.notifier.post(func() { f.aliasOwnerAnswered(a, response) }) // in order with its NOTIFYs
		}
	})
}

func (f *Function) aliasOwnerAnswered(asked activation, response *sipstack.Message) {
	f.binding.Lock()
	defer f.binding.Unlock()
	a, _ := f.activations.get(asked.key())
	switch {
	case a.Status != asked.Status || a.TakeOver != asked.TakeOver: // a NOTIFY or the user has been quicker
	case a.Status == mcxml.Deactivating:
		a.Status = ""
		f.changeActivation(a)
		f.withdrawTakeOvers(a.Alias)
	case response.Status < 300:
		a.Status, a.TakeOver = mcxml.Activated, false
		f.changeActivation(a)
	default:
		held := strings.Contains(response.Get("Warning"), atLimit) || len(f.holders(a.Alias)) > 0
		f.aliasRefused(f.service.Load(), a, held && !a.TakeOver && response.Status == 403)
	}
}

func (f *Function) askAliasOwnersAgain() {
	s := f.service.Load()
	for _, a := range f.activations.filter(activation.unsettled) {
		if alias := s.aliases[a.Alias]; alias != nil && alias.Owner != "" {
			f.tellAliasOwner(s, a)
		}
	}
	f.watchAliasOwners(s)
}

// watchAliasOwners keeps a subscription to each alias of another server. It is
// renewed often, since an owner that has forgotten it would never say so.
func (f *Function) watchAliasOwners(s *service) {
	f.notifier.post(func() {
		for id, alias := range s.aliases {
			if alias.Owner == "" {
				continue
			}
			sub := subscription{
				Dialog: sipstack.NewDialog(s.PSI, alias.Owner, s.target(alias.Owner)), peer: serverPeer(alias.Owner),
				Event: "presence", Topic: ref{refOwner, id}, Upstream: true,
			}
			parts := mcxml.Parts{mcxml.Info{RequestURI: id, RequestType: mcxml.AliasStatusRequest}.Part()}
			for _, old := range f.subscriptions.find(refOwner, id) {
				if old.RemoteTag != "" && old.RemoteURI == alias.Owner {
					sub, parts = old, nil
				} else {
					f.subscriptions.commit(old.LocalTag, nil)
				}
			}
			f.sendSubscribe(sub, defaultExpiry, parts)
		}
	})
}

// followOwner takes the holders of an alias from its owner's NOTIFY.
func (f *Function) followOwner(alias string, parts mcxml.Parts) {
	s := f.service.Load()
	doc, err := mcxml.ParsePresence(parts.Find(mcxml.TypePresence))
	if owned := s.aliases[alias]; err != nil || sipstack.Identity(doc.Entity) != alias || owned == nil || owned.Owner == "" {
		return
	}
	var users []string
	for _, tuple := range doc.Tuples {
		for _, a := range tuple.Activations {
			if a.User != "" && len(users) < maxHolders {
				users = append(users, sipstack.Identity(a.User))
			}
		}
	}
	f.binding.Lock()
	defer f.binding.Unlock()
	for _, a := range f.holders(alias) {
		if !slices.Contains(users, a.User) {
			f.aliasRefused(s, a, len(users) > 0)
		}
	}
	for _, user := range users {
		a, known := f.activations.get(activationKey(alias, user))
		if a.Status == mcxml.Activated || a.Status == mcxml.Deactivating {
			continue
		}
		f.changeActivation(activation{Alias: alias, User: user, Client: a.Client, Status: mcxml.Activated, Since: time.Now()})
		if !known && s.serves(user) && len(f.devices(user)) == 0 {
			f.deactivate(s, alias, user) // it has logged off, and the owner has not heard
		}
	}
	if len(users) == 0 {
		f.withdrawTakeOvers(alias)
	}
}
