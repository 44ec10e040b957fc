package labclient

import (
	"cmp"
	"context"
	"errors"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const warnKey = "136 " + string(mcxml.KeyFailure)

// invited takes a new call (TS 24.379 clause 11.1.1.2.1.2).
func (c *Client) invited(tx *sipstack.ServerTx, b bodies) {
	if c.call != nil {
		tx.Respond(sipstack.Response(486))
		return
	}
	state := State{
		Type: cmp.Or(b.info.SessionType, mcxml.Private), Priority: control.Normal,
		Peer: sipstack.Identity(b.info.CallingUser), Group: sipstack.Identity(b.info.CallingGroup),
	}
	call := c.newCall(state, ringing, tx.Dialog())
	if err := call.media.takeOffer(b.sdp(), c.codecs()); err != nil {
		c.refuseOffer(tx, err)
		return
	}
	c.call, call.incoming = call, tx
	call.follow(b.info)
	call.notify(Incoming)
	tx.OnCancel(func() {
		go c.post(func() { call.end(ErrCancelled) }) // OnCancel may run this at once, on the goroutine
	})
	if c.answersAtOnce(tx.Request, state.Type) {
		call.answer()
		return
	}
	tx.Respond(sipstack.Response(180, c.contact()))
	call.schedule(c.cfg.RingLimit, func() {
		tx.Respond(sipstack.Response(480))
		call.end(ErrNoAnswer)
	})
}

func (c *Client) refuseOffer(tx *sipstack.ServerTx, err error) {
	if errors.Is(err, errKeyed) {
		c.refuse(tx, 488, warnKey)
	} else {
		c.refuse(tx, 488, err.Error())
	}
}

// answersAtOnce follows steps 9 and 10. Where the caller and the setting
// disagree the user is asked, unless the caller has the privilege.
func (c *Client) answersAtOnce(invite *sipstack.Message, kind mcxml.SessionType) bool {
	if forced := invite.Token("Priv-Answer-Mode"); forced != "" {
		return forced == "auto"
	}
	return c.cfg.AutoAnswer && invite.Token("Answer-Mode") != "manual" && kind != mcxml.FirstToAnswer
}

// Answer accepts the call if it is still ringing, and waits until it is connected.
func (call *Call) Answer(ctx context.Context) error {
	call.client.post(call.answer)
	return call.Wait(ctx)
}

func (call *Call) answer() {
	if call.stage != ringing {
		return
	}
	c, tx := call.client, call.incoming
	if err := call.open(call.media.peer.Codec); err != nil {
		c.refuse(tx, 500, "the client has no free ports")
		call.end(err)
		return
	}
	call.stage = answering
	ok := call.accept(tx.Request, call.media.describe(call.media.answering()))
	accepted := tx.Accept(ok, func(ack *sipstack.Message) {
		c.post(func() {
			if call.stage == answering && ack == nil {
				call.bye(errors.New("the answer was never acknowledged"))
			} else if call.stage == answering {
				call.acknowledged()
			}
		})
	})
	if !accepted {
		call.end(ErrCancelled)
	}
}

func (call *Call) acknowledged() {
	if call.unwanted {
		call.bye(ErrDeclined)
	} else {
		call.start()
	}
}
