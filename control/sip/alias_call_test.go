package sip

import (
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

func TestCallsToAnAlias(t *testing.T) {
	everywhere(t, func(t *testing.T, l, _ *lab) {
		ann, bob, cat := l.login("ann"), l.watching("bob"), l.watching("cat")
		toAlias, first := mcxml.Info{SessionType: mcxml.Private, CallToAlias: mcxml.True}, firstAnswer
		first.CallToAlias = mcxml.True
		ann.Dial(toAlias, to("medic")).Outcome().Is(403, `"145 `)
		for _, p := range []*siptest.Phone{bob, cat} {
			activate(p, medic).Is(200)
			shown(p, active(medic))
		}

		ann.Dial(toAlias, to("medic")).Outcome().Is(300).Tells(mcxml.Info{RequestURI: bob.User, CalledAlias: medic})
		a := ann.Dial(mcxml.Info{SessionType: mcxml.Private, CalledAlias: medic}, to("bob"))
		invite := bob.Expect("INVITE")
		equal(t, "the alias called", invite.Info.CalledAlias, medic)
		b := bob.NewCall(bob.PSI).Answer(invite)
		a.Outcome().Is(200)
		equal(t, "the talker's alias", b.Speak(a).Alias, medic)
		a.Bye()

		a = ann.Dial(first, to("medic"))
		bob.Respond(bob.Expect("INVITE"), 180, nil)
		cat.Pickup()
		equal(t, "who answered", a.Outcome().Is(200).Info.CalledParty, cat.User)
		bob.Expect("CANCEL")
	})
}

func TestTheCallersAliasIsShownWhileItIsActive(t *testing.T) {
	everywhere(t, func(t *testing.T, l, owner *lab) {
		ann, bob := l.watching("ann"), l.login("bob")
		owner.affiliated(fire, 2)
		info := toFire
		info.FunctionalAlias = engine
		call := func(want string) (a, b *siptest.Call) {
			a = ann.Dial(info, nil)
			invite := bob.Expect("INVITE")
			equal(t, "the alias in the INVITE", invite.Info.FunctionalAlias, want)
			b = bob.NewCall(bob.PSI).Answer(invite)
			a.Outcome().Is(200)
			equal(t, "the alias in Floor Taken", a.Speak(b).Alias, want)
			return a, b
		}
		a, _ := call("")
		a.Bye()
		bob.Expect("BYE")
		activate(ann, engine).Is(200)
		shown(ann, active(engine))
		a, b := call(engine)

		takeOver(bob, engine).Is(200)
		owner.eventually("the loss of the alias", func() bool {
			return len(must(owner.plane.Calls(t.Context(), control.Page{})).Calls) == 1 && owner.onlyCall().Legs["1"].Alias == ""
		})
		equal(t, "the alias after its loss", a.Speak(b).Alias, "")
	})
}
