package sip

import (
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const events = "poc-settings, presence, conference"

var errEvent = refuse(489, "the event package is not supported", header("Allow-Events", events))

func (f *Function) publish(r *request) error {
	switch event := r.Token("Event"); {
	case event == "presence" && f.addressed(r, r.service.ControllingPSI):
		return f.publishAsOwner(r)
	case !f.addressed(r, r.service.PSI):
		return errUnknownURI
	case event == "poc-settings":
		return f.publishSettings(r)
	case event == "presence":
		return f.publishAffiliations(r)
	}
	return errEvent
}

// published returns the 200 of RFC 3903 section 6.
func published(tag string, expires uint32) *sipstack.Message {
	return sipstack.Response(200, header("SIP-ETag", tag), header("Expires", decimal(expires)))
}

// publishSettings follows TS 24.379 clause 7.3.3 if there is a token, and
// clause 7.3.4 if not.
func (f *Function) publishSettings(r *request) error {
	expires, err := r.expires()
	if err != nil {
		return err
	}
	var (
		settings mcxml.Settings
		user     string
	)
	body, match, ids := r.parts.Find(mcxml.TypeSettings), r.Get("SIP-If-Match"), r.identities()
	switch {
	case body != nil:
		if settings, err = mcxml.ParseSettings(body, r.info.ClientID); err != nil {
			return badBody(mcxml.TypeSettings, err)
		}
	case match == "" && expires != 0:
		return malformed("there is neither an %s body nor SIP-If-Match", mcxml.TypeSettings)
	}
	if len(ids) == 0 {
		return malformed("P-Asserted-Identity is malformed")
	}
	if r.info.AccessToken != "" {
		if user, err = f.authorise(r, r.info, settings.Profile); err != nil {
			return err
		}
	}

	f.binding.Lock()
	defer f.binding.Unlock()
	var c client
	if user != "" {
		if known, _ := f.clients.get(clientKey(user, r.info.ClientID)); match != "" && !known.holdsSettings(match) {
			return errEntityTag
		}
		c, err = f.bind(r, user, r.info.ClientID, ids[0], settings.Profile)
	} else if c, err = f.publisher(r, client.holdsSettings); err == nil {
		err = r.takeKeys(&c, false)
	}
	if err != nil {
		return err
	}
	response := published(sipstack.Token(), expires)
	if expires == 0 {
		f.changeClient(c.key(), nil)
		r.respond(response)
		return nil
	}
	c.SettingsTag, c.SettingsExpire = response.Get("SIP-ETag"), deadline(expires)
	if c.heard(r); !c.Registered || user != "" {
		c.Expires = later(c.Expires, c.SettingsExpire)
	}
	if body != nil {
		c.Settings = settings
		for _, group := range r.service.profileOf(c).ImplicitAffiliations {
			c, _ = r.service.affiliate(c, sipstack.Identity(group)) // one that is refused is left out
		}
	}
	f.changeClient(c.key(), &c)
	f.rekeyClient(c.key(), func() { r.respond(f.withDevices(response, user)) })
	return nil
}

func (c client) holdsSettings(tag string) bool {
	return c.SettingsTag == tag && time.Now().Before(c.SettingsExpire)
}

// publisher returns the client that a PUBLISH without a token comes from.
// holds says whether an entity tag is a client's.
func (f *Function) publisher(r *request, holds func(client, string) bool) (client, error) {
	c, bound := f.sender(r)
	match := r.Get("SIP-If-Match")
	switch {
	case !bound && match != "" && len(r.parts) == 0:
		return c, errEntityTag // which tells it to publish afresh
	case !bound, r.info.ClientID != "" && r.info.ClientID != c.ID, r.info.RequestURI != "" && r.info.RequestURI != c.User:
		return c, errUnknownUser
	case match == "":
		return c, nil
	}
	for _, c := range f.clients.find(refIMPU, c.IMPU) {
		if holds(c, match) && c.live() {
			return c, nil
		}
	}
	return c, errEntityTag
}
