package bench

import (
	"context"
	"time"
)

var (
	plainCalls  = metric{"calls/s", "calls/s", withRange}
	sharedCalls = metric{"multiplexed-calls/s", "multiplexed calls/s", withRange}
)

// setUpBatch is how many calls are made before they are deleted again, so that
// the relay holds about as many legs throughout.
const setUpBatch = 100

func (b *lab) setUpSuite() suite {
	s := suite{
		name: "setup",
		about: []string{
			"Set-up from one sequential client, in an empty relay. A call is an offer and an answer of plain audio;",
			"a multiplexed one has floor control, and one request more.",
		},
		columns: []metric{plainCalls, sharedCalls, timesRTPEngine},
		charts:  []chart{{file: "setup", title: "Calls set up by one sequential client", y: plainCalls, label: "calls/s"}},
	}
	for _, r := range append(b.paths(), byRTPEngine) {
		if r == byXDP { // it has TC's maps
			continue
		}
		row := row{name: "setup/" + string(r), relay: r, quick: true, measure: b.measuring(plan{relay: r}, b.measureSetUps)}
		if r != byRTPEngine {
			row.ratios = []ratio{{timesRTPEngine, plainCalls, "setup/rtpengine"}}
		}
		s.rows = append(s.rows, row)
	}
	return s
}

func (b *lab) measureSetUps(ctx context.Context, t *trial, s *sample) error {
	rate, err := t.setUpRate(ctx, dedicated, b.load.calls, b.Duration/2)
	if s.set(plainCalls, rate); err == nil && t.api != nil {
		rate, err = t.setUpRate(ctx, shared, b.load.calls, b.Duration/2)
		s.set(sharedCalls, rate)
	}
	return err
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
