package plane

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
	"mediaproxy/mux"
)

// group starts the controlling call "g".
func group(t *testing.T, policy control.FloorPolicy) *rig {
	t.Helper()
	r := newRig(t)
	if policy.T1 == 0 {
		policy.T1 = 6000
	}
	must(r.plane.PutCall(r.ctx, "g", control.CallSettings{Role: control.Controlling, Floor: &policy}))(t)
	return r
}

// join makes an end a member. It is asked for no Floor Ack, so nothing repeats.
func (r *rig) join(name control.LegID, e *end, s control.LegSettings, params ...string) *end {
	r.Helper()
	s.User, s.Acks = string(name), new(false)
	r.set("g", name, s)
	e.told(r.plane.Offer(r.ctx, "g", name, e.sdp(params...), ""))
	return e
}

func (r *rig) member(name control.LegID, params ...string) *end {
	r.Helper()
	return r.join(name, r.peer().end(), control.LegSettings{}, params...)
}

func (e *end) seize() floor.SSRC {
	e.r.Helper()
	e.say(e.message(floor.Request))
	return e.told14(floor.Granted)
}

// told14 returns the audio SSRC of the next message of a kind.
func (e *end) told14(kind floor.Type) floor.SSRC {
	e.r.Helper()
	ssrc, ok := e.expect(kind).AudioSSRC()
	if !ok {
		e.r.Fatalf("%v has no audio SSRC", kind)
	}
	return ssrc
}

func (e *end) floorParams() string { return e.proxy.params().Without(sdp.FloorSSRC).String() }

func TestOurAnswerMirrorsTheOffer(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann := r.peer().end()
	offer := strings.Replace(withAudio(ann.sdp("mc_queueing", "mc_priority=7"),
		"b=AS:41\r\na=rtpmap:101 telephone-event/16000\r\na=rtpmap:0 PCMU/8000\r\na=ptime:20\r\na=ssrc:5 cname:x\r\na=key-mgmt:mikey AQAF"),
		"RTP/AVP 96", "RTP/AVP 101 96 0", 1) + "m=video 5000 RTP/AVP 97\r\n"
	r.set("g", "ann", control.LegSettings{MaxPriority: new(uint8(5))})
	ann.told(r.plane.Offer(r.ctx, "g", "ann", offer, ""))
	r.set("g", "bob", control.LegSettings{MaxPriority: new(uint8(200)), Multiplex: true})
	invitation := must(r.plane.Invite(r.ctx, "g", "bob"))(t)

	legs := must(r.plane.Call(r.ctx, "g"))(t).Legs
	const speech = "t=0 0\nm=audio 20000 RTP/AVP 96\ni=speech\nb=AS:41\na=ptime:20\n%sa=rtpmap:96 AMR-WB/16000\na=fmtp:96 octet-align=1\n"
	const channel = "m=application 20004 udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_priority=%d;mc_floor_ssrc=%d\n"
	for got, want := range map[string]string{
		ann.proxy.text: fmt.Sprintf(speech+channel, "", 5, legs["ann"].FloorSSRC) + "m=video 0 RTP/AVP 97\n",
		invitation:     fmt.Sprintf(speech+channel, "a=key-mgmt:mikey AQAF\n", 99, legs["bob"].FloorSSRC),
	} {
		if want = "c=IN IP4 " + r.proxy.String() + "\n" + want; !strings.HasSuffix(got, strings.ReplaceAll(want, "\n", "\r\n")) {
			t.Errorf("got\n%s\nwant it to end\n%s", got, want)
		}
	}
	if again := must(r.plane.Offer(r.ctx, "g", "ann", offer, ""))(t); again != ann.proxy.text {
		t.Errorf("a repeated offer got\n%s", again)
	}
	if again := must(r.plane.Invite(r.ctx, "g", "bob"))(t); again != invitation {
		t.Errorf("a repeated invitation is\n%s", again)
	}
}

