package bench

import (
	"context"
	"fmt"
)

var (
	highestRate    = metric{"highest-packets/s", "packets/s", withRange}
	timesRTPEngine = metric{"x-rtpengine", "× rtpengine", plain}
)

const (
	maxLossPercent = 0.01
	halvings       = 4 // of the gap between a rate that is carried and one that is not
	// spentPace is the share of a rate below which the generator has no more to give.
	spentPace = 0.75
	// searchStreamRate lifts the proxy's limit on each stream far above any step.
	searchStreamRate = 100_000
)

// step is one rate of a search.
type step struct {
	Asked  float64 `json:"asked"`        // packets a second
	Sent   float64 `json:"sent"`         // what the generator made of it
	Loss   float64 `json:"loss_percent"` // packets that were lost, or came too late
	Median float64 `json:"delay_p50_us"`
	P99    float64 `json:"delay_p99_us"`
	P999   float64 `json:"delay_p99.9_us"`
	Timed  int     `json:"timed_packets"`
	// OwnLoss says that the generator's sockets lost enough to fail the step.
	OwnLoss bool `json:"generator_loss,omitempty"`
}

func (s step) carried() bool { return s.Loss < maxLossPercent }

func (b *lab) rateSuite() suite {
	s := suite{
		name: "rate",
		about: []string{
			fmt.Sprintf("Highest rate of %d streams with under %g%% loss, found by search. Delay is that at %d packets/s.", b.load.streams, maxLossPercent, b.load.lowRate),
		},
		columns: []metric{highestRate, delayMedian, delayP99, delayP999, timesRTPEngine},
		charts: []chart{
			{file: "rate", title: "Highest rate with under 0.01% loss", y: highestRate, label: "packets/s"},
			{file: "delay-p50", title: "Added delay, median", label: "µs", step: func(s step) float64 { return s.Median }},
			{file: "delay-p99", title: "Added delay, 99th percentile", label: "µs", step: func(s step) float64 { return s.P99 }},
			{file: "delay-p99.9", title: "Added delay, 99.9th percentile", label: "µs", step: func(s step) float64 { return s.P999 }},
		},
	}
	add := func(r relay, quick bool, ratios ...ratio) {
		s.rows = append(s.rows, row{
			name: "rate/" + string(r), relay: r, quick: quick, once: true, ratios: ratios,
			measure: b.measuring(plan{relay: r, even: true, copies: 1, streamRate: searchStreamRate}, b.measureRate),
		})
	}
	for _, r := range b.paths() {
		if add(r, r != byXDP, ratio{timesRTPEngine, highestRate, "rate/rtpengine"}); r != byTarget {
			add(r.bare(), false)
		}
	}
	add(byRTPEngine, true)
	return s
}

func (b *lab) measureRate(ctx context.Context, t *trial, s *sample) error {
	streams, err := t.relayedStreams(ctx, b.load.streams, portsOf(t.relay), up, down)
	if err != nil {
		return err
	}
	watch, err := t.newStopwatch(ctx, portsOf(t.relay))
	if err != nil {
		return err
	}
	if err := t.warm(ctx, streams); err != nil {
		return err
	}
	if err := t.verify(streams); err != nil { // first, or a relay that forwards nothing would be searched
		return err
	}
	d, limited := b.Duration, uint64(0)
	s.steps, err = search(float64(b.load.lowRate), float64(b.load.topRate), func(rate float64) (step, error) {
		y, delays, err := t.carryTimed(ctx, schedule{streams: streams, rate: rate, duration: d}, watch)
		if err != nil {
			return step{}, err
		}
		limited += y.drops["rate_limited"]
		// A backlog would hide, in so short a step, that the relay falls behind.
		owed, inTime := float64(max(1, y.owed)), y.prompt
		return step{
			Asked: rate, Sent: float64(y.owed) / d.Seconds(), Loss: 100 * (1 - float64(inTime)/owed),
			Median: delays.percentile(500), P99: delays.percentile(990), P999: delays.percentile(999), Timed: len(delays),
			OwnLoss: 100*float64(y.overflow)/owed >= maxLossPercent,
		}, y.surplus()
	})
	if err != nil {
		return err
	}
	if s.sumUpSearch(); limited > 0 {
		s.note("the proxy dropped %d packets as rate_limited, so the true figure may be higher: raise its --stream-rate", limited)
	}
	return t.verify(streams)
}

// search doubles the rate until it is not carried, and then closes in. A step
// that fails has a second try, since one stall of the machine would fail it.
func search(low, top float64, try func(rate float64) (step, error)) (steps []step, err error) {
	attempt := func(rate float64) (s step, err error) {
		if s, err = try(rate); err == nil && (!s.carried() || s.Sent < spentPace*rate) {
			s, err = try(rate)
		}
		steps = append(steps, s)
		return s, err
	}
	good, bad := 0.0, low
	for ; ; good, bad = bad, 2*bad {
		s, err := attempt(bad)
		if err != nil || s.carried() && (s.Sent < spentPace*s.Asked || 2*bad > top) {
			return steps, err
		}
		if !s.carried() {
			break
		}
	}
	for range halvings {
		s, err := attempt((good + bad) / 2)
		if err != nil {
			return steps, err
		}
		if s.carried() {
			good = max(good, s.Sent)
		} else {
			bad = s.Asked
		}
	}
	return steps, nil
}

// sumUpSearch takes the rate that was really sent, and says what set the limit.
func (s *sample) sumUpSearch() {
	var best float64
	var limit *step // the lowest that failed
	slow := 0
	for i, step := range s.steps {
		if step.Sent < minPace*step.Asked {
			slow++
		}
		if step.carried() {
			best = max(best, step.Sent)
		} else {
			limit = &s.steps[i]
		}
	}
	s.set(highestRate, best)
	if first := s.steps[0]; first.Timed > 0 {
		s.set(delayMedian, first.Median)
		s.set(delayP99, first.P99)
		s.set(delayP999, first.P999)
	}
	switch {
	case limit == nil:
		s.note("the generator was the bottleneck: the relay carried all that it could send, so the true figure is higher")
	case limit.OwnLoss:
		s.note("the generator was the bottleneck: its own sockets overflowed, so the true figure may be higher")
	case slow > 0:
		s.note("the generator fell short of the rate in %d of %d steps; is the machine busy?", slow, len(s.steps))
	}
}
