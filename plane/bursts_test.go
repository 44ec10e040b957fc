package plane

import (
	"fmt"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

func TestAMessageIsRelayedWithOnlyItsSSRCChanged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	unknownField := a.message(floor.Request).Field(200, []byte("new")).Message()
	unknownType := a.message(floor.Request).Message()
	unknownType[0] = 0x80 | 13
	unknownName := a.message(floor.Request).Message()
	copy(unknownName[8:], "MCXX")
	for _, m := range []floor.Message{unknownField, unknownType, unknownName, a.message(floor.Acknowledgement).Message()} {
		a.floor.send(a.floorPort(), m)
		m.SetSSRC(b.ssrc)
		b.floor.gets(m)
	}
}

func TestBadMessagesAreDroppedAndCounted(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	good := a.message(floor.Granted).AudioSSRC(0xa1).Message()
	overrun := a.message(floor.Granted).AudioSSRC(0xa1).Message()
	overrun[13] = 200
	a.floor.send(a.floorPort(), nil, []byte("junk"), good[:len(good)-4], overrun)
	r.dropped(mux.DropMalformed, 4)
	a.floor.send(a.floorPort(), floor.Build(nil, floor.Request, 12345).Message())
	r.dropped(mux.DropUnknownSSRC, 1)
	a.floor.send(a.floorPort(), receiverReport(1, 2))
	r.dropped(mux.DropUnexpected, 1)
	a.floor.send(b.floorPort(), b.message(floor.Request).Message()) // another leg's SSRC
	r.dropped(mux.DropStranger, 1)
	b.floor.gets()
	if routes := r.status().Routes; routes != 0 {
		t.Errorf("%d routes came of it", routes)
	}
}

func TestABurstLingersAndThenEnds(t *testing.T) {
	t.Parallel()
	endings := map[string]func(a, b *end){
		"release":       func(a, b *end) { a.say(a.message(floor.Release)); b.expect(floor.Release) },
		"idle":          idle,
		"another talks": func(a, b *end) { b.say(b.message(floor.Taken)); a.expect(floor.Taken) },
	}
	for name, finish := range endings {
		t.Run(name, func(t *testing.T) {
			promptly(t, func(r *rig, begin func(), inTime func() bool) {
				a, b := r.relay("c", r.peer().end(), r.peer().end())
				grant(a, b, 0xa1)
				b.say(b.message(floor.Revoke)) // the grace period is the server's business
				a.expect(floor.Revoke)
				begin()
				finish(a, b)
				tail := a.talk(0xa1)
				if r.drain(); inTime() {
					b.hears(tail)
					r.lingered(0)
					a.talk(0xa1)
					r.dropped(mux.DropUnannounced, 3)
				}
			})
		})
	}
}

func TestEarlySpeechReachesEveryListenerOfATrunkOnceAndInOrder(t *testing.T) {
	t.Parallel()
	promptly(t, func(r *rig, begin func(), inTime func() bool) {
		trunk := r.peer()
		var clients, servers [3]*end
		for i := range clients {
			clients[i], servers[i] = r.relay(control.CallID(fmt.Sprint(i)), r.peer().end(), trunk.end())
		}
		begin()
		var packets [][]byte
		for i := range clients {
			for _, p := range servers[0].words(0xa1, 2) {
				trunk.audio.send(servers[0].audioPort(), p, p, p)
				packets = append(packets, p)
			}
			r.drain()
			taken(clients[i], servers[i], 0xa1, "ann")
		}
		if inTime() {
			for _, c := range clients {
				c.hears(packets)
			}
		}
	})
}

func TestMessagesThatOvertakeTheAnswerAreNotLost(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b, stranger := r.peer().end(), r.peer().end(), r.peerAt(r.away).end()
	r.set("c", "b", control.LegSettings{Multiplex: true})
	b.told(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))
	stranger.proxy = b.proxy
	b.say(b.message(floor.Taken).AudioSSRC(0xa1))
	stranger.say(stranger.message(floor.Idle))
	a.never(floor.Taken)
	a.told(r.plane.Answer(r.ctx, "c", "b", b.sdp()))
	a.expect(floor.Taken)
	a.never(floor.Idle)
	r.dropped(mux.DropStranger, 1)
	a.hears(b.talk(0xa1))
}

func TestSpeechThatOvertakesTheAnswerIsNotClipped(t *testing.T) {
	t.Parallel()
	for name, multiplex := range map[string]bool{"shared ports": true, "own ports": false} {
		t.Run(name, func(t *testing.T) {
			promptly(t, func(r *rig, begin func(), inTime func() bool) {
				a, b, stranger := r.peer().end(), r.peer().end(), r.peer().end()
				r.set("c", "b", control.LegSettings{Multiplex: multiplex})
				b.told(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))
				stranger.proxy = b.proxy
				begin()
				b.say(b.message(floor.Taken).AudioSSRC(0xa1))
				r.eventually("the message is kept", func() bool { return r.plane.expected.has(r.home) })
				stranger.talk(0xa1)
				first := b.talk(0xa1)
				r.drain()
				if a.told(r.plane.Answer(r.ctx, "c", "b", b.sdp())); inTime() {
					a.hears(first)
				}
			})
		})
	}
}

