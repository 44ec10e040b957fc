package labclient

import (
	"context"
	"errors"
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

var (
	urgently  = Request{Type: mcxml.Private, To: []string{bob}, Emergency: true, Alert: true}
	requested = Emergency{Pending, Pending, Pending}
	granted   = Emergency{InProgress, InProgress, InProgress}
)

func (s *server) change(call *Call, c Change) (<-chan error, message) {
	s.Helper()
	return s.background(func(ctx context.Context) error { return call.Change(ctx, c) }), s.expect("INVITE")
}

func TestEmergencyCallStates(t *testing.T) { // TS 24.379 clauses 6.2.8.3.2 to 6.2.8.3.5
	s := newServer(t)
	call, invite := s.dial(urgently)
	equal(t, "indicators", [2]mcxml.Flag{invite.info.Emergency, invite.info.Alert}, [2]mcxml.Flag{mcxml.True, mcxml.True})
	equal(t, "Resource-Priority", invite.Get("Resource-Priority"), "mcpttp.15")
	equal(t, "requested", call.State().Emergency, requested)
	s.refuse(call, invite, 486)
	equal(t, "refused", call.State().Emergency, Emergency{})

	call, _ = s.connect(urgently)
	equal(t, "granted", call.State().Emergency, granted)
	s.must(call.Press())
	indicator, _ := next(t, s.control).Indicator()
	equal(t, "its floor request", indicator&floor.IndicatorEmergency, floor.IndicatorEmergency)
	s.hangUp()

	// The emergency outlasts its call, with that user alone, until a server denies it.
	for _, c := range []struct{ to, priority string }{{cat, ""}, {bob, "mcpttp.15"}, {bob, ""}} {
		call, invite = s.dial(Request{Type: mcxml.Private, To: []string{c.to}})
		equal(t, "Resource-Priority of a later call", invite.Get("Resource-Priority"), c.priority)
		s.refuse(call, invite, 403)
	}
}

func TestADeniedAlertIsTakenBackByINFO(t *testing.T) { // clause 6.2.8.3.7
	s := newServer(t)
	call, _ := s.connect(urgently, s.stack.Warning("149 SIP INFO request pending"))
	equal(t, "before", call.State().Emergency, Emergency{InProgress, InProgress, Pending})
	correction := mcxml.Parts{mcxml.Info{Emergency: mcxml.True, Alert: mcxml.False}.Part()}
	s.send("INFO", correction, header("Info-Package", "other")).gets(469)
	s.send("INFO", correction, header("Info-Package", "g.3gpp.mcptt-info")).gets(200)
	equal(t, "after", call.State().Emergency, Emergency{InProgress, InProgress, NoEmergency})
}

func TestAKeyThatCannotBeAuthenticatedResetsTheEmergency(t *testing.T) { // clause 11.1.1.2.1.1
	s := newServer(t)
	call, invite := s.dial(Request{Type: mcxml.FirstToAnswer, To: []string{bob, cat}, Emergency: true, Alert: true})
	s.accept(invite, mcxml.Parts{s.keyedSDP()})
	equal(t, "release reason", s.reply("BYE", 200).info.ReleaseReason, mcxml.KeyFailure)
	equal(t, "error", errors.Is(call.Wait(t.Context()), Released(mcxml.KeyFailure)), true)
	equal(t, "states", call.State().Emergency, Emergency{})
}

func (s *server) moved(what string, from, to handset.Session, want bool) {
	s.Helper()
	equal(s, what+" moves the speech", from.Audio != to.Audio, want)
	equal(s, what+" moves the control channel", from.Control != to.Control, want)
	equal(s, what+" keeps the floor SSRC", to.FloorSSRC, from.FloorSSRC)
}

func TestUpgradeAndCancelMoveToOtherPorts(t *testing.T) { // clause 6.2.1
	s := newServer(t)
	call, invite := s.connect(toBob)
	first := s.sessionIn(invite)

	done, refused := s.change(call, Change{Emergency: true, Alert: true})
	equal(t, "requested", call.State().Emergency, requested)
	refused.tx.Respond(sipstack.Response(403))
	equal(t, "refusal", hasStatus(next(t, done), 403), true)
	equal(t, "refused", call.State().Emergency, Emergency{})

	done, upgrade := s.change(call, Change{Emergency: true, Alert: true})
	s.moved("an upgrade", first, s.sessionIn(upgrade), true)
	equal(t, "the version is raised", strings.Contains(upgrade.sdp(), "o=- 1 2 "), true)
	s.accept(upgrade, mcxml.Parts{s.sdp()})
	s.must(next(t, done))
	equal(t, "granted", call.State().Emergency, granted)

	done, cancel := s.change(call, Change{})
	s.moved("a cancel", s.sessionIn(upgrade), s.sessionIn(cancel), true)
	equal(t, "emergency-ind", cancel.info.Emergency, mcxml.False)
	equal(t, "Resource-Priority", cancel.Get("Resource-Priority"), "mcpttp.0")
	equal(t, "cancelling", call.State().Emergency, Emergency{InProgress, CancelPending, CancelPending})
	s.send("INVITE", mcxml.Parts{s.sdp()}).gets(491)
	s.accept(cancel, mcxml.Parts{s.sdp()})
	s.must(next(t, done))
	equal(t, "cancelled", call.State().Emergency, Emergency{})
	equal(t, "priority", call.State().Priority, control.Normal)
}

func TestFloorMessagesMayOvertakeTheAnswerToAnUpgrade(t *testing.T) { // TS 24.380 §6.2.4.2.2
	s := newServer(t)
	call, _ := s.connect(toBob)
	done, upgrade := s.change(call, Change{Emergency: true, Talk: true})
	queued := floor.Build(nil, floor.QueuePositionInfo, 0).QueueInfo(floor.QueueInfo{Position: 1})
	s.must(s.sockets.SendMessage(s.sessionIn(upgrade), queued.Message()))
	time.Sleep(20 * time.Millisecond) // were it handled now, it would be answered with Floor Release
	s.session.Params = sdp.Params{}.With(sdp.ImplicitRequest)
	s.accept(upgrade, mcxml.Parts{s.sdp()})
	s.must(next(t, done))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := call.Handset.Await(ctx, floor.EventQueued)
	s.must(err)
	equal(t, "floor messages", len(s.control), 0)
}

func TestAnswerToAnUpgradeMovesOnlyAMultiplexedCall(t *testing.T) { // clause 6.2.2
	for name, multiplexed := range map[string]bool{"multiplexed": true, "not multiplexed": false} {
		t.Run(name, func(t *testing.T) {
			s := newServer(t)
			if !multiplexed {
				s.session.FloorSSRC = 0
			}
			_, invite := s.connect(toBob)
			reinvite := func(info mcxml.Info) handset.Session {
				return s.sessionIn(s.send("INVITE", mcxml.Parts{s.sdp(), info.Part()}).gets(200))
			}
			refreshed := reinvite(mcxml.Info{})
			equal(t, "a refresh stays", refreshed.Audio, s.sessionIn(invite).Audio)
			raised := reinvite(mcxml.Info{ImminentPeril: mcxml.True})
			s.moved("imminent peril", refreshed, raised, multiplexed)
			equal(t, "priority", s.await(PriorityChanged).State.Priority, control.ImminentPeril)
			s.moved("an emergency after that", raised, reinvite(mcxml.Info{Emergency: mcxml.True}), false)
			s.moved("its end", raised, reinvite(mcxml.Info{Emergency: mcxml.False}), multiplexed)
		})
	}
}
