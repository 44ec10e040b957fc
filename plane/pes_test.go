package plane

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
	"mediaproxy/mux"
)

// establish sets up a pre-established session. It is asked for no Floor Ack.
func (r *rig) establish(name control.SessionID, e *end, params ...string) *end {
	r.Helper()
	must(r.plane.PutSession(r.ctx, name, control.LegSettings{User: string(name), Acks: new(false)}))(r.T)
	e.told(r.plane.OfferSession(r.ctx, name, e.sdp(params...)))
	return e
}

func (r *rig) borrow(call control.CallID, name control.SessionID, requested bool) error {
	_, err := r.plane.Borrow(r.ctx, call, control.LegID(name), control.Loan{
		Session: name, Identity: "sip:" + string(call), Type: control.PrearrangedCall, Requested: requested,
	})
	return err
}

// ring borrows a session for a call that it has not asked for, and sends Connect.
func (r *rig) ring(call control.CallID, name control.SessionID) {
	r.Helper()
	r.ok(r.borrow(call, name, false))
	r.ok(r.plane.Connect(r.ctx, call, control.LegID(name), control.Connect{}))
}

// acknowledge answers the next Connect or Disconnect.
func (e *end) acknowledge(kind floor.Type, code floor.ReasonCode) floor.Message {
	e.r.Helper()
	m := e.expect(kind)
	if !m.WantsAck() {
		e.r.Fatalf("%v asks for no Acknowledgement", kind)
	}
	e.say(e.message(floor.Acknowledgement).ReasonCode(code))
	return m
}

func (r *rig) sessionIs(name control.SessionID, state control.SessionState) {
	r.Helper()
	r.eventually(fmt.Sprint(name, " is ", state), func() bool { return must(r.plane.Session(r.ctx, name))(r.T).State == state })
}

func hosted(r *rig, call control.CallID) {
	r.Helper()
	must(r.plane.PutCall(r.ctx, call, control.CallSettings{Role: control.Controlling, Floor: &control.FloorPolicy{T1: 6000}}))(r.T)
}

func TestASessionIsAnsweredWithOneCodecOnTheSharedPorts(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ann := r.peer().end()
	offer := strings.Replace(ann.sdp("mc_queueing", "mc_priority=7", "mc_granted"), "RTP/AVP 96", "RTP/AVP 96 8", 1)
	if v := must(r.plane.PutSession(r.ctx, "ann", control.LegSettings{MaxPriority: new(uint8(5))}))(t); v.State != control.SessionNew {
		t.Errorf("a session without SDP is %s", v.State)
	}
	r.refused(r.borrow("g", "ann", true), control.ErrConflict, "no SDP yet")
	ann.told(r.plane.OfferSession(r.ctx, "ann", offer))
	if got := ann.floorParams(); got != "mc_queueing;mc_priority=5" || len(ann.proxy.Speech().Formats) != 1 || !r.isShared(ann.audioPort()) {
		t.Errorf("the answer is\n%s", ann.proxy.text)
	}
	if again := must(r.plane.OfferSession(r.ctx, "ann", offer))(t); again != ann.proxy.text {
		t.Errorf("a repeat is answered with\n%s", again)
	}
	if s := r.status(); s.Sessions != 1 || s.Legs != 1 || s.Calls != 0 || s.Ports != 6 || s.Routes != 0 {
		t.Errorf("status %+v", s)
	}
	_, err := r.plane.OfferSession(r.ctx, "bob", ann.audioSDP())
	r.refused(err, control.ErrInvalid, "m=application")
	_, err = r.plane.Session(r.ctx, "bob")
	r.refused(err, control.ErrNotFound, "bob")
	r.refused(r.borrow("g", "bob", true), control.ErrNotFound, "bob")
}

