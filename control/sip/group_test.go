package sip

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
)

func TestPrearrangedCall(t *testing.T) { // 10.1.1.4, 6.3.8.1
	l := parallel(t)
	ann, bob, cat := l.crew()
	a := ann.Dial(toFire, nil, "Answer-Mode: Auto")
	invite := bob.Expect("INVITE").Says("Answer-Mode", "").
		Tells(mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: bob.User, CallingUser: ann.User, CallingGroup: fire})
	b := bob.NewCall(bob.PSI).Answer(invite)
	a.Outcome().Is(200).Says("Warning", "")
	c := cat.Pickup()
	a.Speak(b, c)

	a.Bye()
	b.Undisturbed()
	c.Speak(b)
	c.Bye()
	b.Expect("BYE")
	l.holds(0, 0)
}

func TestGroupCallRefusals(t *testing.T) { // 10.1.1.4.2, 10.1.2.4.1
	l := parallel(t, func(s *setup) { s.Groups[0].ReceiveOnly = []string{id("cat")} })
	ann, dan := l.login("ann"), l.login("dan")
	ann.Dial(toFire, nil).Outcome().Is(480)
	bob, cat := l.login("bob"), l.login("cat")

	mute := ann.NewCall(ann.PSI)
	mute.Edit = replacing("PCMA", "MORSE")
	mute.Dial(toFire, nil, "Accept-Contact:").Outcome().Is(488)
	ann.Dial(toFire, nil, "Accept-Contact:").Outcome().Is(403, "Accept-Contact")
	dan.Dial(toFire, nil).Outcome().Is(403, `"120 `)
	dan.Dial(toYard, nil).Outcome().Is(403, `"116 `)
	cat.Dial(toFire, nil).Outcome().Is(403, `"119 `)
	ann.Dial(mcxml.Info{SessionType: mcxml.Chat, RequestURI: fire}, nil).Outcome().Is(404, `"117 `)
	ann.Dial(mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: yard}, nil).Outcome().Is(404, `"118 `)
	ann.Dial(mcxml.Info{SessionType: mcxml.Chat, RequestURI: id("nowhere")}, nil).Outcome().Is(404, `"142 `)
	bob.Undisturbed()

	a := ann.Dial(toFire, nil)
	bob.Respond(bob.Expect("INVITE"), 503, nil)
	cat.Respond(cat.Expect("INVITE"), 486, nil)
	a.Outcome().Is(486)
	l.holds(0, 0)
}

func TestOlderClientsNameTheGroupElsewhere(t *testing.T) {
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	connect(ann.NewCall(fire).Dial(mcxml.Info{}, nil), bob)[0].Bye()
	connect(ann.Dial(private, to("fire")), bob)
	equal(t, "the group's calls", len(l.calls.find(refGroup, fire)), 1)
}

func TestJoinRejoinAndLateEntry(t *testing.T) { // 10.1.1.4.2, 10.1.1.4.5, 10.1.1.4.6
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	calls := connect(ann.Dial(toFire, nil), bob)
	a, identity := calls[0], calls[0].Dialog.Target.URI
	cat := l.login("cat")
	late := cat.Expect("INVITE")
	contains(t, late.SDP, "PCMA/8000")
	cat.Respond(late, 180, nil)

	c := cat.Dial(toFire, nil) // it calls while it rings
	c.Outcome().Is(200, `"123 `)
	cat.Expect("CANCEL")
	c.Bye()
	c = cat.NewCall(identity).Dial(toFire, nil)
	c.Outcome().Is(200).Says("Warning", "")

	b := bob.NewCall(identity).Dial(mcxml.Info{}, nil) // it has lost its dialog
	b.Outcome().Is(200)
	equal(t, "the dialog that ends", bob.Expect("BYE").CallID, calls[1].Dialog.CallID)
	l.holds(1, 3)
	b.Speak(a, c)

	l.login("dan").NewCall(identity).Dial(toFire, nil).Outcome().Is(403, `"120 `)
	a.Bye()
	b.Bye()
	ann.NewCall(identity).Dial(toFire, nil).Outcome().Is(404)
}

func TestChatCall(t *testing.T) { // 10.1.2
	l := parallel(t, func(s *setup) { s.Groups[1].MaxParticipants = 2 })
	ann, bob, cat := l.crew()
	a := ann.Dial(toYard, nil)
	a.Outcome().Is(200)
	bob.Undisturbed()
	equal(t, "Ann is affiliated", l.binding(ann).affiliation(yard) >= 0, true)
	b := bob.Dial(toYard, nil)
	b.Outcome().Is(200).Says("Warning", "")
	cat.Dial(toYard, nil).Outcome().Is(486, `"122 `)
	b.Speak(a)
	b.Bye()
	ann.Expect("BYE")
	l.holds(0, 0)
}

func TestTheCallerWaitsForEnoughMembers(t *testing.T) { // 10.1.1.4.2, 6.3.3.3
	answered := func(m siptest.Message) bool { return m.Method == "INVITE" && m.Status >= 200 }
	for name, change := range map[string]func(*setup){
		"minimum":  func(s *setup) { s.Groups[0].MinAnswers = 2 },
		"required": func(s *setup) { s.Groups[0].Required = []string{id("cat")} },
	} {
		t.Run(name, func(t *testing.T) {
			ann, bob, cat := parallel(t, change).crew()
			a := ann.Dial(toFire, nil)
			b := bob.Pickup()
			ann.Lacks(answered)
			cat.Pickup()
			a.Outcome().Is(200).Says("Warning", "")
			a.Bye()
			b.Bye()

			a = ann.Dial(toFire, nil)
			bob.Pickup()
			cat.Respond(cat.Expect("INVITE"), 486, nil)
			if name == "minimum" {
				a.Outcome().Is(486)
				bob.Expect("BYE")
			} else {
				a.Outcome().Is(200, `"111 `)
			}
		})
	}
}

