package bench

import (
	"context"
	"time"
)

var (
	plainCalls  = metric{"calls/s", "calls/s", withRange}
	sharedCalls = metric{"multiplexed-calls/s", "multiplexed calls/s", withRange}
	sharedTimes = metric{"multiplexed-x-rtpengine", "multiplexed × rtpengine", plain}
)

// setUpBatch is how many calls are made before they are deleted again, so that
// the relay holds about as many legs throughout.
const setUpBatch = 100

func (b *lab) setUpSuite() suite {
	s := suite{
		name: "setup",
		about: []string{
			"Set-up from one sequential client, in an empty relay. A call is an offer and an answer of plain audio;",
			"a multiplexed one has floor control, and over HTTP one request more. The ng rows get rtpengine's very requests,",
			"and the stored rows keep their state in a folder.",
		},
		columns: []metric{plainCalls, sharedCalls, timesRTPEngine, sharedTimes},
		charts:  []chart{{file: "setup", title: "Calls set up by one sequential client", y: plainCalls, label: "calls/s"}},
	}
	add := func(suffix string, p plan, quick bool) {
		row := row{name: "setup/" + string(p.relay) + suffix, relay: p.relay, quick: quick}
		row.measure = b.measuring(p, func(ctx context.Context, t *trial, s *sample) error {
			return b.measureSetUps(ctx, t, s, dedicated, shared)
		})
		if p.relay != byRTPEngine {
			row.ratios = []ratio{{timesRTPEngine, plainCalls, "setup/rtpengine"}, {sharedTimes, sharedCalls, "setup/rtpengine"}}
		}
		s.rows = append(s.rows, row)
	}
	for _, r := range b.paths() {
		if r != byXDP { // it has TC's maps
			add("", plan{relay: r}, true)
		}
		if r == byTC {
			add("-stored", plan{relay: r, stored: true}, false)
			add("-ng-stored", plan{relay: r, ng: true, stored: true}, false)
		}
		if r == byTC || r == byGo {
			add("-ng", plan{relay: r, ng: true}, r == byTC)
		}
	}
	add("", plan{relay: byRTPEngine}, true)
	return s
}

func (b *lab) measureSetUps(ctx context.Context, t *trial, s *sample, kinds ...ports) error {
	for _, p := range kinds {
		rate, err := t.setUpRate(ctx, p, b.load.calls, b.Duration/2)
		if err != nil {
			return err
		}
		s.set(map[ports]metric{dedicated: plainCalls, shared: sharedCalls}[p], rate)
	}
	return nil
}

// setUpRate times the requests alone: not the client's work on SDP, nor the deleting.
func (t *trial) setUpRate(ctx context.Context, p ports, limit int, d time.Duration) (float64, error) {
	var spent time.Duration
	calls := 0
	for calls < limit && spent < d {
		first := t.calls
		for range min(setUpBatch, limit-calls) {
			took, err := t.connect(ctx, &peer{own: t.newParty(p)}, &peer{own: t.newParty(p)})
			if err != nil {
				return 0, err
			}
			spent, calls = spent+took, calls+1
		}
		if err := t.deleteCalls(ctx, first); err != nil {
			return 0, err
		}
	}
	return float64(calls) / spent.Seconds(), nil
}