// TS 24.380 §9.3.2.3.2, 4.2, 4.3, 4.7, 4.10, 4.4.
func TestOneSessionServesCallAfterCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	next := r.follow()
	ann := r.establish("ann", r.peer().end(), "mc_implicit_request")
	for range 2 {
		hosted(r, "g")
		r.ok(r.borrow("g", "ann", true))
		r.ok(r.borrow("g", "ann", true))
		must(r.plane.Offer(r.ctx, "g", "ann", "", ""))(t)
		bob := r.member("bob")
		ann.never(floor.Idle)
		connect := control.Connect{Group: "sip:fire", Invited: "bob", Warning: "123 exists", AnswerState: "confirmed", KeyMessage: []byte("key")}
		r.ok(r.plane.Connect(r.ctx, "g", "ann", connect))
		r.ok(r.plane.Connect(r.ctx, "g", "ann", connect))
		m := ann.acknowledge(floor.Connect, floor.ReasonAccepted)
		session, _ := m.Session()
		streams, _ := m.MediaStreams()
		group, _ := m.Group()
		key, _ := m.KeyMessage()
		if got := fmt.Sprintf("%d %s %v %s %s", session.Type, session.URI, streams, group, key); got != "3 sip:g {1 2} sip:fire key" {
			t.Errorf("Connect says %s", got)
		}
		ssrc := ann.told14(floor.Granted)
		bob.hears(ann.talk(ssrc))
		if e := next(control.SessionConnected); e.Call != "g" || e.Session != "ann" {
			t.Errorf("event %+v", e)
		}
		ann.say(ann.message(floor.Release))
		bob.expect(floor.Taken)
		bob.expect(floor.Idle)
		ann.hears(bob.talk(bob.seize()))

		r.ok(r.plane.Disconnect(r.ctx, "g", "ann", control.Disconnect{Quiet: true}))
		next(control.SessionFree)
		ann.never(floor.Disconnect)
		r.ok(r.plane.DeleteCall(r.ctx, "g"))
	}
}

// TS 24.380 §9.3.2.3.3, 4.5, 5.2, and 1.
func TestTheEndOfACallIsADisconnect(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	bob, ann := r.member("bob"), r.establish("ann", r.peer().end())
	r.ring("g", "ann")
	ann.acknowledge(floor.Connect, floor.ReasonAccepted)
	ssrc := ann.seize()
	r.refused(r.borrow("other", "ann", true), control.ErrConflict, "in use")
	_, err := r.plane.Invite(r.ctx, "g", "ann")
	r.refused(err, control.ErrConflict, "no SDP but its own")

	r.ok(r.plane.Disconnect(r.ctx, "g", "ann", control.Disconnect{Cause: control.CauseInactivity}))
	r.sessionIs("ann", control.SessionReleasing)
	r.refused(r.borrow("g", "ann", false), control.ErrConflict, "yet to acknowledge")
	ann.talk(ssrc)
	r.dropped(mux.DropNotPermitted, 3)
	if cause, _ := ann.acknowledge(floor.Disconnect, floor.ReasonAccepted).ReasonCause(); cause != floor.DisconnectInactivity {
		t.Errorf("the cause is %d", cause)
	}
	r.sessionIs("ann", control.SessionNotInUse)
	bob.hears()

	r.ring("g", "ann")
	r.ok(r.plane.DeleteCall(r.ctx, "g"))
	ann.expect(floor.Disconnect)
}

// TS 24.380 §9.3.2.4.11.
func TestOnlyAClientThatKnowsOfTheCallIsToldOfItsEnd(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann := r.establish("ann", r.peer().end())
	r.ok(r.borrow("g", "ann", false))
	r.ok(r.plane.DeleteLeg(r.ctx, "g", "ann"))
	ann.never(floor.Disconnect)
	r.ok(r.borrow("g", "ann", true))
	r.ok(r.plane.DeleteLeg(r.ctx, "g", "ann"))
	ann.expect(floor.Disconnect)
	r.ok(r.borrow("g", "ann", true)) // its REFER shows that it knows
}

// TS 24.380 §9.3.2.4.7.
func TestAClientMayRefuseConnect(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	next, ann := r.follow(), r.establish("ann", r.peer().end())
	r.ring("g", "ann")
	ann.acknowledge(floor.Connect, floor.ReasonBusy)
	if e := next(control.SessionRefused); e.Reason != "busy" || e.Leg != "ann" {
		t.Errorf("event %+v", e)
	}
	if cause, ok := ann.acknowledge(floor.Disconnect, floor.ReasonAccepted).ReasonCause(); !ok || cause != floor.DisconnectBusy {
		t.Errorf("the cause is %d, %t", cause, ok)
	}
	r.sessionIs("ann", control.SessionNotInUse)
	if legs := must(r.plane.Call(r.ctx, "g"))(t).Legs; len(legs) != 0 {
		t.Errorf("the call has %v", legs)
	}
}

