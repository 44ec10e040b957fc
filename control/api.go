// Package control is the control API of the media plane: its Go interface,
// its types and a client. Front ends know this package and nothing beneath
// it, so they drive a proxy in the same process or on another host alike.
package control

import (
	"context"
	"io"
)

// API is what a media plane can be asked to do. A request takes effect whole
// or not at all, and repeating one is harmless. Errors are of type *Error.
type API interface {
	// PutCall creates a call or changes its settings.
	PutCall(ctx context.Context, call CallID, settings CallSettings) (Call, error)
	// PutLeg creates a leg or replaces its settings. An unknown call is
	// created, as participating.
	PutLeg(ctx context.Context, call CallID, leg LegID, settings LegSettings) (Leg, error)

	// Offer takes the SDP offer of a leg's peer. It returns the offer for the
	// leg named by to, or our answer if to is empty.
	Offer(ctx context.Context, call CallID, leg LegID, sdp string, to LegID) (string, error)
	// Invite returns an offer of our own for a leg, with the codec in use.
	Invite(ctx context.Context, call CallID, leg LegID) (string, error)
	// Answer takes the SDP answer of a leg's peer. If the offer was relayed,
	// it returns the answer for the offerer.
	Answer(ctx context.Context, call CallID, leg LegID, sdp string) (string, error)
	// Rollback withdraws a leg's unanswered offer, if it has one.
	Rollback(ctx context.Context, call CallID, leg LegID) error

	// Floor acts on the floor of a controlling call, as a dispatcher.
	Floor(ctx context.Context, call CallID, action FloorAction, leg LegID) (Floor, error)

	// DeleteLeg and DeleteCall succeed also when there is nothing to delete.
	// Final counts are in the events that they cause.
	DeleteLeg(ctx context.Context, call CallID, leg LegID) error
	DeleteCall(ctx context.Context, call CallID) error

	Call(ctx context.Context, call CallID) (Call, error)
	// Calls lists calls in the order of their names.
	Calls(ctx context.Context, page Page) (CallList, error)
	// History returns a call's latest talk bursts and control messages.
	History(ctx context.Context, call CallID) (History, error)
	// Capture returns a call's packets from now on, as a pcap file. It ends with
	// the call or with ctx; with ErrLagging, if the reader falls behind.
	Capture(ctx context.Context, call CallID) (io.ReadCloser, error)
	Status(ctx context.Context) (Status, error)
	// Drain makes the proxy refuse new calls and sessions with ErrFull, or take
	// them again. Those that it has go on, and may gain legs.
	Drain(ctx context.Context, draining bool) (Status, error)

	// Events returns a feed of everything that happens from now on.
	Events(ctx context.Context, options FeedOptions) (Feed, error)

	Sessions
}

// CallID is a name that the caller chooses: 1 to MaxName bytes of UTF-8 without
// control characters.
type CallID string

// LegID is such a name too, within its call.
type LegID string

// Limits on what a request may hold.
const (
	MaxName        = 256      // bytes in the name of a call or a leg
	MaxIdentity    = 255      // bytes in a user ID or alias: what a floor message can carry
	MaxSDP         = 64 << 10 // bytes
	MaxLegsPerCall = 16384
	MaxPage        = 10000 // calls in one CallList
)

// Page selects part of the list of calls, or of sessions.
type Page struct {
	After  CallID // start behind this name
	Limit  int    // at most MaxPage; 0 means 1,000
	Match  string // only those with this text in their name, or in a leg's user or alias
	Active bool   // only calls in which somebody talks or waits, or sessions in use
}

// FloorAction is something that a dispatcher does to the floor.
type FloorAction string

// The actions of a dispatcher.
const (
	FloorGrant      FloorAction = "grant"       // give a leg the floor, pre-empting if need be
	FloorRevoke     FloorAction = "revoke"      // take it from a leg, or from every talker
	FloorClearQueue FloorAction = "clear-queue" // cancel every queued request
)
