package ptt

import (
	"cmp"
	"errors"
	"fmt"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
)

// The causes of TS 24.380 §8.2.6.2 and §8.2.10.2.
var (
	denials = map[floor.Cause]string{
		floor.DenyTaken: "somebody else has it", floor.DenyInternal: "the server failed", floor.DenyAlone: "nobody else is in the call",
		floor.DenyRetryAfter: "it is too soon to ask again", floor.DenyReceiveOnly: "you may only listen",
		floor.DenyNoResources: "the server is short of resources", floor.DenyQueueFull: "the queue is full",
	}
	revocations = map[floor.Cause]string{
		floor.RevokeAlone: "nobody else is in the call", floor.RevokeTooLong: "you talked too long", floor.RevokeNoPermission: "you did not have it",
		floor.RevokePreempted: "pre-empted", floor.RevokeNoResources: "the server is short of resources", floor.RevokeByRequest: "a dispatcher asked for that",
	}
)

// handle shows an event and acts on it, before a script gets to see it.
func (p *phone) handle(e labclient.Event) {
	what := happening(e.Kind)
	switch s := e.State; e.Kind {
	case labclient.Incoming:
		p.screen.say("%s calls: %s", p.directory.person(s.Peer, s.PeerAlias), p.describe(s))
	case labclient.Ringing:
		p.screen.say("Ringing")
	case labclient.Connected:
		p.connected(e)
	case labclient.PriorityChanged:
		what = happening(s.Priority)
		p.screen.say("The priority is now %s", s.Priority)
	case labclient.FloorChanged:
		// Speech may overtake the Floor Idle that opens a call, which then ends no burst.
		if e.Floor.Kind == floor.EventIdle && !p.listening {
			return
		}
		what = happening(e.Floor.Kind)
		p.floorChanged(e.Call, e.Floor)
	case labclient.Ended:
		p.reportHeard()
		if p.listening { // BYE may overtake Floor Idle, and ends the burst as well
			p.history.add(entry{happening(floor.EventIdle), e.Call, true})
		}
		p.listening = false
		p.lift(errors.New("the call ended"))
		if e.Err != nil {
			p.screen.say("Call ended: %v", e.Err)
		} else {
			p.screen.say("Call ended")
		}
	case labclient.AliasChanged:
		what = p.aliasChanged(e)
	case labclient.SessionEnded:
		if e.Err != nil {
			p.screen.say("Pre-established session ended: %v", e.Err)
		} else {
			p.screen.say("Pre-established session ended")
		}
	case labclient.ServiceLost:
		p.screen.say("No service, trying again: %v", e.Err)
	}
	p.history.add(entry{what, e.Call, e.Kind == labclient.FloorChanged})
}

func (p *phone) describe(s labclient.State) string {
	text := string(s.Type) + " call"
	if s.Priority != control.Normal {
		text = string(s.Priority) + " " + text
	}
	if s.Group != "" {
		text += " of " + p.directory.name(s.Group)
	}
	if s.Alias != "" {
		text += " as " + p.directory.name(s.Alias)
	}
	return text
}

func (p *phone) connected(e labclient.Event) {
	s := e.State
	text, channel := p.describe(s), "no floor control"
	if s.Group == "" {
		text += " with " + p.directory.person(s.Peer, s.PeerAlias)
	}
	if s.Control.IsValid() {
		channel = fmt.Sprint("floor control at ", s.Control)
	}
	if s.PreEstablished {
		text += ", on the pre-established session"
	}
	p.screen.say("Connected: %s (%s at %s, %s)", text, s.Codec.Name, s.Audio, channel)
	if s.FloorProtected || s.EndToEnd {
		how := map[bool]string{true: "protected", false: "in clear"}
		p.screen.say("Speech is %s, and the control channel is %s", how[s.EndToEnd], how[s.FloorProtected])
	}
	if s.Warning != "" {
		p.screen.say("The server warns: %s", s.Warning)
	}
	// Without floor control no grant will come to start the speech.
	if listened := s.Type == mcxml.AmbientListening && s.Direction.Sends(); !s.Control.IsValid() && (listened || p.isDown()) {
		p.speak(e.Call)
	}
}

func (p *phone) floorChanged(call *labclient.Call, e floor.Event) {
	lose := func(format string, args ...any) {
		err := fmt.Errorf(format, args...)
		p.screen.say("%v", err)
		p.lift(err)
	}
	cause := fmt.Sprint("cause ", e.Cause)
	switch e.Kind {
	case floor.EventOffered:
		_ = call.Press() // it fails only if the grant or the call is over
	case floor.EventGranted:
		p.reportHeard()
		p.screen.say("Floor granted: you are talking")
		p.speak(call)
	case floor.EventQueued:
		p.screen.say("Floor request queued, at position %d", e.Position)
	case floor.EventTaken:
		if p.listening { // or else what was heard has overtaken this message
			p.reportHeard()
		}
		p.listening = true
		p.screen.say("%s is talking", p.directory.person(e.User, e.Alias))
	case floor.EventIdle:
		p.reportHeard()
		p.listening = false
		p.screen.say("Floor idle")
	case floor.EventDenied:
		lose("Floor denied: %s", cmp.Or(denials[e.Cause], cause))
	case floor.EventRevoked:
		lose("Floor revoked: %s", cmp.Or(revocations[e.Cause], cause))
	case floor.EventDequeued:
		lose("Floor request dropped from the queue")
	case floor.EventNoAnswer:
		lose("Floor control does not answer")
	case floor.EventReleased:
		switch e.Ending {
		case floor.EndRemote:
			lose("Floor taken away")
		case floor.EndReleased:
			p.screen.say("Floor released")
		}
	}
}

func (p *phone) reportHeard() {
	if n := p.heard.Swap(0); n > 0 {
		p.screen.say("Heard %d packets", n)
	}
}
