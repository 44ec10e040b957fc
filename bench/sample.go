package bench

import (
	"fmt"
	"slices"
	"time"
)

// metric is a kind of figure.
type metric struct {
	unit    string // its name in JSON and for benchstat
	heading string
	style   style
}

// style is how a figure is summed up over the rounds, and printed.
type style uint8

const (
	plain      style = iota // the median
	withRange               // the median, and the range beside it
	asFraction              // as withRange, written 1/n
	worstCase               // the highest, which a median would hide
)

// caveat is a reason why a figure does not count in full.
type caveat string

const (
	withLoss    caveat = "with loss"
	slowerPace  caveat = "at a lower rate"
	withBacklog caveat = "with a backlog"
	lessJunk    caveat = "under less junk"
	tooShort    caveat = "in a short run"
	partlyByGo  caveat = "partly by Go"
)

// sample is one row's measurement in one round.
type sample struct {
	figures map[metric]float64
	steps   []step   // of a search
	course  []moment // of a long run
	notes   []string // what a reader must know before believing the figures
	caveats []caveat
}

func (s *sample) set(m metric, value float64) {
	if s.figures == nil {
		s.figures = map[metric]float64{}
	}
	s.figures[m] = value
}

// setPercentile sets a figure in microseconds, if there are times to take it from.
func (s *sample) setPercentile(m metric, t timings, perMille int) {
	if len(t) > 0 {
		s.set(m, t.percentile(perMille))
	}
}

func (s *sample) note(format string, args ...any) {
	s.notes = append(s.notes, fmt.Sprintf(format, args...))
}

// timings are delays or round trips.
type timings []time.Duration

// percentile is in microseconds, and by nearest rank: a time that was seen.
func (t timings) percentile(perMille int) float64 {
	if len(t) == 0 {
		return 0
	}
	slices.Sort(t)
	return float64(t[(len(t)*perMille+999)/1000-1]) / float64(time.Microsecond)
}

// spread sums up one figure over the rounds.
type spread struct {
	Median float64   `json:"median"`
	Low    float64   `json:"low"`
	High   float64   `json:"high"`
	Rounds []float64 `json:"rounds"`
}

func spreadOf(values []float64) spread {
	v := slices.Sorted(slices.Values(values))
	return spread{Median: (v[(len(v)-1)/2] + v[len(v)/2]) / 2, Low: v[0], High: v[len(v)-1], Rounds: values}
}

// value is the one number that stands for a figure.
func (m metric) value(s spread) float64 {
	if m.style == worstCase {
		return s.High
	}
	return s.Median
}
