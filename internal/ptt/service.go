package ptt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
)

// This file is what a user does outside calls: sessions, aliases and keys.

// patiently makes a command that the server should carry out at once.
func patiently(f action) action {
	return func(ctx context.Context, p *phone) error {
		ctx, cancel := context.WithTimeoutCause(ctx, serverPatience, labclient.ErrNoServer)
		defer cancel()
		defer p.catchUp()
		return f(ctx, p)
	}
}

func parseSession(args []string) (action, error) {
	switch strings.ToLower(strings.Join(args, " ")) {
	case "on":
		return patiently(establish), nil
	case "off":
		return patiently(releaseSessions), nil
	}
	return nil, errors.New(`session takes "on" or "off"`)
}

func establish(ctx context.Context, p *phone) error {
	if _, err := p.client.Establish(ctx); err != nil {
		return fmt.Errorf("set up a pre-established session: %w", err)
	}
	p.screen.say("Pre-established session set up")
	return nil
}

func releaseSessions(ctx context.Context, p *phone) (err error) {
	for _, s := range p.client.Sessions() {
		err = errors.Join(err, s.Release(ctx))
	}
	return err
}

func parseActivate(args []string) (action, error) {
	names := slices.DeleteFunc(slices.Clone(args), func(word string) bool { return strings.EqualFold(word, "--take-over") })
	if len(names) != 1 || strings.IndexAny(names[0], dashes) == 0 {
		return nil, errors.New("activate takes one alias, and perhaps --take-over")
	}
	return activate(names[0], len(names) < len(args)), nil
}

func activate(name string, takeOver bool) action {
	return patiently(func(ctx context.Context, p *phone) error {
		take, uri := p.client.Activate, p.directory.URI(name)
		if takeOver {
			take = p.client.TakeOver
		}
		err := take(ctx, uri)
		if errors.Is(err, labclient.ErrAliasHeld) && !takeOver {
			return fmt.Errorf("%w with --take-over", err)
		}
		if err == nil {
			p.alias.Store(&uri)
		}
		return err
	})
}

func parseDeactivate(args []string) (action, error) {
	if len(args) != 1 {
		return nil, errors.New("deactivate takes one alias")
	}
	return patiently(func(ctx context.Context, p *phone) error { return p.client.Deactivate(ctx, p.directory.URI(args[0])) }), nil
}

func parseAliases(args []string) (action, error) {
	if len(args) > 1 {
		return nil, errors.New("aliases takes at most one user")
	}
	return patiently(func(ctx context.Context, p *phone) error {
		user := append(p.directory.uris(args), p.config.User)[0]
		aliases, err := p.client.Aliases(ctx, user)
		if err != nil {
			return err
		}
		var texts []string
		for _, a := range aliases {
			texts = append(texts, fmt.Sprintf("%s (%s)", p.directory.name(a.URI), a.Status))
		}
		p.screen.say("Aliases of %s: %s", p.directory.name(user), cmp.Or(strings.Join(texts, ", "), "none"))
		return nil
	}), nil
}

func parseRekey(args []string) (action, error) {
	if len(args) > 0 {
		return nil, errors.New("rekey takes nothing more")
	}
	return patiently(func(ctx context.Context, p *phone) error {
		err := p.client.Rekey(ctx)
		if err == nil {
			p.screen.say("Uploaded a new client-server key")
		}
		return err
	}), nil
}

// ownAlias returns the alias that was activated last, while the user holds it.
func (p *phone) ownAlias() string { return *cmp.Or(p.alias.Load(), new(string)) }

// aliasChanged shows a change, and returns its name for a script, if it has one.
func (p *phone) aliasChanged(e labclient.Event) happening {
	name := p.directory.name(e.Alias.URI)
	switch {
	case e.Alias.Status == mcxml.Activated:
		p.screen.say("You are %s", name)
		return activated
	case e.Was == mcxml.Activated:
		if held := p.alias.Load(); held != nil && p.directory.same(*held, e.Alias.URI) {
			p.alias.CompareAndSwap(held, nil)
		}
		p.screen.say("You are no longer %s", name)
		return deactivated
	}
	return ""
}
