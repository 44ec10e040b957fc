package labclient

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

const (
	sessionPSI = "sip:pes@lab.example"
	identity   = "sip:call@lab.example;gr=1"
)

// lent is the server's side of a pre-established session.
type lent struct {
	*server
	*Session
	own handset.Session // the client's
}

func (s *server) establish() lent {
	s.Helper()
	l := lent{server: s}
	done := s.background(func(ctx context.Context) (err error) { l.Session, err = s.client.Establish(ctx); return err })
	invite := s.expect("INVITE")
	equal(s, "Request-URI", invite.URI, sessionPSI)
	s.accept(invite, mcxml.Parts{s.sdp()})
	s.must(next(s, done))
	l.own = s.sessionIn(invite)
	return l
}

func mcpc(kind floor.Type, identity string) floor.Builder {
	return floor.Build(nil, kind, 0).WantAck().Session(floor.SessionPrivate, identity)
}

// tell sends Connect or Disconnect, and checks the Acknowledgement.
func (l lent) tell(b floor.Builder, want floor.ReasonCode) {
	l.Helper()
	l.must(l.sockets.SendMessage(l.own, b.Message()))
	m := next(l, l.server.control)
	for m.Type() != floor.Acknowledgement {
		m = next(l, l.server.control)
	}
	code, _ := m.ReasonCode()
	equal(l, "reason code", code, want)
	equal(l, "SSRC", m.SSRC(), l.session.FloorSSRC)
}

// referred has the client ask for a call, and returns its REFER and first entry.
func (l lent) referred(r Request) (*Call, message, mcxml.Referral, bodies) {
	l.Helper()
	call, err := l.client.Dial(r)
	l.must(err)
	refer := l.expect("REFER")
	list, err := mcxml.ParseList(refer.parts.Find(mcxml.TypeList))
	l.must(err)
	equal(l, "entries", len(list), len(r.To))
	entry, err := mcxml.ParseReferral(list[0])
	l.must(err)
	b, err := bodiesOf(entry.Parts)
	l.must(err)
	return call, refer, entry, b
}

func (l lent) dialled(r Request) *Call {
	l.Helper()
	call, refer, _, _ := l.referred(r)
	refer.tx.Respond(sipstack.Response(200))
	for !fetch(l.client, func() bool { return call.referred }) {
		time.Sleep(time.Millisecond)
	}
	return call
}

func TestCallAfterCallByREFER(t *testing.T) { // clause 11.1.1.2.2.1
	s := newServer(t)
	l := s.establish()
	for _, r := range []Request{
		{Type: mcxml.Private, To: []string{bob}, Commencement: Manual, As: engine},
		{Type: mcxml.FirstToAnswer, To: []string{bob, cat}, NoFloor: true},
		{Type: mcxml.Prearranged, To: []string{fire}, Talk: true},
	} {
		call, refer, entry, b := l.referred(r)
		equal(t, "Request-URI", refer.URI, s.stack.URI("session", sipstack.UDP))
		equal(t, "Target-Dialog", refer.Get("Target-Dialog"), s.dialog.CallID+";local-tag="+s.dialog.LocalTag+";remote-tag="+s.dialog.RemoteTag)
		equal(t, "Refer-To", refer.Get("Refer-To"), strings.Replace(refer.Get("Content-ID"), "<", "<cid:", 1))
		equal(t, "options", refer.Get("Refer-Sub") == "false" && refer.Has("Supported", "norefersub") && refer.Has("Require", "multiple-refer"), true)
		equal(t, "target", entry.Target, r.To[0])
		equal(t, "manual", entry.AnswerMode == "Manual", r.Commencement == Manual)
		equal(t, "info", [2]string{string(b.info.SessionType), b.info.FunctionalAlias}, [2]string{string(r.Type), r.As})
		equal(t, "no floor control", strings.Contains(b.sdp(), string(sdp.NoFloorControl)), r.NoFloor)
		equal(t, "implicit request", strings.Contains(b.sdp(), string(sdp.ImplicitRequest)), r.Talk)
		refer.tx.Respond(sipstack.Response(200))

		streams := floor.MediaStreams{Audio: 1, Control: 2}
		if r.NoFloor {
			streams.Control = 0
		}
		for range 2 { // as if the first Acknowledgement were lost
			l.tell(mcpc(floor.Connect, identity).MediaStreams(streams).Invited(cat), floor.ReasonAccepted)
		}
		s.must(call.Wait(t.Context()))
		state := call.State()
		equal(t, "on the session", state.PreEstablished, true)
		equal(t, "floor control", state.Control.IsValid(), !r.NoFloor)
		equal(t, "the one who answered", state.Peer == cat, r.Type == mcxml.FirstToAnswer)
		if r.Talk {
			s.must(s.sockets.SendMessage(l.own, floor.Build(nil, floor.Granted, 0).AudioSSRC(7).Message()))
			_, err := call.Handset.Await(t.Context(), floor.EventGranted)
			s.must(err)
		}
		done := s.background(call.Hangup)
		equal(t, "leaving", s.reply("REFER", 200).Get("Refer-To"), "<"+identity+";method=BYE>")
		s.must(next(t, done))
	}
	done := s.background(l.Release)
	s.reply("BYE", 200)
	s.must(next(t, done))
	_, err := s.client.Dial(Request{Type: mcxml.Private, To: []string{bob}, Session: l.Session})
	equal(t, "after its release", err, ErrNoSession)
}

