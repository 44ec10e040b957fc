package labclient

import (
	"context"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// subscription is one to a user's affiliations or functional aliases (TS 24.379
// clauses 9.2.1.3 and 9A.2.1.3). Client.service guards it.
type subscription struct {
	tag  string      // ours in its dialog
	news chan notice // holds the latest NOTIFY that nobody has read
	last notice
}

// watch is the goroutine's side of a subscription.
type watch struct {
	news chan notice
	read func(mcxml.Presence) notice
	seq  uint32 // of the latest NOTIFY
}

// notice is this client's part of one NOTIFY.
type notice struct {
	groups  []string
	aliases []Alias
	pending bool // some owner has yet to answer
	pid     string
}

// subscribe returns a subscription that has had its first NOTIFY.
func (c *Client) subscribe(ctx context.Context, info mcxml.Info, expires string, read func(mcxml.Presence) notice) (*subscription, error) {
	d := c.newDialog(c.cfg.PSI)
	sub := &subscription{tag: d.LocalTag, news: make(chan notice, 1)}
	c.post(func() { c.watches[sub.tag] = &watch{news: sub.news, read: read} })
	request := d.Request("SUBSCRIBE", service, c.contact(), header("Event", "presence"),
		header("Expires", expires), header("Accept", string(mcxml.TypePresence)))
	_, err := c.ask(ctx, d, c.attach(request, info.Part()))
	if err == nil {
		err = c.nextNotify(ctx, sub)
	}
	if err != nil {
		c.forget(sub)
		return nil, err
	}
	return sub, nil
}

// forget has further NOTIFYs refused, which ends the subscription.
func (c *Client) forget(subs ...*subscription) {
	for _, sub := range subs {
		if sub != nil {
			c.post(func() { delete(c.watches, sub.tag) })
		}
	}
}

func (sub *subscription) catchUp() {
	select {
	case sub.last = <-sub.news:
	default:
	}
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

// publishPresence waits for the outcome, which only a NOTIFY tells.
func (c *Client) publishPresence(ctx context.Context, sub *subscription, expires string, doc mcxml.Presence) error {
	doc.Entity, doc.PID = c.cfg.User, sipstack.Token()
	d, request := c.publication("presence", expires, "")
	_, err := c.ask(ctx, d, c.attach(request, mcxml.Info{RequestURI: c.cfg.User}.Part(), doc.Part()))
	for echoed := false; err == nil && (!echoed || sub.last.pending); echoed = echoed || sub.last.pid == doc.PID {
		err = c.nextNotify(ctx, sub)
	}
	return err
}

func (c *Client) notified(tx *sipstack.ServerTx, body []byte) {
	w := c.watches[tx.Request.To.Tag()]
	if w == nil {
		tx.Respond(sipstack.Response(481))
		return
	}
	var doc mcxml.Presence
	if body != nil {
		var err error
		if doc, err = mcxml.ParsePresence(body); err != nil {
			c.refuse(tx, 400, err.Error())
			return
		}
	}
	if tx.Respond(sipstack.Response(200, c.contact())); tx.Request.CSeq < w.seq {
		return // it has been overtaken
	}
	news := w.read(doc)
	w.seq, news.pid = tx.Request.CSeq, doc.PID
	select {
	case unread := <-w.news:
		if news.pid == "" {
			news.pid = unread.pid
		}
	default:
	}
	w.news <- news
}
