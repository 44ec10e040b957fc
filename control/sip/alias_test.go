package sip

import (
	"slices"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/siptest"
)

const (
	presence = "Event: presence"
	never    = "Expires: 4294967295"
	atOnce   = "Expires: 0"
)

func aliasBodies(p *siptest.Phone, takeOver bool, aliases ...string) mcxml.Parts {
	tuple := mcxml.Tuple{ID: p.Settings.ClientID, TakeOver: takeOver}
	for _, alias := range aliases {
		tuple.Activations = append(tuple.Activations, mcxml.Activation{Alias: alias})
	}
	return mcxml.Parts{
		mcxml.Info{RequestURI: p.User}.Part(),
		mcxml.Presence{Entity: p.User, Aliases: true, PID: "p-" + p.Settings.ClientID, Tuples: []mcxml.Tuple{tuple}}.Part(),
	}
}

func activate(p *siptest.Phone, aliases ...string) siptest.Message {
	return p.Ask("PUBLISH", p.PSI, aliasBodies(p, false, aliases...), presence, never)
}

func takeOver(p *siptest.Phone, alias string) siptest.Message {
	return p.Ask("PUBLISH", p.PSI, aliasBodies(p, true, alias), presence, never)
}

func deactivate(p *siptest.Phone, aliases ...string) siptest.Message {
	return p.Ask("PUBLISH", p.PSI, aliasBodies(p, false, aliases...), presence, atOnce)
}

func watchAliases(p *siptest.Phone, target string) *siptest.Phone {
	p.Ask("SUBSCRIBE", p.PSI, mcxml.Parts{mcxml.Info{RequestURI: target, RequestType: mcxml.AliasStatusRequest}.Part()}, presence, never).Is(200)
	p.Expect("NOTIFY")
	return p
}

func (l *lab) watching(name string) *siptest.Phone { return watchAliases(l.login(name), id(name)) }

// shown takes NOTIFYs until one lists just these activations.
func shown(p *siptest.Phone, want ...mcxml.Activation) mcxml.Presence {
	for {
		doc := must(mcxml.ParsePresence(p.Expect("NOTIFY").Parts.Find(mcxml.TypePresence)))
		if doc.Aliases && slices.Equal(doc.Tuples[0].Activations, want) {
			return doc
		}
	}
}

func active(alias string) mcxml.Activation {
	return mcxml.Activation{Alias: alias, Status: mcxml.Activated}
}
func offered(alias string) mcxml.Activation {
	return mcxml.Activation{Alias: alias, Status: mcxml.TakeOverPossible}
}

// everywhere runs a test with one server, and with a participating function
// in front of another server. owner is the one that controls.
func everywhere(t *testing.T, test func(t *testing.T, l, owner *lab), changes ...func(*setup)) {
	t.Parallel()
	t.Run("alone", func(t *testing.T) {
		l := parallel(t, changes...)
		test(t, l, l)
	})
	t.Run("relayed", func(t *testing.T) {
		pf, cf := network(t, changes...)
		test(t, pf, cf)
	})
}

func TestAliasesAreActivatedAndDeactivated(t *testing.T) { // FA-1, FA-2, FA-6, FA-7
	everywhere(t, func(t *testing.T, l, owner *lab) {
		bob, ann := l.watching("bob"), watchAliases(l.login("ann"), id("bob"))
		activate(bob, engine).Is(200).Says("Expires", "4294967295")
		doc := shown(bob, active(engine))
		equal(t, "p-id-fa", doc.PID, "p-"+bob.Settings.ClientID)
		equal(t, "the entity", doc.Entity, bob.User)
		equal(t, "the tuple", doc.Tuples[0].ID, bob.Settings.ClientID)
		equal(t, "another's p-id-fa", shown(ann, active(engine)).PID, "")

		tag := activate(bob, medic).Is(200).Get("SIP-ETag")
		shown(bob, active(engine), active(medic))
		bob.Ask("PUBLISH", bob.PSI, nil, presence, never, "SIP-If-Match: "+tag).Is(200)
		bob.Ask("PUBLISH", bob.PSI, aliasBodies(bob, false, engine), presence, atOnce, "SIP-If-Match: "+tag).Is(412)
		deactivate(bob, engine).Is(200)
		shown(bob, active(medic))
		equal(t, "affiliations", l.clients.count(ref{refGroup, fire}), 2)

		bob.Publish("", atOnce).Is(200)
		shown(ann)
		owner.eventually("the end of the alias", func() bool { return owner.activations.size() == 0 })
	})
}

func TestTheParticipatingFunctionChecksAliasRequests(t *testing.T) { // FA-3, B7
	l := parallel(t)
	ann := l.watching("ann")
	ann.Ask("PUBLISH", ann.PSI, aliasBodies(ann, false, engine), presence).Is(423).Says("Min-Expires", "4294967295")
	activate(ann, engine, id("chief")).Is(403, `"201 `)
	activate(l.login("dan"), engine).Is(403, `"201 `)
	activate(l.phone("bob"), engine).Is(404, `"141 `)
	l.login("cat").Ask("PUBLISH", ann.PSI, aliasBodies(ann, false, engine), presence, never).Is(403)
	activate(ann, medic).Is(200) // her profile has it, but the alias does not have her
	equal(t, "p-id-fa", shown(ann).PID, "p-"+ann.Settings.ClientID)
	equal(t, "activations", l.activations.size(), 0)
}

