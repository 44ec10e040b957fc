package labclient

import (
	"fmt"
	"time"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// This file is the SIP of the calls on a pre-established session.

// connectLimit is how long a REFER may go without Connect or Disconnect. It is
// a proxy's patience with an INVITE (RFC 3261 section 16.6).
const connectLimit = 3 * time.Minute

// refer returns a REFER to the session, outside its dialog (RFC 4488, RFC 4538).
func (s *Session) refer(to string) (sipstack.Dialog, *sipstack.Message) {
	d := s.client.newDialog(s.dialog.Target.URI)
	return d, d.Request("REFER", s.client.contact(), service, header("Refer-To", "<"+to+">"),
		header("Refer-Sub", "false"), header("Supported", "norefersub"),
		header("Target-Dialog", s.dialog.CallID+";local-tag="+s.dialog.RemoteTag+";remote-tag="+s.dialog.LocalTag))
}

// referCall asks for the call (TS 24.379 clause 11.1.1.2.2.1).
func (call *Call) referCall(offer handset.Session, info mcxml.Info) {
	c, r := call.client, call.request
	entry := mcxml.Referral{Parts: mcxml.Parts{info.Part()}}
	if r.NoFloor { // the channel stays, for Connect and Disconnect (TS 24.380 §14.2.6)
		offer.Params = sdp.Params{}.With(sdp.NoFloorControl)
	}
	if r.NoFloor || len(offer.Key) > 0 || offer.Params.Has(sdp.ImplicitRequest) {
		offer.Params, offer.Revision = offer.Params.Without(sdp.Granted), call.media.revision // no answer will come to grant it
		entry.Parts = mcxml.Parts{mcxml.SDP(offer.SDP()), info.Part()}
	}
	if mode := r.answerMode(); mode.Name == "Answer-Mode" {
		entry.AnswerMode = mode.Value
	} else {
		entry.PrivAnswerMode = mode.Value
	}
	var entries mcxml.List
	for _, entry.Target = range r.To {
		entries = append(entries, entry.URI())
	}
	list := entries.Part()
	list.ID = sipstack.Token() + "@list.invalid"
	d, request := call.session.refer("cid:" + list.ID)
	c.attach(request.With(header("Require", "multiple-refer"), call.urgency()), list)
	call.limit.set(c, connectLimit, func() { call.leave(ErrNoAnswer) })
	c.send(d, request, func(response *sipstack.Message) {
		if response.Status < 200 {
			return
		}
		call.referred = true
		switch err := refusalIn(response); {
		case call.stage == over || call.started:
		case err != nil:
			if call.end(err); response.Status == 481 && call.session.stage == up {
				call.session.bye(fmt.Errorf("the server has lost the session: %w", err))
			}
		case call.refusal != nil:
			call.end(call.refusal.explained(warningIn(response)))
		case call.unwanted:
			call.leave(ErrCancelled)
		default:
			call.state.Warning = warningIn(response)
		}
	})
}

// leave ends the call, for a reason if it is not the user's wish. A session
// stays (clause 6.2.4.2). Before Connect has named the call, the REFER names
// the session, which is our own deduction.
func (call *Call) leave(why error, parts ...mcxml.Part) {
	s := call.session
	if s == nil {
		call.bye(why, parts...)
		return
	}
	call.stage = leaving
	identity := call.identity
	if checkURI(identity) != nil {
		identity = s.dialog.Target.URI
	}
	d, request := s.refer(identity + ";method=BYE")
	s.client.send(d, s.client.attach(request, parts...), func(response *sipstack.Message) {
		if response.Status == 404 { // the call had ended already
			call.end(why)
		} else {
			ending(why, call.end)(response)
		}
	})
}

// announcesCall reports whether a re-INVITE in a session is about a new call,
// and not about the one that is under way or that we have asked for.
func (l *link) announcesCall(info mcxml.Info) bool {
	caller := sipstack.Identity(info.CallingUser)
	if call := l.call; call != nil {
		return call.stage == calling && !call.referred && caller != "" && caller != sipstack.Identity(l.client.cfg.User)
	}
	return caller != "" || info.SessionType != ""
}

// invited takes a call that is to ring (clause 11.1.1.2.2.2). Connect follows our 200.
func (s *Session) invited(tx *sipstack.ServerTx, b bodies) {
	switch {
	case s.call != nil || s.client.busy():
		tx.Respond(sipstack.Response(486))
	case s.offering:
		s.client.refuse(tx, 491, errGlare.Error())
	default:
		s.dialog.Refresh(tx.Request)
		s.client.ring(&s.link, tx, b, []handset.Codec{s.media.own.Codec})
	}
}
