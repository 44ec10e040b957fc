package labclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// ErrAliasHeld means that others hold an alias, and that this user may take it over.
var ErrAliasHeld = errors.New("somebody else holds it, and it can be taken over")

// Alias is a functional alias, and how it stands for a user.
type Alias struct {
	URI    string
	Status mcxml.AliasStatus // empty if it is not activated
}

func statusOf(aliases []Alias, uri string) mcxml.AliasStatus {
	if i := slices.IndexFunc(aliases, func(a Alias) bool { return a.URI == uri }); i >= 0 {
		return aliases[i].Status
	}
	return ""
}

// Activate takes a functional alias (TS 24.379 clause 9A.2.1.2), and waits for
// the outcome. From the first use of an alias on, each change is an event.
func (c *Client) Activate(ctx context.Context, alias string) error {
	return c.withAlias(ctx, alias, func(alias string) error { return c.activate(ctx, alias, false) })
}

// TakeOver is Activate, even if that takes the alias from another user. It asks
// for that only once the server has said that it is possible.
func (c *Client) TakeOver(ctx context.Context, alias string) error {
	return c.withAlias(ctx, alias, func(alias string) error {
		if statusOf(c.aliasing.last.aliases, alias) != mcxml.TakeOverPossible {
			if err := c.activate(ctx, alias, false); !errors.Is(err, ErrAliasHeld) {
				return err
			}
		}
		return c.activate(ctx, alias, true)
	})
}

// Deactivate gives a functional alias up.
func (c *Client) Deactivate(ctx context.Context, alias string) error {
	return c.withAlias(ctx, alias, func(alias string) error {
		if statusOf(c.aliasing.last.aliases, alias) == "" {
			return nil
		}
		return c.publishAlias(ctx, alias, "0", false)
	})
}

// Aliases asks the server which aliases a user has (clause 9A.2.1.3).
func (c *Client) Aliases(ctx context.Context, user string) ([]Alias, error) {
	if err := checkURI(user); err != nil {
		return nil, err
	}
	sub, err := c.subscribe(ctx, c.aliasRequest(user), "0", aliasesIn)
	if err != nil {
		return nil, fmt.Errorf("fetch the functional aliases: %w", err)
	}
	c.forget(sub)
	return sub.last.aliases, nil
}

func (c *Client) aliasRequest(user string) mcxml.Info {
	return mcxml.Info{RequestURI: user, RequestType: mcxml.AliasStatusRequest}
}

func (c *Client) withAlias(ctx context.Context, alias string, f func(alias string) error) error {
	if err := checkURI(alias); err != nil {
		return err
	}
	c.service.Lock()
	defer c.service.Unlock()
	if err := c.watchAliases(ctx); err != nil {
		return err
	}
	if err := f(sipstack.Identity(alias)); err != nil {
		return fmt.Errorf("%s: %w", alias, err)
	}
	return nil
}

// watchAliases leaves the present aliases in c.aliasing.
func (c *Client) watchAliases(ctx context.Context) (err error) {
	if c.aliasing == nil {
		if c.aliasing, err = c.subscribe(ctx, c.aliasRequest(c.cfg.User), forever, c.ownAliases); err != nil {
			return fmt.Errorf("subscribe to functional aliases: %w", err)
		}
	}
	c.aliasing.catchUp()
	return nil
}

func (c *Client) activate(ctx context.Context, alias string, takeOver bool) error {
	if statusOf(c.aliasing.last.aliases, alias) != mcxml.Activated {
		if err := c.publishAlias(ctx, alias, forever, takeOver); err != nil {
			return err
		}
	}
	switch statusOf(c.aliasing.last.aliases, alias) {
	case mcxml.Activated:
		return nil
	case mcxml.TakeOverPossible:
		return ErrAliasHeld
	}
	return errors.New("the server did not activate it")
}

func (c *Client) publishAlias(ctx context.Context, alias, expires string, takeOver bool) error {
	tuple := mcxml.Tuple{ID: c.id, Activations: []mcxml.Activation{{Alias: alias}}, TakeOver: takeOver}
	return c.publishPresence(ctx, c.aliasing, expires, mcxml.Presence{Aliases: true, Tuples: []mcxml.Tuple{tuple}})
}

// regainAliases asks a server that has forgotten us for the aliases that we had.
// One that another user has taken meanwhile is theirs.
func (c *Client) regainAliases(ctx context.Context) error {
	if len(c.forgotten) == 0 {
		return nil
	}
	if err := c.watchAliases(ctx); err != nil {
		return err
	}
	for _, a := range c.forgotten {
		if a.Status == mcxml.Activated && c.activate(ctx, a.URI, false) != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	c.forgotten = nil
	return nil
}

// aliasesIn merges the tuples, since an alias is the user's on every device.
func aliasesIn(doc mcxml.Presence) (n notice) {
	for _, tuple := range doc.Tuples {
		for _, a := range tuple.Activations {
			if uri := sipstack.Identity(a.Alias); statusOf(n.aliases, uri) == "" {
				n.aliases = append(n.aliases, Alias{uri, a.Status})
				n.pending = n.pending || a.Status == mcxml.Activating || a.Status == mcxml.Deactivating
			}
		}
	}
	return n
}

// ownAliases also tells the user what has changed. It runs on the goroutine.
func (c *Client) ownAliases(doc mcxml.Presence) notice {
	n := aliasesIn(doc)
	for _, a := range c.aliases {
		if statusOf(n.aliases, a.URI) == "" {
			c.cfg.Notify(Event{Kind: AliasChanged, Alias: Alias{URI: a.URI}, Was: a.Status})
		}
	}
	for _, a := range n.aliases {
		if was := statusOf(c.aliases, a.URI); was != a.Status {
			c.cfg.Notify(Event{Kind: AliasChanged, Alias: a, Was: was})
		}
	}
	c.aliases = n.aliases
	return n
}
