package sip

import (
	"hash/maphash"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file sets pre-established sessions up and releases them (TS 24.379
// clause 8). An idle one is a record and nothing more. Its dialog is worked on
// in one of a few lanes, and its session timer is the sweep's.

// lane is the queue of some sessions.
type lane struct {
	queue
	open map[control.SessionID]*proposal // the offer in progress, of either side
}

var laneSeed = maphash.MakeSeed()

func (f *Function) laneOf(id control.SessionID) *lane {
	return &f.lanes[maphash.Comparable(laneSeed, id)%uint64(len(f.lanes))]
}

// onSession posts a step for a session, which a panic ends.
func (f *Function) onSession(id control.SessionID, step func(*lane)) {
	l := f.laneOf(id)
	l.post(func() {
		if !f.crew.try(func() { step(l) }) {
			f.release(l, id, true)
		}
	})
}

// establish takes the INVITE for a new session (clause 8.2.2).
func (f *Function) establish(r *request) error {
	a, err := f.readAttempt(r)
	if err != nil {
		return err
	}
	ps, err := f.admitSession(a)
	if err != nil {
		return err
	}
	f.onSession(ps.id(), func(l *lane) {
		r.attend(func() {
			err := f.putSession(&ps)
			if err == nil {
				err = f.answerSession(l, ps.id(), r, sipstack.Response(200))
			}
			if err != nil {
				f.release(l, ps.id(), false)
				f.reject(r, err)
			}
		})
	})
	return nil
}

func (f *Function) admitSession(a *attempt) (ps preSession, err error) {
	f.binding.Lock()
	defer f.binding.Unlock()
	c, bound := f.sender(a.request)
	switch {
	case !bound:
		return ps, errUnknownUser
	case f.preSessions.count(ref{refClient, c.key()}) >= a.service.MaxSessions:
		return ps, notAllowed("the client having too many pre-established sessions")
	}
	if err = a.checkCodec(); err == nil {
		err = f.admit()
	}
	if err != nil {
		return ps, err
	}
	ps = preSession{Dialog: a.tx.Dialog(), Client: c.key(), timing: timing{Interval: a.interval, Renewed: time.Now()}}
	if ps.heardDirectly() {
		ps.SourceIP = ps.Target.Flow.Host
	}
	f.saveSession(ps)
	return ps, nil
}

func (f *Function) saveSession(ps preSession) {
	// Each is part of a longer header.
	ps.LocalURI, ps.RemoteURI, ps.RemoteTag, ps.Target.URI =
		strings.Clone(ps.LocalURI), strings.Clone(ps.RemoteURI), strings.Clone(ps.RemoteTag), strings.Clone(ps.Target.URI)
	f.preSessions.commit(ps.key(), &ps)
}

func (ps preSession) heardDirectly() bool {
	return ps.Target.Flow != (sipstack.Hop{}) && len(ps.Target.Routes) == 0
}

// introduceSession returns the headers of each INVITE and each 200 of ours. The
// Contact is the session's URI.
func (f *Function) introduceSession(ps preSession) []sipstack.Header {
	return introduction(f.contact(ps.Dialog, ps.LocalTag, true), f.service.Load().PSI)
}

// release ends a session and any call that it is in. bye says that the client is to be told.
func (f *Function) release(l *lane, id control.SessionID, bye bool) {
	ps, found := f.preSessions.get(string(id))
	if !found {
		return
	}
	if s, leg := f.borrower(id); s != nil {
		s.post(func() { s.leave(s.parties[leg], nil) })
	}
	if err := f.media.DeleteSession(f.ctx, id); err != nil {
		f.log.Error("a session's media was not freed", "session", id, "error", err)
	}
	f.preSessions.commit(ps.key(), nil)
	delete(l.open, id)
	if bye {
		request := ps.Request("BYE")
		f.send(ps.Dialog, ps.peer(), request, nil)
	}
}

func (f *Function) endSession(id control.SessionID) {
	f.onSession(id, func(l *lane) { f.release(l, id, true) })
}

// borrower returns the call of ours that a session is in, and its leg there.
func (f *Function) borrower(id control.SessionID) (*session, control.LegID) {
	view, _ := f.media.Session(f.ctx, id) // one that is gone is in no call
	return f.session(view.Call), view.Leg
}

// sweepSessions runs the session timers.
func (f *Function) sweepSessions(now time.Time) {
	overdue := func(ps preSession) bool { return now.Sub(ps.Renewed) >= f.due(ps.timing) }
	for _, ps := range f.preSessions.filter(overdue) {
		id := ps.id()
		f.onSession(id, func(l *lane) {
			switch ps, found := f.preSessions.get(string(id)); {
			case !found || !overdue(ps) || l.open[id] != nil:
			case ps.Refresher:
				f.propose(l, id, &proposal{refresh: true})
			case now.Sub(f.started) >= 64*f.stack.T1(): // before that, its refresh may be on its way again
				f.release(l, id, true)
			}
		})
	}
}

// restoreSessions ends those that were half made, or that the media plane has lost.
func (f *Function) restoreSessions() error {
	if f.preSessions.size() == 0 {
		return nil
	}
	alive := make(map[control.SessionID]bool, f.preSessions.size())
	for page := (control.Page{Limit: control.MaxPage}); ; {
		list, err := f.media.Sessions(f.ctx, page)
		if err != nil {
			return err
		}
		for _, s := range list.Sessions {
			alive[s.ID] = true
		}
		if page.After = control.CallID(list.Next); page.After == "" {
			break
		}
	}
	for _, ps := range f.preSessions.filter(func(ps preSession) bool {
		_, bound := f.clients.get(ps.Client)
		return !bound || !alive[ps.id()] || ps.Origin == origin{} || ps.Offering
	}) {
		id, answered := ps.id(), ps.Origin != origin{}
		_, bound := f.clients.get(ps.Client)
		f.onSession(id, func(l *lane) {
			if !bound || !alive[id] || !answered {
				f.release(l, id, answered)
				return
			}
			o := &proposal{resumed: true} // it may be ringing for a call that is gone
			l.open[id], o.tx = o, f.stack.Resume(ps.Dialog, f.sessionResponses(id, o))
			o.tx.Cancel()
		})
	}
	return nil
}

// tellSession sends a client an INFO in its session.
func (f *Function) tellSession(id control.SessionID, parts mcxml.Parts) {
	f.onSession(id, func(*lane) {
		if ps, found := f.preSessions.get(string(id)); found {
			info := ps.Request("INFO", header("Info-Package", infoPackage), header("Content-Disposition", "Info-Package"))
			f.saveSession(ps)
			f.send(ps.Dialog, ps.peer(), attach(info, parts...), nil)
		}
	})
}