func TestARequiredMemberIsNotAwaitedForEver(t *testing.T) { // TNG1
	ann, bob, cat := parallel(t, hurried, func(s *setup) { s.Groups[0].Required = []string{id("cat")} }).crew()
	a := ann.Dial(toFire, nil)
	cat.Respond(cat.Expect("INVITE"), 180, nil)
	bob.Pickup()
	a.Outcome().Is(200, `"111 `)
}

func TestReleasePolicy(t *testing.T) { // 6.3.8.1
	for name, c := range map[string]struct {
		group Group
		act   func(l *lab, a *siptest.Call)
	}{
		"inactivity": {group: Group{Floor: &control.FloorPolicy{T4: 100}}},
		"duration":   {group: Group{MaxDuration: 100}},
		"initiator":  {Group{EndWithInitiator: true}, func(_ *lab, a *siptest.Call) { a.Bye() }},
		"administrator": {act: func(l *lab, _ *siptest.Call) {
			equal(l, "the error", l.plane.DeleteCall(l.Context(), l.onlyCall().ID), nil)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			l := parallel(t, func(s *setup) {
				c.group.ID, c.group.Members, c.group.MinAnswers = fire, s.Groups[0].Members, 2
				s.Groups[0] = c.group
			})
			a, b, cat := l.fireCall()
			if c.act != nil {
				c.act(l, a)
			}
			b.Expect("BYE")
			cat.Expect("BYE")
			l.holds(0, 0)
		})
	}
}

func TestBroadcastEndsWithItsBurst(t *testing.T) { // 4.12
	l := parallel(t)
	ann, bob := l.login("ann"), l.login("bob")
	info := toFire
	info.Broadcast = mcxml.True
	a, invite := ann.Dial(info, nil), bob.Expect("INVITE")
	equal(t, "the indicator", invite.Info.Broadcast, mcxml.True)
	bob.NewCall(bob.PSI).Answer(invite)
	a.Outcome().Is(200)
	equal(t, "the policy", l.onlyCall().Policy.Broadcast, true)
	a.Speak()
	bob.Expect("BYE")
	ann.Expect("BYE")
}

var userElement = regexp.MustCompile(`<user entity="sip:([^@]+)@`)

// roster waits for the NOTIFY that lists exactly these users.
func roster(p *siptest.Phone, names string) siptest.Message {
	return p.Take("roster of "+names, func(m siptest.Message) bool {
		var got []string
		for _, match := range userElement.FindAllStringSubmatch(string(m.Parts.Find(mcxml.TypeConference)), -1) {
			got = append(got, match[1])
		}
		return m.Method == "NOTIFY" && strings.Join(got, " ") == names
	})
}

func TestConferenceEvent(t *testing.T) { // 10.1.3, 6.3.3.2.4 step 5
	l := parallel(t)
	a, b, c := l.fireCall()
	identity := a.Dialog.Target.URI
	l.login("dan").Ask("SUBSCRIBE", identity, nil, "Event: conference").Is(403)
	a.Ask("SUBSCRIBE", siptest.PSI, mcxml.Parts{toYard.Part()}, "Event: conference").Is(404)
	a.Ask("SUBSCRIBE", identity, nil, "Event: conference", "Expires: 4294967295").Is(200).Says("Expires", "4294967295")
	contains(t, string(roster(a.Phone, "ann bob cat").Says("Subscription-State", "active;expires=").Body), `version="1"`)
	b.Ask("SUBSCRIBE", siptest.PSI, mcxml.Parts{toFire.Part()}, "Event: conference", "Expires: 0").Is(200)
	roster(b.Phone, "ann bob cat").Says("Subscription-State", "terminated")

	c.Bye()
	contains(t, string(roster(a.Phone, "ann bob").Body), `version="2"`)
	b.Bye()
	roster(a.Phone, "").Says("Subscription-State", "terminated;reason=noresource")
	equal(t, "the subscriptions", l.subscriptions.size(), 0)
}

func withMembers(size int) func(*setup) {
	return func(s *setup) {
		for i := range size {
			user := id(fmt.Sprint("member", i))
			s.Users = append(s.Users, User{ID: user, Profile: Profile{ImplicitAffiliations: []string{fire}}})
			s.Groups[0].Members = append(s.Groups[0].Members, user)
		}
	}
}

func TestALargeGroupIsRungAndListedInPieces(t *testing.T) {
	const size = 500
	l := parallel(t, withMembers(size))
	var members []*siptest.Phone
	for i := range size {
		members = append(members, l.login(fmt.Sprint("member", i)))
	}
	calls := connect(l.login("ann").Dial(toFire, nil), members...)
	l.holds(1, size+1)
	calls[0].Speak(calls[1], calls[size])

	calls[0].Ask("SUBSCRIBE", calls[0].Dialog.Target.URI, nil, "Event: conference").Is(200)
	var listed []string
	for state := "full"; len(listed) <= size; state = "partial" {
		body := string(calls[0].Expect("NOTIFY").Body)
		contains(t, body, `state="`+state+`" version`)
		listed = append(listed, userElement.FindAllString(body, -1)...)
	}
	equal(t, "the users listed", len(slices.Compact(listed)), size+1)
}
