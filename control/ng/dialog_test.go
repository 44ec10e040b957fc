package ng

import (
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/plane"
)

func delayed(_ *plane.Config, o *Options) { o.DeleteDelay = time.Hour }

func TestCallKeepsItsPorts(t *testing.T) {
	r := newRig(t)
	a, b := r.call()
	a.talksWith(b)
	forA, forB := a.proxy(), b.proxy()

	r.answer(b, a, "from=A to=B") // the 200 after a 183
	moved := r.phone()
	r.offer(moved, a, "from=B to=A")
	a.talksWith(b) // until the answer
	r.answer(a, moved, "from=B to=A")
	a.talksWith(moved)
	equal(t, "A's port", a.proxy(), forA)
	equal(t, "B's port", moved.proxy(), forB)

	r.until("the packets were counted", func() bool { return r.ok("query", "").Get("totals", "RTP", "packets") == 6 })
	equal(t, "the final count", r.ok("delete", "from=B").Get("totals", "RTP", "packets"), any(6))
	r.holdsNothing()
	equal(t, "the warning", r.ok("delete", "from=B").Text("warning"), "Call-ID not found or tags didn't match")
	r.refused("Call-ID not found", "delete", "from=B fatal")
	r.refused("Unknown call-id", "answer", "from=A to=B", dict{"sdp": b.sdp})
	r.refused("Unknown call-id", "query", "")
}

func TestLateOffer(t *testing.T) {
	r := newRig(t)
	a, b := r.phone(), r.phone()
	r.offer(b, a, "from=B to=A")
	r.offer(b, a, "from=B to=A") // the 200 again
	r.answer(a, b, "from=B to=A")
	a.talksWith(b)
	r.ok("delete", "from=A")
	r.holdsNothing()

	r.offer(b, a, "from=B to=A")
	r.ok("delete", "from=B")
	r.holdsNothing()

	// Two forks offer before the caller answers the first.
	r.offer(b, a, "from=B to=A")
	r.offer(r.phone(), r.phone(), "from=C to=A")
	r.answer(a, b, "from=B to=A")
	r.ok("delete", "from=A to=C")
	a.talksWith(b)
	r.ok("delete", "from=B")
	r.holdsNothing()
}

func TestForksWithBranches(t *testing.T) {
	for _, lose := range []string{"from=A via=2", "via=2", "from=A to=C", "from=A to=C via=2", "from=C to=A", "from=C"} {
		t.Run(lose, func(t *testing.T) {
			r := newRig(t)
			a, b, c := r.phone(), r.phone(), r.phone()
			r.offer(a, b, "from=A via=1")
			r.offer(a, c, "from=A via=2")
			r.offer(a, r.phone(), "from=A via=3") // never deleted
			if b.proxy() == c.proxy() {
				t.Fatal("two branches have one port")
			}
			r.answer(c, a, "from=A to=C via=2")
			a.talksWith(c)
			r.answer(b, a, "from=A to=B via=1")
			for range 2 { // the CANCEL and its 487
				r.ok("delete", lose)
				equal(t, "legs", r.status().Legs, 3)
				a.talksWith(b)
			}
			r.offer(a, b, "from=A to=B via=2") // tags are enough, whatever the branch
			r.answer(b, a, "from=A to=B via=3")
			a.talksWith(b)
			r.ok("delete", "from=B via=9")
			r.holdsNothing()
		})
	}
}

func TestLosingForkGivesWayAtOnce(t *testing.T) {
	r := newRig(t, delayed)
	a, b, c := r.phone(), r.phone(), r.phone()
	r.offer(a, b, "from=A via=1")
	r.offer(a, c, "from=A via=2")
	r.answer(b, a, "from=A to=B via=1")
	r.answer(c, a, "from=A to=C via=2")
	r.ok("delete", "from=A via=2")
	a.talksWith(b)
	r.refused("deleted", "answer", "from=A to=C via=2", dict{"sdp": c.sdp})
	r.ok("delete", "via=bye delete-delay=0") // as OpenSIPS sends a BYE's
	r.holdsNothing()
}

