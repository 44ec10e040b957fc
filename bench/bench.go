// Package bench measures what the proxy spends on a packet, beside rtpengine
// doing the same work in the same run, and how fast it sets up calls over SIP,
// beside SIPp. docs/performance.md has the method.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// Options describe a run.
type Options struct {
	Program  string        // the mediaproxy binary to measure
	Rows     string        // a regular expression that selects rows by name; empty takes all
	Rounds   int           // how often each row is measured
	Duration time.Duration // of one row in one round
	Out      io.Writer     // takes the tables
	Progress io.Writer     // takes a line for each measurement; may be nil
}

const (
	minDuration = 100 * time.Millisecond
	maxDuration = 50 * time.Second // a listener that only listens must not look idle
	maxRounds   = 100
)

// Run measures and prints. It needs Linux, root and two CPUs, and confines the
// whole calling process to one of them while it runs. A row that cannot run or
// delivers the wrong speech is an error; a missed goal is not.
func Run(ctx context.Context, o Options) error { return run(ctx, o, fullLoad) }

func run(ctx context.Context, o Options, l load) error {
	switch {
	case o.Rounds < 1 || o.Rounds > maxRounds:
		return fmt.Errorf("rounds must be 1 to %d, not %d", maxRounds, o.Rounds)
	case o.Duration < minDuration || o.Duration > maxDuration:
		return fmt.Errorf("duration must be %v to %v, not %v", minDuration, maxDuration, o.Duration)
	}
	rows, err := selectRows(o.Rows)
	if err != nil {
		return err
	}
	lab, err := openLab(o.Program, l, o.Duration)
	if err != nil {
		return fmt.Errorf("the benchmark cannot run: %w", err)
	}
	defer lab.close()
	progress := cmp.Or(o.Progress, io.Discard)
	rep := newReport(rows, lab.setting(ctx), l, o)
	if len(rep.results) == 0 {
		return errors.New(strings.Join(rep.leftOut, "; "))
	}
	// Rounds interleave the rows, so that a slow spell of the machine falls on
	// all of them and each ratio is between near neighbours in time.
	for round := range o.Rounds {
		for _, res := range rep.results {
			if res.err != nil {
				continue
			}
			s, err := lab.measure(ctx, res.row)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			fmt.Fprintf(progress, "round %d of %d  %-24s %s\n", round+1, o.Rounds, res.name, res.add(s, err))
		}
	}
	if _, err := io.WriteString(o.Out, rep.String()); err != nil {
		return err
	}
	return rep.failure()
}
