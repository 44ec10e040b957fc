package labclient

import (
	"context"
	"fmt"
	"slices"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// MaxGroups is the most groups that one Affiliate may add.
const MaxGroups = 64

// Affiliate adds groups to the client's affiliations (clause 9.2.1.2), and
// returns them all, the implicit ones too.
func (c *Client) Affiliate(ctx context.Context, groups ...string) ([]string, error) {
	if len(groups) > MaxGroups {
		return nil, fmt.Errorf("there are more than %d groups", MaxGroups)
	}
	for _, group := range groups {
		if err := checkURI(group); err != nil {
			return nil, err
		}
	}
	c.service.Lock()
	defer c.service.Unlock()
	return c.affiliate(ctx, groups)
}

func (c *Client) affiliate(ctx context.Context, groups []string) ([]string, error) {
	if c.presence == nil {
		var err error
		if c.presence, err = c.subscribe(ctx, mcxml.Info{RequestURI: c.cfg.User, ClientID: c.id}, forever, c.ownPart); err != nil {
			return nil, fmt.Errorf("subscribe to affiliations: %w", err)
		}
	}
	sub := c.presence
	sub.catchUp()
	missing := func() []string {
		return slices.DeleteFunc(slices.Clone(groups), func(g string) bool { return slices.Contains(sub.last.groups, sipstack.Identity(g)) })
	}
	if len(missing()) == 0 {
		return sub.last.groups, nil
	}
	// The list replaces the server's.
	tuple := mcxml.Tuple{ID: c.id}
	for _, group := range slices.Concat(sub.last.groups, missing()) {
		tuple.Affiliations = append(tuple.Affiliations, mcxml.Affiliation{Group: group})
	}
	if err := c.publishPresence(ctx, sub, forever, mcxml.Presence{Tuples: []mcxml.Tuple{tuple}}); err != nil {
		return nil, fmt.Errorf("affiliate: %w", err)
	}
	c.chosen = sub.last.groups
	if refused := missing(); len(refused) > 0 {
		return sub.last.groups, fmt.Errorf("the server did not affiliate %s to %s", c.cfg.User, refused[0])
	}
	return sub.last.groups, nil
}

func (c *Client) ownPart(doc mcxml.Presence) (own notice) {
	for _, tuple := range doc.Tuples {
		for _, a := range tuple.Affiliations {
			if tuple.ID == c.id && a.Status != mcxml.Deaffiliating {
				own.groups = append(own.groups, sipstack.Identity(a.Group))
				own.pending = own.pending || a.Status == mcxml.Affiliating
			}
		}
	}
	return own
}
