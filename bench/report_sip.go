package bench

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"
)

const (
	noSIPp = "sipp is not on the PATH (Debian has it in sip-tester), so its rows are left out"
	// sippCalls is how many SIPp has open against itself. It needs many to
	// keep busy, since it moves each call on only once in a turn of its scheduler.
	sippCalls = 256
)

// signalling is what a row over SIP measured in one round.
type signalling struct {
	calls    int // that were set up and released, or that rang every member
	elapsed  time.Duration
	cpu      time.Duration // of the side that answers
	rung     timings
	failures map[string]int // calls, by what went wrong
}

func (s signalling) rate() float64 { return float64(s.calls) / s.elapsed.Seconds() }

func (s signalling) failed() (n int) {
	for _, count := range s.failures {
		n += count
	}
	return n
}

func (s signalling) progress(w work) string {
	if w == ringing {
		return fmt.Sprintf("%6d ms at the most, %d failed", s.rung.percentile(100).Milliseconds(), s.failed())
	}
	return fmt.Sprintf("%6.0f calls a second, %d failed", s.rate(), s.failed())
}

func (r *result) totalSIP() signalling {
	sum := signalling{failures: map[string]int{}}
	for _, s := range r.samples {
		sum.calls += s.sip.calls
		sum.cpu += s.sip.cpu
		sum.rung.merge(s.sip.rung)
		for why, n := range s.sip.failures {
			sum.failures[why] += n
		}
	}
	return sum
}

func (s signalling) verdict(met bool) string {
	switch {
	case !met:
		return "missed"
	case s.failed() > 0:
		return "met, but with failures"
	}
	return "met"
}

func (r *result) callLine() string {
	var rates []float64
	for _, s := range r.samples {
		rates = append(rates, s.sip.rate())
	}
	rate, sum, goal := spreadOf(rates), r.totalSIP(), "-"
	if r.relay != bySIPp {
		goal = fmt.Sprintf("%d %s", callGoal, sum.verdict(rate.median >= callGoal))
	}
	return fmt.Sprintf("%s\t%.0f (%.0f-%.0f)\t%d\t%d\t%d\t%s\n", r.name, rate.median, rate.low, rate.high,
		sum.calls, sum.failed(), sum.cpu.Microseconds()/int64(sum.calls), goal)
}

func (r *result) ringLine() string {
	sum := r.totalSIP()
	ms := func(p int) float64 { return sum.rung.percentile(p).Seconds() * 1000 }
	return fmt.Sprintf("%s\t%.0f\t%.0f\t%d\t%d\tslowest < %d %s\n", r.name, ms(50), ms(100),
		sum.calls, sum.failed(), ringGoal.Milliseconds(), sum.verdict(sum.rung.percentile(100) < ringGoal))
}

func (r *result) failureNotes() (notes []string) {
	failures := r.totalSIP().failures
	for _, why := range slices.Sorted(maps.Keys(failures)) {
		notes = append(notes, fmt.Sprintf("%d failed: %s", failures[why], why))
	}
	return notes
}

func (rep *report) writeSIP(w io.Writer, calls, rings string) {
	if calls != "" {
		fmt.Fprintf(w, "\nCalls a second over SIP on UDP (INVITE, 180, 200, ACK, BYE, 200), all programs sharing both CPUs: median (range)\n")
		fmt.Fprintf(w, "  calls:         private calls between lab clients, each with two dialogs and two media legs, %d at a time\n", rep.load.callers)
		if rep.sipp != "" {
			fmt.Fprintf(w, "  calls-by-sipp: the same from SIPp to SIPp, which opens no media ports and leaves the proxy more of the CPUs\n")
			fmt.Fprintf(w, "  sipp:          SIPp %s against itself, with one dialog and no XML or media, %d at a time\n", rep.sipp, sippCalls)
		}
		fmt.Fprintf(w, "\nrow\tcalls/s\tcomplete\tfailed\tserver's CPU µs a call\tgoal\n%s", calls)
	}
	if rings != "" {
		fmt.Fprintf(w, "\nFrom a group call's INVITE until the last of %d members has its own, in ms, the members sharing both CPUs\n\n", rep.load.members)
		fmt.Fprintf(w, "row\tmedian\tslowest\tcalls\tfailed\tgoal\n%s", rings)
	}
}