func TestFloorParametersAreNegotiated(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		policy      control.FloorPolicy
		settings    control.LegSettings
		offer, want string
	}{
		"nothing is added":      {offer: "x-new", want: ""},
		"never above the offer": {settings: control.LegSettings{MaxPriority: new(uint8(9))}, offer: "mc_priority=3", want: "mc_priority=3"},
		"no unasked pre-emption": {
			policy: control.FloorPolicy{PreemptPriority: 5}, offer: "mc_priority=9", want: "mc_priority=4",
		},
		"two digits": {offer: "mc_priority=200", want: "mc_priority=99"},
		"three digits to pre-empt": {
			policy: control.FloorPolicy{PreemptPriority: 150}, settings: control.LegSettings{MaxPriority: new(uint8(255))},
			offer: "mc_priority=200", want: "mc_priority=200",
		},
		"receive only": {settings: control.LegSettings{ReceiveOnly: true}, offer: "mc_priority=3;mc_implicit_request", want: ""},
		"cut-in":       {policy: control.FloorPolicy{CutIn: true}, offer: "mc_queueing;mc_priority=3", want: ""},
		"misspelt":     {offer: "mc_queing;mc_priority=0", want: "mc_queueing"},
		"no request":   {offer: "mc_granted", want: ""},
		"no floor":     {offer: "mc_queueing;mc_no_floor_ctrl", want: "mc_no_floor_ctrl"},
	} {
		t.Run(name, func(t *testing.T) {
			r := group(t, c.policy)
			if got := r.join("ann", r.peer().end(), c.settings, c.offer).floorParams(); got != c.want {
				t.Errorf("%s was answered with %q, want %q", c.offer, got, c.want)
			}
		})
	}
}

func TestALegThatCannotUseTheCodecIsRefused(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	r.member("ann")
	good := r.peer().end().sdp()
	must(r.plane.Invite(r.ctx, "g", "cat"))(t)
	for _, change := range [][2]string{
		{"octet-align=1", "octet-align=0"}, {"AMR-WB/16000", "AMR/8000"}, {"96", "97"}, {"RTP/AVP", "RTP/SAVP"}, {"m=audio", "m=video"},
	} {
		bad := strings.NewReplacer(":"+change[0], ":"+change[1], " "+change[0], " "+change[1], "\n"+change[0], "\n"+change[1]).Replace(good)
		_, err := r.plane.Offer(r.ctx, "g", "bob", bad, "")
		r.refused(err, control.ErrInvalid, "SDP")
		_, err = r.plane.Answer(r.ctx, "g", "cat", bad)
		r.refused(err, control.ErrInvalid, "SDP")
	}
	if legs := r.status().Legs; legs != 2 {
		t.Errorf("%d legs", legs)
	}
}

func TestAContradictoryPolicyNamesItsField(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for field, policy := range map[string]control.FloorPolicy{
		"floor.t1_ms": {T1: 7000}, "floor.t2_ms": {T2: 1 << 62}, "floor.t3_ms": {T3: new(control.Millis(-1))}, "cut_in": {CutIn: true, MaxTalkers: 2},
	} {
		_, err := r.plane.PutCall(r.ctx, "g", control.CallSettings{Role: control.Controlling, Floor: &policy})
		r.refused(err, control.ErrInvalid, field)
	}
}

func TestAnImplicitRequestKeepsItsSSRCUnlessThatIsInUse(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	must(r.plane.PutCall(r.ctx, "h", control.CallSettings{Role: control.Controlling}))(t)
	ann, eve := r.peer().end(), r.peer().end()
	offer := func(e *end) string { return withAudio(e.sdp("mc_granted", "mc_implicit_request"), "a=ssrc:77") }
	ann.told(r.plane.Offer(r.ctx, "g", "ann", offer(ann), ""))
	eve.told(r.plane.Offer(r.ctx, "h", "eve", offer(eve), ""))
	if got := ann.floorParams(); got != "mc_implicit_request;mc_granted;mc_ssrc=77" {
		t.Errorf("the answer has %s", got)
	}
	if ssrc, _ := eve.proxy.params().Number(sdp.AudioSSRC); ssrc == 77 || floor.SSRC(ssrc) != eve.told14(floor.Granted) {
		t.Errorf("the second proposal got %d", ssrc)
	}
	bob := r.member("bob")
	if ssrc := bob.told14(floor.Taken); ssrc != 77 {
		t.Errorf("Floor Taken names %d", ssrc)
	}
	bob.hears(ann.talk(77))
}

