// Package bench measures the proxy beside rtpengine and beside bare forwarders
// that do the same work in the same run. docs/benchmark.md has the method.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"
)

// Options describe a run.
type Options struct {
	Program  string        // the mediaproxy binary to measure, unless there is a Target
	Full     bool          // every row, and not only those of the quick run
	Rows     string        // a regular expression that selects among all rows by name
	Rounds   int           // how often a row is measured; 0 means 3, and 2 in the quick run
	Duration time.Duration // of one row in one round; 0 means half a second
	Churn    time.Duration // of the churn row, which runs only if this is set; alone, unless Full or Rows asks for more
	Spurts   string        // a file with the distribution of talk spurts; empty means exponential

	Target string     // the control API of a proxy that is already running
	Token  string     // of the Target
	Local  netip.Addr // where the Target's peers are; by default the address that reaches its API

	Format   string    // of Out: "table", which is the default, "json" or "benchstat"
	Dir      string    // if set, a folder that takes every format and the plots
	Out      io.Writer // takes the report
	Progress io.Writer // takes a line for each measurement; may be nil
}

const (
	minDuration = 100 * time.Millisecond
	maxDuration = 10 * time.Second // a spurt is not revoked within the longest measurement
	maxRounds   = 100
	minChurn    = 10 * time.Second
	maxChurn    = 4 * time.Hour // within which the peers' addresses last
)

// Run measures and reports. As root on Linux it confines the whole calling
// process to one CPU while it runs. A row that fails or delivers the wrong
// speech is an error; a missed goal, or a row that is left out, is not.
func Run(ctx context.Context, o Options) error { return run(ctx, o, fullLoad) }

func run(ctx context.Context, o Options, l load) error {
	if err := o.complete(); err != nil {
		return err
	}
	b, err := newLab(o, l)
	if err != nil {
		return err
	}
	rep, err := newReport(b.suites(), o)
	if err != nil {
		return err
	}
	if err := b.open(ctx, rep.results); err != nil {
		return err
	}
	defer b.close()
	rep.Setting = b.setting
	if rep.leaveOut(b.lacks); len(rep.results) == 0 {
		return fmt.Errorf("none of these rows can run: %s", rep.LeftOut[0].Reason)
	}
	if err := b.measure(ctx, rep.results, cmp.Or(o.Progress, io.Discard)); err != nil {
		return err
	}
	rep.conclude(append(goals(l), churnGoals(o.Churn)...))
	return errors.Join(formats[o.Format].write(rep, o.Out), rep.save(o.Dir), rep.failure())
}

// complete fills in the defaults, and refuses now what would fail after the run.
func (o *Options) complete() error {
	if o.Churn != 0 && !o.Full && o.Rows == "" {
		o.Rows = churnRow
	}
	rounds := 3
	if !o.Full && o.Rows == "" {
		rounds = 2
	}
	o.Rounds, o.Duration, o.Format = cmp.Or(o.Rounds, rounds), cmp.Or(o.Duration, time.Second/2), cmp.Or(o.Format, "table")
	switch _, known := formats[o.Format]; {
	case o.Rounds < 1 || o.Rounds > maxRounds:
		return fmt.Errorf("rounds must be 1 to %d, not %d", maxRounds, o.Rounds)
	case o.Duration < minDuration || o.Duration > maxDuration:
		return fmt.Errorf("duration must be %v to %v, not %v", minDuration, maxDuration, o.Duration)
	case o.Churn != 0 && (o.Churn < minChurn || o.Churn > maxChurn):
		return fmt.Errorf("churn must be %v to %v, not %v", minChurn, maxChurn, o.Churn)
	case !known:
		return fmt.Errorf("format must be table, json or benchstat, not %q", o.Format)
	case o.Target == "" && o.Local.IsValid():
		return errors.New("a local address is of use only with a target")
	case o.Dir != "":
		return os.MkdirAll(o.Dir, 0o777)
	}
	return nil
}

// measure interleaves the rows, so that a slow spell of the machine falls on all
// of them and each ratio is between near neighbours in time.
func (b *lab) measure(ctx context.Context, results []*result, progress io.Writer) error {
	var queue []*result
	for round := range b.Rounds {
		for _, res := range results {
			if round == 0 || !res.once {
				queue = append(queue, res)
			}
		}
	}
	start := time.Now()
	for i, res := range queue {
		if res.err != nil {
			continue
		}
		fmt.Fprintf(progress, "%3d/%d %4.0fs  %-27s ", i+1, len(queue), time.Since(start).Seconds(), res.name)
		s, err := res.measure(ctx)
		if ctx.Err() != nil {
			fmt.Fprintln(progress, "interrupted")
			return ctx.Err()
		}
		fmt.Fprintln(progress, res.add(s, err))
	}
	return nil
}