// TS 24.380 §9.3.2.4.8, 4.9, 5.3, 5.4.
func TestConnectAndDisconnectAreSentThreeTimes(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *Config) { c.T55, c.T56 = 10*time.Millisecond, 10*time.Millisecond })
	hosted(r, "g")
	next, ann := r.follow(), r.establish("ann", r.peer().end())
	thrice := func(kind floor.Type) {
		for range 3 {
			ann.expect(kind)
		}
		next(control.SessionFree)
		ann.never(kind)
	}
	refusals := r.follow()
	r.ring("g", "ann")
	thrice(floor.Connect)
	if e := refusals(control.SessionRefused); e.Reason != "unanswered" {
		t.Errorf("event %+v", e)
	}
	r.ok(r.borrow("g", "ann", true))
	r.ok(r.plane.DeleteLeg(r.ctx, "g", "ann"))
	thrice(floor.Disconnect)
	r.sessionIs("ann", control.SessionNotInUse)
}

// TS 24.380 §9.3.2.3.4, 4.6.
func TestASessionMayEndInMidCall(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	next, bob, ann := r.follow(), r.member("bob"), r.establish("ann", r.peer().older())
	r.ring("g", "ann")
	ann.acknowledge(floor.Connect, floor.ReasonAccepted)
	ann.seize()
	bob.expect(floor.Taken)
	r.ok(r.plane.DeleteSession(r.ctx, "ann"))
	r.ok(r.plane.DeleteSession(r.ctx, "ann"))
	bob.expect(floor.Idle)
	next(control.SessionEnded)
	if s := r.status(); s.Sessions != 0 || s.Legs != 1 || s.Ports != 6 {
		t.Errorf("status %+v", s)
	}
}

func TestStragglersOfOneCallNeverReachTheNext(t *testing.T) {
	t.Parallel()
	for name, client := range map[string]func(*peer) *end{"by SSRC": (*peer).end, "by address": (*peer).older} {
		t.Run(name, func(t *testing.T) {
			promptly(t, func(r *rig, begin func(), inTime func() bool) {
				hosted(r, "g")
				hosted(r, "first")
				bob, other, ann := r.member("bob"), r.peer().end(), r.establish("ann", client(r.peer()))
				other.told(r.plane.Offer(r.ctx, "first", "other", other.sdp(), ""))
				r.ring("first", "ann")
				ann.acknowledge(floor.Connect, floor.ReasonAccepted)
				old := ann.seize()

				begin()
				r.ok(r.plane.Disconnect(r.ctx, "first", "ann", control.Disconnect{Quiet: true}))
				r.ring("g", "ann")
				ann.talk(old)
				ann.say(ann.message(floor.Request))
				r.dropped(mux.DropUnexpected, 1)
				ann.acknowledge(floor.Connect, floor.ReasonAccepted)
				ssrc := ann.seize()
				ann.talk(old)
				words := ann.talk(ssrc)
				if r.drain(); inTime() {
					bob.hears(words)
					other.hears()
				}
			})
		})
	}
}

func TestSessionsOnTheSamePortsAreToldApart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	handset := r.peer()
	var clients, others [2]*end
	var ssrcs [2]floor.SSRC
	for i, name := range [...]control.SessionID{"one", "two"} {
		call := control.CallID(name)
		hosted(r, call)
		clients[i], others[i] = r.establish(name, handset.end()), r.peer().end()
		others[i].told(r.plane.Offer(r.ctx, call, "other", others[i].sdp(), ""))
		r.ring(call, name)
		clients[i].acknowledge(floor.Connect, floor.ReasonAccepted)
		ssrcs[i] = clients[i].seize()
	}
	first, second := clients[0].talk(ssrcs[0]), clients[1].talk(ssrcs[1])
	others[0].hears(first)
	others[1].hears(second)

	// Without floor control, nothing would tell this call's speech from theirs.
	r.establish("three", handset.end())
	hosted(r, "open")
	must(r.plane.Offer(r.ctx, "open", "other", r.peer().end().audioSDP(), ""))(t)
	r.refused(r.borrow("open", "three", false), control.ErrConflict, "told apart")
	r.sessionIs("three", control.SessionNotInUse)
}

