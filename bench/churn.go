package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"
)

var (
	churnMinutes = metric{"minutes", "minutes", plain}
	churnCalls   = metric{"calls", "calls", plain}
	rssAtEnd     = metric{"rss-MiB", "RSS MiB", plain}
	rssGrowth    = metric{"rss-x-warm", "× warm", plain}
	heapAtEnd    = metric{"heap-MiB", "heap MiB", plain}
	heapGrowth   = metric{"heap-x-warm", "× warm", plain}
	stateAtEnd   = metric{"state-MiB", "state MiB", plain}
	stateGrowth  = metric{"state-x-warm", "× warm", plain}
)

const (
	churnRow  = "churn/tc"
	longChurn = 30 * time.Minute // what the goals speak of
	mebibyte  = 1 << 20

	// A call begins at each tick, which is a packet's interval. It talks from
	// the next, and falls silent a while before its end.
	talkTicks, lifeTicks = 50, 60
	churnListeners       = 4

	moments     = 100 // at which memory is looked at
	warmMoments = 20  // the first of them, which are the warm-up
	levelWidth  = 10  // moments, whose median is a level
)

// moment is the proxy's size at one time.
type moment struct {
	Seconds float64 `json:"seconds"`
	Calls   int     `json:"calls"` // made so far
	RSS     float64 `json:"rss_bytes"`
	State   float64 `json:"state_bytes"`
}

func (b *lab) churnSuite() suite {
	s := suite{
		name: "churn",
		about: []string{
			fmt.Sprintf("Churn: %d calls a second come, talk for a second and go, with stored state and pins.", streamRate),
			"Sizes are those at the end, and against the level after the first fifth of the run.",
		},
		columns: []metric{rssAtEnd, rssGrowth, heapAtEnd, heapGrowth, stateAtEnd, stateGrowth, churnMinutes, churnCalls, lossPercent, byGoPercent},
		charts:  []chart{{file: "churn", title: "Memory while calls come and go", course: true, label: "MiB"}},
	}
	if b.Churn > 0 {
		s.rows = []row{{name: churnRow, relay: byTC, once: true, inside: true, measure: b.measuring(plan{relay: byTC, stored: true}, b.measureChurn)}}
	}
	return s
}

func (b *lab) measureChurn(ctx context.Context, t *trial, s *sample) error {
	c := churner{trial: t}
	var heaps []float64 // after the warm-up and at the end: a forced collection at each moment might lower the resident size
	y, err := t.tally(ctx, func() (offered, error) {
		ticker, start := time.NewTicker(packetInterval), time.Now()
		defer ticker.Stop()
		for len(s.course) < moments || t.calls <= lifeTicks {
			<-ticker.C
			if err := c.tick(ctx); err != nil {
				return offered{}, err
			}
			if len(s.course) == moments || time.Since(start) < b.Churn/moments*time.Duration(len(s.course)+1) {
				continue
			}
			m, err := t.moment(time.Since(start))
			if err != nil {
				return offered{}, err
			}
			if s.course = append(s.course, m); len(s.course) == warmMoments+levelWidth || len(s.course) == moments {
				memory, err := t.api.Memory(ctx)
				if err != nil {
					return offered{}, err
				}
				heaps = append(heaps, float64(memory.Heap))
			}
		}
		s.set(churnMinutes, time.Since(start).Minutes())
		return offered{owed: c.owed, pace: float64(t.calls) / (time.Since(start).Seconds() * streamRate)}, nil
	})
	if err != nil {
		return err
	}
	if status, err := t.api.Status(ctx); err != nil {
		return err
	} else if status.Calls != len(c.live) || status.Trouble != "" {
		return fmt.Errorf("the proxy holds %d calls where %d are live (its trouble: %q)", status.Calls, len(c.live), status.Trouble)
	}
	s.set(churnCalls, float64(t.calls))
	s.set(heapAtEnd, heaps[1]/mebibyte)
	s.set(heapGrowth, heaps[1]/heaps[0])
	s.setLevels(rssAtEnd, rssGrowth, func(m moment) float64 { return m.RSS })
	s.setLevels(stateAtEnd, stateGrowth, func(m moment) float64 { return m.State })
	if b.Churn < longChurn {
		s.caveats = append(s.caveats, tooShort)
	}
	return errors.Join(y.record(s, t.relay), t.verify(c.live[len(c.live)-1:]))
}

// setLevels compares the end of the course with what followed the warm-up.
func (s *sample) setLevels(atEnd, growth metric, size func(moment) float64) {
	level := func(first int) float64 {
		var sizes []float64
		for _, m := range s.course[first:][:levelWidth] {
			sizes = append(sizes, size(m))
		}
		return spreadOf(sizes).Median
	}
	end := level(len(s.course) - levelWidth)
	s.set(atEnd, end/mebibyte)
	s.set(growth, end/level(warmMoments))
}

func (t *trial) moment(elapsed time.Duration) (moment, error) {
	f, footprintErr := t.inside.footprint()
	stored, err := folderSize(t.state)
	return moment{Seconds: elapsed.Seconds(), Calls: t.calls, RSS: float64(f.rss), State: stored}, errors.Join(footprintErr, err)
}

func folderSize(dir string) (bytes float64, err error) {
	files, err := os.ReadDir(dir)
	for _, file := range files {
		info, err := file.Info()
		if err != nil {
			return 0, err
		}
		bytes += float64(info.Size())
	}
	return bytes, err
}

// churner makes calls, has them talk, and ends them.
type churner struct {
	*trial
	live []*stream // one for each call, the oldest first
	owed uint64
}

func (c *churner) tick(ctx context.Context) error {
	for _, s := range c.live[max(0, len(c.live)-talkTicks):] {
		if err := c.tell(s.from, s.to, s.next()); err != nil {
			return err
		}
		c.owed += uint64(len(s.listeners))
	}
	if len(c.live) == lifeTicks {
		if err := c.DeleteCall(ctx, c.callName(c.calls-lifeTicks)); err != nil {
			return err
		}
		c.live = c.live[1:]
	}
	streams, err := c.begin(ctx)
	c.live = append(c.live, streams...)
	return err
}

// begin takes the kinds of call in turn. Every peer has a new address.
func (c *churner) begin(ctx context.Context) ([]*stream, error) {
	switch c.calls % 3 {
	case 0:
		return c.call(ctx, c.newParty(dedicated), c.newParty(dedicated), up)
	case 1: // as listeners, whose floor messages are not counted as speech
		return c.call(ctx, c.newListener(shared), c.newListener(shared), down)
	}
	return c.groupStreams(ctx, 1, churnListeners, shared)
}
