package sip

import (
	"slices"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// tellOwner publishes which of a user's clients are affiliated to a group that
// another server owns (TS 24.379 clause 9.2.2.2.6).
func (f *Function) tellOwner(s *service, group, user string) {
	g := s.groups[group]
	if g == nil || g.Controller == "" {
		return
	}
	tuple, expires := mcxml.Tuple{ID: user}, uint32(0)
	for _, c := range f.devices(user) {
		if c.affiliation(group) >= 0 {
			tuple.Affiliations, expires = append(tuple.Affiliations, mcxml.Affiliation{Client: c.ID}), forever
		}
	}
	d := sipstack.NewDialog(s.PSI, g.Controller, s.target(g.Controller))
	publish := d.Request("PUBLISH", header("Event", "presence"), header("Expires", decimal(expires))).With(asserting(s.PSI)...)
	attach(publish, mcxml.Info{RequestURI: group, CallingUser: user}.Part(),
		mcxml.Presence{Entity: group, Tuples: []mcxml.Tuple{tuple}}.Part())
	f.send(d, serverPeer(g.Controller), publish, func(response *sipstack.Message) {
		// After a time-out or a server's fault the sweep asks again.
		if status := response.Status; status >= 200 && status < 500 && status != 408 {
			f.crew.run(func() { f.ownerAnswered(group, tuple, status < 300) })
		}
	})
}

func (f *Function) ownerAnswered(group string, asked mcxml.Tuple, accepted bool) {
	f.binding.Lock()
	defer f.binding.Unlock()
	for _, a := range asked.Affiliations {
		c, _ := f.clients.get(clientKey(asked.ID, a.Client))
		i := c.affiliation(group)
		if i < 0 {
			continue
		}
		if c.Groups = slices.Clone(c.Groups); accepted {
			c.Groups[i].Status = mcxml.Affiliated
		} else {
			c.Groups = slices.Delete(c.Groups, i, i+1)
		}
		f.changeClient(c.key(), &c)
	}
}

// publishAsOwner takes such a publication for a group of ours (clause 9.2.2.3.3).
func (f *Function) publishAsOwner(r *request) error {
	if err := r.checkServer(r.info.CallingUser); err != nil {
		return err
	}
	doc, expires, err := r.readPresence()
	if err != nil {
		return err
	} else if doc.Aliases || r.service.aliases[r.info.RequestURI] != nil {
		return f.publishToAliasOwner(r, doc, expires)
	}
	group, user := r.info.RequestURI, r.info.CallingUser
	if g := r.service.groups[group]; g == nil || g.Controller != "" || r.service.serves(user) || !r.service.admits(group, user) {
		return errNotMember
	}
	var ids []string
	for _, tuple := range doc.Tuples {
		for _, a := range tuple.Affiliations {
			if expires != 0 && sipstack.Identity(tuple.ID) == user {
				ids = append(ids, a.Client)
			}
		}
	}

	f.binding.Lock()
	defer f.binding.Unlock()
	for _, id := range ids {
		if err := f.affiliateRemote(r.service, user, id, group); err != nil {
			return err
		}
	}
	for _, c := range f.clients.find(refUser, user) {
		if i := c.affiliation(group); i >= 0 && !slices.Contains(ids, c.ID) {
			if c.Groups = slices.Delete(slices.Clone(c.Groups), i, i+1); len(c.Groups) == 0 {
				f.changeClient(c.key(), nil)
			} else {
				f.changeClient(c.key(), &c)
			}
		}
	}
	r.respond(published(sipstack.Token(), expires))
	return nil
}

// affiliateRemote records a client of another server. The caller holds f.binding.
func (f *Function) affiliateRemote(s *service, user, id, group string) error {
	c, found := f.clients.get(clientKey(user, id))
	if !found && f.clients.count(ref{refUser, user}) >= maxDevices {
		return errAffiliations
	}
	c.User, c.ID, c.Expires = user, id, deadline(forever)
	c, err := s.affiliate(c, group)
	if err == nil {
		f.changeClient(c.key(), &c)
	}
	return err
}
