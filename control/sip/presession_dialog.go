package sip

import (
	"cmp"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is the dialog of a pre-established session: offers of either side.
// All of it runs in the session's lane.

// proposal is a re-INVITE of ours. An empty one stands for a client's.
type proposal struct {
	headers []sipstack.Header
	parts   mcxml.Parts
	key     keying
	refresh bool                    // it is for the session timer alone, so UPDATE will do
	resumed bool                    // an earlier process made it, and may have died before sending it
	done    func(*sipstack.Message) // if set, it gets each response but 100

	tx      *sipstack.ClientTx
	overdue alarm
}

func (o *proposal) report(response *sipstack.Message) {
	if o.done != nil {
		o.done(response)
	}
}

// inSession takes a request in a session's dialog.
func (f *Function) inSession(l *lane, r *request) error {
	ps, found := f.preSessions.get(r.To.Tag())
	switch {
	case !found || !ps.Matches(r.Message):
		return errNoDialog
	case !ps.Admit(r.Message):
		return errOutOfOrder
	}
	f.saveSession(ps)
	switch r.Method {
	case "BYE":
		f.release(l, ps.id(), false)
	case "INVITE", "UPDATE":
		return f.changeSession(l, ps, r)
	case "REFER":
		return f.referIn(r, ps)
	case methodOptions:
		return capabilities(r)
	case "INFO":
		if err := r.checkPackage(); err != nil {
			return err
		}
	default:
		return errMethod
	}
	r.respond(sipstack.Response(200))
	return nil
}

// changeSession takes a refresh or new media (TS 24.379 clause 8.3). What concerns
// the session's call, a class or a key, is first put to that call.
func (f *Function) changeSession(l *lane, ps preSession, r *request) error {
	id := ps.id()
	if l.open[id] != nil && (r.sdp() != "" || r.Method == "INVITE") {
		return errGlare
	}
	a, err := f.readOffer(r)
	if err == nil && a.offer != nil {
		err = a.checkCodec()
	}
	if err != nil {
		return err
	}
	var (
		s   *session
		leg control.LegID
	)
	if r.info.Emergency != mcxml.Absent || r.info.ImminentPeril != mcxml.Absent || !keyingOf(r.sdp()).empty() {
		s, leg = f.borrower(id)
	}
	if s == nil || a.offer == nil {
		return f.answerSession(l, id, r, sipstack.Response(200))
	}
	l.open[id] = &proposal{}
	s.postFor(r, func() {
		s.offerInSession(s.parties[leg], r, func(verdict *sipstack.Message) {
			f.onSession(id, func(l *lane) {
				if delete(l.open, id); verdict.Status >= 300 {
					r.respond(verdict)
				} else if err := f.answerSession(l, id, r, verdict); err != nil {
					f.reject(r, err)
				}
			})
		})
	})
	return nil
}

// answerSession completes and sends the 200 to a client's INVITE or UPDATE.
func (f *Function) answerSession(l *lane, id control.SessionID, r *request, ok *sipstack.Message) (err error) {
	ps, found := f.preSessions.get(string(id))
	if !found {
		return errNoDialog
	}
	b, _ := readBodies(ok) // ours
	response, parts := sipstack.Response(200, f.introduceSession(ps)...).With(ok.Pick("Warning")...), b.parts
	if ps.Interval, err = f.askedInterval(r.Message); err != nil {
		return err
	}
	ps.Refresh(r.Message)
	offering := r.sdp() == "" && r.Method == "INVITE"
	if r.sdp() != "" || offering {
		var text string
		if offering {
			text, err = f.sessionSDP(id)
		} else {
			text, err = f.negotiate(&ps, r.service.preferAccepted(r.sdp()))
		}
		if err != nil {
			return err
		}
		parts = append(mcxml.Parts{ps.Origin.stamp(text)}, parts...)
	}
	response.With(f.grantInterval(&ps.timing, r.Message)...)
	f.saveSession(ps)
	if r.Method != "INVITE" {
		r.respond(attach(response, parts...))
		return nil
	}
	if offering {
		l.open[id] = &proposal{}
	}
	if !r.accept(attach(response, parts...), func(ack *sipstack.Message) {
		if ack == nil || offering {
			f.onSession(id, func(l *lane) { f.sessionAcknowledged(l, id, ack) })
		}
	}) {
		f.release(l, id, false) // it was cancelled, as only the first can be
	}
	return nil
}

// sessionAcknowledged takes the answer in an ACK, or the lack of any ACK.
func (f *Function) sessionAcknowledged(l *lane, id control.SessionID, ack *sipstack.Message) {
	delete(l.open, id)
	if ps, found := f.preSessions.get(string(id)); found && (ack == nil || !f.takeSessionAnswer(&ps, ack)) {
		f.release(l, id, true)
	}
}

func (f *Function) sessionSDP(id control.SessionID) (string, error) {
	view, err := f.media.Session(f.ctx, id)
	return view.SDP, err
}

// negotiate gives the media plane a client's SDP, and follows it if it has moved.
func (f *Function) negotiate(ps *preSession, text string) (string, error) {
	if host := ps.Target.Flow.Host; ps.heardDirectly() && ps.SourceIP != host {
		ps.SourceIP = host
		if err := f.putSession(ps); err != nil {
			return "", err
		}
	}
	return f.media.OfferSession(f.ctx, ps.id(), text)
}

func (f *Function) takeSessionAnswer(ps *preSession, m *sipstack.Message) (usable bool) {
	b, err := readBodies(m)
	if err == nil {
		_, err = f.negotiate(ps, b.sdp())
	}
	f.saveSession(*ps)
	return err == nil
}

// propose offers a client its session's SDP again (clause 6.3.2.1.8.6).
func (f *Function) propose(l *lane, id control.SessionID, o *proposal) {
	ps, found := f.preSessions.get(string(id))
	text, err := f.sessionSDP(id)
	switch {
	case !found || err != nil:
		f.release(l, id, true)
		o.report(sipstack.Response(481))
		return
	case l.open[id] != nil:
		o.report(sipstack.Response(491))
		return
	}
	method := "INVITE"
	if o.refresh && ps.Updates {
		method = "UPDATE"
	}
	request := ps.Request(method, f.introduceSession(ps)...).With(o.headers...).With(f.sessionExpires(ps.timing))
	if ps.Offering = method == "INVITE"; ps.Offering {
		attach(request, append(mcxml.Parts{ps.Origin.stampWith(text, o.key)}, o.parts...)...)
	}
	f.saveSession(ps)
	l.open[id] = o
	o.tx = f.send(ps.Dialog, ps.peer(), request, f.sessionResponses(id, o))
	// After a provisional response the transaction would wait for ever.
	o.overdue.set(&l.queue, (ringTime+patience)*f.stack.T1(), o.tx.Cancel)
}

// withdraw cancels a proposal, if it is still open.
func (f *Function) withdraw(id control.SessionID, o *proposal) {
	f.onSession(id, func(l *lane) {
		if l.open[id] == o {
			o.tx.Cancel()
		}
	})
}

func (f *Function) sessionResponses(id control.SessionID, o *proposal) func(*sipstack.Message) {
	return func(response *sipstack.Message) {
		switch {
		case response.Status >= 200:
			f.onSession(id, func(l *lane) { o.report(cmp.Or(f.concluded(l, id, o, response), response)) })
		case response.Status > 100:
			o.report(response)
		}
	}
}

// concluded takes the final response to a proposal. If the session does not
// survive that, it returns a 481 to stand for it.
func (f *Function) concluded(l *lane, id control.SessionID, o *proposal, response *sipstack.Message) *sipstack.Message {
	o.overdue.stop()
	delete(l.open, id)
	ps, found := f.preSessions.get(string(id))
	if !found {
		return sipstack.Response(481)
	}
	offered := ps.Offering
	ps.Offering = false
	switch {
	case response.Status < 300:
		ps.Refresh(response)
		f.takeInterval(&ps.timing, response)
	case o.refresh && !offered:
		ps.Updates = false // the sweep tries a re-INVITE
	case o.refresh && response.Status != 491:
		ps.Renewed = time.Now() // it is there, which is what was asked
	}
	f.saveSession(ps)
	if dead(response) && !o.resumed || response.Status < 300 && offered && !f.takeSessionAnswer(&ps, response) {
		f.release(l, id, true)
		return sipstack.Response(481)
	}
	return nil
}