func TestASessionServesACallWithoutFloorControl(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.establish("ann", r.peer().end()), r.peer().older()
	r.ok(r.borrow("g", "ann", true))
	must(r.plane.Offer(r.ctx, "g", "ann", ann.sdp("mc_no_floor_ctrl"), ""))(t)
	if bob.told(r.plane.Invite(r.ctx, "g", "bob")); bob.proxy.Control() != nil {
		t.Errorf("the callee is offered\n%s", bob.proxy.text)
	}
	must(r.plane.Answer(r.ctx, "g", "bob", bob.audioSDP()))(t)
	next := r.follow()
	r.ok(r.plane.Connect(r.ctx, "g", "ann", control.Connect{}))
	if streams, _ := ann.acknowledge(floor.Connect, floor.ReasonAccepted).MediaStreams(); streams != (floor.MediaStreams{Audio: 1}) {
		t.Errorf("media streams %v", streams)
	}
	next(control.SessionConnected)
	bob.hears(ann.talk(1))
	ann.hears(bob.talk(2))
}

func TestSpeechThatOvertakesTheAcknowledgementIsHeld(t *testing.T) {
	t.Parallel()
	promptly(t, func(r *rig, begin func(), inTime func() bool) {
		hosted(r, "first")
		hosted(r, "g")
		ann, bob, cat := r.establish("ann", r.peer().end()), r.peer().older(), r.peer().end()
		bob.told(r.plane.Offer(r.ctx, "g", "bob", bob.audioSDP(), ""))
		cat.told(r.plane.Offer(r.ctx, "first", "cat", cat.sdp(), ""))
		r.ring("first", "ann")
		ann.acknowledge(floor.Connect, floor.ReasonAccepted)
		old, next := ann.seize(), r.follow()

		begin()
		r.ok(r.plane.Disconnect(r.ctx, "first", "ann", control.Disconnect{Quiet: true}))
		r.ring("g", "ann")
		ann.talk(old)
		words := ann.talk(1)
		r.drain()
		ann.acknowledge(floor.Connect, floor.ReasonAccepted)
		if next(control.SessionConnected); inTime() {
			bob.hears(words)
		}
	})
}

func TestACallWithAnotherCodecLeavesTheSessionAsItWas(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	pcma := func(e *end) string { return strings.Replace(e.sdp(), "RTP/AVP 96", "RTP/AVP 8", 1) }
	ann := r.establish("ann", r.peer().end())
	must(r.plane.Offer(r.ctx, "g", "bob", pcma(r.peer().end()), ""))(t)
	r.set("g", "ann", control.LegSettings{User: "placeholder"})
	r.refused(r.borrow("g", "ann", false), control.ErrInvalid, "PCMA")
	if v := must(r.plane.Session(r.ctx, "ann"))(t); v.State != control.SessionNotInUse || v.SDP != ann.proxy.text {
		t.Errorf("the session is %+v", v)
	}
	r.ok(r.borrow("g", "ann", true))
	if v := must(r.plane.Call(r.ctx, "g"))(t).Legs["ann"]; v.User != "placeholder" || v.Session != "ann" {
		t.Errorf("the leg is %+v", v)
	}
	_, err := r.plane.Offer(r.ctx, "g", "ann", pcma(ann), "")
	r.refused(err, control.ErrInvalid, "codec of session")
	_, err = r.plane.OfferSession(r.ctx, "ann", pcma(ann))
	r.refused(err, control.ErrInvalid, "codec of session")
}

