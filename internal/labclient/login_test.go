package labclient

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

func (s *server) reply(method string, status int, headers ...sipstack.Header) message {
	s.Helper()
	m := s.expect(method)
	m.tx.Respond(sipstack.Response(status, headers...))
	return m
}

func TestLoginPublishesTheTokenAndThreeSettings(t *testing.T) { // TS 24.379 clause 7.2.2
	s := newServer(t, autoAnswer, func(c *Config) { c.Profile.Index = new(2) })
	done := s.background(s.client.Login)
	s.reply("REGISTER", 423, header("Min-Expires", "600"))
	register := s.reply("REGISTER", 200)
	equal(t, "the second Expires", register.Get("Expires"), "600")
	equal(t, "registered", register.To.URI, ann)
	publish := s.reply("PUBLISH", 200, header("SIP-ETag", "one"))
	s.must(next(t, done))

	equal(t, "request", publish.URI+" "+publish.Get("Event")+" "+publish.Get("Expires"), psi+" poc-settings 4294967295")
	equal(t, "info", publish.info, mcxml.Info{AccessToken: "the.access.token", ClientID: s.client.id})
	settings, err := mcxml.ParseSettings(publish.parts.Find(mcxml.TypeSettings), "")
	s.must(err)
	if settings.ClientID != s.client.id || !settings.AutoAnswer || !settings.Multiplex || settings.Profile == nil || *settings.Profile != 2 {
		t.Errorf("settings: %+v", settings)
	}

	done = s.background(s.client.Logout)
	withdrawal := s.reply("PUBLISH", 200)
	equal(t, "withdrawal", withdrawal.Get("Expires")+" "+withdrawal.Get("SIP-If-Match"), "0 one")
	equal(t, "deregistration", s.reply("REGISTER", 200).Get("Expires"), "0")
	s.must(next(t, done))
}

func TestRefreshSendsTheTokenOnlyToAServerThatForgot(t *testing.T) { // clause 7.2.3
	s := newServer(t)
	done := s.background(s.client.Login)
	s.reply("REGISTER", 200, header("Expires", "1"))
	s.reply("PUBLISH", 200, header("SIP-ETag", "one"))
	s.must(next(t, done))

	s.reply("REGISTER", 503)
	if err := s.await(ServiceLost).Err; !hasStatus(err, 503) {
		t.Errorf("service was lost with %v", err)
	}
	s.reply("REGISTER", 200)
	refresh := s.reply("PUBLISH", 412)
	equal(t, "info of the refresh", refresh.info, mcxml.Info{RequestURI: ann, ClientID: s.client.id})
	equal(t, "its tag", refresh.Get("SIP-If-Match"), "one")
	again := s.reply("PUBLISH", 200)
	equal(t, "then", again.info.AccessToken+again.Get("SIP-If-Match"), "the.access.token")
}

func TestAnyFailureResponseFailsTheLogin(t *testing.T) {
	s := newServer(t)
	for _, status := range []int{302, 403, 500} {
		done := s.background(s.client.Login)
		s.reply("REGISTER", 200)
		s.reply("PUBLISH", status, s.stack.Warning(`101 "no", said the server`))
		err := next(t, done)
		refusal, ok := errors.AsType[*Refusal](err)
		if !ok || refusal.Status != status || refusal.Warning != `101 "no", said the server` || strings.Contains(err.Error(), "token") {
			t.Errorf("%d: got %v", status, err)
		}
	}
}

func TestAffiliationKeepsImplicitGroupsAndWaitsForTheOwner(t *testing.T) { // clause 9.2.1.2
	const yard, dock = "sip:yard@lab.example", "sip:dock@lab.example"
	s := newServer(t)
	notify := func(pid string, groups ...mcxml.Affiliation) {
		other := mcxml.Tuple{ID: "urn:another-device", Affiliations: []mcxml.Affiliation{{Group: dock, Status: mcxml.Affiliated}}}
		doc := mcxml.Presence{Entity: ann, PID: pid, Tuples: []mcxml.Tuple{other, {ID: s.client.id, Affiliations: groups}}}
		s.send("NOTIFY", mcxml.Parts{doc.Part()}, header("Event", "presence")).gets(200)
	}
	published := func() mcxml.Presence {
		doc, err := mcxml.ParsePresence(s.reply("PUBLISH", 200).parts.Find(mcxml.TypePresence))
		s.must(err)
		return doc
	}
	var groups []string
	affiliate := func(group string) <-chan error {
		return s.background(func(ctx context.Context) (err error) { groups, err = s.client.Affiliate(ctx, group); return err })
	}
	implicit := mcxml.Affiliation{Group: fire, Status: mcxml.Affiliated}

	done := affiliate(yard)
	s.dialog = s.reply("SUBSCRIBE", 200).tx.Dialog()
	notify("", implicit)
	doc := published()
	if got := doc.Tuples[0].Affiliations; !slices.Equal(got, []mcxml.Affiliation{{Group: fire}, {Group: yard}}) {
		t.Errorf("published %v", got)
	}
	notify(doc.PID, implicit, mcxml.Affiliation{Group: yard, Status: mcxml.Affiliating})
	equal(t, "results before the owner's answer", len(done), 0)
	both := []mcxml.Affiliation{implicit, {Group: yard, Status: mcxml.Affiliated}}
	notify("", both...)
	s.must(next(t, done))
	equal(t, "groups", strings.Join(groups, " "), fire+" "+yard)

	// A server that has forgotten the client is told its groups again.
	s.client.login.tag = "old"
	done = s.background(s.client.Login)
	s.reply("REGISTER", 200)
	s.reply("PUBLISH", 404)
	s.reply("PUBLISH", 200)
	s.dialog = s.reply("SUBSCRIBE", 200).tx.Dialog()
	notify("", implicit)
	notify(published().PID, both...)
	s.must(next(t, done))

	done = affiliate(dock)
	notify(published().PID, implicit)
	if err := next(t, done); err == nil || !strings.Contains(err.Error(), dock) {
		t.Errorf("a group that was left out gave %v", err)
	}
}
