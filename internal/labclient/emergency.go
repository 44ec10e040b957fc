package labclient

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// maxEmergencies bounds the users with whom an emergency is remembered.
const maxEmergencies = 256

// Emergency holds the three states of TS 24.379 annex G: MEPC, MEPP and MPEA
// for a private call, and MEGC, MEG and MEA for a group's. The zero value is
// the first state of each.
type Emergency struct {
	Request  Phase // this user's request: NoEmergency, Pending or InProgress
	Progress Phase // the emergency of the call, whoever raised it
	Alert    Phase
}

// Phase is a state of one of those machines.
type Phase string

// The phases.
const (
	NoEmergency   Phase = ""
	Pending       Phase = "confirm-pending"
	InProgress    Phase = "in-progress"
	CancelPending Phase = "cancel-pending"
)

// scope names the user with whom an emergency outlasts the call. A group's may
// end while the client is not there to hear of it, so that is not remembered.
func (s State) scope() string {
	if s.Group != "" || s.Type == mcxml.AmbientListening {
		return ""
	}
	return s.Peer
}

func emergencyRight(group, raise bool) string {
	switch {
	case group && raise:
		return "emergency-group-call"
	case group:
		return "cancel-group-emergency"
	case raise:
		return "emergency-private-call"
	}
	return "cancel-private-emergency-call"
}

func (c *Client) resourcePriority(class control.Priority) sipstack.Header {
	value := "mcpttp.0"
	if class == control.Emergency {
		value = "mcpttp.15"
	}
	return header("Resource-Priority", cmp.Or(c.cfg.Profile.ResourcePriority[class], value))
}

// requestEmergency follows clause 6.2.8.3.2.
func (call *Call) requestEmergency(alert bool, info *mcxml.Info) {
	e := &call.state.Emergency
	info.Emergency, info.Alert = mcxml.True, mcxml.FlagOf(alert)
	if e.Request = Pending; e.Progress != InProgress {
		e.Progress = Pending
	}
	if alert && e.Alert == NoEmergency {
		e.Alert = Pending
	}
}

// confirmEmergency takes a 200 (clause 6.2.8.3.4). With warning 149 the alert
// waits for the INFO.
func (call *Call) confirmEmergency(warning string) {
	e := &call.state.Emergency
	if e.Request == Pending {
		e.Request, e.Progress, call.claims = InProgress, InProgress, true
	}
	if e.Alert == Pending && !strings.Contains("; "+warning, "; 149 ") {
		e.Alert = InProgress
	}
	if e.Progress == InProgress {
		call.state.Priority = control.Emergency
	}
}

// confirmReferred takes the re-INVITE that stands for the 200 to a call on a
// pre-established session (clause 11.1.1.2.2.1).
func (call *Call) confirmReferred(info mcxml.Info) {
	if info.Alert == mcxml.False && call.state.Alert == Pending {
		call.state.Alert = NoEmergency
	}
	if call.confirmEmergency(""); info.Emergency != mcxml.Absent || info.ImminentPeril != mcxml.Absent {
		call.follow(info)
	}
}

// urgency returns the Resource-Priority of a new call of ours, if it needs one.
func (call *Call) urgency() sipstack.Header {
	if call.state.Progress == NoEmergency {
		return sipstack.Header{}
	}
	return call.client.resourcePriority(control.Emergency)
}

func priorityAfter(now control.Priority, info mcxml.Info) control.Priority {
	switch {
	case info.Emergency == mcxml.True:
		return control.Emergency
	case info.ImminentPeril == mcxml.True:
		return control.ImminentPeril
	case now == control.Emergency && info.Emergency == mcxml.False, now == control.ImminentPeril && info.ImminentPeril == mcxml.False:
		return control.Normal
	}
	return now
}

// follow adopts the priority that the server states.
func (call *Call) follow(info mcxml.Info) {
	if call.state.Priority = priorityAfter(call.state.Priority, info); call.state.Priority == control.Emergency {
		call.state.Progress = InProgress
	} else {
		call.state.Request, call.state.Progress, call.claims = NoEmergency, NoEmergency, false
	}
}

