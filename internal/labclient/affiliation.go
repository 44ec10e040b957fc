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

// subscription is the one to the user's affiliations (TS 24.379 clause 9.2.1.3).
type subscription struct {
	// news holds the latest NOTIFY that nobody has read.
	news chan affiliations
	last affiliations
}

// groupState is the goroutine's side of the subscription.
type groupState struct {
	tag  string // ours in its dialog
	news chan affiliations
}

// affiliations are this client's part of one NOTIFY.
type affiliations struct {
	groups  []string
	pending bool // some group's owner has yet to answer
	pid     string
}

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
	if err := c.subscribe(ctx); err != nil {
		return nil, fmt.Errorf("subscribe to affiliations: %w", err)
	}
	sub := c.presence
	missing := func() []string {
		return slices.DeleteFunc(slices.Clone(groups), func(g string) bool { return slices.Contains(sub.last.groups, sipstack.Identity(g)) })
	}
	if len(missing()) == 0 {
		return sub.last.groups, nil
	}
	// The list replaces the server's, and only a NOTIFY tells the outcome.
	tuple, pid := mcxml.Tuple{ID: c.id}, sipstack.Token()
	for _, group := range slices.Concat(sub.last.groups, missing()) {
		tuple.Affiliations = append(tuple.Affiliations, mcxml.Affiliation{Group: group})
	}
	doc := mcxml.Presence{Entity: c.cfg.User, Tuples: []mcxml.Tuple{tuple}, PID: pid}
	_, err := c.publish(ctx, "presence", forever, "", mcxml.Info{RequestURI: c.cfg.User}.Part(), doc.Part())
	for echoed := false; err == nil && (!echoed || sub.last.pending); echoed = echoed || sub.last.pid == pid {
		err = c.nextNotify(ctx, sub)
	}
	if err != nil {
		return nil, fmt.Errorf("affiliate: %w", err)
	}
	c.chosen = sub.last.groups
	if refused := missing(); len(refused) > 0 {
		return sub.last.groups, fmt.Errorf("the server did not affiliate %s to %s", c.cfg.User, refused[0])
	}
	return sub.last.groups, nil
}

// subscribe leaves the present affiliations in c.presence.
func (c *Client) subscribe(ctx context.Context) error {
	if sub := c.presence; sub != nil {
		if len(sub.news) == 0 {
			return nil
		}
		return c.nextNotify(ctx, sub)
	}
	sub, d := &subscription{news: make(chan affiliations, 1)}, c.newDialog(c.cfg.PSI)
	state := groupState{d.LocalTag, sub.news}
	c.post(func() { c.groups = state })
	request := d.Request("SUBSCRIBE", service, c.contact(), header("Event", "presence"),
		header("Expires", forever), header("Accept", string(mcxml.TypePresence)))
	_, err := c.ask(ctx, d, attach(request, mcxml.Info{RequestURI: c.cfg.User, ClientID: c.id}.Part()))
	if err == nil {
		err = c.nextNotify(ctx, sub)
	}
	if err == nil {
		c.presence = sub
	}
	return err
}

func (c *Client) nextNotify(ctx context.Context, sub *subscription) error {
	select {
	case sub.last = <-sub.news:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.ctx.Done():
		return ErrClosed
	}
}

func (c *Client) notified(tx *sipstack.ServerTx, body []byte) {
	if c.groups.tag == "" || tx.Request.To.Tag() != c.groups.tag {
		tx.Respond(sipstack.Response(481))
		return
	}
	var news affiliations
	if body != nil {
		doc, err := mcxml.ParsePresence(body)
		if err != nil {
			c.refuse(tx, 400, err.Error())
			return
		}
		news = c.ownPart(doc)
	}
	tx.Respond(sipstack.Response(200, c.contact()))
	select {
	case unread := <-c.groups.news:
		if news.pid == "" {
			news.pid = unread.pid
		}
	default:
	}
	c.groups.news <- news
}

func (c *Client) ownPart(doc mcxml.Presence) affiliations {
	own := affiliations{pid: doc.PID}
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
