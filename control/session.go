package control

import (
	"context"
	"time"
)

// Sessions is the part of the API for pre-established sessions (TS 24.380
// clause 9): legs that are negotiated once, and lent to call after call.
//
// A call borrows a session as one of its legs. Nothing passes through that leg
// until Connect. What happens in between depends on the call:
//
//   - If the client asked for the call, Offer on the leg stands for its offer.
//     The SDP is that of its REFER, or empty for the session's own. In a relayed
//     call it returns the offer for the far leg, whose Answer returns no SDP.
//   - If the client is called in a relayed call, Offer on the far leg, with to
//     empty, returns the answer on the session's behalf. So do later offers.
//   - If it is called in a call that we host, nothing is needed.
//
// None of that changes the session's own SDP, ports or codec. A call with another
// codec is refused with ErrInvalid.
type Sessions interface {
	// PutSession creates a session or replaces its settings. Of these, source_ip,
	// interface, latch and floor_key hold in every call; the rest are the
	// defaults of a leg that has no settings of its own when it is borrowed.
	PutSession(ctx context.Context, session SessionID, settings LegSettings) (Session, error)
	// OfferSession takes the client's SDP, in a call or not, and returns ours.
	// An unknown session is created. To make an offer, send Session.SDP and pass
	// the client's answer here.
	OfferSession(ctx context.Context, session SessionID, sdp string) (string, error)
	// DeleteSession takes the session out of any call, and ends it. It succeeds
	// also when there is nothing to delete.
	DeleteSession(ctx context.Context, session SessionID) error
	Session(ctx context.Context, session SessionID) (Session, error)
	// Sessions lists sessions in the order of their names.
	Sessions(ctx context.Context, page Page) (SessionList, error)

	// Borrow makes a session a leg of a call. An unknown call is created, as
	// participating. A leg of that name may exist if it has no SDP yet, and
	// keeps its settings. A session that is not free gives ErrConflict.
	Borrow(ctx context.Context, call CallID, leg LegID, loan Loan) (Leg, error)
	// Connect tells the client of the call, repeating that under T55, and lets
	// floor control and speech begin. SessionConnected or SessionRefused follows.
	Connect(ctx context.Context, call CallID, leg LegID, connect Connect) error
	// Disconnect removes the leg, gives the session back and tells the client,
	// repeating that under T56. DeleteLeg and the call's end do the same, with no
	// cause. It succeeds also when there is no such leg.
	Disconnect(ctx context.Context, call CallID, leg LegID, disconnect Disconnect) error
}

// SessionID names a pre-established session, as CallID does a call.
type SessionID string

// SessionState is a state of TS 24.380 clause 9.3.2.
type SessionState string

// The states of a session.
const (
	SessionNew       SessionState = "new" // it has no SDP yet
	SessionNotInUse  SessionState = "not_in_use"
	SessionInUse     SessionState = "in_use"
	SessionReleasing SessionState = "releasing" // Disconnect is not yet acknowledged
)

// Session is the state of a pre-established session.
type Session struct {
	ID SessionID `json:"id"`
	LegSettings
	State     SessionState `json:"state" enum:"new,not_in_use,in_use,releasing"`
	Created   time.Time    `json:"created"`
	Call      CallID       `json:"call,omitempty" doc:"The call that has borrowed it."`
	Leg       LegID        `json:"leg,omitempty" doc:"Its name there."`
	FloorSSRC SSRC         `json:"floor_ssrc" doc:"Our mc_floor_ssrc."`
	Protected bool         `json:"protected,omitempty" doc:"It has a floor_key."`
	Streams   []Stream     `json:"streams"`
	SDP       string       `json:"sdp,omitempty" doc:"Ours. Lists leave it out."`
}

// SessionList is one page of sessions.
type SessionList struct {
	Sessions []Session `json:"sessions"`
	Next     SessionID `json:"next,omitempty" doc:"Pass it as after for the next page. Absent on the last."`
}

// CallType is the kind of call that Connect and Disconnect name.
type CallType string

// The types of call.
const (
	PrivateCall     CallType = "private"
	PrearrangedCall CallType = "prearranged"
	ChatCall        CallType = "chat"
)

// MaxSessionIdentity is what a Connect can carry, in bytes.
const MaxSessionIdentity = 254

// Loan says which session a call borrows.
type Loan struct {
	Session   SessionID `json:"session"`
	Identity  string    `json:"identity,omitempty" doc:"The call's MCPTT session identity, a SIP URI, for Connect and Disconnect."`
	Type      CallType  `json:"type,omitempty" enum:"private,prearranged,chat"`
	Requested bool      `json:"requested,omitempty" doc:"The client asked for this call, so an unacknowledged Disconnect is no obstacle."`
}

// Connect holds the fields of a Connect message (TS 24.380 clause 8.3.4).
type Connect struct {
	Identity    string `json:"identity,omitempty" doc:"Replaces the one that the loan gave."`
	Group       string `json:"group,omitempty" doc:"MCPTT group ID."`
	Inviter     string `json:"inviter,omitempty" doc:"MCPTT ID of the caller."`
	Invited     string `json:"invited,omitempty" doc:"MCPTT ID of whoever answered."`
	Warning     string `json:"warning,omitempty" doc:"Warning text."`
	AnswerState string `json:"answer_state,omitempty" enum:"unconfirmed,confirmed"`
	KeyMessage  []byte `json:"key_message,omitempty" doc:"The I_MESSAGE with a private call's key, up to 4,096 bytes."`
}

// Disconnect says how a session is given back.
type Disconnect struct {
	Cause Cause `json:"cause,omitempty" enum:"busy,authentication_failed,integrity_failed,decryption_failed,inactivity,alone,too_few_affiliated,group_call_timer,private_call_timer,bearer_failed,bearer_failed_call_continues"`
	Quiet bool  `json:"quiet,omitempty" doc:"Send nothing: the client has left by itself, or never heard of the call."`
}

// Cause is the Reason Cause of a Disconnect (TS 24.380 clause 8.3.3).
type Cause string

// The causes.
const (
	CauseBusy                      Cause = "busy"
	CauseAuthenticationFailed      Cause = "authentication_failed"
	CauseIntegrityFailed           Cause = "integrity_failed"
	CauseDecryptionFailed          Cause = "decryption_failed"
	CauseInactivity                Cause = "inactivity"
	CauseAlone                     Cause = "alone"
	CauseTooFewAffiliated          Cause = "too_few_affiliated"
	CauseGroupCallTimer            Cause = "group_call_timer"
	CausePrivateCallTimer          Cause = "private_call_timer"
	CauseBearerFailed              Cause = "bearer_failed"
	CauseBearerFailedCallContinues Cause = "bearer_failed_call_continues"
)