func (call *Call) announce(info mcxml.Info) {
	before := call.state.Priority
	if call.follow(info); call.state.Priority != before {
		call.notify(PriorityChanged)
	}
}

// informed takes the INFO that corrects a request (clause 6.2.8.3.7).
func (call *Call) informed(tx *sipstack.ServerTx, info mcxml.Info) {
	if tx.Request.Token("Info-Package") != "g.3gpp.mcptt-info" {
		tx.Respond(sipstack.Response(469, header("Recv-Info", "g.3gpp.mcptt-info")))
		return
	}
	switch info.Alert {
	case mcxml.False:
		call.state.Alert = NoEmergency
	case mcxml.True:
		call.state.Alert = InProgress
	}
	call.announce(info)
	tx.Respond(sipstack.Response(200))
}

// leaveEmergency keeps the emergency of a private call that has ended. One that
// was refused, cancelled, not selected or wrongly keyed leaves things as they
// were before it (clauses 11.1.1.2.1.1 and 11.1.1.2.1.2).
func (call *Call) leaveEmergency(why error) {
	e, known, scope := &call.state.Emergency, call.client.emergencies, call.state.scope()
	switch {
	case hasStatus(why, 403):
		*e = Emergency{} // the server knows of no emergency that would justify the priority
	case !call.started, errors.Is(why, Released(mcxml.NotSelected)), errors.Is(why, Released(mcxml.KeyFailure)):
		*e = call.earlier
	}
	if delete(known, scope); scope != "" && e.Progress == InProgress && len(known) < maxEmergencies {
		known[scope] = Emergency{Progress: InProgress, Alert: e.Alert}
	}
}

// Change asks for another priority.
type Change struct {
	Emergency bool // false cancels the emergency
	Alert     bool // raises an alert with it
	Talk      bool // an implicit floor request
}

// Change upgrades the call to an emergency or cancels that (clauses
// 11.1.1.2.1.4 and 11.1.1.2.1.5). A refusal leaves the call as it was.
func (call *Call) Change(ctx context.Context, change Change) (err error) {
	for try := 1; ; try++ {
		done := make(chan error, 1)
		if err = call.whileUp(func() error { return call.change(change, done) }); err == nil {
			err = call.client.wait(ctx, done)
		}
		if try == maxGlare || !errors.Is(err, errGlare) && !hasStatus(err, 491) {
			return err
		}
		select {
		case <-time.After(call.glareWait()):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (call *Call) change(change Change, done chan<- error) error {
	c, before, next := call.client, call.state.Emergency, control.Normal
	if call.offering {
		return errGlare
	}
	if err := c.require(emergencyRight(call.state.Group != "", change.Emergency)); err != nil {
		return err
	}
	if change.Emergency {
		next = control.Emergency
	} else if call.state.Priority != control.Emergency {
		return errors.New("the call is not an emergency")
	}
	offer, err := call.portsFor(next, call.media.own)
	if err != nil {
		return err
	}
	info := mcxml.Info{SessionType: call.state.Type, RequestURI: call.state.Group, ClientID: c.id, Emergency: mcxml.False}
	if change.Emergency {
		call.requestEmergency(change.Alert, &info)
	} else if call.state.Progress = CancelPending; before.Alert == InProgress {
		call.state.Alert, info.Alert = CancelPending, mcxml.False
	}
	if change.Talk {
		offer.Params = offer.Params.With(sdp.Granted).With(sdp.ImplicitRequest)
	}
	settle := func(response *sipstack.Message, err error) {
		if err != nil {
			call.state.Emergency = before
		} else {
			if !change.Emergency {
				call.state.Emergency, call.claims = Emergency{}, false
			}
			call.state.Priority, call.state.Warning = next, warningIn(response)
			call.confirmEmergency(call.state.Warning)
			call.notify(PriorityChanged)
		}
		done <- err
	}
	call.reoffer(reoffer{offer, []sipstack.Header{c.resourcePriority(next)}, mcxml.Parts{info.Part()}, settle})
	return nil
}
