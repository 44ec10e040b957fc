package sip

import (
	"cmp"
	"slices"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const maxLocations = 1 << 20

// register takes a third-party REGISTER from an IMS core (TS 24.379 clause
// 7.3.2) or, where there is no core, a client's own. Either says where a public
// identity is reached, and either may carry an access token.
func (f *Function) register(r *request) error {
	impu := sipstack.Identity(r.To.URI)
	inner, info, err := r.clientRegister()
	if err != nil {
		return err
	}
	wanted, err := f.readContacts(r, impu, inner)
	if err != nil {
		return err
	}
	var until time.Time
	for _, l := range wanted {
		until = later(until, l.Expires)
	}
	var user, bound string
	if info.AccessToken != "" && time.Now().Before(until) {
		if user, err = f.authorise(r, info, nil); err != nil {
			return err
		}
	}

	f.binding.Lock()
	defer f.binding.Unlock()
	if time.Now().Before(until) && f.locations.count(ref{refIMPU, impu}) == 0 && (f.locations.size() >= maxLocations || f.admit() != nil) {
		return errFull
	}
	// A client that moves adds one contact and removes another: add first.
	slices.SortFunc(wanted, func(a, b location) int { return b.Expires.Compare(a.Expires) })
	for _, l := range wanted {
		f.relocate(l)
	}
	if user != "" {
		c, err := f.bind(r, user, info.ClientID, impu, nil)
		if err != nil {
			return err
		}
		c.Expires = later(c.Expires, until)
		f.changeClient(c.key(), &c)
		bound = c.key()
	}
	for _, c := range f.clients.find(refIMPU, impu) {
		// A registration that is refreshed keeps up the binding that it made.
		if c.live() && (user != "" && c.ID == info.ClientID || c.Registered) {
			c.Registered, c.Expires = true, later(c.Expires, until)
			f.changeClient(c.key(), &c)
		}
	}

	response := sipstack.Response(200, r.Pick("Path")...)
	if len(wanted) > 0 {
		response.Add("Expires", decimal(secondsUntil(until)))
	}
	for _, l := range f.locations.find(refIMPU, impu) {
		response.Add("Contact", "<"+l.Contact+">;expires="+decimal(secondsUntil(l.Expires)))
	}
	f.rekeyClient(bound, func() { r.respond(f.withDevices(response, user)) })
	return nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// clientRegister returns the REGISTER inside a third-party one, if there is
// one, and the mcptt-info that the client wrote.
func (r *request) clientRegister() (*sipstack.Message, mcxml.Info, error) {
	for _, part := range r.only(mcxml.TypeSIP) {
		inner, err := sipstack.Parse(part.Data)
		if err != nil {
			return nil, r.info, badBody(mcxml.TypeSIP, err)
		}
		if inner.IsRequest() { // the core may add its own response
			b, err := r.unwrap(inner)
			return inner, b.info, err
		}
	}
	return nil, r.info, nil
}

// readContacts returns the locations that a REGISTER asks for. One that has
// expired is to be removed.
func (f *Function) readContacts(r *request, impu string, inner *sipstack.Message) ([]location, error) {
	expires, err := r.expires()
	if err != nil {
		return nil, err
	}
	thirdParty := inner != nil || sipstack.Identity(r.From.URI) != impu
	contacts := r.List("Contact")
	if len(contacts) > maxDevices {
		return nil, malformed("there are more than %d contacts", maxDevices)
	}
	if all := slices.Equal(contacts, []string{"*"}); all && expires != 0 {
		return nil, malformed("Contact: * needs Expires: 0")
	} else if all || thirdParty && expires == 0 {
		wanted := f.locations.find(refIMPU, impu)
		for i := range wanted {
			wanted[i].Expires = time.Time{}
		}
		return append(wanted, location{IMPU: impu}), nil
	}
	var wanted []location
	for _, value := range contacts {
		contact, err := sipstack.ParseAddress(value)
		if err != nil {
			return nil, errNoContact
		}
		own, _ := sipstack.Param(contact.Params, "expires")
		granted, err := seconds("expires", own, expires)
		if err != nil {
			return nil, err
		}
		l := location{IMPU: impu, Contact: contact.URI, Source: r.Source, ThirdParty: thirdParty, Since: time.Now()}
		instance, _ := sipstack.Param(contact.Params, "+sip.instance")
		l.Instance = cmp.Or(instance, r.CallID) // RFC 5626 section 4.1, RFC 3261 section 10.2
		switch path := r.List("Path"); {
		case thirdParty: // the contact is the S-CSCF, which finds the client
			l.Target = sipstack.Target{URI: impu, Routes: looseRoute(contact.URI)}
		case path == nil && r.Direct():
			l.Target = sipstack.Target{URI: impu, Flow: sipstack.FlowTo(contact.URI, r.Message)}
			if r.Source.Transport != sipstack.UDP {
				granted = min(granted, defaultExpiry) // a refresh keeps the connection from falling idle
			}
		default:
			l.Target = sipstack.Target{URI: contact.URI, Routes: path}
		}
		if inner != nil && inner.Token("Resource-Share") == "supported" {
			l.Device, _ = sipstack.Param(contact.Params, "+g.3gpp.registration-token")
		}
		l.Expires = deadline(granted)
		wanted = append(wanted, l)
	}
	return wanted, nil
}

// relocate commits a location. When one ends, so does the service of the
// clients that were reached through it. The caller holds f.binding.
func (f *Function) relocate(l location) {
	if time.Now().Before(l.Expires) {
		f.followDevice(l)
		f.locations.commit(l.key(), &l)
		if all := f.locations.find(refIMPU, l.IMPU); len(all) > maxDevices {
			oldest := slices.MinFunc(all, func(a, b location) int { return a.Since.Compare(b.Since) })
			f.locations.commit(oldest.key(), nil)
		}
		return
	}
	f.locations.commit(l.key(), nil)
	for _, c := range f.clients.find(refIMPU, l.IMPU) {
		next, reachable := f.locate(c)
		own := l.Target.Flow != (sipstack.Hop{}) && c.Source == l.Source
		if !reachable || own && next.Source != l.Source {
			f.changeClient(c.key(), nil)
		}
	}
}

// followDevice moves a device's clients to the address from which it now registers.
func (f *Function) followDevice(l location) {
	for _, old := range f.locations.find(refIMPU, l.IMPU) {
		if old.Source == l.Source || old.Instance != l.Instance && old.Contact != l.Contact {
			continue
		}
		f.locations.commit(old.key(), nil)
		for _, c := range f.clients.find(refIMPU, l.IMPU) {
			if c.Source == old.Source {
				c.Source = l.Source
				f.changeClient(c.key(), &c)
			}
		}
	}
}
