package plane

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

func TestRepeatedRequestsGiveTheSameSDP(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	seen := map[string]bool{}
	for range 2 {
		for range 2 {
			seen[must(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))(t)] = true
		}
		for range 2 {
			seen[must(r.plane.Answer(r.ctx, "c", "b", b.sdp()))(t)] = true
		}
	}
	if len(seen) != 2 || r.status().Ports != 12 {
		t.Errorf("%d descriptions and %d ports, want 2 and 12", len(seen), r.status().Ports)
	}
	// A stray repeat of the offer does not stand in the other side's way.
	must(r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b"))(t)
	must(r.plane.Offer(r.ctx, "c", "b", b.sdp(), "a"))(t)
}

func TestCrossingOffersAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	must(r.plane.Offer(r.ctx, "c", "a", withAudio(a.sdp(), "a=sendonly"), "b"))(t)
	_, err := r.plane.Offer(r.ctx, "c", "b", b.sdp(), "a")
	r.refused(err, control.ErrConflict, "not yet answered")
	r.ok(r.plane.Rollback(r.ctx, "c", "a"))
	must(r.plane.Offer(r.ctx, "c", "b", b.sdp(), "a"))(t)
}

func TestAReofferKeepsOurPortsWhicheverWayItGoes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	r.exchange("c", a, a.sdp(), b, b.sdp()) // b multiplexes, but was given ports of its own
	before := [...]string{a.proxy.text, b.proxy.text}
	moved := r.peer().end()
	a.told(r.plane.Offer(r.ctx, "c", "b", moved.sdp(), "a"))
	moved.told(r.plane.Answer(r.ctx, "c", "a", a.sdp()))
	if after := [...]string{a.proxy.text, moved.proxy.text}; after != before {
		t.Fatalf("before:\n%s\nafter:\n%s", before, after)
	}
	grant(a, moved, 0xa1)
	a.talk(0xa1)
	if _, from, _ := moved.audio.read(patience); from != moved.audioPort() {
		t.Errorf("speech left from %s, but %s was advertised", from, moved.audioPort())
	}
	b.hears()
}

func TestRollbackFreesWhatTheOfferTook(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().older())
	for _, leg := range []control.LegID{"a", "b"} {
		must(r.plane.Offer(r.ctx, "c", "a", r.peer().older().sdp()+"m=video 5000 RTP/AVP 97\r\n", "b"))(t)
		if ports := r.status().Ports; ports != 16 {
			t.Fatalf("%d ports with video offered", ports)
		}
		r.ok(r.plane.Rollback(r.ctx, "c", leg))
		r.ok(r.plane.Rollback(r.ctx, "c", leg))
		if ports := r.status().Ports; ports != 12 {
			t.Fatalf("%d ports after a rollback on leg %s", ports, leg)
		}
		a.hears(b.talk(1))
	}
}

func TestHoldStopsOneDirection(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().older())
	for name, offer := range map[string]string{
		"sendonly":     withAudio(a.sdp(), "a=sendonly"),
		"zero address": strings.Replace(a.sdp(), "c=IN IP4 "+r.home.String(), "c=IN IP4 0.0.0.0", 1),
	} {
		t.Log(name)
		r.exchange("c", a, offer, b, b.sdp())
		b.talk(2)
		b.hears(a.talk(1))
		a.hears()
		r.exchange("c", a, a.sdp(), b, b.sdp())
		a.hears(b.talk(2))
	}
	r.exchange("c", a, withAudio(a.sdp(), "a=recvonly"), b, b.sdp())
	a.talk(1)
	r.dropped(mux.DropNotPermitted, 3)
}

func TestForks(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a := r.peer().older()
	forks := map[control.LegID]*end{"one": r.peer().older(), "two": r.peer().older(), "three": r.peer().older()}
	for name, e := range forks {
		e.told(r.plane.Offer(r.ctx, "c", "a", a.sdp(), name))
	}
	a.told(r.plane.Answer(r.ctx, "c", "one", forks["one"].sdp()))
	port := a.audioPort()
	a.told(r.plane.Answer(r.ctx, "c", "two", forks["two"].sdp()))
	if a.audioPort() != port {
		t.Errorf("the offerer moved from %s to %s", port, a.audioPort())
	}
	forks["one"].talk(1)
	a.hears(forks["two"].talk(2))

	r.ok(r.plane.DeleteLeg(r.ctx, "c", "three"))
	r.ok(r.plane.DeleteLeg(r.ctx, "c", "two"))
	forks["one"].hears(a.talk(3))
	a.hears(forks["one"].talk(1))
}

