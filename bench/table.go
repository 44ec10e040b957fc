package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// maxColumns keeps a table within a wide terminal. Further ones go into another.
const maxColumns = 11

// number has three significant digits, or all of the whole ones.
func number(v float64) string {
	if v == 0 || math.Abs(v) >= 100 || v == math.Trunc(v) {
		return fmt.Sprintf("%.0f", v)
	}
	return strconv.FormatFloat(v, 'f', 2-int(math.Floor(math.Log10(math.Abs(v)))), 64)
}

func (m metric) format(v float64) string {
	if m.style == asFraction && v > 0 && v < 1 {
		return "1/" + number(math.Round(100/v)/100)
	}
	return number(v)
}

func (r *result) cell(m metric) string {
	f, ok := r.figure(m)
	switch {
	case !ok:
		return "-"
	case len(f.Rounds) > 1 && (m.style == withRange || m.style == asFraction):
		return fmt.Sprintf("%s (%s-%s)", m.format(f.Median), m.format(f.Low), m.format(f.High))
	}
	return m.format(m.value(f))
}

func (rep *report) writeTable(out io.Writer) error {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	rep.Setting.write(w)
	for _, results := range rep.bySuite() {
		writeSuite(w, results, rep.Setting.Mode == isolatedMode)
	}
	rep.writeGoals(w)
	for _, o := range rep.LeftOut {
		fmt.Fprintf(w, "\nLeft out: %s\n  Why: %s\n", strings.Join(o.Rows, ", "), o.Reason)
	}
	_ = w.Flush() // a strings.Builder takes everything
	_, err := io.WriteString(out, text.String())
	return err
}

func (s setting) write(w io.Writer) {
	fmt.Fprintf(w, "\n%s\n", s.Machine)
	switch s.Mode {
	case targetMode:
		fmt.Fprintf(w, "Target: %s. Times include the network, and CPU time is not known.\n", s.Target)
	case loopbackMode:
		fmt.Fprintln(w, "On loopback: the generator and the relay share the CPUs, so CPU time is not measured and rates are low.")
	}
	if s.RTPEngine != "" {
		fmt.Fprintf(w, "rtpengine %s, in user space\n", s.RTPEngine)
	}
	if s.SIPp != "" {
		fmt.Fprintf(w, "SIPp %s\n", s.SIPp)
	}
	fmt.Fprintf(w, "Rounds: %d of %g s, as median (range), and loss at its worst. RTP of %d bytes. Talk spurts: %s.\n", s.Rounds, s.Seconds, rtpSize, s.Spurts)
}

func writeSuite(w io.Writer, results []*result, inside bool) {
	s := results[0].suite
	fmt.Fprintf(w, "\n%s\n", strings.Join(s.about, "\n"))
	if inside && s.aboutInside != "" {
		fmt.Fprintln(w, s.aboutInside)
	}
	columns := slices.DeleteFunc(slices.Clone(s.columns), func(m metric) bool {
		return !slices.ContainsFunc(results, func(r *result) bool { return r.cell(m) != "-" })
	})
	for some := range slices.Chunk(columns, maxColumns) {
		fmt.Fprint(w, "\nrow")
		for _, m := range some {
			fmt.Fprint(w, "\t", m.heading)
		}
		for _, r := range results {
			fmt.Fprint(w, "\n", r.name)
			for _, m := range some {
				fmt.Fprint(w, "\t", r.cell(m))
			}
		}
		fmt.Fprintln(w)
	}
	writeSteps(w, results)
	gap := "\n"
	for _, r := range results {
		for _, note := range r.notes() {
			fmt.Fprintf(w, "%s%s: %s\n", gap, r.name, note)
			gap = ""
		}
	}
}

// writeSteps shows the way up: each step that was carried, and the first that was not.
func writeSteps(w io.Writer, results []*result) {
	heading := "\non the way up\tpackets/s\tloss %\tdelay µs\tp99\tp99.9\n"
	for _, r := range results {
		for _, s := range r.steps() {
			fmt.Fprintf(w, "%s%s\t%.0f\t%s\t%.0f\t%.0f\t%.0f\n", heading, r.name, s.Sent, number(s.Loss), s.Median, s.P99, s.P999)
			if heading = ""; !s.carried() {
				break
			}
		}
	}
}

func (rep *report) writeGoals(w io.Writer) {
	heading, skipped := "\nGoals\n\nrow\tfigure\tmeasured\tgoal\tverdict\n", 0
	for _, j := range rep.Goals {
		if j.Value == nil {
			skipped++
			continue
		}
		m := j.goal.metric
		fmt.Fprintf(w, "%s%s\t%s\t%s\t%s %s\t%s\n", heading, j.Row, j.Figure, m.format(*j.Value), j.Bound, m.format(j.Limit), j.Verdict)
		heading = ""
	}
	if skipped > 0 {
		fmt.Fprintf(w, "\n%d of %d goals were %s: they need the full run, as root, with rtpengine.\n", skipped, len(rep.Goals), notMeasured)
	}
}
