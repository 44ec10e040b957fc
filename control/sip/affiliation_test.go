package sip

import (
	"fmt"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

func affiliate(p *siptest.Phone, pid string, groups []string, headers ...string) siptest.Message {
	tuple := mcxml.Tuple{ID: p.Settings.ClientID}
	for _, group := range groups {
		tuple.Affiliations = append(tuple.Affiliations, mcxml.Affiliation{Group: id(group)})
	}
	parts := mcxml.Parts{mcxml.Info{RequestURI: p.User}.Part(), mcxml.Presence{Entity: p.User, Tuples: []mcxml.Tuple{tuple}, PID: pid}.Part()}
	return p.Ask("PUBLISH", p.PSI, parts, append([]string{"Event: presence", "Expires: 4294967295"}, headers...)...)
}

func watch(p *siptest.Phone) siptest.Message {
	return p.Ask("SUBSCRIBE", p.PSI, mcxml.Parts{mcxml.Info{RequestURI: p.User}.Part()}, "Event: presence")
}

// notified waits for a NOTIFY that reads as "p-id: group=status ...".
func notified(p *siptest.Phone, want string) {
	p.Take("NOTIFY of "+want, func(m siptest.Message) bool {
		doc, err := mcxml.ParsePresence(m.Parts.Find(mcxml.TypePresence))
		got := doc.PID + ":"
		for _, tuple := range doc.Tuples {
			for _, a := range tuple.Affiliations {
				got += fmt.Sprintf(" %s=%s", strings.TrimSuffix(a.Group[4:], "@lab.example"), a.Status)
			}
		}
		return err == nil && got == want
	})
}

func TestAffiliation(t *testing.T) { // 9.2.2.2
	l := parallel(t)
	ann := l.login("ann")
	watch(ann).Is(200)
	notified(ann, ": fire=affiliated")
	tag := affiliate(ann, "one", to("yard", "nowhere")).Is(200).Says("Expires", "4294967295").Get("SIP-ETag")
	notified(ann, "one: yard=affiliated")
	ann.Dial(toFire, nil).Outcome().Is(403, `"120 `)

	affiliate(ann, "two", nil, "SIP-If-Match: stale").Is(412)
	tag = ann.Ask("PUBLISH", ann.PSI, nil, "Event: presence", "Expires: 4294967295", "SIP-If-Match: "+tag).Is(200).Get("SIP-ETag")
	equal(t, "the groups after a refresh", len(l.binding(ann).Groups), 1)
	affiliate(ann, "three", to("yard"), "Expires: 0", "SIP-If-Match: "+tag).Is(200)
	notified(ann, "three:")

	ann.Publish("", "Expires: 0").Is(200)
	ann.Take("the end", func(m siptest.Message) bool { return m.Token("Subscription-State") == "terminated" })
	equal(t, "the subscriptions", l.subscriptions.size(), 0)
}

func TestAffiliationRefusalsAndLimit(t *testing.T) {
	l := parallel(t, func(s *setup) { s.user("ann").MaxAffiliations = 1 })
	ann, dan := l.login("ann"), l.login("dan")
	affiliate(l.phone("bob"), "", to("fire")).Is(404, `"141 `)
	affiliate(ann, "", to("fire"), "Expires: 3600").Is(423).Says("Min-Expires", "4294967295")
	affiliate(ann, "", to("fire"), "Expires:").Is(423)
	affiliate(ann, "", to("yard", "fire")).Is(200)
	affiliate(dan, "", to("fire")).Is(200)
	equal(t, "Ann's groups", fmt.Sprint(l.binding(ann).Groups), fmt.Sprint([]mcxml.Affiliation{{Group: fire, Status: mcxml.Affiliated}}))
	equal(t, "Dan's groups", len(l.binding(dan).Groups), 0)
	ann.User = id("bob")
	affiliate(ann, "", to("fire")).Is(403)
	watch(ann).Is(403)
}

func TestDeaffiliationLeavesTheCall(t *testing.T) {
	l := parallel(t)
	_, _, c := l.fireCall()
	affiliate(c.Phone, "", nil).Is(200)
	c.Expect("BYE")
	l.holds(1, 2)
	affiliate(c.Phone, "", to("fire")).Is(200)
	c.Pickup()
	l.holds(1, 3)
}

func TestSubscriptionsAreRefreshedEndedAndBounded(t *testing.T) { // RFC 6665
	l := parallel(t)
	ann, bob, cat := l.crew()
	d := ann.Dialog(ann.PSI)
	d.Establish(ann.Final(ann.Send(d, "SUBSCRIBE", nil, "Event: presence;id=4")).Is(200).Message)
	ann.Expect("NOTIFY").Says("Event", "presence;id=4")
	ann.Final(ann.Send(d, "SUBSCRIBE", nil, "Event: presence;id=4", "Expires: 1")).Is(200).Says("Expires", "1")
	ann.Take("the end", func(m siptest.Message) bool { return m.Get("Subscription-State") == "terminated;reason=timeout" })
	ann.Final(ann.Send(d, "SUBSCRIBE", nil, "Event: presence;id=4")).Is(481)

	bob.Ignore("NOTIFY")
	watch(bob).Is(200)
	bob.Respond(bob.Expect("NOTIFY"), 481, nil)
	l.eventually("the end of a refused subscription", func() bool { return l.subscriptions.size() == 0 })

	for range maxSubscriptions {
		watch(cat).Is(200)
	}
	watch(cat).Is(403, "too many")
}
