package sip

import (
	"cmp"
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// maxSubscriptions bounds those of one client, or of one user of another server.
const maxSubscriptions = 64

// subscribe starts a subscription to a user's affiliations (TS 24.379 clause
// 9.2.2.2.4), to functional aliases (clause 9A.2.2) or to the participants of a group call (clause 10.1.3).
func (f *Function) subscribe(r *request) error {
	event := r.Token("Event")
	if event != "presence" && event != "conference" {
		return errEvent
	}
	who, err := f.subscriber(r)
	if err != nil {
		return err
	}
	expires, err := r.expires()
	if err != nil {
		return err
	}
	sub := subscription{Dialog: r.tx.Dialog(), Event: r.Get("Event"), peer: who.peer(), Watcher: cmp.Or(who.key, who.user), Expires: deadline(expires)}
	var far farSession
	switch {
	case sub.Target.URI == "":
		return errNoContact
	case event == "conference":
		if sub.Topic, far, err = f.conferenceOf(r, who); err != nil {
			return err
		}
	case r.info.RequestType == mcxml.AliasStatusRequest, who.key == "" && r.service.aliases[r.info.RequestURI] != nil:
		if sub.Topic, err = r.aliasTopic(who); err != nil {
			return err
		}
	case who.key == "" || cmp.Or(r.info.RequestURI, who.user) != who.user:
		return errOtherUser
	default:
		sub.Topic = ref{refUser, who.user}
	}
	if err := f.admit(); err != nil {
		return err
	}
	f.notifier.post(func() {
		if f.subscriptions.count(ref{refClient, sub.Watcher}) >= maxSubscriptions {
			f.reject(r, notAllowed("too many subscriptions"))
			return
		}
		if far.URI != "" {
			sub.Twin = f.subscribeUpstream(r, sub, far, who.user, expires)
		}
		f.grant(r, sub, expires)
	})
	return nil
}

// subscriber is requester, but a server may watch an alias of ours in its own name.
func (f *Function) subscriber(r *request) (requester, error) {
	if r.service.aliases[r.info.RequestURI] != nil && r.info.CallingUser == "" && f.addressed(r, r.service.ControllingPSI) {
		server := r.serverName()
		return requester{user: r.info.RequestURI + " " + server, server: server}, nil
	}
	return f.requester(r)
}

// conferenceOf finds the call that a SUBSCRIBE names, by its session identity
// or its group. Only its participants may watch it.
func (f *Function) conferenceOf(r *request, who requester) (topic ref, far farSession, err error) {
	identity := r.sessionIdentity()
	if identity == "" {
		far, _ = f.farSessions.get(r.info.RequestURI)
		if calls := f.calls.find(refGroup, r.info.RequestURI); len(calls) > 0 {
			identity = calls[0].Identity
		}
	} else if found := f.farSessions.find(refCall, identity); len(found) > 0 {
		far = found[0]
	}
	if far.URI != "" && who.key != "" {
		return ref{refCall, far.Identity}, far, nil
	}
	if c, _ := f.calls.get(identity); c.Group == "" || c.Role == control.Participating {
		return ref{}, farSession{}, errNoSession
	}
	if !slices.ContainsFunc(f.members.find(refCall, identity), func(m member) bool { return m.User == who.user }) {
		return ref{}, farSession{}, notAllowed("the user not being in the call")
	}
	return ref{refCall, identity}, farSession{}, nil
}

// grant accepts a SUBSCRIBE, new or not. The NOTIFY follows at once.
func (f *Function) grant(r *request, sub subscription, expires uint32) {
	sub.Expires = deadline(expires)
	f.subscriptions.commit(sub.LocalTag, &sub)
	r.respond(sipstack.Response(200, header("Expires", decimal(expires)), f.contact(sub.Dialog, "", false)))
	if sub.Twin == "" {
		f.refresh(sub.LocalTag)
	}
}

// inSubscription takes a request in the dialog of a subscription.
func (f *Function) inSubscription(r *request) error {
	sub, found := f.subscriptions.get(r.To.Tag())
	switch {
	case !found || !sub.Matches(r.Message):
		return errNoDialog
	case !sub.Admit(r.Message):
		return errOutOfOrder
	case r.Method == "NOTIFY" && sub.Upstream:
		f.takeNotify(r, sub)
		return nil
	case r.Method != "SUBSCRIBE" || sub.Upstream:
		return errMethod
	}
	expires, err := r.expires()
	if err != nil {
		return err
	}
	sub.Refresh(r.Message)
	f.grant(r, sub, expires)
	if twin, found := f.subscriptions.get(sub.Twin); found {
		f.sendSubscribe(twin, expires, nil)
	}
	return nil
}

// subscribeUpstream passes a conference subscription on to the controlling
// function (clause 10.1.3.3), and returns our tag there.
func (f *Function) subscribeUpstream(r *request, sub subscription, far farSession, user string, expires uint32) string {
	twin := subscription{
		Dialog: sipstack.NewDialog(r.service.PSI, far.URI, r.service.target(far.URI)),
		Event:  "conference", Twin: sub.LocalTag, Upstream: true,
	}
	if g := r.service.groups[far.Group]; g != nil {
		twin.peer = serverPeer(g.Controller)
	}
	f.sendSubscribe(twin, expires, mcxml.Parts{mcxml.Info{RequestURI: far.Group, CallingUser: user}.Part()})
	return twin.LocalTag
}

func (f *Function) sendSubscribe(twin subscription, expires uint32, parts mcxml.Parts) {
	accept := mcxml.TypeConference
	if twin.Topic.Kind == refOwner {
		accept = mcxml.TypePresence
	}
	subscribe := twin.Request("SUBSCRIBE", header("Event", twin.Event), header("Expires", decimal(expires)),
		header("Accept", string(accept)), f.contact(twin.Dialog, "", false))
	twin.Expires = deadline(expires).Add(64 * f.stack.T1()) // the last NOTIFY comes after the end
	f.subscriptions.commit(twin.LocalTag, &twin)
	f.send(twin.Dialog, twin.peer, attach(subscribe.With(asserting(twin.LocalURI)...), parts...), func(response *sipstack.Message) {
		if response.Status >= 300 {
			f.notifier.post(func() {
				f.subscriptions.commit(twin.LocalTag, nil)
				f.enqueue(twin.Twin, notice{state: "terminated;reason=rejected"})
			})
		}
	})
}

// takeNotify takes the NOTIFY of an alias's owner, or hands one of the controlling
// function to the client. The first completes our dialog (RFC 6665 section 4.1.2.4).
func (f *Function) takeNotify(r *request, twin subscription) {
	if twin.RemoteTag == "" {
		twin.Establish(r.Message)
	}
	n := notice{state: r.Get("Subscription-State"), parts: r.parts}
	if n.last() {
		f.subscriptions.commit(twin.LocalTag, nil)
	} else {
		f.subscriptions.commit(twin.LocalTag, &twin)
	}
	if twin.Topic.Kind == refOwner {
		f.followOwner(twin.Topic.Name, r.parts)
	} else {
		f.enqueue(twin.Twin, n)
	}
	r.respond(sipstack.Response(200))
}

func (f *Function) expireSubscriptions(now time.Time) {
	for _, sub := range f.subscriptions.filter(func(s subscription) bool { return now.After(s.Expires) }) {
		if sub.Upstream {
			f.subscriptions.commit(sub.LocalTag, nil)
		} else {
			f.enqueue(sub.LocalTag, notice{state: "terminated;reason=timeout"})
		}
	}
}

func (f *Function) unsubscribeClient(key string) {
	f.notifier.post(func() {
		for _, sub := range f.subscriptions.find(refClient, key) {
			f.enqueue(sub.LocalTag, notice{state: "terminated;reason=rejected"})
		}
	})
}
