package sip

import (
	"strconv"
	"strings"
	"time"

	"mediaproxy/internal/sipstack"
)

// Session intervals (RFC 4028), in seconds.
const (
	minInterval     = 90
	defaultInterval = 1800
	maxInterval     = 7200
)

// second is a second of the session timer, which shrinks with T1 in tests.
func (f *Function) second() time.Duration { return 2 * f.stack.T1() }

func (f *Function) inSeconds(d time.Duration) string { return strconv.Itoa(int(d / f.second())) }

// askedInterval returns the interval that a request gets (RFC 4028 section 9).
func (f *Function) askedInterval(m *sipstack.Message) (time.Duration, error) {
	least, err := seconds("Min-SE", m.Token("Min-SE"), minInterval)
	if err != nil {
		return 0, err
	}
	n, err := seconds("Session-Expires", m.Token("Session-Expires"), max(least, defaultInterval))
	if err == nil && n < minInterval && m.Has("Supported", "timer") {
		err = refuse(422, "the session interval is too small", header("Min-SE", decimal(minInterval)))
	}
	return time.Duration(max(minInterval, min(n, max(least, maxInterval)))) * f.second(), err
}

// grantInterval settles who refreshes, and returns the headers that say so. We
// do if the peer asks us to, or knows no session timers.
func (f *Function) grantInterval(p *timing, m *sipstack.Message) []sipstack.Header {
	asked, _ := sipstack.Param(m.Get("Session-Expires"), "refresher")
	supported := m.Has("Supported", "timer") || m.Has("Require", "timer")
	p.Refresher, p.Updates = !supported || strings.EqualFold(asked, "uas"), p.Updates || m.Has("Allow", "UPDATE")
	p.Renewed = time.Now()
	value := f.inSeconds(p.Interval) + ";refresher=uac"
	if p.Refresher {
		value = f.inSeconds(p.Interval) + ";refresher=uas"
	}
	if !supported {
		return []sipstack.Header{header("Session-Expires", value)}
	}
	return []sipstack.Header{header("Session-Expires", value), header("Require", "timer")}
}

// sessionExpires is the header of our requests within a dialog.
func (f *Function) sessionExpires(p timing) sipstack.Header {
	if p.Refresher {
		return header("Session-Expires", f.inSeconds(p.Interval)+";refresher=uac")
	}
	return header("Session-Expires", f.inSeconds(p.Interval)+";refresher=uas")
}

// takeInterval reads the 2xx to a request of ours (RFC 4028 section 7.2).
func (f *Function) takeInterval(p *timing, response *sipstack.Message) {
	if n, err := seconds("Session-Expires", response.Token("Session-Expires"), 0); err == nil && n >= minInterval {
		p.Interval = min(p.Interval, time.Duration(n)*f.second())
	}
	p.Renewed = time.Now()
	refresher, _ := sipstack.Param(response.Get("Session-Expires"), "refresher")
	p.Refresher, p.Updates = !strings.EqualFold(refresher, "uas"), p.Updates || response.Has("Allow", "UPDATE")
}

// raiseInterval follows a 422, and reports whether to ask again.
func (f *Function) raiseInterval(p *party, response *sipstack.Message) bool {
	n, err := seconds("Min-SE", response.Token("Min-SE"), 0)
	least := time.Duration(n) * f.second()
	if err != nil || least <= p.Interval || p.LocalSeq > 2 {
		return false
	}
	p.Interval = least
	return true
}

// due returns how long after its renewal a dialog is to be refreshed, or given up.
func (f *Function) due(t timing) time.Duration {
	if t.Refresher {
		return t.Interval / 2
	}
	return t.Interval - min(32*f.second(), t.Interval/3)
}

// keepAlive starts a session interval. It is how a client that has vanished
// from a silent call is found (RFC 4028 section 10).
func (s *session) keepAlive(p *party) { s.keepAliveFor(p, s.f.due(p.timing)) }

func (s *session) keepAliveFor(p *party, d time.Duration) {
	switch {
	case p.borrowed(): // its session has a timer of its own
		p.timer.stop()
	case p.Refresher:
		p.timer.set(&s.queue, d, func() { s.refreshDialog(p) })
	default:
		p.timer.set(&s.queue, d, func() { s.lose(p) })
	}
}

func (s *session) refreshDialog(p *party) {
	switch {
	case p.Updates:
		update := p.Request("UPDATE", s.contact(p), header("Supported", "timer"), s.f.sessionExpires(p.timing))
		s.save(p)
		s.f.send(p.Dialog, p.peer, update, func(response *sipstack.Message) {
			s.post(func() { s.refreshed(p, response) })
		})
	case p.busy || p.unacked:
		p.retry.set(&s.queue, patience*s.f.stack.T1(), func() { s.refreshDialog(p) })
	default:
		s.reoffer(p, nil, nil)
	}
}

func (s *session) refreshed(p *party, response *sipstack.Message) {
	switch {
	case p.Stage == gone || response.Status < 200:
	case dead(response):
		s.lose(p)
	case response.Status >= 300:
		p.Updates = false
		s.refreshDialog(p)
	default:
		s.f.takeInterval(&p.timing, response)
		s.keepAlive(p)
		s.save(p)
	}
}
