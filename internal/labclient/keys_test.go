package labclient

import (
	"bytes"
	"errors"
	"sync"
	"testing"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/xmlsec"
)

const engine = "sip:engine1@lab.example"

var keyServer = sync.OnceValue(func() *kms.Server { return kms.NewServer("kms.lab.example") })

func keysOf(uri string) *kms.Identity {
	return keyServer().Issue(uri, time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
}

func endToEnd(c *Config) { c.Keys = Keys{Identity: keysOf(ann), Speech: true} }

// keyFrom returns the server's SDP with a private call key for ann.
func (s *server) keyFrom(sender string) mcxml.Part {
	session := s.session
	var err error
	session.Key, err = mikey.Write(mikey.NewKey(mikey.PCK), keysOf(sender), ann, "", time.Now())
	s.must(err)
	session.Secure = true
	return mcxml.SDP(session.SDP())
}

func (s *server) secureSDP() mcxml.Part {
	session := s.session
	session.Secure = true
	return mcxml.SDP(session.SDP())
}

func (s *server) opens(m message, as *kms.Identity) {
	s.Helper()
	wrapped, err := mikey.Parse(s.sessionIn(m).Key)
	s.must(err)
	_, err = wrapped.Open(as, ann, mikey.PCK, time.Now())
	s.must(err)
}

func TestAPrivateCallIsKeyedInItsOffer(t *testing.T) { // clauses 6.2.1 and 11.1.1.2.1.2
	abroad := kms.NewServer("kms.other.example")
	far := abroad.Issue(cat, time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	far.Trust(keyServer().Community)
	s := newServer(t, endToEnd, autoAnswer, func(c *Config) {
		c.Keys.Identity.Trust(abroad.Community)
		c.Profile.KeyServers = map[string]string{cat: "kms.other.example"}
	})
	for user, keys := range map[string]*kms.Identity{bob: keysOf(bob), cat: far} {
		call, invite := s.dial(Request{Type: mcxml.Private, To: []string{user}})
		s.opens(invite, keys)
		s.refuse(call, invite, 486)
	}
	equal(t, "another's signature", warningIn(s.ring(mcxml.Parts{s.keyFrom(cat), fromBob.Part()}).gets(488).Message), warnKey)
	equal(t, "no key", warningIn(s.ring(mcxml.Parts{s.secureSDP(), fromBob.Part()}).gets(488).Message), warnKey)
	s.ring(mcxml.Parts{s.sdp(), fromBob.Part()}).gets(488)

	offer := mcxml.Parts{s.keyFrom(bob), fromBob.Part()}
	equal(t, "profile", s.sessionIn(s.ring(offer).gets(200)).Secure, true)
	equal(t, "protected", s.await(Connected).State.EndToEnd, true)
	s.send("INVITE", offer).gets(200)
	s.send("INVITE", mcxml.Parts{s.keyFrom(cat)}).gets(488)
	s.send("INVITE", mcxml.Parts{s.keyFrom(bob)}).gets(200)
	s.hangUp()
	equal(t, "a key of an earlier call", warningIn(s.ring(offer).gets(488).Message), warnKey)
}

func TestFirstToAnswerIsKeyedInItsAnswer(t *testing.T) { // clauses 6.2.2 and 11.1.1.2.1.1
	s := newServer(t, endToEnd)
	invite := s.ring(mcxml.Parts{s.secureSDP(), mcxml.Info{SessionType: mcxml.FirstToAnswer, CallingUser: bob}.Part()})
	invite.gets(180)
	s.must(s.await(Incoming).Call.Answer(t.Context()))
	s.opens(invite.gets(200), keysOf(bob))
	s.hangUp()

	either := Request{Type: mcxml.FirstToAnswer, To: []string{bob, cat}}
	for _, bad := range []mcxml.Part{s.keyFrom("sip:dan@lab.example"), s.secureSDP()} {
		call, offer := s.dial(either)
		equal(t, "key in the offer", len(s.sessionIn(offer).Key), 0)
		s.accept(offer, mcxml.Parts{bad})
		equal(t, "release reason", s.reply("BYE", 200).info.ReleaseReason, mcxml.KeyFailure)
		equal(t, "error", errors.Is(call.Wait(t.Context()), Released(mcxml.KeyFailure)), true)
	}

	l := s.establish()
	equal(t, "key in the session's offer", len(l.own.Key), 0)
	call := l.dialled(either)
	s.send("INVITE", mcxml.Parts{s.keyFrom("sip:dan@lab.example")}).gets(200)
	equal(t, "release reason", s.reply("REFER", 200).info.ReleaseReason, mcxml.KeyFailure)
	<-call.Done()
	call = l.dialled(either)
	s.send("INVITE", mcxml.Parts{s.keyFrom(cat)}).gets(200)
	l.tell(mcpc(floor.Connect, identity), floor.ReasonAccepted)
	equal(t, "who answered", call.State().Peer, cat)
	equal(t, "protected", call.State().EndToEnd, true)
}

func TestLoginUploadsAKeyAndHidesTheUser(t *testing.T) { // clause 7.2.2
	both := xmlsec.Mode{Encrypt: true, Sign: true}
	s := newServer(t, func(c *Config) { c.Keys = Keys{Identity: keysOf(ann), Upload: true, XML: both} })
	done := s.background(s.client.Login)
	register := s.reply("REGISTER", 200)
	tx := next(t, s.requests)
	for _, secret := range []string{"ann@", "the.access.token", s.client.id} {
		equal(t, secret+" is in clear", bytes.Contains(append(register.Bytes(), tx.Request.Bytes()...), []byte(secret)), false)
	}
	parts, err := mcxml.Split(tx.Request.Get("Content-Type"), tx.Request.Body)
	s.must(err)
	wrapped, err := mikey.Parse(parts.Find(mcxml.TypeMIKEY))
	s.must(err)
	csk, err := wrapped.Open(keysOf(psi), ann, mikey.CSK, time.Now())
	s.must(err)
	key := xmlsec.NewKey(csk, ann)
	parts, _, err = key.Open(parts, both)
	s.must(err)
	b, err := bodiesOf(parts)
	s.must(err)
	equal(t, "token", b.info.AccessToken, "the.access.token")
	tx.Respond(sipstack.Response(200, header("SIP-ETag", "1")))
	s.must(next(t, done))

	offer := func(key *xmlsec.Key, mode xmlsec.Mode) exchange {
		parts, err := key.Protect(mcxml.Parts{s.sdp(), fromBob.Part()}, mode)
		s.must(err)
		return s.ring(parts)
	}
	equal(t, "unsigned", warningIn(offer(key, xmlsec.Mode{Encrypt: true}).gets(403).Message)[:3], "139")
	equal(t, "in clear", warningIn(offer(key, xmlsec.Mode{Sign: true}).gets(403).Message)[:3], "140")
	offer(xmlsec.NewKey(mikey.NewKey(mikey.CSK), ann), both).gets(403)
	offer(key, both).gets(180)
	equal(t, "caller", s.await(Incoming).State.Peer, bob)
}