// TS 24.379 §6.3.2.1.1.2.
func TestASessionCallsAnotherServer(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ann, server := r.establish("ann", r.peer().end(), "mc_queueing"), r.peer().end()
	r.set("c", "server", control.LegSettings{Multiplex: true})
	r.ok(r.borrow("c", "ann", true))
	refer := withAudio(ann.sdp("mc_queueing", "mc_granted", "mc_implicit_request"), "a=key-mgmt:mikey AQAF")
	server.told(r.plane.Offer(r.ctx, "c", "ann", refer, "server"))
	own, _ := ann.proxy.params().Number(sdp.FloorSSRC)
	far, _ := server.proxy.params().Number(sdp.FloorSSRC)
	if server.floorParams() != "mc_queueing;mc_implicit_request" || far == own || far == 0 || !strings.Contains(server.proxy.text, "mikey AQAF") {
		t.Errorf("the server is offered\n%s", server.proxy.text)
	}
	r.refused(r.plane.Connect(r.ctx, "c", "ann", control.Connect{}), control.ErrConflict, "far leg")
	if out := must(r.plane.Answer(r.ctx, "c", "server", server.sdp("mc_implicit_request")))(t); out != "" {
		t.Errorf("the answer gives\n%s", out)
	}
	server.say(server.message(floor.Granted).AudioSSRC(0xa1)) // it overtakes Connect
	ann.never(floor.Granted)
	r.ok(r.plane.Connect(r.ctx, "c", "ann", control.Connect{}))
	ann.acknowledge(floor.Connect, floor.ReasonAccepted)
	ann.expect(floor.Granted)
	server.hears(ann.talk(0xa1))
	ann.say(ann.message(floor.Release))
	server.expect(floor.Release)
	server.never(floor.Acknowledgement)
}

// TS 24.379 §6.3.2.2.2.2.
func TestAnotherServerCallsASession(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ann, server := r.establish("ann", r.peer().end(), "mc_priority=3"), r.peer().end()
	r.ok(r.borrow("c", "ann", false))
	offer := strings.Replace(server.sdp("mc_queueing", "mc_priority=9"), "RTP/AVP 96", "RTP/AVP 8 96", 1)
	_, err := r.plane.Offer(r.ctx, "c", "server", offer, "ann")
	r.refused(err, control.ErrInvalid, "leave it out")
	server.told(r.plane.Offer(r.ctx, "c", "server", offer, ""))
	if server.floorParams() != "mc_priority=3" || fmt.Sprint(server.proxy.Speech().Formats) != "[96]" || !server.proxy.multiplexes() {
		t.Errorf("the server is answered\n%s", server.proxy.text)
	}
	r.ok(r.plane.Connect(r.ctx, "c", "ann", control.Connect{Inviter: "bob"}))
	ann.acknowledge(floor.Connect, floor.ReasonAccepted)
	taken(ann, server, 0xb1, "bob")
	ann.hears(server.talk(0xb1))

	r.restart()
	ann.hears(server.talk(0xb1))
	must(r.plane.PutCall(r.ctx, "c", control.CallSettings{Priority: control.Emergency}))(t)
	before := server.audioPort()
	server.told(r.plane.Invite(r.ctx, "c", "server"))
	must(r.plane.Answer(r.ctx, "c", "server", server.sdp()))(t)
	if again := must(r.plane.OfferSession(r.ctx, "ann", ann.sdp("mc_priority=3")+"a=label:2\r\n"))(t); again != ann.proxy.text || server.audioPort() == before {
		t.Errorf("in an emergency the session has\n%s\nand the server\n%s", again, server.proxy.text)
	}
	ann.hears(server.talk(0xb1))
	server.say(server.message(floor.Disconnect))
	ann.never(floor.Disconnect)
}

func TestOfManyCallsOneBorrowsTheSession(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.establish("ann", r.peer().end())
	var holders, loans atomic.Int32
	var callers sync.WaitGroup
	for i := range 4 {
		callers.Go(func() {
			call := control.CallID(fmt.Sprint(i))
			for range 200 {
				_, _ = r.plane.Sessions(r.ctx, control.Page{Active: true})
				if r.borrow(call, "ann", true) != nil {
					continue
				}
				if loans.Add(1); holders.Add(1) != 1 {
					t.Error("two calls have the session")
				}
				holders.Add(-1)
				if err := r.plane.DeleteCall(r.ctx, call); err != nil {
					t.Error(err)
				}
			}
		})
	}
	if callers.Wait(); loans.Load() == 0 {
		t.Error("no call had the session")
	}
}
