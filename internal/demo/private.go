package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/floor"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/xmlsec"
)

const aliasName = "medic"

// withPrivateCalls adds the users of the private calls to a service.
func withPrivateCalls(service sip.Config) sip.Config {
	alias := sip.Alias{ID: launch.ID(aliasName), Users: []string{launch.ID("fay")}, MaxActivations: 1}
	for _, name := range []string{"eve", "fay", "gus", "hal"} {
		profile := sip.Profile{Allow: []string{"private-call", "private-call-participation"}}
		if name == "fay" {
			profile.Aliases = []string{alias.ID}
		}
		service.Users = append(service.Users, sip.User{ID: launch.ID(name), Profile: profile})
	}
	service.PreEstablishedPSI, service.Aliases = launch.ID("sessions"), []sip.Alias{alias}
	return service
}

func (s *show) keysOf(name string) *kms.Identity {
	return s.keyServer.Issue(launch.ID(name), time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
}

// keyProxy starts a key server, and returns a file with the proxy's keys.
func (s *show) keyProxy() (path string, remove func(), err error) {
	dir, err := os.MkdirTemp("", "mediaproxy-keys-")
	if err != nil {
		return "", nil, err
	}
	s.keyServer, path = kms.NewServer("kms."+launch.Domain), filepath.Join(dir, "server.json")
	if err := s.keysOf("mcptt").Save(path); err != nil {
		return "", nil, errors.Join(err, os.RemoveAll(dir))
	}
	return path, func() { _ = os.RemoveAll(dir) }, nil
}

// pair is two users who call each other.
type pair struct {
	*show
	phones [2]*phone // the caller's first
	users  [2]*user  // in the present call
}

func (s *show) newPair(ctx context.Context, caller, callee string, keys func(name string) labclient.Keys) (p *pair, err error) {
	p = &pair{show: s}
	for i, name := range []string{caller, callee} {
		if p.phones[i], err = s.login(ctx, name, keys(name)); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// connect makes a call, and checks that both ends see it as they should.
func (p *pair) connect(ctx context.Context, r labclient.Request, right func(labclient.State) bool) error {
	if _, err := p.phones[0].Dial(r); err != nil {
		return fmt.Errorf("%s cannot call: %w", p.phones[0].name, err)
	}
	for i, phone := range p.phones {
		call, err := phone.await(ctx, labclient.Connected)
		if err != nil {
			return err
		}
		if state := call.State(); !right(state) {
			return fmt.Errorf("%s's call is not as it should be: %+v", phone.name, state)
		}
		p.users[i] = p.cast(phone.name, call.Handset)
		p.users[i].call = call
	}
	return nil
}

// say lets one of the two talk, and then ends the call.
func (p *pair) say(ctx context.Context, who int, alias string) (tally, error) {
	talker, listener := p.users[who], p.users[1-who]
	if err := talker.call.PressAs(alias); err != nil {
		return tally{}, fmt.Errorf("%s cannot ask for the floor: %w", talker.name, err)
	}
	talker.alias = alias
	b, err := p.granted(ctx, talker, listener)
	if err == nil {
		err = b.talk(ctx, p.voice(talker.pitch).Lasting(beat))()
	}
	if err != nil {
		return tally{}, err
	}
	p.settle([]*user{listener})
	talker.Release()
	if _, err := p.await(ctx, floor.EventIdle, listener); err != nil {
		return tally{}, err
	}
	if err := p.users[0].call.Hangup(ctx); err != nil {
		return tally{}, err
	}
	for _, phone := range p.phones {
		if _, err := phone.await(ctx, labclient.Ended); err != nil {
			return tally{}, err
		}
	}
	return listener.audit(), nil
}

func (p *pair) logout(ctx context.Context) error {
	return errors.Join(p.phones[0].Logout(ctx), p.phones[1].Logout(ctx))
}

// sessions is the story of two calls on one pair of pre-established sessions.
func (s *show) sessions(ctx context.Context) error {
	s.scene("2. Pre-established sessions, and a functional alias")
	ctx, cancel := context.WithTimeout(ctx, 6*s.patience)
	defer cancel()
	p, err := s.newPair(ctx, "eve", "fay", func(string) labclient.Keys { return labclient.Keys{} })
	if err != nil {
		return err
	}
	for _, phone := range p.phones {
		if _, err := phone.Establish(ctx); err != nil {
			return fmt.Errorf("%s cannot set up a session: %w", phone.name, err)
		}
	}
	s.tell("eve and fay log in, and each negotiates her media once, ahead of any call")
	alias := launch.ID(aliasName)
	if err := p.phones[1].Activate(ctx, alias); err != nil {
		return fmt.Errorf("fay cannot activate %w", err)
	}
	s.tell("fay comes on duty, and activates the alias %s", aliasName)

	onSessions := func(state labclient.State) bool { return state.PreEstablished }
	if err := p.connect(ctx, labclient.Request{Type: mcxml.Private, To: []string{alias}, ToAlias: true}, onSessions); err != nil {
		return err
	}
	s.tell("eve calls %s with one REFER: both get Connect on the control channel, and fay no SIP at all", aliasName)
	heard, err := p.say(ctx, 1, alias)
	if err != nil {
		return err
	}
	s.tell("Floor Taken says that %s is talking, and eve listens: %s", aliasName, heard)

	if err := s.awaitFreeSessions(ctx); err != nil {
		return err
	}
	if err := p.connect(ctx, labclient.Request{Type: mcxml.Private, To: []string{launch.ID("fay")}}, onSessions); err != nil {
		return err
	}
	if heard, err = p.say(ctx, 0, ""); err != nil {
		return err
	}
	s.tell("eve hangs up, and the same sessions carry her next call: %s", heard)
	return p.logout(ctx)
}

// awaitFreeSessions waits until the proxy has the Acknowledgement of each
// Disconnect. A callee is invited on demand before that.
func (s *show) awaitFreeSessions(ctx context.Context) error {
	for {
		list, err := s.proxy.Sessions(ctx, control.Page{})
		if err != nil {
			return fmt.Errorf("the sessions did not come free: %w", err)
		}
		if !slices.ContainsFunc(list.Sessions, func(ps control.Session) bool { return ps.State != control.SessionNotInUse }) {
			return nil
		}
		time.Sleep(time.Millisecond)
	}
}

// protection is the story of a call that is protected in every way.
func (s *show) protection(ctx context.Context) error {
	s.scene("3. A protected call")
	ctx, cancel := context.WithTimeout(ctx, 6*s.patience)
	defer cancel()
	p, err := s.newPair(ctx, "gus", "hal", func(name string) labclient.Keys {
		return labclient.Keys{Identity: s.keysOf(name), Upload: true, XML: xmlsec.Mode{Encrypt: true, Sign: true}, Speech: true}
	})
	if err != nil {
		return err
	}
	s.tell("gus and hal each upload a key by MIKEY-SAKKE, which encrypts and signs their XML and protects floor control")
	protected := func(state labclient.State) bool { return state.FloorProtected && state.EndToEnd }
	if err := p.connect(ctx, labclient.Request{Type: mcxml.Private, To: []string{launch.ID("hal")}}, protected); err != nil {
		return err
	}
	s.tell("gus calls hal, with a key for their speech that the proxy cannot open")
	heard, err := p.say(ctx, 0, "")
	if err != nil {
		return err
	}
	s.tell("gus talks in SRTP, and hal authenticates and decrypts it: %s", heard)
	return p.logout(ctx)
}