func TestAnAnswererThatCannotMultiplexGoesByItsAddress(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	server := r.peer()
	a, b := r.peer().end(), server.older()
	r.set("first", "b", control.LegSettings{Multiplex: true})
	r.exchange("first", a, a.sdp(), b, b.sdp())
	if !r.isShared(b.audioPort()) || !r.isShared(a.floorPort()) || r.isShared(a.audioPort()) {
		t.Fatalf("an older server announces nothing, so its client's speech needs its own port:\n%s\n%s", a.proxy.text, b.proxy.text)
	}
	b.say(b.message(floor.Granted))
	a.expect(floor.Granted)
	b.hears(a.talk(1))
	a.hears(b.talk(2))
	b.floor.send(b.floorPort(), a.message(floor.Idle).Message()) // any SSRC, even another leg's
	a.expect(floor.Idle)

	for call, second := range map[control.CallID]*end{"older": server.older(), "newer": server.end()} {
		client := r.peer().end()
		r.set(call, "b", control.LegSettings{Multiplex: true})
		must(r.plane.Offer(r.ctx, call, "a", client.sdp(), "b"))(t)
		_, err := r.plane.Answer(r.ctx, call, "b", second.sdp())
		r.refused(err, control.ErrConflict, "multiplex false")
		r.set(call, "b", control.LegSettings{})
		r.exchange(call, client, client.sdp(), second, second.sdp())
		grant(client, second, 0xa1)
		second.hears(client.talk(0xa1))
	}

	r.set("offerer", "a", control.LegSettings{Multiplex: true})
	_, err := r.plane.Offer(r.ctx, "offerer", "a", server.older().sdp(), "b")
	r.refused(err, control.ErrConflict, "told apart")
}

func TestAnEmergencyMovesToTheOtherPortsInMidBurst(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	grant(a, b, 0xa1)
	normal := a.proxy
	must(r.plane.PutCall(r.ctx, "c", control.CallSettings{Priority: control.Emergency}))(t)
	r.exchange("c", a, a.sdp(), b, b.sdp())
	i := r.plane.ifaces[0]
	for _, e := range []*end{a, b} {
		if e.audioPort() != i.speech[classEmergency] || e.floorPort() != i.control[classEmergency] || !strings.Contains(e.proxy.text, "o=- 1 2 ") {
			t.Fatalf("want the emergency ports and a new version in\n%s", e.proxy.text)
		}
	}
	b.hears(a.talk(0xa1))
	a.proxy = normal // our answer is still on its way
	b.hears(a.talk(0xa1))
	a.say(a.message(floor.Release))
	b.expect(floor.Release)
}

func TestInviteOffersALegItsPartnersSDP(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().end(), r.peer().end()
	r.exchange("c", a, a.sdp("mc_queueing", "mc_implicit_request"), b, b.sdp())
	moved := r.peer().end()
	moved.told(r.plane.Invite(r.ctx, "c", "b"))
	if got := moved.proxy.params().String(); !strings.HasPrefix(got, "mc_queueing;mc_floor_ssrc=") {
		t.Errorf("the offer has %s", got)
	}
	if out := must(r.plane.Answer(r.ctx, "c", "b", moved.sdp()))(t); out != "" {
		t.Errorf("an answer to our own offer was relayed:\n%s", out)
	}
	grant(a, moved, 0xa1)
	moved.hears(a.talk(0xa1))
}