func TestAnUpgradePreemptsAndMovesTheLegWithoutLosingTheFloor(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob, cat := r.member("ann"), r.member("bob"), r.member("cat")
	ann.seize()
	bob.told(r.plane.Offer(r.ctx, "g", "bob", bob.sdp("mc_implicit_request"), ""))
	ann.never(floor.Revoke) // a mere re-offer asks for nothing

	must(r.plane.PutCall(r.ctx, "g", control.CallSettings{Priority: control.Emergency}))(t)
	bob.told(r.plane.Offer(r.ctx, "g", "bob", bob.sdp("mc_implicit_request"), ""))
	ann.expect(floor.Revoke)
	ann.say(ann.message(floor.Release))
	ssrc := bob.told14(floor.Granted)
	cat.hears(bob.talk(ssrc))

	cat.told(r.plane.Invite(r.ctx, "g", "cat"))
	must(r.plane.Answer(r.ctx, "g", "cat", cat.sdp()))(t)
	if want := r.plane.ifaces[0].speech[classEmergency]; bob.audioPort() != want || cat.audioPort() != want {
		t.Errorf("they are on %s and %s", bob.audioPort(), cat.audioPort())
	}
	cat.hears(bob.talk(ssrc))
}

func TestWhatIsOnItsWayFromThePortsThatAPeerHasJustLeftStillCounts(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.member("ann"), r.member("bob")
	ssrc := ann.seize()
	bob.expect(floor.Taken)
	moved := r.peer().end()
	moved.ssrc = ann.ssrc
	must(r.plane.PutCall(r.ctx, "g", control.CallSettings{Priority: control.Emergency}))(t)
	moved.told(r.plane.Invite(r.ctx, "g", "ann"))
	must(r.plane.Answer(r.ctx, "g", "ann", moved.sdp()))(t)

	bob.hears(ann.talk(ssrc))
	bob.hears(moved.talk(ssrc))
	ann.floor.send(moved.floorPort(), ann.message(floor.Release).Message())
	r.dropped(mux.DropStranger, 1) // nothing was on its way to the new port
	ann.say(ann.message(floor.Release))
	moved.expect(floor.Idle)
	if n := r.status().Drops[mux.DropStranger.String()]; n != 1 {
		t.Errorf("%d messages were dropped", n)
	}
}