func TestForksWithoutBranches(t *testing.T) {
	r := newRig(t)
	a, b, c := r.phone(), r.phone(), r.phone()
	r.offer(a, b, "from=A")
	r.offer(a, c, "from=A")
	equal(t, "the second port", c.proxy(), b.proxy())
	r.answer(b, a, "from=A to=B")
	r.answer(c, a, "from=A to=C")
	a.talksWith(c)
	r.answer(b, a, "from=A to=B")
	r.ok("delete", "from=A to=C")
	a.talksWith(b)
	r.ok("delete", "from=A to=B")
	r.holdsNothing()
}

func TestSerialForkCancelsTheDelete(t *testing.T) {
	for _, branches := range [][2]string{{"", ""}, {"via=1", "via=2"}} {
		r := newRig(t, delayed)
		a, b, c := r.phone(), r.phone(), r.phone()
		r.offer(a, b, "from=A "+branches[0])
		r.answer(b, a, "from=A to=B "+branches[0])
		r.ok("delete", "from=A "+branches[0])
		a.talksWith(b) // during the delay
		equal(t, "the list", r.ok("list", "").Text("calls", "0"), "c")
		r.ok("delete", "from=A delete-delay=1 "+branches[0])
		r.offer(a, c, "from=A "+branches[1])
		r.answer(c, a, "from=A to=C "+branches[1])
		r.until("no delete was pending", func() (none bool) {
			r.server.locked(func() { none = len(r.server.timers) == 0 })
			return none
		})
		equal(t, "legs", r.status().Legs, 2)
		a.talksWith(c)
		// A third try fails. That is no refused re-INVITE.
		r.offer(a, b, "from=A")
		r.ok("delete", "from=A delete-delay=0")
		r.holdsNothing()
	}
}

func TestRefusedReinvite(t *testing.T) {
	r := newRig(t)
	a, b := r.call()
	for _, refusal := range []string{"from=A", "from=A to=B", "via=re", "rollback"} {
		r.offer(r.phone(), b, "from=A to=B via=re priority=emergency asymmetric")
		r.ok("delete", refusal)
		r.ok("delete", "from=A via=re") // a CANCEL brings two
		r.ok("delete", "from=A rollback")
		a.talksWith(b)
		view := r.view("c")
		equal(t, "the priority", view.Priority, control.Normal)
		equal(t, "A's settings", view.Legs["ng-1"].LegSettings, control.LegSettings{})
		equal(t, "A's state", view.Legs["ng-1"].State, control.LegEstablished)
	}
	r.ok("delete", "from=A")
	r.holdsNothing()

	for _, bye := range []string{"from=B", "from=A hangup", ""} {
		a, b = r.call()
		r.offer(a, b, "from=A to=B")
		r.ok("delete", bye)
		r.holdsNothing()
	}
}

func TestCrossingOffers(t *testing.T) {
	r := newRig(t)
	a, b := r.call()
	// No delete follows this one's refusal.
	r.offer(r.phone(), b, "from=A to=B")
	b = r.phone()
	r.offer(b, a, "from=B to=A")
	r.answer(a, b, "from=B to=A")
	a.talksWith(b)

	// Here the first of two is answered.
	a = r.phone()
	r.offer(a, b, "from=A to=B")
	r.offer(r.phone(), a, "from=B to=A")
	r.ok("delete", "from=B")
	r.answer(b, a, "from=A to=B")
	a.talksWith(b)

	// And here neither.
	r.offer(r.phone(), b, "from=A to=B")
	r.offer(r.phone(), a, "from=B to=A")
	r.ok("delete", "from=A")
	r.ok("delete", "from=B")
	a.talksWith(b)
}

func TestNewPartyTakesOver(t *testing.T) {
	r := newRig(t)
	a, _ := r.call()
	c := r.phone()
	r.offer(c, a, "from=C to=A")
	r.answer(a, c, "from=C to=A")
	r.ok("delete", "from=B")
	a.talksWith(c)
	r.ok("delete", "from=C")
	r.holdsNothing()
}