func TestACallByREFERThatFailsLeavesTheSession(t *testing.T) {
	s := newServer(t)
	l := s.establish()
	call, refer, _, _ := l.referred(toBob)
	refer.tx.Respond(sipstack.Response(403, s.stack.Warning("145 unable to determine called party")))
	equal(t, "refused", hasStatus(call.Wait(t.Context()), 403), true)

	call = l.dialled(toBob)
	l.tell(mcpc(floor.Disconnect, identity).ReasonCause(floor.DisconnectBusy), floor.ReasonAccepted)
	equal(t, "busy", call.Wait(t.Context()).Error(), "disconnected: busy")

	call = l.dialled(toBob)
	done := s.background(call.Hangup)
	equal(t, "cancelling", s.reply("REFER", 200).Get("Refer-To"), "<"+s.stack.URI("session", sipstack.UDP)+";method=BYE>")
	s.must(next(t, done))

	// Bob's call crosses ours, and a Disconnect of the last call comes again.
	call, refer, _, _ = l.referred(toBob)
	s.must(s.sockets.SendMessage(l.own, mcpc(floor.Disconnect, identity).Message()))
	l.tell(mcpc(floor.Connect, "sip:other@lab.example").Inviter(bob), floor.ReasonBusy)
	equal(t, "still calling", s.client.Current(), call)
	refer.tx.Respond(sipstack.Response(481))
	s.reply("BYE", 481)
	equal(t, "the session is lost", hasStatus(s.await(SessionEnded).Err, 481), true)
}

func TestBeingCalledOnASession(t *testing.T) { // TS 24.380 §9.2.2
	s := newServer(t)
	l := s.establish()
	l.tell(mcpc(floor.Disconnect, identity), floor.ReasonAccepted)
	l.tell(mcpc(floor.Connect, identity).Inviter(bob).KeyMessage([]byte("forged")), floor.ReasonAuthenticationFailed)
	l.tell(mcpc(floor.Connect, identity).Inviter(bob).Group(fire), floor.ReasonAccepted)
	state := s.await(Connected).State
	equal(t, "call", [3]string{string(state.Type), state.Peer, state.Group}, [3]string{"prearranged", bob, fire})
	l.tell(mcpc(floor.Disconnect, "sip:older@lab.example"), floor.ReasonAccepted)
	equal(t, "calls", len(s.client.Calls()), 1)
	l.tell(mcpc(floor.Disconnect, identity).ReasonCause(floor.DisconnectInactivity), floor.ReasonAccepted)
	equal(t, "end", s.await(Ended).Err.Error(), "disconnected: inactivity")

	ring := func() exchange {
		invite := s.send("INVITE", mcxml.Parts{s.sdp(), fromBob.Part()}, header("Answer-Mode", "Manual"))
		invite.gets(180)
		return invite
	}
	invite := ring()
	s.must(s.await(Incoming).Call.Hangup(t.Context()))
	invite.gets(480)
	s.await(Ended)
	invite = ring()
	invite.Cancel()
	invite.gets(487)
	s.await(Ended)

	invite = ring()
	answered := s.background(s.await(Incoming).Call.Answer)
	equal(t, "ports", s.sessionIn(invite.gets(200)).Audio, l.own.Audio)
	l.tell(mcpc(floor.Connect, identity), floor.ReasonAccepted)
	s.must(next(t, answered))
	equal(t, "the session's end", s.hangUp().Err, ErrNoSession)
	<-l.Done()
}

func TestSessionsShareTheirPorts(t *testing.T) {
	s := newServer(t, func(c *Config) { c.MaxCalls = 2 })
	lines := []lent{s.establish(), s.establish(), s.establish()}
	for i, l := range lines {
		equal(t, "ports", [2]any{l.own.Audio, l.own.Control}, [2]any{lines[0].own.Audio, lines[0].own.Control})
		equal(t, "first with its SSRC", slices.IndexFunc(lines, func(o lent) bool { return o.own.FloorSSRC == l.own.FloorSSRC }), i)
	}
	lines[2].tell(mcpc(floor.Connect, identity).Inviter(bob), floor.ReasonAccepted)
	lines[1].tell(mcpc(floor.Connect, identity).Inviter(cat), floor.ReasonAccepted)
	lines[0].tell(mcpc(floor.Connect, identity).Inviter(cat), floor.ReasonBusy)
	lines[1].tell(mcpc(floor.Disconnect, identity), floor.ReasonAccepted)
	equal(t, "who is left", s.client.Current().State().Peer, bob)
	_, err := s.client.Dial(Request{Type: mcxml.Private, To: []string{cat}, Session: lines[2].Session})
	equal(t, "a busy session", errors.Is(err, ErrBusy), true)
}

func TestEmergencyOnASession(t *testing.T) { // clauses 6.3.2.1.8.6 and 11.1.1.2.2.1
	s := newServer(t)
	l := s.establish()
	call, refer, _, b := l.referred(urgently)
	equal(t, "priority", refer.Get("Resource-Priority"), "mcpttp.15")
	equal(t, "indicators", [2]mcxml.Flag{b.info.Emergency, b.info.Alert}, [2]mcxml.Flag{mcxml.True, mcxml.True})
	refer.tx.Respond(sipstack.Response(200))
	s.send("INVITE", mcxml.Parts{s.sdp(), mcxml.Info{Alert: mcxml.False}.Part()}).gets(200)
	l.tell(mcpc(floor.Connect, identity), floor.ReasonAccepted)
	equal(t, "states", call.State().Emergency, Emergency{InProgress, InProgress, NoEmergency})

	done := s.background(func(ctx context.Context) error { return call.Change(ctx, Change{}) })
	cancel := s.expect("INVITE")
	equal(t, "dialog", cancel.CallID, s.dialog.CallID)
	equal(t, "ports", s.sessionIn(cancel).Audio, l.own.Audio)
	s.accept(cancel, mcxml.Parts{s.sdp()})
	s.must(next(t, done))
	equal(t, "afterwards", call.State().Priority, control.Normal)
}