func TestAFullRangeRefusesAndLosesNoPort(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.Low, c.High = 20000, 20019 })
	offer := r.peer().older().sdp()
	for i := range 2 {
		must(r.plane.Offer(r.ctx, control.CallID(fmt.Sprint(i)), "a", offer, "b"))(t)
	}
	for range 3 {
		_, err := r.plane.Offer(r.ctx, "more", "a", offer, "b")
		r.refused(err, control.ErrFull, "no free media ports")
	}
	if s := r.status(); s.Calls != 2 || s.Ports != 18 || s.FreePorts != 2 {
		t.Fatalf("status is %+v", s)
	}
	r.relay("shared", r.peer().end(), r.peer().end())
	r.ok(r.plane.DeleteCall(r.ctx, "0"))
	r.eventually("the ports have rested", func() bool {
		_, err := r.plane.Offer(r.ctx, "more", "a", offer, "b")
		return err == nil
	})
}

func TestTheLimitOfLegs(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.MaxLegs = 3 })
	r.relay("c", r.peer().end(), r.peer().end())
	_, err := r.plane.Offer(r.ctx, "more", "a", r.peer().end().sdp(), "b")
	r.refused(err, control.ErrFull, "3 legs")
	if s := r.status(); s.Calls != 1 || s.Legs != 2 {
		t.Errorf("status is %+v", s)
	}
}

func TestLegsThatAreNearlyAlikeKeepTheirOwnSettings(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	want := map[control.LegID]control.LegSettings{
		"a": {User: "ann", MaxPriority: new(uint8(1))}, "b": {User: "bob", MaxPriority: new(uint8(1))}, "c": {MaxPriority: new(uint8(2))},
		"d": {User: "dan"}, "e": {Acks: new(false)}, "f": {Acks: new(true)}, "g": {Acks: new(true), Solo: true},
	}
	for name, l := range must(r.plane.PutCall(r.ctx, "c", control.CallSettings{Legs: want}))(t).Legs {
		if !reflect.DeepEqual(l.LegSettings, want[name]) {
			t.Errorf("leg %s has %+v", name, l.LegSettings)
		}
	}
}

func TestBadSettingsChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.relay("c", r.peer().end(), r.peer().end())
	before := fmt.Sprint(must(r.plane.Call(r.ctx, "c"))(t))
	for cause, bad := range map[string]control.LegSettings{
		"source_ip":    {SourceIP: "nowhere"},
		"no interface": {Interface: "dmz"},
		"no ip6":       {Family: control.IP6},
		"latch":        {Latch: "loose"},
		"user":         {User: "sip:a@b\r\nTo: c"},
		"alias":        {Alias: strings.Repeat("x", 256)},
		"upstream":     {Upstream: true},
	} {
		_, err := r.plane.PutCall(r.ctx, "c", control.CallSettings{
			Priority: control.Emergency, Legs: map[control.LegID]control.LegSettings{"a": {User: "sip:a@b"}, "new": {}, "z": bad},
		})
		r.refused(err, control.ErrInvalid, cause)
	}
	_, err := r.plane.PutCall(r.ctx, "c", control.CallSettings{Role: control.Controlling})
	r.refused(err, control.ErrConflict, "role")
	_, err = r.plane.PutCall(r.ctx, "c", control.CallSettings{Floor: &control.FloorPolicy{CutIn: true}})
	r.refused(err, control.ErrInvalid, "floor")
	_, err = r.plane.PutCall(r.ctx, "c\x00", control.CallSettings{})
	r.refused(err, control.ErrInvalid, "name")
	_, err = r.plane.Answer(r.ctx, "c", "a", r.peer().end().sdp())
	r.refused(err, control.ErrConflict, "no offer")
	if after := fmt.Sprint(must(r.plane.Call(r.ctx, "c"))(t)); after != before || r.status().Legs != 2 {
		t.Errorf("the call was\n%s\nand is\n%s", before, after)
	}
}