func TestRefusedRequestChangesNothing(t *testing.T) {
	r := newRig(t)
	r.refused("Failed to parse SDP: SDP line 1", "offer", "from=A multiplex priority=emergency", dict{"sdp": "junk"})
	r.holdsNothing()
	a, b := r.call()
	r.refused("SDP line 1", "offer", "from=A via=2 multiplex asymmetric priority=emergency", dict{"sdp": "junk"})
	r.refused("SDP line 1", "answer", "from=A to=X media-handover", dict{"sdp": "junk"})
	r.refused("no offer", "answer", "from=X to=B", dict{"sdp": b.sdp})
	r.refused("no offer", "answer", "from=B to=A", dict{"sdp": a.sdp})
	equal(t, "an unknown tag", r.ok("delete", "from=X").Text("warning"), errNothingToDelete.Error())
	view := r.view("c")
	equal(t, "the priority", view.Priority, control.Normal)
	equal(t, "legs", len(view.Legs), 2)
	for _, leg := range view.Legs {
		equal(t, "a leg's settings", leg.LegSettings, control.LegSettings{})
	}
	a.talksWith(b)
}

func TestWhatEndsInThePlaneIsForgotten(t *testing.T) {
	r := newRig(t)
	r.call()
	r.must(r.media.DeleteLeg(t.Context(), "c", "ng-2"))
	r.holdsNothing()

	odd := dict{"call-id": strings.Repeat("\xff\n", 300)}
	r.offer(r.phone(), r.phone(), "from=A", odd)
	equal(t, "the list", r.ok("list", "").Text("calls", "0"), odd.Text("call-id"))
	r.must(r.media.DeleteCall(t.Context(), planeName(text(odd.Text("call-id")))))
	r.holdsNothing()

	r = newRig(t, func(cfg *plane.Config, _ *Options) { cfg.OfferTimeout = 20 * time.Millisecond })
	r.offer(r.phone(), r.phone(), "from=A")
	r.holdsNothing()
}

func TestOthersCallsAreLeftAlone(t *testing.T) {
	r := newRig(t)
	a := r.phone()
	_, err := r.media.Offer(t.Context(), "c", "ann", a.sdp, "bob")
	r.must(err)
	r.refused("is taken", "offer", "from=A", dict{"sdp": a.sdp})
	r.refused("is participating", "offer", "call=d from=A role=controlling group=c", dict{"sdp": a.sdp})
	r.ok("delete", "")
	equal(t, "legs", len(r.view("c").Legs), 2)
}

func TestBlock(t *testing.T) {
	r := newRig(t)
	a, b := r.phone(), r.phone()
	r.offer(a, b, "from=A label=caller")
	r.answer(b, a, "from=A to=B")
	for _, who := range []string{"from=A", "label=caller", "address=" + a.at.Addr().String()} {
		r.ok("block media", who)
		a.isDropped()
		b.reaches(a)
		r.ok("unblock media", who)
		a.reaches(b)
	}
	r.ok("block media", "from=A")
	r.ok("block media", "")
	r.offer(b, a, "from=B to=A asymmetric")
	r.answer(a, b, "from=B to=A")
	b.isDropped()
	r.ok("unblock media", "")
	b.reaches(a)
	a.isDropped()
	r.ok("unblock media", "all")
	a.reaches(b)
	r.refused("no party", "block media", "from=X")
	r.refused("Unknown call-id", "block media", "call=x")
}

func TestLoadLimit(t *testing.T) {
	r := newRig(t)
	a, b := r.call()
	_, err := r.media.Drain(t.Context(), true)
	r.must(err)
	for _, words := range []string{"call=d from=A", "call=d from=A role=controlling"} {
		equal(t, "the result", r.ask("offer", words, dict{"sdp": a.sdp, "supports": []string{"load limit"}}).Text("result"), "load limit")
		equal(t, "the reason", r.ask("offer", words, dict{"sdp": a.sdp}).Text("error-reason"), "Parallel session limit reached")
	}
	equal(t, "ping", r.ask("ping", "").Text("result"), "pong")
	r.offer(b, a, "from=B to=A")
	r.answer(a, b, "from=B to=A")
	a.talksWith(b)

	// Another server could do nothing for a call that is here.
	r = newRig(t, func(cfg *plane.Config, _ *Options) { cfg.MaxLegs = 2 })
	a, _ = r.call()
	r.refused("legs", "offer", "from=A via=2", dict{"sdp": a.sdp, "supports": []string{"load limit"}})
}
