package sip

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"mediaproxy/control"
)

// restore sets stored records to work again, before any request is read.
//
// A call's record is made before its media and removed after it, so the records
// lead to all that is ours in the media plane, and to nothing else.
func (f *Function) restore() error {
	for _, m := range f.members.filter(func(m member) bool { _, found := f.calls.get(string(m.Call)); return !found }) {
		// The call was being released. Its record is back for as long as that takes.
		f.calls.commit(string(m.Call), &call{ID: m.Call, Role: control.Participating, Priority: control.Normal})
	}
	for _, c := range f.calls.filter(everything) {
		media, err := f.media.Call(f.ctx, c.ID)
		if err != nil && !errors.Is(err, control.ErrNotFound) {
			return fmt.Errorf("restore call %s: %w", c.ID, err)
		}
		s := f.sessionOf(c)
		s.begin(func() { s.restore(media) })
	}
	if err := f.restoreSessions(); err != nil {
		return fmt.Errorf("restore pre-established sessions: %w", err)
	}
	f.reviewClients() // the configuration may have changed meanwhile
	f.notifier.post(f.restoreSubscriptions)
	return nil
}

func everything[R record](R) bool { return true }

// restore keeps the parties that had joined and still have their legs. What was
// half made is cleared, and its peers are told.
func (s *session) restore(media control.Call) {
	s.f.mu.Lock()
	s.f.sessions[s.ID] = s
	s.f.mu.Unlock()
	if s.Group != "" && s.Role != control.Participating {
		if s.group = s.f.service.Load().groups[s.Group]; s.group == nil {
			s.group = &group{Group: Group{ID: s.Group}} // gone from the file: the call goes on, and takes nobody in
		}
	}
	s.caller = &party{member: member{timing: timing{Interval: defaultInterval * s.f.second()}}} // unless it is still there
	for _, m := range s.f.members.find(refCall, string(s.ID)) {
		s.restoreParty(m)
	}
	if !s.Answered || media.ID == "" || s.caller.Stage == calling {
		s.end(farewell{})
		return
	}
	for id := range media.Legs {
		if s.parties[id] == nil {
			s.freeLeg(&party{member: member{Leg: id}})
		}
	}
	if class := s.Priority; media.Priority != class {
		s.Priority = media.Priority
		s.follow(class)
	}
	s.limit()
	for _, p := range s.parties {
		if leg, found := media.Legs[p.Leg]; found && p.Stage == joined && p.Connected == p.borrowed() {
			s.resumeParty(p, leg)
		} else {
			s.lose(p)
		}
	}
	s.review(s.group == nil || !s.Company.IsZero() || s.count[joined] == 0)
}

func (s *session) restoreParty(m member) {
	p := &party{member: m, answered: m.Stage == joined && !m.borrowed()}
	s.parties[p.Leg] = p
	s.count[p.Stage]++
	if n, _ := strconv.Atoi(string(p.Leg)); n > s.legs {
		s.legs = n
	}
	if p.Started {
		s.caller = p
	}
	if p.Fallback != nil {
		s.f.stack.Deliver(p.Fallback)
	}
	switch {
	case !p.Offering:
	case p.Stage == joined:
		s.f.stack.Resume(p.Dialog, nil) // for the ACK
	default:
		p.answered = p.RemoteTag != "" // it was being moved to other media
		p.inviting = s.f.stack.Resume(p.Dialog, s.responses(p, ""))
	}
}

// resumeParty starts a party's timers, and repeats an offer that was cut short.
func (s *session) resumeParty(p *party, leg control.Leg) {
	// Its own refresh may have found nobody here, and be on its way again.
	left := s.f.due(p.timing) - time.Since(p.Renewed)
	if !p.Refresher {
		left = max(left, 64*s.f.stack.T1())
	}
	s.keepAliveFor(p, left)
	if leg.State == control.LegReoffered && s.f.media.Rollback(s.f.ctx, s.ID, p.Leg) != nil {
		s.lose(p)
		return
	}
	if !p.Offering && p.Fallback == nil {
		s.catchUp(p)
		return
	}
	again := p.Offering
	p.Offering, p.Fallback = false, nil
	s.save(p)
	p.retry.set(&s.queue, patience*s.f.stack.T1(), func() {
		if s.catchUp(p); again && !p.busy {
			s.reoffer(p, nil, nil)
		}
	})
}

// restoreSubscriptions tells subscribers what they may have missed.
func (f *Function) restoreSubscriptions() {
	for _, sub := range f.subscriptions.filter(func(s subscription) bool { return !s.Upstream && s.Twin == "" }) {
		if sub.Topic.Kind == refCall || sub.Told != checksum(f.presenceFor(sub)) {
			f.refresh(sub.LocalTag)
		}
	}
}
