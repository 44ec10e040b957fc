package bench

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

const noRTPEngine = "rtpengine is not on the PATH (Debian has it in rtpengine-daemon), so its rows and the ratios to it are left out"

// setting is where a run took place.
type setting struct {
	machine   string
	rtpengine string // its version; empty if it is not installed
	sipp      string // likewise
}

// result is a row's samples, one for each round until it failed.
type result struct {
	row
	samples []sample
	err     error
}

type report struct {
	setting
	load     load
	rounds   int
	duration time.Duration
	results  []*result
	leftOut  []string // why rows are
}

func newReport(rows []row, s setting, l load, o Options) *report {
	rep := &report{setting: s, load: l, rounds: o.Rounds, duration: o.Duration}
	for _, r := range rows {
		switch {
		case r.relay == byRTPEngine && s.rtpengine == "":
			rep.leftOut = append(rep.leftOut, noRTPEngine)
		case r.sipp && s.sipp == "":
			rep.leftOut = append(rep.leftOut, noSIPp)
		default:
			rep.results = append(rep.results, &result{row: r})
		}
	}
	rep.leftOut = slices.Compact(rep.leftOut)
	return rep
}

// add records a round's outcome, and returns it as a line of progress.
func (r *result) add(s sample, err error) string {
	if r.err = err; err != nil {
		return "failed: " + err.Error()
	}
	r.samples = append(r.samples, s)
	if r.overSIP() {
		return s.sip.progress(r.work)
	}
	line := fmt.Sprintf("%6.0f ns a packet", s.cost())
	if r.work == floorAccess {
		line = fmt.Sprintf("%6d µs at the 99th percentile", s.access.percentile(99).Microseconds())
	}
	line += ", loss " + s.loss()
	if s.pace < minPace {
		line += fmt.Sprintf(", generator at %.0f%% of the rate", 100*s.pace)
	}
	return line
}

func (r *result) total() sample {
	sum := sample{pace: 1, drops: map[string]uint64{}}
	for _, s := range r.samples {
		sum.merge(s)
	}
	return sum
}

// verdict judges a goal. A figure counts only if the whole load was carried,
// and by the path that the row is named for.
func (r *result) verdict(met bool) string {
	switch sum := r.total(); {
	case !met:
		return "missed"
	case r.relay == byKernel && sum.user > 0:
		return "met, but partly by Go"
	case sum.delivered < sum.owed || sum.access.unanswered > 0:
		return "met, but with loss"
	case sum.pace < minPace:
		return "met, but at a lower rate"
	}
	return "met"
}

// advantage is how many times cheaper than rtpengine a row was, round by round.
func (rep *report) advantage(r *result) (spread, bool) {
	i := slices.IndexFunc(rep.results, func(base *result) bool { return r.comparesTo(base.row) && base.err == nil })
	if i < 0 {
		return spread{}, false
	}
	var ratios []float64
	for round, s := range r.samples {
		ratios = append(ratios, rep.results[i].samples[round].cost()/s.cost())
	}
	return spreadOf(ratios), true
}

func (rep *report) costLine(r *result) string {
	var costs []float64
	for _, s := range r.samples {
		costs = append(costs, s.cost())
	}
	cost, sum := spreadOf(costs), r.total()
	ratio, goal := "-", "-"
	a, compared := rep.advantage(r)
	if compared {
		ratio = fmt.Sprintf("1/%.1f (%.1f-%.1f)", a.median, a.low, a.high)
	}
	if compared && r.goal > 0 {
		goal = fmt.Sprintf("1/%g %s", r.goal, r.verdict(a.median >= r.goal))
	}
	return fmt.Sprintf("%s\t%.0f (%.0f-%.0f)\t%s\t%s\t%s\t%s\n", r.name, cost.median, cost.low, cost.high, ratio, sum.loss(), sum.path(), goal)
}

func (r *result) floorLine() string {
	sum := r.total()
	goal := "-" // moderation alone holds a request for up to the whole goal
	if r.even {
		goal = fmt.Sprintf("p99 < %d %s", floorGoal.Microseconds(), r.verdict(sum.access.percentile(99) < floorGoal))
	}
	figures := func(t timings) string {
		return fmt.Sprintf("%d\t%d", t.percentile(50).Microseconds(), t.percentile(99).Microseconds())
	}
	return fmt.Sprintf("%s\t%d\t%s\t%s\t%s\t%s\t%s\n", r.name, len(sum.access.times), figures(sum.access), figures(sum.echo), sum.loss(), sum.path(), goal)
}

