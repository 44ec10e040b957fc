package sip

import (
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

const (
	maxNotices = 256      // that wait in one subscription
	noticeSize = 24 << 10 // bytes of conference state in one NOTIFY, roughly
)

// notice is a NOTIFY to be sent.
type notice struct {
	state string // Subscription-State; empty while it is active
	parts mcxml.Parts
}

func (n notice) last() bool { return strings.HasPrefix(strings.ToLower(n.state), "terminated") }

// backlog exists while a subscription has a NOTIFY in flight. There is one at
// a time, so changes that come meanwhile are told together.
type backlog struct {
	notices []notice
	stale   bool // the state has changed again
}

// notify tells those who watch a topic that it has changed. Any goroutine may
// call it; all else in this file runs on f.notifier.
func (f *Function) notify(topic ref) {
	if f.subscriptions.count(topic) > 0 {
		f.notifier.post(func() {
			for _, sub := range f.subscriptions.find(topic.Kind, topic.Name) {
				f.refresh(sub.LocalTag)
			}
		})
	}
}

// refresh sends a subscriber the present state.
func (f *Function) refresh(tag string) {
	if b := f.backlogs[tag]; b != nil {
		b.stale = true
		return
	}
	sub, found := f.subscriptions.get(tag)
	if !found {
		return
	}
	var notices []notice
	if sub.Topic.Kind != refCall {
		notices = []notice{{parts: f.presenceFor(sub)}}
	} else if c, running := f.calls.get(sub.Topic.Name); !running {
		notices = []notice{{state: "terminated;reason=noresource"}}
	} else {
		for i, users := range f.participants(c, f.hopTo(sub.peer).Encrypt) {
			sub.Version++
			doc := mcxml.Conference{Entity: c.Group, Version: sub.Version, Partial: i > 0, Users: users}
			notices = append(notices, notice{parts: mcxml.Parts{doc.Part()}})
		}
		f.subscriptions.commit(tag, &sub)
	}
	if last := &notices[len(notices)-1]; last.state == "" && !time.Now().Before(sub.Expires) {
		last.state = "terminated;reason=timeout"
	}
	f.enqueue(tag, notices...)
}

func (f *Function) presenceFor(sub subscription) mcxml.Parts {
	switch sub.Topic.Kind {
	case refAliasesOf:
		return mcxml.Parts{f.aliasesOf(sub.Topic.Name, sub.Client)}
	case refAlias:
		return mcxml.Parts{f.holdersOf(sub.Topic.Name)}
	}
	return mcxml.Parts{f.affiliationsOf(sub.Topic.Name, sub.Client)}
}

// checksum is 0 for what is not presence.
func checksum(parts mcxml.Parts) uint32 { return crc32.ChecksumIEEE(parts.Find(mcxml.TypePresence)) }

// participants lists who is in a call, in at least one piece, each of which
// fits a datagram.
func (f *Function) participants(c call, encrypted bool) [][]mcxml.Participant {
	members := slices.DeleteFunc(f.members.find(refCall, string(c.ID)), func(m member) bool { return m.Stage != joined || m.Upstream })
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.User, b.User) })
	var (
		pieces [][]mcxml.Participant
		users  []mcxml.Participant
		size   int
	)
	for i, m := range members {
		if i == 0 || m.User != members[i-1].User {
			if size > noticeSize {
				pieces, users, size = append(pieces, users), nil, 0
			}
			users = append(users, mcxml.Participant{ID: m.User})
		}
		user := &users[len(users)-1]
		user.Endpoints = append(user.Endpoints, m.RemoteURI)
		if size += len(m.User) + len(m.RemoteURI) + 80; encrypted {
			size += (len(m.User)+len(m.RemoteURI))/3 + 250 // base64, and what each URI gains
		}
	}
	return append(pieces, users)
}

func (f *Function) enqueue(tag string, notices ...notice) {
	b := f.backlogs[tag]
	if b == nil {
		f.backlogs[tag] = &backlog{notices: notices}
		f.sendNotice(tag)
	} else if b.notices = append(b.notices, notices...); len(b.notices) > maxNotices {
		b.notices = []notice{{state: "terminated;reason=deactivated"}} // it may subscribe afresh
	}
}

func (f *Function) sendNotice(tag string) {
	b := f.backlogs[tag]
	sub, found := f.subscriptions.get(tag)
	if !found || len(b.notices) == 0 {
		if delete(f.backlogs, tag); b.stale {
			f.refresh(tag)
		}
		return
	}
	n := b.notices[0]
	if b.notices = b.notices[1:]; n.state == "" {
		n.state = "active;expires=" + decimal(secondsUntil(sub.Expires))
	}
	notify := sub.Request("NOTIFY", header("Event", sub.Event), header("Subscription-State", n.state), f.contact(sub.Dialog, "", false))
	if f.subscriptions.commit(tag, &sub); n.last() {
		f.forget(tag)
	}
	told := checksum(n.parts)
	f.send(sub.Dialog, sub.peer, attach(notify.With(asserting(f.service.Load().nameFor(sub.peer))...), n.parts...), func(response *sipstack.Message) {
		if response.Status >= 200 {
			f.notifier.post(func() {
				if response.Status >= 300 {
					f.forget(tag)
				} else if sub, found := f.subscriptions.get(tag); found && sub.Told != told {
					sub.Told = told
					f.subscriptions.commit(tag, &sub)
				}
				f.sendNotice(tag)
			})
		}
	})
}

// forget removes a subscription. The controlling function learns of it from
// the 481 to its next NOTIFY.
func (f *Function) forget(tag string) {
	if sub, found := f.subscriptions.get(tag); found {
		f.subscriptions.commit(tag, nil)
		f.subscriptions.commit(sub.Twin, nil)
	}
}
