package labclient

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

const (
	sessionInterval = 30 * time.Minute // RFC 4028 section 4
	maxGlare        = 3                // tries of a re-INVITE that crosses the server's
)

var errGlare = errors.New("another offer is in progress")

// invite returns the dialog's next INVITE.
func (call *Call) invite(headers ...sipstack.Header) *sipstack.Message {
	return call.dialog.Request("INVITE", call.client.contact(), allow, header("Supported", "timer"),
		header("Session-Expires", inSeconds(cmp.Or(call.interval, sessionInterval)))).With(headers...)
}

// accept returns the 200 to an INVITE or UPDATE, and restarts the session timer.
func (call *Call) accept(request *sipstack.Message, parts ...mcxml.Part) *sipstack.Message {
	ok, expires := sipstack.Response(200, call.client.contact(), allow), request.Get("Session-Expires")
	refresher, _ := sipstack.Param(expires, "refresher")
	refresher = cmp.Or(strings.ToLower(refresher), "uas")
	if call.time(seconds(expires), refresher == "uas"); call.interval > 0 {
		ok.Add("Session-Expires", inSeconds(call.interval)+";refresher="+refresher)
		if request.Has("Supported", "timer") {
			ok.Add("Require", "timer")
		}
	}
	return attach(ok, parts...)
}

func (call *Call) timeAsCaller(ok *sipstack.Message) {
	refresher, _ := sipstack.Param(ok.Get("Session-Expires"), "refresher")
	call.time(seconds(ok.Get("Session-Expires")), !strings.EqualFold(refresher, "uas"))
}

// time runs the session timer (RFC 4028 section 10), or stops it.
func (call *Call) time(interval time.Duration, refresher bool) {
	switch call.interval = interval; {
	case interval == 0:
		call.schedule(0, nil)
	case refresher:
		call.schedule(interval/2, func() {
			// An offer that is in progress refreshes the session too.
			call.reoffer(reoffer{session: call.media.own, done: func(*sipstack.Message, error) {}})
		})
	default:
		call.schedule(interval-min(32*time.Second, interval/3), func() {
			if call.stage == up {
				call.bye(errors.New("the session has expired"))
			}
		})
	}
}

// reoffer is a re-INVITE of ours.
type reoffer struct {
	session handset.Session
	headers []sipstack.Header
	parts   mcxml.Parts
	done    func(*sipstack.Message, error)
}

func (call *Call) reoffer(r reoffer) {
	switch {
	case call.stage != up:
		r.done(nil, ErrNotUp)
		return
	case call.offering:
		r.done(nil, errGlare)
		return
	}
	call.offering = true
	before, asks := call.media.own, r.session.Params.Has(sdp.ImplicitRequest)
	if asks {
		call.Handset.Hold()
	}
	request := attach(call.invite(r.headers...), append(mcxml.Parts{call.media.describe(r.session)}, r.parts...)...)
	call.client.send(call.dialog, request, func(response *sipstack.Message) {
		if response.Status < 200 {
			return
		}
		call.offering = false
		if call.stage != up {
			r.done(nil, ErrNotUp)
			return
		}
		err := refusalIn(response)
		if err != nil {
			if call.media.own = before; asks {
				call.media.peer.Params = withoutRequest(call.media.peer.Params)
				call.reconnect(before)
			}
			if r.done(response, err); response.Status == 408 || response.Status == 481 { // RFC 3261 section 12.2.1.2
				call.bye(fmt.Errorf("the server has lost the call: %w", err))
			}
			return
		}
		call.dialog.Refresh(response)
		call.timeAsCaller(response)
		if err = call.followAnswer(response, before); err != nil {
			call.bye(err)
		}
		r.done(response, err)
	})
}

// glareWait is how long to stand back after a 491 (RFC 3261 section 14.1).
func (call *Call) glareWait() time.Duration {
	if call.outgoing != nil {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return rand.N(2 * time.Second)
}

// followAnswer takes the answer to an offer that was not the first.
func (call *Call) followAnswer(m *sipstack.Message, before handset.Session) error {
	b, err := readBodies(m)
	if err == nil {
		err = call.media.takeAnswer(b.sdp())
	}
	if err != nil {
		return fmt.Errorf("the answer is of no use: %w", err)
	}
	call.reconnect(before)
	return nil
}

// changed takes a re-INVITE or an UPDATE.
func (call *Call) changed(tx *sipstack.ServerTx, b bodies) {
	c, request, before := call.client, tx.Request, call.media.own
	switch {
	case call.stage == leaving:
		tx.Respond(sipstack.Response(481))
	case request.Method == "UPDATE" && b.sdp() == "" && call.stage == up:
		tx.Respond(call.accept(request))
	case call.stage != up || call.offering:
		c.refuse(tx, 491, errGlare.Error())
	case b.sdp() == "": // our offer goes in the 200, and the answer comes in the ACK
		call.offering = true
		tx.Accept(call.accept(request, call.media.describe(before)), func(ack *sipstack.Message) {
			c.post(func() { call.lateAnswer(ack, before) })
		})
		call.announce(b.info)
	default:
		call.answerAgain(tx, b)
	}
}

func (call *Call) lateAnswer(ack *sipstack.Message, before handset.Session) {
	if call.offering = false; call.stage != up {
		return
	}
	if ack == nil {
		call.bye(errors.New("an offer was never answered"))
	} else if err := call.followAnswer(ack, before); err != nil {
		call.bye(err)
	}
}

func (call *Call) answerAgain(tx *sipstack.ServerTx, b bodies) {
	before := call.media
	if err := call.media.takeOffer(b.sdp(), []handset.Codec{before.own.Codec}); err != nil {
		call.client.refuseOffer(tx, err)
		return
	}
	answer, err := call.portsFor(priorityAfter(call.state.Priority, b.info), call.media.answering())
	if err != nil {
		call.media = before
		call.client.refuse(tx, 500, "the client has no free ports")
		return
	}
	call.dialog.Refresh(tx.Request)
	tx.Respond(call.accept(tx.Request, call.media.describe(answer)))
	call.reconnect(before.own)
	call.announce(b.info)
}

// portsFor moves a multiplexed session that changes between normal and
// priority, so that the two never share a bearer (TS 24.379 clauses 6.2.1, 6.2.2).
func (call *Call) portsFor(next control.Priority, s handset.Session) (_ handset.Session, err error) {
	if (next == control.Normal) != (call.state.Priority == control.Normal) && call.media.peer.FloorSSRC != 0 {
		s.Audio, s.Control, err = call.Handset.Spare()
	}
	return s, err
}
