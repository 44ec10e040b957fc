package labclient

import (
	"errors"
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

var firstToAnswer = mcxml.Info{SessionType: mcxml.FirstToAnswer, CallingUser: bob}

func TestCommencement(t *testing.T) { // TS 24.379 clause 11.1.1.2.1.2, steps 9 and 10
	mode, forced := func(v string) sipstack.Header { return header("Answer-Mode", v) }, func(v string) sipstack.Header { return header("Priv-Answer-Mode", v) }
	for name, c := range map[string]struct {
		auto    bool
		info    mcxml.Info
		headers []sipstack.Header
		atOnce  bool
	}{
		"both automatic":        {true, fromBob, []sipstack.Header{mode("Auto")}, true},
		"the setting alone":     {true, fromBob, nil, true},
		"the caller alone":      {false, fromBob, []sipstack.Header{mode("Auto")}, false},
		"the caller says no":    {true, fromBob, []sipstack.Header{mode("Manual")}, false},
		"forced automatic":      {false, fromBob, []sipstack.Header{mode("Manual"), forced("Auto;require")}, true},
		"forced manual":         {true, fromBob, []sipstack.Header{mode("Auto"), forced("Manual")}, false},
		"first to answer rings": {true, firstToAnswer, nil, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newServer(t, func(cfg *Config) { cfg.AutoAnswer = c.auto })
			invite := s.ring(mcxml.Parts{s.sdp(), c.info.Part()}, c.headers...)
			e := s.await(Incoming)
			equal(t, "caller", e.State.Peer, bob)
			if !c.atOnce {
				invite.gets(180)
				s.must(e.Call.Answer(t.Context()))
			}
			invite.gets(200)
			s.await(Connected)
			s.must(s.hangUp().Err)
		})
	}
}

func TestRefusingACall(t *testing.T) { // steps 1, 2, 4 and 8
	s := newServer(t)
	offer := mcxml.Parts{s.sdp(), firstToAnswer.Part()}
	warning := func(m message) string { return warningIn(m.Message) }
	equal(t, "keyed", warning(s.ring(mcxml.Parts{s.keyedSDP()}).gets(488)), "136 authentication of the MIKEY-SAKE I_MESSAGE failed")
	equal(t, "no offer", warning(s.ring(nil).gets(488)), "there is no SDP")
	s.ring(mcxml.Parts{s.sdp(), {Type: mcxml.TypeInfo, Data: []byte("<mcpttinfo>")}}).gets(400)

	first := s.ring(offer)
	first.gets(180)
	s.ring(offer).gets(486)
	s.must(s.await(Incoming).Call.Hangup(t.Context()))
	equal(t, "declined", warning(first.gets(480)), "110 user declined the call invitation")
}

func TestAnUnansweredCallGetsABare480(t *testing.T) { // step 8 d
	s := newServer(t, func(c *Config) { c.RingLimit = 20 * time.Millisecond })
	invite := s.ring(mcxml.Parts{s.sdp(), firstToAnswer.Part()})
	invite.gets(180)
	equal(t, "Warning", invite.gets(480).Get("Warning"), "")
	equal(t, "reason", s.await(Ended).Err, ErrNoAnswer)
}

func TestLosingAFirstToAnswerCallRestoresTheEmergencyState(t *testing.T) {
	s := newServer(t)
	urgent := firstToAnswer
	urgent.Emergency = mcxml.True
	ring := func() (exchange, *Call) {
		invite := s.ring(mcxml.Parts{s.sdp(), urgent.Part()})
		invite.gets(180)
		e := s.await(Incoming)
		equal(t, "while it rings", e.State.Emergency, Emergency{Progress: InProgress})
		return invite, e.Call
	}
	answer := func() {
		invite, call := ring()
		s.must(call.Answer(t.Context()))
		invite.gets(200)
	}
	cancel := func() Event {
		invite, _ := ring()
		invite.Cancel()
		invite.gets(487)
		return s.await(Ended)
	}

	e := cancel()
	equal(t, "reason", e.Err, ErrCancelled)
	equal(t, "after CANCEL", e.State.Emergency, Emergency{})

	answer()
	e = s.hangUp(mcxml.Info{ReleaseReason: mcxml.NotSelected}.Part())
	equal(t, "not selected", errors.Is(e.Err, Released(mcxml.NotSelected)), true)
	equal(t, "after that BYE", e.State.Emergency, Emergency{})

	answer()
	equal(t, "after a call that it won", s.hangUp().State.Emergency, Emergency{Progress: InProgress})
	equal(t, "and a CANCEL after that", cancel().State.Emergency, Emergency{Progress: InProgress})
}

func TestRequestsOutsideTheCall(t *testing.T) {
	s := newServer(t, autoAnswer)
	ok := s.ring(mcxml.Parts{s.sdp()}, header("Supported", "timer"), header("Session-Expires", "1800")).gets(200)
	equal(t, "timer", ok.Get("Session-Expires")+" "+ok.Get("Require"), "1800;refresher=uas timer")
	s.await(Connected)
	own := s.dialog
	s.dialog.RemoteTag = "other"
	s.send("BYE", nil).gets(481)
	s.dialog.RemoteTag = ""
	s.send("MESSAGE", nil).gets(405)
	equal(t, "OPTIONS lists UPDATE", strings.Contains(s.send("OPTIONS", nil).gets(200).Get("Allow"), "UPDATE"), true)
	s.dialog = own
	s.send("UPDATE", nil).gets(200)
	s.must(s.hangUp().Err)
}