func TestAnOvertakenFloorIdleEndsNoBurst(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	idleNumber := func(n uint16) {
		b.say(b.message(floor.Idle).Sequence(n))
		a.expect(floor.Idle)
	}
	b.say(b.message(floor.Taken).Sequence(1).AudioSSRC(0xa1))
	a.expect(floor.Taken)
	idleNumber(65535)
	if talkers := must(r.plane.Call(r.ctx, "c"))(t).Floor.Talkers; len(talkers) != 1 {
		t.Fatalf("the talkers are %+v", talkers)
	}
	a.hears(b.talk(0xa1))
	idleNumber(2)
	r.lingered(0)
}

func TestARelayedDisconnectEndsTheBurst(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	taken(a, b, 0xa1, "ann")
	b.say(b.message(floor.Disconnect))
	a.expect(floor.Disconnect)
	r.lingered(0)
}

// twoOnATrunk sets up two calls whose server is one trunk.
func twoOnATrunk(r *rig) (a1, b1, a2, b2 *end) {
	trunk := r.peer()
	a1, b1 = r.relay("c1", r.peer().end(), trunk.end())
	a2, b2 = r.relay("c2", r.peer().end(), trunk.end())
	return a1, b1, a2, b2
}

func TestCallsThatNameDifferentTalkersHearNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a1, b1, a2, b2 := twoOnATrunk(r)
	taken(a1, b1, 0xa1, "ann")
	taken(a2, b2, 0xa1, "bob")
	b1.talk(0xa1)
	r.dropped(mux.DropNoListener, 3)
	a1.hears()
	a2.hears()
}

func TestANewAnnouncementEvictsLingeringListeners(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a1, b1, a2, b2 := twoOnATrunk(r)
	taken(a1, b1, 0xa1, "ann")
	first := b1.talk(0xa1)
	a1.hears(first)
	idle(a1, b1)
	taken(a2, b2, 0xa1, "bob")
	b2.audio.send(b2.audioPort(), first...) // the same numbers, in a new burst
	a2.hears(first)
	a1.hears()
}

func TestOnlyATrunkLosesItsRepeats(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	taken(a, b, 0xa1, "ann")
	tone := speech(0xa1, 1, "end of a tone") // sent three times (RFC 4733 §2.5.1.4)
	b.audio.send(b.audioPort(), tone, tone, tone)
	a.audio.gets(tone, tone, tone)

	a1, b1, _, _ := twoOnATrunk(r)
	taken(a1, b1, 0xa1, "ann")
	b1.audio.send(b1.audioPort(), tone, tone, tone)
	a1.audio.gets(tone)
	r.dropped(mux.DropRepeat, 2)
}

func TestTheSameSSRCFromTwoServersStaysApart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a1, b1 := r.relay("c1", r.peer().end(), r.peer().end())
	a2, b2 := r.relay("c2", r.peer().end(), r.peer().end())
	taken(a1, b1, 0xa1, "ann")
	taken(a2, b2, 0xa1, "bob")
	one, two := b1.talk(0xa1), b2.talk(0xa1)
	a1.hears(one)
	a2.hears(two)
}

func TestAHandsetCannotReachIntoAnotherCallOfItsTrunk(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	victim, b1, rogue, b2 := twoOnATrunk(r)

	grant(victim, b1, 0xa1)
	taken(b2, rogue, 0xa1, "ann") // as if it were the server
	rogue.talk(0xa1)
	b1.hears(victim.talk(0xa1))

	taken(victim, b1, 0xb1, "bob")
	grant(b2, rogue, 0xb1)
	victim.hears(b1.talk(0xb1))
	rogue.hears()

	idle(rogue, b2) // from now on the trunk is known to be its server
	grant(b2, rogue, 0xc1)
	b1.talk(0xc1)
	rogue.hears()
}

func TestSeveralTalkersAtOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	tell := func(m floor.Builder) {
		b.say(m)
		a.expect(m.Message().Type())
	}
	const multi, dual = floor.IndicatorMultiTalker, floor.IndicatorDualFloor
	tell(b.message(floor.Granted).AudioSSRC(1).Indicator(multi))
	tell(b.message(floor.Taken).GrantedUsers("a", "b", "c").AudioSSRCs(1, 2, 3).Indicator(multi))
	b.hears(a.talk(1))
	a.hears(b.talk(2), b.talk(3))
	tell(b.message(floor.ReleaseMultiTalker).AudioSSRC(2).Indicator(multi))
	r.lingered(2)
	b.talk(2)
	a.hears(b.talk(3))
	idle(a, b)
	r.lingered(0)

	grant(a, b, 4)
	tell(b.message(floor.Taken).AudioSSRC(5).Indicator(dual))
	a.hears(b.talk(5))
	tell(b.message(floor.Idle).Indicator(dual))
	r.lingered(1)
	b.hears(a.talk(4))
}

func TestAPeerCannotAnnounceWithoutLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	for i := range 2 * maxBursts {
		b.say(b.message(floor.Taken).AudioSSRC(floor.SSRC(1 + i)).Indicator(floor.IndicatorMultiTalker))
		a.expect(floor.Taken)
	}
	r.lingered(maxBursts)
	a.hears(b.talk(2 * maxBursts))
}

func TestTheServersSSRCDisplacesTheProposedOne(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	r.set("c", "b", control.LegSettings{Multiplex: true})
	r.exchange("c", a, withAudio(a.sdp("mc_implicit_request"), "a=ssrc:77 cname:ann"), b, b.sdp("mc_implicit_request"))
	b.hears(a.talk(77))
	grant(a, b, 78)
	a.talk(77)
	b.hears(a.talk(78))
}

func TestAnOlderTalkerIsGivenTheAllocatedSSRC(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	a, b := r.relay("c", r.peer().older(), trunk.end())
	b.hears(a.talk(7)) // the trunk has one call, so it needs no SSRC to place it

	other, server := r.relay("other", r.peer().end(), trunk.end())
	grant(other, server, 0xb1)
	a.talk(0xb1) // now this would be heard in the other call
	r.dropped(mux.DropUnannounced, 3)

	grant(a, b, 0xa1)
	b.hears(as(0xa1, a.talk(7)))
}

func TestProtectedSpeechIsNeverAltered(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for name, protect := range map[control.CallID]func(string) string{
		"profile": func(s string) string { return strings.Replace(s, "RTP/AVP", "RTP/SAVP", 1) },
		"key":     func(s string) string { return withAudio(s, "a=key-mgmt:mikey AQAF") },
	} {
		a, b := r.peer().older(), r.peer().end()
		r.set(name, "b", control.LegSettings{Multiplex: true})
		r.exchange(name, a, protect(a.sdp()), b, protect(b.sdp()))
		if r.isShared(b.audioPort()) || !r.isShared(b.floorPort()) {
			t.Fatalf("only control may be shared:\n%s", b.proxy.text)
		}
		grant(a, b, 0xa1)
		b.hears(a.talk(7))
	}
}

func TestAnOlderServersGrantServesAHandsetWithOneCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	server, client := r.relay("c", r.peer().older(), r.peer().end())
	server.say(server.message(floor.Granted))
	client.expect(floor.Granted)
	server.hears(client.talk(7))

	r.relay("second", r.peer().older(), client.end())
	client.talk(7)
	server.hears()
}

func TestARelayedFloorIsReported(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	next := r.follow()
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	taken(a, b, 0xa1, "sip:ann@lab.example")
	want := control.Talker{Leg: "b", User: "sip:ann@lab.example", SSRC: 0xa1}
	if got := must(r.plane.Call(r.ctx, "c"))(t).Floor.Talkers; len(got) != 1 || got[0] != want {
		t.Errorf("the talkers are %+v", got)
	}
	idle(a, b)
	for _, kind := range []control.EventType{control.FloorGranted, control.FloorReleased} {
		if e := next(kind); (control.Talker{Leg: e.Leg, User: e.User, SSRC: e.SSRC}) != want {
			t.Errorf("got %+v", e)
		}
	}
}

// Not parallel: the count of allocations is the whole process's.
func TestRelayingMessagesAndReportsAllocatesNothing(t *testing.T) {
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	grant(a, b, 0xa1)
	packets := []mux.Packet{
		{Local: a.floorPort(), From: a.floor.addr, Shared: true, Kind: mux.KindControl, Data: a.message(floor.Request).Priority(3).Message()},
		{Local: nextPort(b.audioPort()), From: b.rtcp.addr, Shared: true, Kind: mux.KindRTCP, Data: receiverReport(5, 0xa1)},
		{Local: a.audioPort(), From: a.audio.addr, Shared: true, Kind: mux.KindRTP, SSRC: 0xbad},
	}
	r.plane.withWork(func(w *work) {
		for i := range packets {
			if n := testing.AllocsPerRun(50, func() { w.Receive(&packets[i]); w.Finish() }); n != 0 {
				t.Errorf("packet %d: %v allocations", i, n)
			}
		}
	})
	b.expect(floor.Request)
}
