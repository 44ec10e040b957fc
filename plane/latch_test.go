package plane

import (
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// twin is the same leg at other ports.
func (e *end) twin(p *peer) *end { return &end{peer: p, ssrc: e.ssrc, proxy: e.proxy} }

func (e *end) keepAlive() {
	before := e.r.status().Drops[mux.DropKeepAlive.String()]
	e.audio.send(e.audioPort(), speech(9, 1, ""))
	e.r.dropped(mux.DropKeepAlive, before+1)
}

// natCall sets up a call whose leg a is behind NAT.
func natCall(r *rig) (a, b *end) {
	a, b = r.peer().end(), r.peer().end()
	r.set("c", "a", control.LegSettings{SourceIP: r.home.String()})
	r.set("c", "b", control.LegSettings{Multiplex: true})
	r.exchange("c", a, r.hidden(a.twin(r.peer()).sdp()), b, b.sdp())
	return a, b
}

func TestEachStreamIsLearntFromItsOwnKindOfPacket(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	next := r.follow()
	a, b := natCall(r)
	if r.isShared(a.audioPort()) || !r.isShared(a.floorPort()) {
		t.Fatalf("behind NAT only control is shared:\n%s", a.proxy.text)
	}
	a.say(a.message(floor.Request))
	b.expect(floor.Request)
	if e := next(control.LegLearnt); e.Address != a.floor.addr.String() {
		t.Errorf("got %+v", e)
	}
	taken(a, b, 0xb1, "bob")
	b.talk(0xb1)
	a.hears() // floor messages say nothing of where speech goes

	a.keepAlive()
	a.hears(b.talk(0xb1))
	b.hears() // a keep-alive is not speech

	a.rtcp.send(nextPort(a.audioPort()), receiverReport(9, 0xb1))
	b.rtcp.gets(receiverReport(9, 0xb1))
	b.rtcp.send(nextPort(b.audioPort()), senderReport(0xb1))
	a.rtcp.gets(senderReport(0xb1))
}

func TestAnAnswererThatMayBeBehindNATGetsItsOwnAudioPorts(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	r.set("c", "b", control.LegSettings{Multiplex: true, SourceIP: r.home.String()})
	r.exchange("c", a, a.sdp(), b, r.hidden(b.sdp()))
	b.keepAlive()
	b.say(b.message(floor.Ack))
	a.expect(floor.Ack)
	taken(b, a, 0xa1, "ann")
	b.hears(a.talk(0xa1))
}

func TestAStrangerNeverWinsAStream(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().older())
	stranger := a.twin(r.peerAt(r.away))
	stranger.talk(1) // before the peer
	r.dropped(mux.DropStranger, 3)
	b.hears(a.talk(1))
	stranger.talk(1) // and after it
	stranger.say(stranger.message(floor.Request))
	r.dropped(mux.DropStranger, 7)
	a.hears(b.talk(2))
	b.hears()
	stranger.hears()
}

func TestTheSignalledAddressAlwaysWins(t *testing.T) {
	t.Parallel()
	for name, newEnd := range map[string]func(*peer) *end{"shared": (*peer).end, "own": (*peer).older} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a, b := r.relay("c", newEnd(r.peer()), newEnd(r.peer()))
			grant(a, b, 0xa1)
			neighbour := a.twin(r.peer())
			b.hears(neighbour.talk(0xa1)) // on the peer's own host, and first
			b.hears(a.talk(0xa1))
			neighbour.talk(0xa1)
			b.hears()
			taken(a, b, 0xb1, "bob")
			a.hears(b.talk(0xb1))
			neighbour.hears()
		})
	}
}

func TestSpeechThatOnlyARouteSawConfirmsTheAddress(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	grant(a, b, 0xa1)
	b.hears(a.talk(0xa1))
	idle(a, b)
	r.lingered(0)
	grant(a, b, 0xa2)
	a.twin(r.peer()).talk(0xa2)
	b.hears()
}