// notes tell what a reader must know before believing the row.
func (r *result) notes() (notes []string) {
	if r.err != nil {
		return []string{"failed: " + r.err.Error()}
	} else if r.overSIP() {
		return r.failureNotes()
	}
	sum := r.total()
	if sum.pace < minPace {
		notes = append(notes, fmt.Sprintf("the generator could not keep the rate (%.0f%% of it in the worst round); is the machine busy?", 100*sum.pace))
	}
	if lost := sum.owed - sum.delivered; lost > 0 {
		note := fmt.Sprintf("lost %d of %d, %d of them at the link's full receive ring", lost, sum.owed, sum.refused)
		for _, reason := range slices.Sorted(maps.Keys(sum.drops)) {
			note += fmt.Sprintf(", %d as %s", sum.drops[reason], reason)
		}
		if r.relay == byRTPEngine && lost > sum.owed/100 {
			note += "; it was overloaded, so ratios to it are rough"
		}
		notes = append(notes, note)
	}
	if sum.access.unanswered+sum.echo.unanswered > 0 {
		notes = append(notes, fmt.Sprintf("%d requests and %d echoes went unanswered, and count as the time waited", sum.access.unanswered, sum.echo.unanswered))
	}
	return notes
}

func (rep *report) String() string {
	var costs, floors, calls, rings, notes string
	for _, why := range rep.leftOut {
		notes += why + "\n"
	}
	for _, r := range rep.results {
		for _, note := range r.notes() {
			notes += r.name + ": " + note + "\n"
		}
		switch {
		case r.err != nil:
		case r.work == calling:
			calls += r.callLine()
		case r.work == ringing:
			rings += r.ringLine()
		case r.work == floorAccess:
			floors += r.floorLine()
		default:
			costs += rep.costLine(r)
		}
	}
	var text strings.Builder
	w, l := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0), rep.load
	fmt.Fprintf(w, "\n%s\n", rep.machine)
	if rep.rtpengine != "" {
		fmt.Fprintf(w, "rtpengine %s, in user space\n", rep.rtpengine)
	}
	fmt.Fprintf(w, "rounds: %d of %v; RTP packets of %d bytes\n", rep.rounds, rep.duration, rtpSize)
	if costs != "" {
		fmt.Fprintf(w, "\nCPU time for each delivered packet, kernel work included: median (range) of the rounds\n")
		fmt.Fprintf(w, "  relay:  %d streams, %d packets/s, gathered each millisecond\n", l.streams, l.streams*streamRate)
		fmt.Fprintf(w, "  fanout: %d groups of %d listeners, %d copies/s, against relay/rtpengine\n", l.groups, l.listeners, l.groups*l.listeners*streamRate)
		fmt.Fprintf(w, "  even:   as relay, but each packet wakes the core\n\n")
		fmt.Fprintf(w, "row\tns\tof rtpengine's\tloss\tpath\tgoal\n%s", costs)
	}
	if floors != "" {
		fmt.Fprintf(w, "\nFloor Request to Floor Granted in µs under the fan-out load, beside a bare UDP echo\n")
		fmt.Fprintf(w, "  moderated: arrivals gathered each millisecond, which delays both alike\n\n")
		fmt.Fprintf(w, "row\trequests\tmedian\tp99\techo median\techo p99\tloss\tpath\tgoal\n%s", floors)
	}
	rep.writeSIP(w, calls, rings)
	if notes != "" {
		fmt.Fprintf(w, "\n%s", notes)
	}
	_ = w.Flush() // a strings.Builder takes everything
	return text.String()
}

func (rep *report) failure() error {
	var failed []string
	for _, r := range rep.results {
		if r.err != nil {
			failed = append(failed, r.name)
		}
	}
	if len(failed) == 0 {
		return nil
	}
	return errors.New("failed rows: " + strings.Join(failed, ", "))
}
