package bench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"time"
)

const (
	noSIPp = "sipp is not on the PATH (Debian has it in sip-tester)"
	// sippCalls is how many SIPp has open against itself. It needs many to
	// keep busy, since it moves each call on only once in a turn of its scheduler.
	sippCalls = 256

	withFailures caveat = "with failures"
)

var (
	ringMedian    = metric{"ring-p50-ms", "ring ms", plain}
	ringSlowest   = metric{"ring-max-ms", "slowest", worstCase}
	completeCalls = metric{"calls", "complete", plain}
	failedCalls   = metric{"failed-calls", "failed", worstCase}
	callCost      = metric{"server-us/call", "server's CPU µs a call", plain}
	timesSIPp     = metric{"x-sipp", "× SIPp", plain}
)

// sipWork is what a row over SIP does.
type sipWork uint8

const (
	calling           sipWork = iota // private calls between lab clients, set up and released
	callingBySIPp                    // the same between two SIPps
	sippAlone                        // SIPp answers its own calls
	ringing                          // a group call, until every member rings
	speakingOnDemand                 // a private call, until its first speech is heard
	speakingOnSession                // the same between pre-established sessions
)

func (b *lab) sipSuite() suite {
	over := func(name string, w sipWork, r relay, ratios ...ratio) row {
		return row{
			name: name, relay: r, quick: w != callingBySIPp, inside: true, sipp: w == callingBySIPp || w == sippAlone, ratios: ratios,
			measure: b.signalling(w),
		}
	}
	besideSIPp := ratio{timesSIPp, plainCalls, "sip/sipp"}
	return suite{
		name: "sip",
		about: []string{
			"Calls over SIP on UDP (INVITE, 180, 200, ACK, BYE, 200), all programs sharing both CPUs.",
			fmt.Sprintf("  calls:         private calls between lab clients, each with two dialogs and two media legs, %d at a time", b.load.callers),
			"  calls-by-sipp: the same from SIPp to SIPp, which opens no media ports and leaves the proxy more of the CPUs",
			fmt.Sprintf("  sipp:          SIPp against itself, with one dialog and no XML or media, %d at a time", sippCalls),
			fmt.Sprintf("  ring:          from a group call's INVITE until the last of %d members has its own", b.load.members),
		},
		columns: []metric{plainCalls, ringMedian, ringSlowest, failedCalls, completeCalls, callCost, timesSIPp},
		rows: []row{
			over("sip/calls", calling, byTC, besideSIPp),
			over("sip/calls-by-sipp", callingBySIPp, byTC, besideSIPp),
			over("sip/sipp", sippAlone, bySIPp),
			over("sip/ring", ringing, byTC),
		},
	}
}

// signalling makes the measure function of a row over SIP.
func (b *lab) signalling(w sipWork) func(context.Context) (sample, error) {
	return func(ctx context.Context) (sample, error) {
		s, err := b.measureSIP(ctx, w)
		return s.sample(), err
	}
}

func sippVersion(ctx context.Context) string {
	out, err := exec.CommandContext(ctx, "sipp", "-v").CombinedOutput() // its status says nothing
	if errors.Is(err, exec.ErrNotFound) {
		return ""
	}
	if m := regexp.MustCompile(`SIPp v([\d.]+\d)`).FindSubmatch(out); m != nil {
		return string(m[1])
	}
	return "of unknown version"
}

// signalling is what a row over SIP measured in one round.
type signalling struct {
	calls    int // that were set up and released, or that rang every member
	elapsed  time.Duration
	cpu      time.Duration // of the side that answers
	rung     timings
	heard    timings
	failures map[string]int // calls, by what went wrong
}

func (s signalling) failed() (n int) {
	for _, count := range s.failures {
		n += count
	}
	return n
}

func (s signalling) sample() (out sample) {
	out.set(completeCalls, float64(s.calls))
	out.set(failedCalls, float64(s.failed()))
	switch {
	case len(s.rung) > 0:
		out.set(ringMedian, s.rung.percentile(500)/1000)
		out.set(ringSlowest, s.rung.percentile(1000)/1000)
	case len(s.heard) > 0:
		out.setPercentile(heardMedian, s.heard, 500)
		out.setPercentile(heardP99, s.heard, 990)
	default:
		out.set(plainCalls, float64(s.calls)/s.elapsed.Seconds())
		out.set(callCost, float64(s.cpu.Microseconds())/float64(s.calls))
	}
	for _, why := range slices.Sorted(maps.Keys(s.failures)) {
		out.note("%d failed: %s", s.failures[why], why)
		out.caveats = []caveat{withFailures}
	}
	return out
}
