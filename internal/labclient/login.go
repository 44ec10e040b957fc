package labclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// registerFor is short, so that a client that is killed soon stops counting
// against its user's limit of devices.
const registerFor = 2 * time.Minute

// login is the client's standing with the server. Client.service guards it.
type login struct {
	registration sipstack.Dialog
	expires      time.Duration // that it asks for
	tag          string        // of its settings (RFC 3903); empty while logged off
	refreshing   bool
}

// Login registers, and publishes the settings with the access token (TS 24.379
// clause 7.2.2). The client keeps both fresh from then on.
func (c *Client) Login(ctx context.Context) error {
	c.service.Lock()
	defer c.service.Unlock()
	lifetime, err := c.renew(ctx)
	if err == nil && !c.login.refreshing {
		c.login.refreshing = true
		c.workers.Go(func() { c.keepFresh(lifetime) })
	}
	return err
}

// renew returns how long the login lasts.
func (c *Client) renew(ctx context.Context) (time.Duration, error) {
	registered, err := c.register(ctx)
	if err != nil {
		return 0, fmt.Errorf("register: %w", err)
	}
	published, err := c.publishSettings(ctx, c.login.tag == "")
	if c.login.tag != "" && (hasStatus(err, 404) || hasStatus(err, 412)) {
		c.startOver() // the server has forgotten us
		published, err = c.publishSettings(ctx, true)
	}
	limited, cancel := context.WithTimeoutCause(ctx, registered/4, ErrNoServer)
	defer cancel()
	if err == nil && c.presence == nil && len(c.chosen) > 0 {
		_, err = c.affiliate(limited, c.chosen)
	}
	if err == nil {
		err = c.regainAliases(limited)
	}
	if err != nil {
		return 0, fmt.Errorf("log in: %w", err)
	}
	return min(registered, cmp.Or(published, registered)), nil
}

func (c *Client) startOver() {
	if c.aliasing != nil {
		c.aliasing.catchUp()
		c.forgotten = c.aliasing.last.aliases
	}
	c.forget(c.presence, c.aliasing)
	c.login.tag, c.presence, c.aliasing = "", nil, nil
}

func (c *Client) keepFresh(lifetime time.Duration) {
	for {
		select {
		case <-time.After(lifetime / 2):
		case <-c.ctx.Done():
			return
		}
		c.service.Lock()
		if c.login.refreshing = c.login.registration.CallID != ""; !c.login.refreshing {
			c.service.Unlock()
			return
		}
		next, err := c.renew(c.ctx)
		c.service.Unlock()
		if lifetime = cmp.Or(next, lifetime); err != nil && c.ctx.Err() == nil {
			c.cfg.Notify(Event{Kind: ServiceLost, Err: err})
		}
	}
}

func (c *Client) register(ctx context.Context) (time.Duration, error) {
	l := &c.login
	if l.registration.CallID == "" {
		l.registration, l.expires = c.newDialog(c.cfg.PublicID), registerFor
		if psi, _ := sipstack.ParseURI(c.cfg.PSI); psi.Host != "" {
			l.registration.Target.URI = "sip:" + psi.Host
		}
	}
	response, err := c.sendRegister(ctx, l.expires)
	if hasStatus(err, 423) { // RFC 3261 section 10.2.8
		l.expires = max(l.expires, seconds(response.Get("Min-Expires")))
		response, err = c.sendRegister(ctx, l.expires)
	}
	if err != nil {
		return 0, err
	}
	var granted string
	for _, value := range response.List("Contact") {
		if contact, err := sipstack.ParseAddress(value); err == nil && contact.URI == c.contactURI() {
			granted, _ = sipstack.Param(contact.Params, "expires")
		}
	}
	return cmp.Or(seconds(granted), seconds(response.Get("Expires")), l.expires), nil
}

func (c *Client) sendRegister(ctx context.Context, expires time.Duration) (*sipstack.Message, error) {
	d := &c.login.registration
	request := d.Request("REGISTER", c.contact(), header("Expires", inSeconds(expires)), header("Supported", "path"))
	return c.ask(ctx, *d, request)
}

// publishSettings sends the token, and a new key if it uploads those, only to be
// authorised (clauses 7.2.2 and 7.2.3).
func (c *Client) publishSettings(ctx context.Context, authorise bool) (time.Duration, error) {
	info := mcxml.Info{ClientID: c.id, RequestURI: c.cfg.User}
	if authorise {
		info = mcxml.Info{ClientID: c.id, AccessToken: c.cfg.Token}
	}
	settings := mcxml.Settings{ClientID: c.id, AutoAnswer: c.cfg.AutoAnswer, Profile: c.cfg.Profile.Index, Multiplex: true}
	parts, key, uploads := mcxml.Parts{info.Part(), settings.Part()}, xmlKey{Key: c.keys.keyFor(nil)}, authorise && c.cfg.Keys.Upload
	if uploads {
		var (
			wrapped mcxml.Part
			err     error
		)
		if key, wrapped, err = c.newCSK(); err != nil {
			return 0, err
		}
		parts = append(parts, wrapped)
	}
	d, request := c.publication("poc-settings", forever, c.login.tag)
	response, err := c.ask(ctx, d, c.attachUnder(key.Key, request, parts))
	if err != nil {
		return 0, err
	}
	if c.login.tag = response.Get("SIP-ETag"); uploads {
		c.keys.use(key)
	}
	return seconds(response.Get("Expires")), nil
}

func (c *Client) publication(event, expires, tag string) (sipstack.Dialog, *sipstack.Message) {
	d := c.newDialog(c.cfg.PSI)
	return d, d.Request("PUBLISH", service, header("Event", event), header("Expires", expires), header("SIP-If-Match", tag))
}

// Logout hangs up, releases its sessions, withdraws the settings (clause
// 7.2.1A) and deregisters.
func (c *Client) Logout(ctx context.Context) error {
	var err error
	for _, call := range c.Calls() {
		err = errors.Join(err, call.Hangup(ctx))
	}
	for _, s := range c.Sessions() {
		err = errors.Join(err, s.Release(ctx))
	}
	c.service.Lock()
	defer c.service.Unlock()
	if c.login.tag != "" {
		d, request := c.publication("poc-settings", "0", c.login.tag)
		_, failed := c.ask(ctx, d, request)
		err = errors.Join(err, failed)
	}
	if c.login.registration.CallID != "" && ctx.Err() == nil {
		_, failed := c.sendRegister(ctx, 0)
		err = errors.Join(err, failed)
	}
	c.startOver()
	c.login, c.chosen, c.forgotten = login{refreshing: c.login.refreshing}, nil, nil
	return err
}