func TestALearntPortMovesOnlyOnSignalling(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	offer := r.hidden(a.sdp())
	r.set("c", "a", control.LegSettings{SourceIP: r.home.String()})
	r.exchange("c", a, offer, b, b.sdp())
	b.hears(a.talk(1))
	moved := a.twin(r.peer())
	moved.talk(1)
	r.dropped(mux.DropStranger, 3)

	r.exchange("c", a, offer, b, b.sdp())
	b.hears(moved.talk(1))
	a.talk(1)
	r.dropped(mux.DropStranger, 6)
	moved.hears(b.talk(2))
}

func TestAReofferFromBehindNATIsLearntAnew(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	taken(a, b, 0xb1, "bob")
	moved := a.twin(r.peerAt(r.away))
	r.set("c", "a", control.LegSettings{SourceIP: r.away.String()})
	r.exchange("c", moved, r.hidden(a.sdp()), b, b.sdp())
	moved.keepAlive()
	moved.hears(b.talk(0xb1))
	a.hears()
}

func TestAnOldAddressCannotWinBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().older())
	moved := a.twin(r.peer())
	r.exchange("c", moved, moved.sdp(), b, b.sdp())
	a.talk(1) // stragglers, before the new address has sent anything
	a.say(a.message(floor.Request))
	r.dropped(mux.DropStranger, 4)
	moved.hears(b.talk(2))
}

func TestAnotherLegsAddressIsNeverLearnt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	other, _ := r.relay("other", r.peer().end(), r.peer().end())
	grant(a, b, 0xa1)
	impostor := a.twin(other.peer)
	impostor.say(impostor.message(floor.Release))
	r.dropped(mux.DropStranger, 1)
	impostor.talk(0xa1)
	b.hears()
	b.hears(a.talk(0xa1))
}

func TestJunkTeachesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := natCall(r)
	junk := a.twin(r.peer())
	wrongType := speech(1, 1, "x")
	wrongType[1] = 33
	stun := []byte("\x00\x01\x00\x00\x21\x12\xa4\x42abcdefghijkl")
	junk.audio.send(a.audioPort(), stun, wrongType, speech(1, 1, "")[:11], junk.message(floor.Request).Message())
	unknown := junk.message(floor.Request).Message()
	copy(unknown[8:], "JUNK")
	junk.floor.send(a.floorPort(), speech(1, 1, "x"), unknown)
	r.eventually("all six are dropped", func() (all bool) {
		var n uint64
		for _, count := range r.status().Drops {
			n += count
		}
		return n == 6
	})
	for _, s := range must(r.plane.Call(r.ctx, "c"))(t).Legs["a"].Streams {
		if s.Learnt != "" {
			t.Errorf("%s was learnt for %s", s.Learnt, s.Media)
		}
	}
	b.hears(a.talk(1))
}

func TestLatchPolicies(t *testing.T) {
	t.Parallel()
	call := func(t *testing.T, latch control.Latch) (r *rig, a, b *end) {
		r = newRig(t)
		r.set("c", "a", control.LegSettings{Latch: latch})
		a, b = r.relay("c", r.peer().older(), r.peer().older())
		return r, a, b
	}
	t.Run("off", func(t *testing.T) {
		r, a, _ := call(t, control.LatchOff)
		a.twin(r.peer()).talk(1)
		r.dropped(mux.DropStranger, 3)
	})
	t.Run("asymmetric", func(t *testing.T) {
		r, a, b := call(t, control.LatchAsymmetric)
		b.hears(a.twin(r.peer()).talk(1))
		a.hears(b.talk(2))
	})
	t.Run("roam", func(t *testing.T) {
		r, a, b := call(t, control.LatchRoam)
		next := r.follow()
		b.hears(a.talk(1))
		mobile := a.twin(r.peerAt(r.away))
		mobile.keepAlive()
		if e := next(control.LegLearnt); !strings.HasPrefix(e.Address, r.away.String()) {
			t.Errorf("got %+v", e)
		}
		mobile.hears(b.talk(2))

		r.set("c", "a", control.LegSettings{}) // no longer allowed
		a.hears(b.talk(2))
	})
}
