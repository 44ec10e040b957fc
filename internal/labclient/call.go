package labclient

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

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
	Type      mcxml.SessionType
	Peer      string // the other user, or who started the group's call; empty if not known
	Group     string
	PeerAlias string // the functional alias as which Peer calls, or was called
	Alias     string // the one as which this user calls, or was called
	Priority  control.Priority
	Emergency
	Warning string // that came with the 200

	PreEstablished bool // it is on a pre-established session
	FloorProtected bool // its control channel is SRTCP
	EndToEnd       bool // its speech is SRTP

	// The rest is known once it is connected.

	Codec          handset.Codec
	Audio, Control netip.AddrPort // the server's; Control is invalid without floor control
	Direction      sdp.Direction  // ours
}

type stage uint8

const (
	calling   stage = iota // our INVITE or REFER waits
	ringing                // theirs does
	answering              // our 200 waits for its ACK, or for Connect
	up
	leaving // our BYE or REFER waits
	over
)

// Call is one call. Its methods are safe for concurrent use.
type Call struct {
	// Handset sends and hears its speech, from Connected on.
	Handset *handset.Handset

	settled chan struct{} // closed when it is up or over
	done    chan struct{}

	// The client's goroutine owns the rest, until done is closed.
	*link // its own, or a session's
	keying
	state    State
	stage    stage
	err      error
	started  bool               // set before settled is closed, or never
	request  Request            // if the call is ours
	incoming *sipstack.ServerTx // or else their INVITE, if there was one
	unwanted bool               // hung up before it was connected
	claims   bool               // this user asked for the emergency
	earlier  Emergency          // restored if the call does not come about
	limit    alarm              // for ringing, and for Connect

	// Only a call on a session has these.
	identity  string        // from Connect
	floorless bool          // although the session has a control channel
	referred  bool          // our REFER has had its response
	refusal   *Disconnected // that overtook it
}

// newCall returns a call that is the client's only once it is adopted.
func (c *Client) newCall(l *link, state State, at stage) *Call {
	state.PreEstablished, state.FloorProtected = l.session != nil, c.keys.guard != nil
	return &Call{
		link: l, settled: make(chan struct{}), done: make(chan struct{}),
		state: state, stage: at, earlier: c.emergencies[state.scope()],
	}
}

func (call *Call) adopt() {
	c := call.client
	call.call, c.calls, c.links[call.dialog.LocalTag] = call, append(c.calls, call), call.link
}

func (c *Client) busy() bool { return len(c.calls) >= c.cfg.MaxCalls }

// Calls returns the client's calls, oldest first.
func (c *Client) Calls() []*Call { return fetch(c, func() []*Call { return slices.Clone(c.calls) }) }

// Current returns the client's newest call, or nil.
func (c *Client) Current() *Call {
	if calls := c.Calls(); len(calls) > 0 {
		return calls[len(calls)-1]
	}
	return nil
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
	if call.started {
		return nil
	}
	return cmp.Or(call.err, ErrCancelled)
}

// Press asks for the floor, or takes up a grant that came after a wait. Whoever
// raised an emergency asks to pre-empt. Without floor control it does nothing.
func (call *Call) Press() error { return call.PressAs("") }

// PressAs is Press under a functional alias, unless the call has its own.
func (call *Call) PressAs(alias string) error {
	return call.whileUp(func() error {
		if !call.state.Control.IsValid() {
			return nil
		}
		press := floor.Press{Alias: cmp.Or(call.state.Alias, alias)}
		if call.claims {
			priority, _ := call.media.peer.Params.Number(sdp.Priority)
			press.Priority, press.Indicator, press.Preemptive = floor.Priority(priority), floor.IndicatorEmergency, true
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
	return awaitEnd(ctx, call.done, &call.err)
}

// awaitEnd waits for a call or a session to end, and reports if our request for that failed.
func awaitEnd(ctx context.Context, done <-chan struct{}, why *error) error {
	select {
	case <-done:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if failed, ok := errors.AsType[byeError](*why); ok {
		return failed
	}
	return nil
}

func (call *Call) hangup() {
	switch call.unwanted = true; call.stage {
	case calling:
		if call.session == nil {
			call.outgoing.Cancel()
		} else if call.referred {
			call.leave(ErrCancelled)
		}
	case ringing:
		call.client.refuse(call.incoming, 480, "110 user declined the call invitation")
		call.end(ErrDeclined)
	case up:
		call.leave(nil)
	case answering: // a BYE must wait for the ACK (RFC 3261 section 15), and a session for Connect
	}
}

// start connects the call.
func (call *Call) start() {
	call.stage, call.started = up, true
	call.limit.stop()
	call.describeMedia()
	proxy := call.peerMedia()
	if call.session != nil && call.request.asksForFloor() { // a REFER has no answer to say that it was taken
		proxy.Params = proxy.Params.With(sdp.ImplicitRequest)
	}
	call.media.peer.Params = withoutRequest(call.media.peer.Params)
	// Floor messages that overtook the SIP ones come out of Connect, after this.
	call.notify(Connected)
	call.Handset.Connect(proxy)
	close(call.settled)
}

func (call *Call) end(why error) {
	if call.stage == over {
		return
	}
	c := call.client
	if call.stage == ringing {
		call.incoming.Respond(sipstack.Response(487)) // unless it has had its final response
	}
	call.stage, call.err = over, why
	c.calls = slices.DeleteFunc(c.calls, func(other *Call) bool { return other == call })
	if call.limit.stop(); call.session != nil {
		call.call = nil
	} else {
		call.timer.stop()
		delete(c.links, call.dialog.LocalTag)
	}
	if call.Handset != nil {
		call.Handset.Close()
	}
	call.leaveEmergency(why)
	if !call.started {
		close(call.settled)
	}
	call.notify(Ended)
	close(call.done)
}

func (call *Call) notify(kind EventKind) {
	call.client.cfg.Notify(Event{Kind: kind, Call: call, State: call.state, Err: call.err})
}