func TestADispatcherGrantsRevokesAndClearsTheQueue(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	next := r.follow()
	ann, bob := r.member("ann", "mc_queueing"), r.member("bob", "mc_queueing")
	r.join("cat", r.peer().end(), control.LegSettings{ReceiveOnly: true})
	order := func(action control.FloorAction, leg control.LegID) control.Floor {
		return must(r.plane.Floor(r.ctx, "g", action, leg))(t)
	}
	talkers := order(control.FloorGrant, "ann").Talkers
	if ssrc := ann.told14(floor.Granted); len(talkers) != 1 || talkers[0] != (control.Talker{Leg: "ann", User: "ann", SSRC: control.SSRC(ssrc)}) {
		t.Errorf("the talkers are %+v", talkers)
	}
	bob.say(bob.message(floor.Request))
	bob.expect(floor.QueuePositionInfo)
	if queue := must(r.plane.Call(r.ctx, "g"))(t).Floor.Queue; len(queue) != 1 || queue[0].Leg != "bob" {
		t.Errorf("the queue is %+v", queue)
	}
	if queue := order(control.FloorClearQueue, "").Queue; len(queue) != 0 {
		t.Errorf("the queue is still %+v", queue)
	}
	order(control.FloorRevoke, "")
	ann.expect(floor.Revoke)
	ann.say(ann.message(floor.Release))
	for _, want := range []control.Event{
		{Type: control.FloorGranted, Leg: "ann"}, {Type: control.FloorQueued, Leg: "bob"}, {Type: control.FloorCancelled, Leg: "bob"},
		{Type: control.FloorRevoked, Leg: "ann"}, {Type: control.FloorReleased, Leg: "ann"}, {Type: control.FloorIdle},
	} {
		if got := next(want.Type); got.Leg != want.Leg {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	_, err := r.plane.Floor(r.ctx, "g", control.FloorGrant, "cat")
	r.refused(err, control.ErrConflict, "may not talk")
	_, err = r.plane.Floor(r.ctx, "g", control.FloorGrant, "nobody")
	r.refused(err, control.ErrNotFound, "nobody")
}

func TestTimersRunFromWhatTheRouteMetered(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{T2: 100, T3: new(control.Millis(100)), T4: 100})
	next := r.follow()
	ann := r.member("ann")
	r.member("bob")
	ssrc := ann.seize()
	time.Sleep(200 * time.Millisecond)
	ann.never(floor.Revoke) // T2 waits for the first packet
	ann.talk(ssrc)
	if e := next(control.FloorRevoked); e.Reason != "too_long" {
		t.Errorf("got %+v", e)
	}
	next(control.FloorIdle)
	next(control.FloorInactive)
}

func TestSpeechWithoutPermissionIsNeverForwarded(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, cat := r.member("ann"), r.member("cat")
	old := r.join("old", r.peer().older(), control.LegSettings{})
	old.talk(7) // just before its grant, which must not release it
	r.dropped(mux.DropNotPermitted, 3)
	ssrc := old.seize()
	ann.hears()

	cat.keepAlive()
	cat.never(floor.Revoke)
	cat.talk(ssrc)
	if cause, _ := cat.expect(floor.Revoke).Cause(); cause != floor.RevokeNoPermission {
		t.Errorf("cause %d", cause)
	}
	ann.hears(as(ssrc, old.talk(7)))
}

func TestJoinsAndLeavesInMidBurstCostNobodyAPacket(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.member("ann"), r.member("bob")
	ssrc := ann.seize()
	var packets [][]byte
	for i := range 40 {
		name := control.LegID(fmt.Sprint(i / 2))
		if packets = append(packets, ann.talk(ssrc)...); i%2 == 0 {
			r.member(name)
		} else {
			r.ok(r.plane.DeleteLeg(r.ctx, "g", name))
		}
	}
	bob.hears(packets)
}

func TestAMemberWhoStopsItsMediaIsLeftOut(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob, cat := r.member("ann"), r.member("bob"), r.member("cat")
	ssrc := ann.seize()
	flow := func(resume bool) {
		bob.say(bob.message(floor.MediaFlowControl).WantAck().MediaFlow(resume))
		bob.expect(floor.Ack)
	}
	flow(false)
	cat.hears(ann.talk(ssrc))
	bob.hears()
	flow(true)
	bob.hears(ann.talk(ssrc))
}

func TestALostFloorTakenIsRepeated(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.member("ann"), r.peer().end()
	bob.told(r.plane.Offer(r.ctx, "g", "bob", bob.sdp(), ""))
	ssrc := ann.seize()
	if !bob.expect(floor.Taken).WantsAck() || bob.told14(floor.Taken) != ssrc {
		t.Error("a member that multiplexes must be asked until it acknowledges")
	}
}

func TestAMemberBehindNATIsToldWhoTalksOnceItIsLearnt(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.member("ann"), r.peer().end()
	r.set("g", "bob", control.LegSettings{SourceIP: r.home.String(), Acks: new(false)})
	bob.told(r.plane.Offer(r.ctx, "g", "bob", r.hidden(bob.sdp()), ""))
	ssrc := ann.seize()
	bob.say(bob.message(floor.Ack))
	bob.keepAlive()
	if got := bob.told14(floor.Taken); got != ssrc {
		t.Errorf("Floor Taken names %d, want %d", got, ssrc)
	}
	bob.hears(ann.talk(ssrc))
}

func TestARelease13ClientGetsNoNewerField(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann := r.join("ann", r.peer().end(), control.LegSettings{Alias: "engine1"})
	old, bob := r.join("old", r.peer().older(), control.LegSettings{Release13: true}), r.member("bob")
	ann.seize()
	_, oldHas := old.expect(floor.Taken).Alias()
	if alias, _ := bob.expect(floor.Taken).Alias(); oldHas || string(alias) != "engine1" {
		t.Errorf("the older client has the alias: %v; the newer has %q", oldHas, alias)
	}
}

func TestWhoInitiates(t *testing.T) {
	t.Parallel()
	t.Run("a broadcast's originator", func(t *testing.T) {
		r := group(t, control.FloorPolicy{Broadcast: true})
		next := r.follow()
		ann, bob := r.member("ann"), r.member("bob")
		bob.say(bob.message(floor.Request))
		bob.expect(floor.Deny)
		bob.hears(ann.talk(ann.seize()))
		ann.say(ann.message(floor.Release))
		next(control.FloorBroadcastEnded)
	})
	t.Run("the one that is listened to", func(t *testing.T) {
		r := group(t, control.FloorPolicy{Ambient: true})
		listener, room := r.peer().end(), r.peer().end()
		listener.told(r.plane.Offer(r.ctx, "g", "listener", withAudio(listener.sdp(), "a=recvonly"), ""))
		room.told(r.plane.Invite(r.ctx, "g", "room"))
		if listener.proxy.Speech().Direction != sdp.SendOnly || room.proxy.Speech().Direction != sdp.RecvOnly {
			t.Fatalf("the directions are wrong:\n%s\n%s", listener.proxy.text, room.proxy.text)
		}
		must(r.plane.Answer(r.ctx, "g", "room", withAudio(room.sdp(), "a=sendonly")))(t)
		listener.hears(room.talk(room.told14(floor.Granted)))
	})
}

func TestWithoutFloorControlEverybodyHearsEverybody(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.peer().older(), r.peer().older()
	ann.told(r.plane.Offer(r.ctx, "g", "ann", ann.audioSDP(), ""))
	r.set("g", "bob", control.LegSettings{Multiplex: true})
	bob.told(r.plane.Invite(r.ctx, "g", "bob"))
	if bob.proxy.Control() != nil || r.isShared(bob.audioPort()) {
		t.Fatalf("the offer is\n%s", bob.proxy.text)
	}
	must(r.plane.Answer(r.ctx, "g", "bob", bob.audioSDP()))(t)
	up, down := ann.talk(1), bob.talk(2)
	bob.hears(up)
	ann.hears(down)
}

func TestAGroupsReceiverReportsEndAtTheProxy(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob, cat := r.member("ann"), r.member("bob"), r.member("cat")
	ssrc := uint32(ann.seize())
	ann.report(senderReport(ssrc))
	bob.rtcp.gets(senderReport(ssrc))
	bob.report(receiverReport(5, ssrc))
	cat.rtcp.gets(senderReport(ssrc))
	ann.rtcp.gets()
	r.eventually("the report is kept", func() bool { return must(r.plane.Call(r.ctx, "g"))(t).Legs["bob"].Report != nil })
}

// ann – participating – non-controlling – controlling – cat, with bob a second
// member of the non-controlling function.
func TestThreeProxiesInAChain(t *testing.T) {
	t.Parallel()
	cf, ncf, pf := group(t, control.FloorPolicy{}), newRig(t), newRig(t)
	must(ncf.plane.PutCall(ncf.ctx, "g", control.CallSettings{
		Role: control.NonControlling, Legs: map[control.LegID]control.LegSettings{"up": {Upstream: true}, "ann": {User: "ann"}},
	}))(t)
	cat := cf.member("cat", "mc_queueing")
	cf.set("g", "site", control.LegSettings{NonControlling: true, Multiplex: true})
	answer := must(ncf.plane.Offer(ncf.ctx, "g", "up", must(cf.plane.Invite(cf.ctx, "g", "site"))(t), ""))(t)
	must(cf.plane.Answer(cf.ctx, "g", "site", answer))(t)
	bob := ncf.member("bob", "mc_queueing")
	ann := pf.peer().end()
	pf.set("c", "b", control.LegSettings{Multiplex: true})
	answer = must(ncf.plane.Offer(ncf.ctx, "g", "ann", must(pf.plane.Offer(pf.ctx, "c", "a", ann.sdp("mc_queueing"), "b"))(t), ""))(t)
	ann.told(pf.plane.Answer(pf.ctx, "c", "b", answer))

	ssrc := ann.seize()
	taken := cat.expect(floor.Taken)
	if user, _ := taken.GrantedParty(); string(user) != "ann" || bob.told14(floor.Taken) != ssrc {
		t.Errorf("the far end was told of %q", user)
	}
	up := ann.talk(ssrc)
	cat.hears(up)
	bob.hears(up)
	ann.hears()

	cat.say(cat.message(floor.Request))
	cat.expect(floor.QueuePositionInfo)
	bob.say(bob.message(floor.Request))
	bob.expect(floor.QueuePositionInfo)
	ann.say(ann.message(floor.Release))
	ssrc = cat.told14(floor.Granted)
	if ann.told14(floor.Taken) != ssrc || bob.told14(floor.Taken) != ssrc {
		t.Error("the listeners were told another SSRC")
	}
	down := cat.talk(ssrc)
	ann.hears(down)
	bob.hears(down)

	cat.say(cat.message(floor.Release))
	ssrc = bob.told14(floor.Granted)
	for ann.told14(floor.Taken) != ssrc { // the one before is repeated, as ann never acknowledges
	}
	local := bob.talk(ssrc)
	ann.hears(local)
	cat.hears(local)
}
