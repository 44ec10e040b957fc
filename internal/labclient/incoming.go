package labclient

import (
	"cmp"
	"context"
	"errors"

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

const warnKey = "136 " + string(mcxml.KeyFailure)

// invited takes a new call (TS 24.379 clause 11.1.1.2.1.2).
func (c *Client) invited(tx *sipstack.ServerTx, b bodies) {
	if c.busy() {
		tx.Respond(sipstack.Response(486))
		return
	}
	c.ring(&link{client: c, dialog: tx.Dialog()}, tx, b, c.codecs())
}

// ring takes the INVITE of a new call, or the re-INVITE that brings one to a session.
func (c *Client) ring(l *link, tx *sipstack.ServerTx, b bodies, codecs []handset.Codec) {
	state := State{
		Type: cmp.Or(b.info.SessionType, mcxml.Private), Priority: control.Normal,
		Peer: sipstack.Identity(b.info.CallingUser), Group: sipstack.Identity(b.info.CallingGroup),
		PeerAlias: sipstack.Identity(b.info.FunctionalAlias), Alias: sipstack.Identity(b.info.CalledAlias),
	}
	call, before := c.newCall(l, state, ringing), l.media
	err := l.media.takeOffer(b.sdp(), codecs)
	if err == nil {
		err = call.keyInvitation()
	}
	if err != nil {
		l.media = before
		c.refuseOffer(tx, err)
		return
	}
	call.incoming, call.floorless = tx, l.media.peer.Params.Has(sdp.NoFloorControl)
	call.adopt()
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
	call.limit.set(c, c.cfg.RingLimit, func() {
		tx.Respond(sipstack.Response(480))
		call.end(ErrNoAnswer)
	})
}

func (c *Client) refuseOffer(tx *sipstack.ServerTx, err error) {
	if errors.Is(err, errKey) {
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
	answer, err := call.prepareAnswer()
	if err != nil {
		c.refuse(tx, 500, "the client cannot set up its media")
		call.end(err)
		return
	}
	call.stage = answering
	call.limit.stop()
	acked := func(ack *sipstack.Message) {
		c.post(func() {
			if call.stage == answering && ack == nil {
				call.leave(errors.New("the answer was never acknowledged"))
			} else if call.stage == answering && call.session == nil {
				call.acknowledged()
			}
		})
	}
	if !tx.Accept(call.accept(tx.Request, call.media.describe(answer)), acked) {
		call.end(ErrCancelled)
	} else if call.session != nil {
		call.media.own.Key = nil // it is this call's
		call.reconnect(call.media.own)
		call.limit.set(c, c.cfg.RingLimit, func() { call.leave(errors.New("no Connect followed the answer")) })
	}
}

// prepareAnswer opens the ports. Whoever answers a first-to-answer call keys it.
func (call *Call) prepareAnswer() (answer handset.Session, err error) {
	if call.session == nil {
		if err := call.open(call.media.peer.Codec); err != nil {
			return answer, err
		}
		call.media.own.Secure = call.media.peer.Secure
	}
	if answer = call.media.answering(); call.secure && call.keys == nil && call.state.Type == mcxml.FirstToAnswer {
		answer.Key, err = call.giveKey()
	}
	return answer, err
}

func (call *Call) acknowledged() {
	if call.unwanted {
		call.bye(ErrDeclined)
	} else {
		call.start()
	}
}
