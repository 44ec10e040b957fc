package sip

import (
	"cmp"
	"slices"
	"strings"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// admits reports whether a user may affiliate. A group on another server is
// for that server to judge.
func (s *service) admits(id, user string) bool {
	g := s.groups[id]
	return g != nil && s.users[user] != nil && (g.has(user) || g.Controller != "" && s.serves(user))
}

// affiliate returns a client with one more affiliation, or unchanged.
func (s *service) affiliate(c client, group string) (client, error) {
	switch {
	case c.affiliation(group) >= 0:
		return c, nil
	case !s.admits(group, c.User):
		return c, errNotMember
	case len(c.Groups) >= cmp.Or(s.profileOf(c).MaxAffiliations, maxAffiliations):
		return c, errAffiliations
	}
	status := mcxml.Affiliated
	if s.groups[group].Controller != "" {
		status = mcxml.Affiliating
	}
	c.Groups = append(slices.Clip(c.Groups), mcxml.Affiliation{Group: group, Status: status})
	return c, nil
}

// affiliateImplicitly serves a client that joins a chat or makes a priority
// call (TS 24.379 clause 9.2.2.2.12).
func (f *Function) affiliateImplicitly(s *service, key, group string) error {
	f.binding.Lock()
	defer f.binding.Unlock()
	c, found := f.clients.get(key)
	if !found {
		return errUnknownUser
	}
	had := len(c.Groups)
	c, err := s.affiliate(c, group)
	if err == nil && len(c.Groups) > had { // changeClient would invite it to the call that it is entering
		f.clients.commit(key, &c)
		f.tellOwner(s, group, c.User)
		f.notify(ref{refUser, c.User})
	}
	return err
}

// readPresence checks what every presence PUBLISH has in common. An
// affiliation lasts until it is removed (clause 9.2.2.2.3).
func (r *request) readPresence() (doc mcxml.Presence, expires uint32, err error) {
	body := r.parts.Find(mcxml.TypePresence)
	if body != nil {
		if doc, err = mcxml.ParsePresence(body); err != nil {
			return doc, 0, badBody(mcxml.TypePresence, err)
		}
	}
	switch expires, err = r.expires(); {
	case err != nil:
	case expires != 0 && expires != forever:
		err = refuse(423, "an affiliation or an alias must not expire", header("Min-Expires", decimal(forever)))
	case body == nil && expires != 0 && r.Get("SIP-If-Match") == "":
		err = malformed("there is neither an %s body nor SIP-If-Match", mcxml.TypePresence)
	}
	return doc, expires, err
}

// publishAffiliations replaces a client's affiliations, unless the request is
// about aliases. The 200 only says that it was understood: the outcome comes by
// NOTIFY.
func (f *Function) publishAffiliations(r *request) error {
	doc, expires, err := r.readPresence()
	f.binding.Lock()
	defer f.binding.Unlock()
	if len(doc.Tuples) > 0 {
		r.info.ClientID = doc.Tuples[0].ID
	}
	c, bound := f.sender(r)
	switch {
	case !bound:
		return errUnknownUser
	case cmp.Or(r.info.RequestURI, c.User) != c.User, doc.Entity != "" && sipstack.Identity(doc.Entity) != c.User:
		return errOtherUser
	case err != nil:
		return err
	}
	if match := r.Get("SIP-If-Match"); doc.Aliases || len(doc.Tuples) == 0 && match != "" && match == c.AliasesTag {
		return f.publishAliases(r, doc, expires)
	}
	if c, err = f.publisher(r, func(c client, tag string) bool { return c.GroupsTag == tag }); err != nil {
		return err
	}
	if before := c; expires == 0 || r.parts.Find(mcxml.TypePresence) != nil {
		c.Groups, c.PID = nil, doc.PID
		if expires != 0 && len(doc.Tuples) > 0 {
			c = r.service.replaceGroups(c, before.Groups, doc.Tuples[0].Affiliations)
		}
	}
	c.GroupsTag = sipstack.Token()
	f.changeClient(c.key(), &c)
	r.respond(published(c.GroupsTag, expires))
	f.notify(ref{refUser, c.User})
	return nil
}

// replaceGroups keeps what a client had and still wants, and then adds new
// groups as far as its limit allows.
func (s *service) replaceGroups(c client, had, wanted []mcxml.Affiliation) client {
	ids := make([]string, len(wanted))
	for i, a := range wanted {
		ids[i] = sipstack.Identity(a.Group)
	}
	c.Groups = slices.DeleteFunc(slices.Clone(had), func(a mcxml.Affiliation) bool { return !slices.Contains(ids, a.Group) })
	for _, id := range ids {
		c, _ = s.affiliate(c, id) // one that is refused is left out
	}
	return c
}

// followAffiliations acts on the difference between two states of a client.
func (f *Function) followAffiliations(before, after client) {
	s := f.service.Load()
	for _, a := range before.Groups {
		if after.affiliation(a.Group) < 0 {
			f.tellOwner(s, a.Group, before.User)
			f.dismissClient(before.key(), a.Group)
		}
	}
	for _, a := range after.Groups {
		fresh := before.affiliation(a.Group) < 0
		if fresh {
			f.tellOwner(s, a.Group, after.User)
		}
		if running := f.groupCall(a.Group); running != nil && (fresh || !before.hasSettings() && after.hasSettings()) {
			running.post(func() { running.lateEntry(after) })
		}
	}
	if !slices.Equal(before.Groups, after.Groups) {
		f.notify(ref{refUser, after.User})
	}
}

// affiliationsOf returns the body of a presence NOTIFY (clause 9.2.2.2.5).
func (f *Function) affiliationsOf(user, subscriber string) mcxml.Part {
	doc, devices := mcxml.Presence{Entity: user}, f.devices(user)
	slices.SortFunc(devices, func(a, b client) int { return strings.Compare(a.ID, b.ID) })
	for _, c := range devices {
		doc.Tuples = append(doc.Tuples, mcxml.Tuple{ID: c.ID, Affiliations: c.Groups})
		if c.key() == subscriber {
			doc.PID = c.PID
		}
	}
	return doc.Part()
}
