package plane

import (
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
)

const proposes77 = "a=ssrc:77 cname:x"

func TestAnAnswerCannotProposeAnotherCallsSSRC(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	victim, b1 := r.relay("c1", r.peer().end(), trunk.end())
	grant(victim, b1, 77)

	caller, rogue := trunk.end(), r.peer().end()
	r.set("c2", "b", control.LegSettings{Multiplex: true})
	r.exchange("c2", caller, caller.sdp(), rogue, withAudio(rogue.sdp(), proposes77))
	rogue.talk(77)
	b1.hears(victim.talk(77))
}

func TestAGrantSilencesAnotherCallsProposal(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	a1, b1 := r.peer().end(), trunk.end()
	r.set("c1", "b", control.LegSettings{Multiplex: true})
	r.exchange("c1", a1, withAudio(a1.sdp(), proposes77), b1, b1.sdp())
	a2, b2 := r.relay("c2", r.peer().end(), trunk.end())
	b1.hears(a1.talk(77))

	grant(a2, b2, 77)
	a1.talk(77)
	b2.hears(a2.talk(77))
}

func TestPeersBehindNATWithOneAddressAreNotOneSource(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk, first, second := r.peer(), r.peer().end(), r.peer().end()
	offer := r.hidden(withAudio(first.sdp(), proposes77))
	join := func(call control.CallID, a *end) *end {
		b := trunk.end()
		r.set(call, "a", control.LegSettings{SourceIP: r.home.String()})
		r.set(call, "b", control.LegSettings{Multiplex: true})
		r.exchange(call, a, offer, b, b.sdp())
		return b
	}
	b := join("c1", first)
	join("c2", second)
	second.talk(77)
	b.hears(first.talk(77))
}

func TestAnOlderServerMayGiveAHandsetsCallsOneSSRCForOneTalker(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	server, handset := r.peer(), r.peer()
	s1, h1 := r.relay("c1", server.older(), handset.end())
	s2, h2 := r.relay("c2", server.older(), handset.end())
	taken(h1, s1, 0xa1, "ann")
	taken(h2, s2, 0xa1, "ann")
	h2.hears(s2.talk(0xa1))

	taken(h2, s2, 0xa1, "bob")
	s2.talk(0xa1)
	h1.hears(s1.talk(0xa1))
}

func TestEveryListenerHearsATrunkThatSendsFromAnotherPort(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a1, b1, a2, b2 := twoOnATrunk(r)
	source := r.socket(r.home)
	talk := func(ssrc floor.SSRC) [][]byte {
		packets := b1.words(ssrc, 3)
		source.send(b1.audioPort(), packets...)
		return packets
	}
	taken(a1, b1, 0xa0, "cat")
	a1.hears(talk(0xa0))

	taken(a1, b1, 0xa1, "ann")
	taken(a2, b2, 0xa1, "ann") // after the one that has learnt the port
	late := talk(0xa1)
	a1.hears(late)
	a2.hears(late)

	a3, b3 := r.relay("c3", r.peer().end(), b1.end())
	taken(a3, b3, 0xa2, "bob") // and before it
	taken(a1, b1, 0xa2, "bob")
	early := talk(0xa2)
	a1.hears(early)
	a3.hears(early)
}