func TestCallsThatNobodyAnswersOrDeletesExpire(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.OfferTimeout = 50 * time.Millisecond })
	next := r.follow()
	must(r.plane.Offer(r.ctx, "ringing", "a", r.peer().older().sdp(), "b"))(t)
	if e := next(control.CallEnded); e.Call != "ringing" || e.Reason != reasonUnanswered {
		t.Errorf("got %+v", e)
	}

	r = newRig(t, func(c *Config) { c.OfferTimeout, c.IdleTimeout = time.Second, 2*time.Second })
	next = r.follow()
	a, b := r.relay("busy", r.peer().older(), r.peer().older())
	r.relay("silent", r.peer().older(), r.peer().older())
	must(r.plane.Offer(r.ctx, "busy", "a", withAudio(a.sdp(), "a=inactive"), "b"))(t)
	r.eventually("the silent call ends", func() bool {
		a.talk(1) // by its route alone, which the plane does not see
		return r.status().Calls == 1
	})
	if e := next(control.LegRolledBack); e.Reason != reasonUnanswered {
		t.Errorf("got %+v", e)
	}
	if e := next(control.CallEnded); e.Call != "silent" || e.Reason != reasonIdle {
		t.Errorf("got %+v", e)
	}
	time.Sleep(300 * time.Millisecond)
	a.hears(b.talk(2))
}

func TestFinalCountsIncludeTheLastPackets(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	next := r.follow()
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	grant(a, b, 0xa1)
	packets := a.words(0xa1, 100)
	a.audio.send(a.audioPort(), packets...)
	b.hears(packets)
	r.ok(r.plane.DeleteCall(r.ctx, "c"))
	if got := *next(control.CallEnded).Received; got != (control.Traffic{Packets: 100, Bytes: uint64(100 * len(packets[0]))}) {
		t.Errorf("the call received %+v", got)
	}
	r.ok(r.plane.DeleteCall(r.ctx, "c"))
}

func TestCallsAreListedInPages(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, name := range []control.CallID{"c", "a", "e", "b", "d"} {
		r.set(name, "x", control.LegSettings{})
	}
	var got string
	for page := (control.Page{Limit: 2}); ; {
		list := must(r.plane.Calls(r.ctx, page))(t)
		for _, c := range list.Calls {
			got += string(c.ID)
		}
		if got += "|"; list.Next == "" {
			break
		}
		page.After = list.Next
	}
	if got != "ab|cd|e|" {
		t.Errorf("the pages are %s", got)
	}
}

func TestOnlyAFeedWithABacklogIsCutOff(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	whole := must(r.plane.Events(r.ctx, control.FeedOptions{}))(t)
	short := must(r.plane.Events(r.ctx, control.FeedOptions{Backlog: 2}))(t)
	for i := range 1000 {
		r.set(control.CallID(fmt.Sprint(i)), "x", control.LegSettings{})
	}
	for i := range 1000 {
		if e := must(whole.Next())(t); e.Seq != uint64(i+1) || string(e.Call) != fmt.Sprint(i) {
			t.Fatalf("event %d is %+v", i, e)
		}
	}
	must(short.Next())(t)
	must(short.Next())(t)
	if _, err := short.Next(); err == nil || err.Error() != control.ErrLagging.Error() {
		t.Errorf("got %v", err)
	}
}

// The race detector and the check for leaks are what this test is for.
func TestRequestsAndPacketsRace(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	var all sync.WaitGroup
	for worker := range 4 {
		client := r.peer()
		all.Go(func() {
			for i := range 150 {
				call := control.CallID(fmt.Sprint((worker + i) % 3)) // workers meet in the same calls
				a, b := client.end(), trunk.end()
				_, _ = r.plane.PutLeg(r.ctx, call, "b", control.LegSettings{Multiplex: i%5 > 0})
				if offer, err := r.plane.Offer(r.ctx, call, "a", a.sdp(), "b"); err == nil {
					b.proxy = mustDescribe(offer)
					b.say(b.message(floor.Taken).AudioSSRC(0xa1).Sequence(uint16(i)))
					_, _ = r.plane.Answer(r.ctx, call, "b", b.sdp())
					b.talk(0xa1)
					b.say(b.message(floor.Idle))
				}
				if i%4 == 0 {
					_ = r.plane.DeleteLeg(r.ctx, call, "a")
				} else if i%2 == 0 {
					_ = r.plane.DeleteCall(r.ctx, call)
				}
			}
		})
	}
	all.Wait()
	a, b := r.relay("after", r.peer().end(), trunk.end())
	taken(a, b, 0xb1, "bob")
	a.hears(b.talk(0xb1))
}
