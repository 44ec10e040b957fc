// Package floorpolicy turns the control API's floor policy into the machine's,
// and lets a front end check one without making a call.
package floorpolicy

import (
	"errors"
	"math"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// Fault returns the field that makes a policy unusable and what is wrong with
// it, or two empty strings.
func Fault(p control.FloorPolicy) (field, problem string) {
	if fault, bad := errors.AsType[*floor.PolicyError](Of(p, control.Normal).Validate()); bad {
		return fault.Field, fault.Problem
	}
	return "", ""
}

// Of returns the machine's policy for a call of this priority.
func Of(p control.FloorPolicy, priority control.Priority) floor.Policy {
	callType := CallType(priority)
	if p.System && callType == floor.CallNormal {
		callType = floor.CallSystem
	}
	return floor.Policy{
		T1: duration(p.T1), T2: duration(p.T2), T3: grace(p), T4: duration(p.T4), T7: duration(p.T7), T8: duration(p.T8),
		T11: duration(p.T11), T12: duration(p.T12), T20: duration(p.T20), C7: p.C7, C8: p.C8, C20: p.C20,
		AckTimeout: duration(p.AckTimeout), AckLimit: p.AckLimit, MessageRate: p.MessageRate,
		DefaultPriority: floor.Priority(p.DefaultPriority), PreemptPriority: floor.Priority(p.PreemptPriority),
		QueueSize: p.QueueSize, MaxTalkers: p.MaxTalkers, CallType: callType,
		CutIn: p.CutIn, DualFloor: p.DualFloor, Broadcast: p.Broadcast, Ambient: p.Ambient,
	}
}

// grace is T3, the one timer for which zero is a choice.
func grace(p control.FloorPolicy) time.Duration {
	switch {
	case p.T3 == nil:
		return 0
	case *p.T3 == 0 && !p.CutIn:
		return time.Millisecond // the machine takes zero for its default
	}
	return duration(*p.T3)
}

// duration saturates, so that a huge value is refused rather than wrapped.
func duration(ms control.Millis) time.Duration {
	const most = math.MaxInt64 / control.Millis(time.Millisecond)
	return time.Duration(max(min(ms, most), -most)) * time.Millisecond
}

// CallType returns the floor's name for a priority.
func CallType(p control.Priority) floor.CallType {
	switch p {
	case control.Emergency:
		return floor.CallEmergency
	case control.ImminentPeril:
		return floor.CallImminentPeril
	}
	return floor.CallNormal
}
