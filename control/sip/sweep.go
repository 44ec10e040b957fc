package sip

import (
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
)

// sweep removes what has expired, about once a second. Requests compare the
// times themselves, so nothing is served late.
func (f *Function) sweep() {
	ticker := time.NewTicker(2 * f.stack.T1())
	defer ticker.Stop()
	for round := 1; ; round++ {
		select {
		case <-f.ctx.Done():
			return
		case now := <-ticker.C:
			f.crew.try(func() { f.sweepOnce(round, now) })
		}
	}
}

func (f *Function) sweepOnce(round int, now time.Time) {
	f.expireBindings(now)
	f.expireEmergencies(now)
	f.notifier.post(func() { f.expireSubscriptions(now) })
	if round%4 == 0 {
		f.sweepSessions(now)
	}
	if round%40 == 0 { // by now an earlier PUBLISH has timed out
		f.askOwnersAgain()
		f.askAliasOwnersAgain()
	}
}

func (f *Function) expireBindings(now time.Time) {
	f.binding.Lock()
	defer f.binding.Unlock()
	for _, l := range f.locations.filter(func(l location) bool { return now.After(l.Expires) }) {
		f.relocate(l)
	}
	for _, c := range f.clients.filter(func(c client) bool { return now.After(c.Expires) }) {
		f.changeClient(c.key(), nil)
	}
}

func (f *Function) askOwnersAgain() {
	unsettled := func(a mcxml.Affiliation) bool { return a.Status == mcxml.Affiliating }
	for _, c := range f.clients.filter(func(c client) bool { return slices.ContainsFunc(c.Groups, unsettled) }) {
		for _, a := range c.Groups {
			if unsettled(a) {
				f.tellOwner(f.service.Load(), a.Group, c.User)
			}
		}
	}
}

// follow hands the media plane's events to their sessions.
func (f *Function) follow(feed control.Feed) {
	for {
		event, err := feed.Next()
		for err != nil {
			select {
			case <-f.ctx.Done():
				return
			case <-time.After(time.Second):
			}
			f.log.Warn("lost the media plane's events", "error", err)
			feed, err = f.media.Events(f.ctx, control.FeedOptions{})
		}
		switch event.Type {
		case control.SessionEnded:
			f.endSession(event.Session)
		case control.CallEnded, control.LegEnded, control.FloorInactive, control.FloorBroadcastEnded, control.FloorUnresponsive,
			control.SessionConnected, control.SessionRefused:
			if s := f.session(event.Call); s != nil {
				s.post(func() { s.mediaEvent(event) })
			}
		}
	}
}
