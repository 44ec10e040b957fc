package labclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// The reasons why a call does not do what it was asked.
var (
	ErrBusy      = errors.New("there is a call already")
	ErrNotUp     = errors.New("the call is not connected")
	ErrCancelled = errors.New("the call was cancelled")
	ErrNoAnswer  = errors.New("the call was not answered")
	ErrDeclined  = errors.New("the call was declined")
)

// Released is the release reason in a BYE.
type Released mcxml.ReleaseReason

func (r Released) Error() string { return "released: " + string(r) }

// State describes a call.
type State struct {
	Type     mcxml.SessionType
	Peer     string // the other user, or who started the group's call; empty if not known
	Group    string
	Priority control.Priority
	Emergency
	Warning string // that came with the 200

	// The rest is known once it is connected.

	Codec          handset.Codec
	Audio, Control netip.AddrPort // the server's; Control is invalid without floor control
	Direction      sdp.Direction  // ours
}

type stage uint8

const (
	calling   stage = iota // our INVITE waits
	ringing                // theirs does
	answering              // our 200 waits for its ACK
	up
	leaving // our BYE waits
	over
)

// Call is one session. Its methods are safe for concurrent use.
type Call struct {
	// Handset sends and hears its speech, from Connected on.
	Handset *handset.Handset

	client  *Client
	settled chan struct{} // closed when it is up or over
	done    chan struct{}

	// The client's goroutine owns the rest, until done is closed.
	state    State
	stage    stage
	err      error
	dialog   sipstack.Dialog
	media    media
	outgoing *sipstack.ClientTx // the first INVITE, if it is ours
	incoming *sipstack.ServerTx // or else theirs
	unwanted bool               // hung up before it was connected
	offering bool               // a re-INVITE of ours waits
	claims   bool               // this user asked for the emergency
	earlier  Emergency          // restored if the call does not come about
	timer    *time.Timer        // for ringing, then for the session
	interval time.Duration      // of the session timer
}

func (c *Client) newCall(state State, at stage, dialog sipstack.Dialog) *Call {
	return &Call{
		client: c, settled: make(chan struct{}), done: make(chan struct{}),
		state: state, stage: at, dialog: dialog, earlier: c.emergencies[state.scope()],
	}
}

// Current returns the client's call, or nil.
func (c *Client) Current() *Call {
	found := make(chan *Call, 1)
	if c.do(func() error { found <- c.call; return nil }) != nil {
		return nil
	}
	return <-found
}

// State returns how the call stands.
func (call *Call) State() State {
	found := make(chan State, 1)
	if call.client.do(func() error { found <- call.state; return nil }) != nil {
		<-call.done
		return call.state
	}
	return <-found
}

// Done is closed when the call has ended.
func (call *Call) Done() <-chan struct{} { return call.done }

// Wait waits until the call is connected, or says why it never was.
func (call *Call) Wait(ctx context.Context) error {
	select {
	case <-call.settled:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if call.media.started {
		return nil
	}
	return cmp.Or(call.err, ErrCancelled)
}

// Press asks for the floor, or takes up a grant that came after a wait. Whoever
// raised an emergency asks to pre-empt. Without floor control it does nothing.
func (call *Call) Press() error {
	return call.whileUp(func() error {
		if !call.state.Control.IsValid() {
			return nil
		}
		var press floor.Press
		if call.claims {
			priority, _ := call.media.peer.Params.Number(sdp.Priority)
			press = floor.Press{Priority: floor.Priority(priority), Indicator: floor.IndicatorEmergency, Preemptive: true}
		}
		return call.Handset.Press(press)
	})
}

// Release gives up the floor, or the request for it.
func (call *Call) Release() error {
	return call.whileUp(func() error { call.Handset.Release(); return nil })
}

func (call *Call) whileUp(f func() error) error {
	return call.client.do(func() error {
		if call.stage != up {
			return ErrNotUp
		}
		return f()
	})
}

// Hangup ends the call as its stage requires, and waits until it is over.
func (call *Call) Hangup(ctx context.Context) error {
	call.client.post(call.hangup)
	select {
	case <-call.done:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if failed, ok := errors.AsType[byeError](call.err); ok {
		return failed
	}
	return nil
}

type byeError struct{ error }

func (call *Call) hangup() {
	switch call.unwanted = true; call.stage {
	case calling:
		call.outgoing.Cancel()
	case ringing:
		call.client.refuse(call.incoming, 480, "110 user declined the call invitation")
		call.end(ErrDeclined)
	case up:
		call.bye(nil)
	case answering: // a BYE must wait for the ACK (RFC 3261 section 15)
	}
}

// bye releases the session, for a reason if it is not the user's wish.
func (call *Call) bye(why error, parts ...mcxml.Part) {
	call.stage = leaving
	request := attach(call.dialog.Request("BYE"), parts...)
	call.client.send(call.dialog, request, func(response *sipstack.Message) {
		if response.Status < 200 {
			return
		}
		if err := refusalIn(response); why == nil && err != nil && response.Status != 481 { // 481: both hung up at once
			why = byeError{fmt.Errorf("hang up: %w", err)}
		}
		call.end(why)
	})
}

// start connects the call.
func (call *Call) start() {
	call.stage = up
	call.describeMedia()
	call.media.started = true
	close(call.settled)
	// Floor messages that overtook the SIP ones come out of Connect, after this.
	call.notify(Connected)
	call.Handset.Connect(call.media.peer)
}

func (call *Call) end(why error) {
	if call.stage == over {
		return
	}
	call.stage, call.err, call.client.call = over, why, nil
	call.schedule(0, nil)
	if call.Handset != nil {
		call.Handset.Close()
	}
	call.leaveEmergency(why)
	if !call.media.started {
		close(call.settled)
	}
	call.notify(Ended)
	close(call.done)
}

func (call *Call) notify(kind EventKind) {
	call.client.cfg.Notify(Event{Kind: kind, Call: call, State: call.state, Err: call.err})
}

// schedule replaces the call's one timer. With a nil f it only stops it.
func (call *Call) schedule(d time.Duration, f func()) {
	if call.timer != nil {
		call.timer.Stop()
	}
	if call.timer = nil; f == nil {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		call.client.post(func() {
			if call.timer == timer {
				f()
			}
		})
	})
	call.timer = timer
}

// receive takes a request in the call's dialog.
func (call *Call) receive(tx *sipstack.ServerTx, b bodies) {
	if call.stage == answering { // it overtook the ACK
		call.acknowledged()
	}
	switch tx.Request.Method {
	case "BYE":
		tx.Respond(sipstack.Response(200))
		if call.stage == ringing {
			call.incoming.Respond(sipstack.Response(487))
		}
		if reason := b.info.ReleaseReason; reason != "" {
			call.end(Released(reason))
		} else {
			call.end(nil)
		}
	case "INVITE", "UPDATE":
		call.changed(tx, b)
	case "INFO":
		call.informed(tx, b.info)
	default:
		tx.Respond(sipstack.Response(405, allow))
	}
}
