package labclient

import (
	"cmp"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// This file is the client's machine for a pre-established session (TS 24.380
// §9.2.2). The session is "in use" while it has a call.

// warningWait is how long a Disconnect that has overtaken the 200 to our REFER
// waits for it, since that may say why.
const warningWait = 500 * time.Millisecond

// Disconnected is the server's word that a call on a session is over, or has
// not come about.
type Disconnected struct {
	Cause   string // empty if it gave none
	Warning string // that came with the 200 to the REFER
}

func (d *Disconnected) Error() string {
	return "disconnected: " + cmp.Or(d.Warning, d.Cause, "the call was refused")
}

func (d *Disconnected) explained(warning string) error { return &Disconnected{d.Cause, warning} }

var causes = map[floor.ReasonCause]string{
	floor.DisconnectBusy: "busy", floor.DisconnectAuthenticationFailed: "the key was not authentic",
	floor.DisconnectIntegrityFailed: "the integrity check failed", floor.DisconnectDecryptionFailed: "XML could not be decrypted",
	floor.DisconnectInactivity: "inactivity", floor.DisconnectAlone: "nobody else is left",
	floor.DisconnectTooFewAffiliated: "too few members are affiliated", floor.DisconnectGroupCallTimer: "the group call's time is up",
	floor.DisconnectPrivateCallTimer: "the private call's time is up", floor.DisconnectBearerFailed: "the bearer failed",
	floor.DisconnectBearerFailedCallContinues: "the bearer failed, and the call goes on",
}

var sessionTypes = map[floor.SessionType]mcxml.SessionType{floor.SessionPrearranged: mcxml.Prearranged, floor.SessionChat: mcxml.Chat}

func identityIn(field []byte, _ bool) string { return sipstack.Identity(string(field)) }

// control takes an MCPC message. An Acknowledgement that cannot be sent is as
// one that is lost: the server asks again.
func (s *Session) control(m floor.Message) {
	named, ok := m.Session()
	if s.stage != up || !ok {
		return
	}
	switch identity := string(named.URI); m.Type() {
	case floor.Connect:
		s.disconnected = ""
		code := s.connect(m, identity)
		// First, because the server heeds nothing else until it has this.
		if _ = s.line.Acknowledge(code); code == floor.ReasonAccepted && !s.call.started {
			s.call.confirmEmergency("")
			s.call.start()
			s.line.Attach(s.call.Handset)
		}
	case floor.Disconnect:
		if s.disconnect(m, identity) && m.WantsAck() {
			_ = s.line.Acknowledge(floor.ReasonAccepted)
		}
	}
}

// connect judges a Connect, and returns our answer.
func (s *Session) connect(m floor.Message, identity string) floor.ReasonCode {
	c, call := s.client, s.call
	if call != nil && call.started {
		if call.identity == identity {
			return floor.ReasonAccepted // our Acknowledgement was lost
		}
		call.end(nil) // its Disconnect was lost
		call = nil
	}
	group, inviter := identityIn(m.Group()), identityIn(m.Inviter())
	switch {
	case call == nil && c.busy(), call != nil && call.stage == calling && !call.referred && call.crossedBy(group, inviter):
		return floor.ReasonBusy
	case call == nil:
		named, _ := m.Session()
		kind := sessionTypes[named.Type]
		if kind == "" && group != "" {
			kind = mcxml.Prearranged
		}
		call = c.newCall(&s.link, State{Type: cmp.Or(kind, mcxml.Private), Peer: inviter, Group: group, Priority: control.Normal}, answering)
		call.secure = s.media.own.Secure
		if call.keyConnect(m) != nil {
			return floor.ReasonAuthenticationFailed
		}
		call.adopt()
		call.notify(Incoming)
	case call.stage == ringing, call.stage == leaving:
		return floor.ReasonNotAccepted
	case call.unwanted:
		call.end(ErrCancelled)
		return floor.ReasonNotAccepted
	default:
		if call.stage == calling {
			call.answeredBy(identityIn(m.Invited()))
		}
		if err := call.keyConnect(m); err != nil {
			call.end(keyFailure(err))
			return floor.ReasonAuthenticationFailed
		}
	}
	if err := call.prepare(m, identity); err != nil {
		call.end(err)
		return floor.ReasonNotAccepted
	}
	return floor.ReasonAccepted
}

// crossedBy reports whether a Connect is for another's call than the one that we
// have asked for.
func (call *Call) crossedBy(group, inviter string) bool {
	if group != "" {
		return group != call.state.Group
	}
	return inviter != "" && inviter != sipstack.Identity(call.client.cfg.User)
}

func (call *Call) keyConnect(m floor.Message) error {
	key, _ := m.KeyMessage()
	if err := call.takeKey(key); err != nil {
		return err
	}
	return call.checkKeyed()
}

// prepare readies floor control and speech on the session's line.
func (call *Call) prepare(m floor.Message, identity string) error {
	call.identity = identity
	if streams, ok := m.MediaStreams(); ok {
		call.floorless = streams.Control == 0
	}
	if warning, ok := m.Warning(); ok {
		call.state.Warning = string(warning)
	}
	if err := call.equip(call.session.line.Handset(call.secure)); err != nil {
		return fmt.Errorf("protect the speech: %w", err)
	}
	return nil
}

// disconnect handles Disconnect, and says whether to acknowledge it.
func (s *Session) disconnect(m floor.Message, identity string) bool {
	call := s.call
	if call != nil && call.stage == calling && !call.referred && identity == s.disconnected {
		return false // it may be the last call's, repeated; if it is this one's, it will come again
	}
	stale := identity == s.disconnected && call != nil && call.stage != calling
	if s.disconnected = identity; call == nil || stale || call.started && identity != call.identity {
		return true
	}
	why := &Disconnected{Warning: call.state.Warning}
	if cause, ok := m.ReasonCause(); ok {
		why.Cause = cmp.Or(causes[cause], fmt.Sprint("cause ", cause))
	}
	switch {
	case call.started && (why.Cause == "" || call.stage == leaving):
		call.end(nil)
	case call.started:
		call.end(why.explained(""))
	case call.stage != calling || call.unwanted:
		call.end(ErrCancelled)
	case call.referred:
		call.end(why)
	default:
		call.refusal = why
		call.limit.set(s.client, warningWait, func() { call.end(why) })
	}
	return true
}