func TestTakeOver(t *testing.T) { // FA-4, FA-5
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob, cat := l.watching("ann"), l.watching("bob"), l.watching("cat")
		activate(ann, engine).Is(200)
		shown(ann, active(engine))
		activate(bob, engine).Is(200)
		shown(bob, offered(engine))
		takeOver(cat, engine).Is(200)
		shown(cat)
		equal(t, "Ann's holding it", owner.Function.holds(engine, ann.User), true)

		takeOver(bob, engine).Is(200)
		shown(bob, active(engine))
		shown(ann, offered(engine))
		equal(t, "holders", len(owner.holders(engine)), 1)
		deactivate(bob).Is(200)
		shown(ann)
	}, without("cat", mayTakeOverAliases))
}

func TestUsersWhoTakeAnAliasAtOnceEndWithOneHolder(t *testing.T) {
	everywhere(t, func(_ *testing.T, l, owner *lab) {
		ann, bob, cat := l.crew()
		for round := range 20 {
			sent := map[*siptest.Phone]*sipstack.Message{}
			for _, p := range []*siptest.Phone{ann, bob, cat} {
				sent[p] = p.Send(p.Dialog(p.PSI), "PUBLISH", aliasBodies(p, round > 0, engine), presence, never)
			}
			for p, request := range sent {
				p.Final(request).Is(200)
			}
			l.eventually("agreement on one holder", func() bool {
				here, there := l.holders(engine), owner.holders(engine)
				return len(l.activations.filter(activation.unsettled)) == 0 && len(here) == 1 && len(there) == 1 && here[0].User == there[0].User
			})
		}
	})
}

func TestTheOwnerOnTheWire(t *testing.T) { // FA-3 to FA-7
	l := parallel(t, func(s *setup) { s.ControllingPSI = id("control") }, without("cat", mayTakeOverAliases), func(s *setup) {
		for i := range s.Users {
			s.Users[i].Server = "sip:mcptt@127.0.0.1:9"
		}
	})
	pf := l.phone("server")
	publish := func(alias, entity, name string, tuple mcxml.Tuple, expires string) siptest.Message {
		return pf.Ask("PUBLISH", id("control"), mcxml.Parts{
			mcxml.Info{RequestURI: alias, CallingUser: id(name)}.Part(),
			mcxml.Presence{Entity: entity, Aliases: true, Tuples: []mcxml.Tuple{tuple}}.Part(),
		}, presence, expires)
	}
	of := func(name string, takeOver bool) mcxml.Tuple { return mcxml.Tuple{ID: id(name), TakeOver: takeOver} }
	pf.Ask("SUBSCRIBE", id("control"), mcxml.Parts{mcxml.Info{RequestURI: engine, CallingUser: id("ann")}.Part()}, presence, never).Is(200)
	equal(t, "the entity", shown(pf).Entity, engine)

	publish(engine, engine, "ann", of("ann", false), "Expires:").Is(423).Says("Min-Expires", "4294967295")
	publish(engine, engine, "ann", of("ann", false), "Expires: 4294967294").Is(423)
	publish(id("chief"), id("chief"), "ann", of("ann", false), never).Is(403)
	publish(engine, engine, "dan", of("dan", false), never).Is(403)
	publish(engine, medic, "ann", of("ann", false), never).Is(200)
	publish(engine, engine, "ann", of("bob", false), never).Is(200)
	equal(t, "activations", l.activations.size(), 0)

	publish(engine, engine, "ann", of("engine", false), never).Is(200).Says("Expires", "4294967295")
	shown(pf, mcxml.Activation{User: id("ann")})
	publish(engine, engine, "ann", of("ann", false), never).Is(200)
	publish(engine, engine, "bob", of("bob", false), never).Is(403, "limit")
	publish(engine, engine, "cat", of("cat", true), never).Is(403, "take-over")
	publish(engine, engine, "bob", of("bob", true), never).Is(200)
	shown(pf, mcxml.Activation{User: id("bob")})

	l.config.AllowTakeover = false
	l.reload()
	publish(engine, engine, "ann", of("ann", true), never).Is(403, "take-over")
	publish(engine, engine, "bob", of("bob", false), atOnce).Is(200)
	shown(pf)
}

func TestAReloadTakesForbiddenAliasesAway(t *testing.T) {
	l := parallel(t)
	bob := l.watching("bob")
	activate(bob, engine, medic).Is(200)
	shown(bob, active(engine), active(medic))
	l.config.Aliases = l.config.Aliases[:1]
	l.reload()
	shown(bob, active(engine))
}
