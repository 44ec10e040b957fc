package labclient

import (
	"errors"
	"fmt"

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

const maxGlare = 3 // tries of a re-INVITE that crosses the server's

var errGlare = errors.New("another offer is in progress")

// reoffer is a re-INVITE of ours.
type reoffer struct {
	session handset.Session
	headers []sipstack.Header
	parts   mcxml.Parts
	done    func(*sipstack.Message, error)
}

func (l *link) reoffer(r reoffer) {
	switch {
	case !l.is(up):
		r.done(nil, ErrNotUp)
		return
	case l.offering:
		r.done(nil, errGlare)
		return
	}
	l.offering = true
	before, asks := l.media.own, r.session.Params.Has(sdp.ImplicitRequest)
	if asks {
		l.call.Handset.Hold()
	}
	request := l.client.attach(l.invite(r.headers...), append(mcxml.Parts{l.media.describe(r.session)}, r.parts...)...)
	l.client.send(l.dialog, request, func(response *sipstack.Message) {
		if response.Status < 200 {
			return
		}
		l.offering = false
		if !l.is(up) {
			r.done(nil, ErrNotUp)
			return
		}
		err := refusalIn(response)
		if err != nil {
			if l.media.own = before; asks {
				l.reconnect(before)
			}
			if r.done(response, err); response.Status == 408 || response.Status == 481 { // RFC 3261 section 12.2.1.2
				l.bye(fmt.Errorf("the server has lost the call: %w", err))
			}
			return
		}
		l.dialog.Refresh(response)
		l.timeAsCaller(response)
		if err = l.followAnswer(response, before); err != nil {
			l.bye(err)
		}
		r.done(response, err)
	})
}

// followAnswer takes the answer to an offer that was not the first.
func (l *link) followAnswer(m *sipstack.Message, before handset.Session) error {
	b, err := l.client.read(m)
	if err == nil {
		err = l.media.takeAnswer(b.sdp())
	}
	if err != nil {
		return fmt.Errorf("the answer is of no use: %w", err)
	}
	l.reconnect(before)
	return nil
}

// changed takes a re-INVITE or an UPDATE that starts no call.
func (l *link) changed(tx *sipstack.ServerTx, b bodies) {
	c, request, before := l.client, tx.Request, l.media.own
	switch {
	case l.is(leaving):
		tx.Respond(sipstack.Response(481))
	case request.Method == "UPDATE" && b.sdp() == "" && l.is(up):
		tx.Respond(l.accept(request))
	case !l.is(up) || l.offering:
		c.refuse(tx, 491, errGlare.Error())
	case b.sdp() == "": // our offer goes in the 200, and the answer comes in the ACK
		l.offering = true
		tx.Accept(l.accept(request, l.media.describe(before)), func(ack *sipstack.Message) {
			c.post(func() { l.lateAnswer(ack, before) })
		})
		l.announce(b.info)
	default:
		l.answerAgain(tx, b)
	}
}

func (l *link) lateAnswer(ack *sipstack.Message, before handset.Session) {
	if l.offering = false; !l.is(up) {
		return
	}
	if ack == nil {
		l.bye(errors.New("an offer was never answered"))
	} else if err := l.followAnswer(ack, before); err != nil {
		l.bye(err)
	}
}

func (l *link) answerAgain(tx *sipstack.ServerTx, b bodies) {
	before, call := l.media, l.call
	if err := l.media.takeOffer(b.sdp(), []handset.Codec{before.own.Codec}); err != nil {
		l.client.refuseOffer(tx, err)
		return
	}
	answer := l.media.answering()
	var keyErr error
	if call != nil {
		if call.stage == calling && call.state.Type == mcxml.FirstToAnswer {
			call.answeredBy(b.info.CalledParty)
		}
		// A bad key for a call that is under way leaves it with the one that it has.
		if keyErr = call.takeKey(l.media.peer.Key); keyErr != nil && call.stage != calling {
			l.media = before
			l.client.refuseOffer(tx, keyErr)
			return
		}
		var err error
		if answer, err = call.portsFor(priorityAfter(call.state.Priority, b.info), answer); err != nil {
			l.media = before
			l.client.refuse(tx, 500, "the client has no free ports")
			return
		}
	}
	l.dialog.Refresh(tx.Request)
	tx.Respond(l.accept(tx.Request, l.media.describe(answer)))
	if l.reconnect(before.own); keyErr != nil {
		call.leaveForKey(keyErr) // TS 24.379 clause 11.1.1.2.2.1
		return
	}
	l.announce(b.info)
}

// announce follows the priority that the server states.
func (l *link) announce(info mcxml.Info) {
	switch call := l.call; {
	case call == nil:
	case call.stage == calling:
		call.confirmReferred(info)
	default:
		call.announce(info)
	}
}

// reconnect makes the media follow an exchange that was not the first.
func (l *link) reconnect(before handset.Session) {
	if l.session != nil {
		l.session.line.Connect(l.media.peer)
	}
	if call := l.call; call != nil && call.started {
		if l.media.own.Audio != before.Audio {
			call.Handset.Move()
		}
		call.describeMedia()
		call.Handset.Connect(call.peerMedia())
	}
	l.media.peer.Params = withoutRequest(l.media.peer.Params)
}

// portsFor moves a multiplexed call that changes between normal and priority, so
// that the two never share a bearer (TS 24.379 clauses 6.2.1, 6.2.2). A
// pre-established session stays where it is, since others may share its ports.
func (call *Call) portsFor(next control.Priority, s handset.Session) (handset.Session, error) {
	if call.session == nil && (next == control.Normal) != (call.state.Priority == control.Normal) && call.media.peer.FloorSSRC != 0 {
		moved, err := call.Handset.Spare(s)
		if !s.Control.IsValid() {
			moved.Control = s.Control
		}
		return moved, err
	}
	return s, nil
}
