package labclient

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const sessionInterval = 30 * time.Minute // RFC 4028 section 4

// link is an INVITE dialog with its media: that of one call, or that of a
// pre-established session. The client's goroutine owns it.
type link struct {
	client  *Client
	call    *Call    // nil while a session is not in use
	session *Session // nil for an on-demand call

	dialog   sipstack.Dialog
	media    media
	outgoing *sipstack.ClientTx // the first INVITE, if it is ours
	offering bool               // a re-INVITE of ours waits
	timer    alarm
	interval time.Duration // of the session timer
}

// holder returns the stage of the dialog, and what ends its holder.
func (l *link) holder() (*stage, func(error)) {
	if l.session != nil {
		return &l.session.stage, l.session.end
	}
	return &l.call.stage, l.call.end
}

func (l *link) is(want stage) bool {
	at, _ := l.holder()
	return *at == want
}

type byeError struct{ error }

// bye releases the dialog, for a reason if it is not the user's wish.
func (l *link) bye(why error, parts ...mcxml.Part) {
	at, end := l.holder()
	*at = leaving
	l.client.send(l.dialog, l.client.attach(l.dialog.Request("BYE"), parts...), ending(why, end))
}

// ending handles the responses to a request that ends something.
func ending(why error, end func(error)) func(*sipstack.Message) {
	return func(response *sipstack.Message) {
		if response.Status < 200 {
			return
		}
		if err := refusalIn(response); why == nil && err != nil && response.Status != 481 { // 481: both hung up at once
			why = byeError{fmt.Errorf("hang up: %w", err)}
		}
		end(why)
	}
}

// receive takes a request in the dialog.
func (l *link) receive(tx *sipstack.ServerTx, b bodies) {
	if l.is(answering) { // it overtook the ACK
		l.call.acknowledged()
	}
	switch method := tx.Request.Method; {
	case method == "BYE":
		tx.Respond(sipstack.Response(200))
		_, end := l.holder()
		if reason := b.info.ReleaseReason; reason != "" {
			end(Released(reason))
		} else {
			end(nil)
		}
	case method == "INVITE" && l.session != nil && l.is(up) && l.announcesCall(b.info):
		l.session.invited(tx, b)
	case method == "INVITE" || method == "UPDATE":
		l.changed(tx, b)
	case method == "INFO" && l.call != nil:
		l.call.informed(tx, b.info)
	default:
		tx.Respond(sipstack.Response(405, allow))
	}
}

// invite returns the dialog's next INVITE.
func (l *link) invite(headers ...sipstack.Header) *sipstack.Message {
	return l.dialog.Request("INVITE", l.client.contact(), allow, header("Supported", "timer"),
		header("Session-Expires", inSeconds(cmp.Or(l.interval, sessionInterval)))).With(headers...)
}

// accept returns the 200 to an INVITE or UPDATE, and restarts the session timer.
func (l *link) accept(request *sipstack.Message, parts ...mcxml.Part) *sipstack.Message {
	ok, expires := sipstack.Response(200, l.client.contact(), allow), request.Get("Session-Expires")
	refresher, _ := sipstack.Param(expires, "refresher")
	refresher = cmp.Or(strings.ToLower(refresher), "uas")
	if l.time(seconds(expires), refresher == "uas"); l.interval > 0 {
		ok.Add("Session-Expires", inSeconds(l.interval)+";refresher="+refresher)
		if request.Has("Supported", "timer") {
			ok.Add("Require", "timer")
		}
	}
	return l.client.attach(ok, parts...)
}

func (l *link) timeAsCaller(ok *sipstack.Message) {
	refresher, _ := sipstack.Param(ok.Get("Session-Expires"), "refresher")
	l.time(seconds(ok.Get("Session-Expires")), !strings.EqualFold(refresher, "uas"))
}

// time runs the session timer (RFC 4028 section 10), or stops it.
func (l *link) time(interval time.Duration, refresher bool) {
	switch l.interval = interval; {
	case interval == 0:
		l.timer.stop()
	case refresher:
		l.timer.set(l.client, interval/2, func() {
			// An offer that is in progress refreshes the session too.
			l.reoffer(reoffer{session: l.media.own, done: func(*sipstack.Message, error) {}})
		})
	default:
		l.timer.set(l.client, interval-min(32*time.Second, interval/3), func() {
			if l.is(up) {
				l.bye(errors.New("the session has expired"))
			}
		})
	}
}

// glareWait is how long to stand back after a 491 (RFC 3261 section 14.1).
func (l *link) glareWait() time.Duration {
	if l.outgoing != nil {
		return 2100*time.Millisecond + rand.N(1900*time.Millisecond)
	}
	return rand.N(2 * time.Second)
}

// alarm is a timer that runs on the client's goroutine.
type alarm struct{ timer *time.Timer }

func (a *alarm) set(c *Client, d time.Duration, f func()) {
	a.stop()
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		c.post(func() {
			if a.timer == timer {
				f()
			}
		})
	})
	a.timer = timer
}

func (a *alarm) stop() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}
