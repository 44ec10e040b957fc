package bench

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// minPace is the share of the intended rate below which the generator, and not
// the relay, has set the load.
const minPace = 0.98

// sample is one row's measurement in one round.
type sample struct {
	cpu       time.Duration // of the relay, the NAPI thread and ksoftirqd
	owed      uint64        // copies that the packets sent should have become
	delivered uint64        // copies counted at the far end
	refused   uint64        // copies owed for packets that met a full receive ring
	pace      float64       // the generator's rate, as a share of the intended one

	kernel, user uint64            // copies sent, by the proxy's own count
	drops        map[string]uint64 // by the proxy's own reasons

	access, echo timings

	sip signalling
}

// timings are round trips.
type timings struct {
	times      []time.Duration // one that went unanswered counts as the time waited
	unanswered int
}

// cost is in nanoseconds for each delivered packet.
func (s sample) cost() float64 { return float64(s.cpu) / float64(s.delivered) }

func (s *sample) merge(other sample) {
	s.owed += other.owed
	s.delivered += other.delivered
	s.refused += other.refused
	s.pace = min(s.pace, other.pace)
	s.kernel += other.kernel
	s.user += other.user
	for reason, n := range other.drops {
		s.drops[reason] += n
	}
	s.access.merge(other.access)
	s.echo.merge(other.echo)
}

func (t *timings) merge(other timings) {
	t.times = append(t.times, other.times...)
	t.unanswered += other.unanswered
}

func (s sample) loss() string {
	if s.delivered == s.owed {
		return "0"
	}
	return fmt.Sprintf("%.2g%%", 100*float64(s.owed-s.delivered)/float64(s.owed))
}

// path says what carried the packets. It never rounds up to all of them.
func (s sample) path() string {
	switch {
	case s.kernel == 0 && s.user == 0:
		return "user space"
	case s.user == 0:
		return "kernel"
	case s.kernel == 0:
		return "Go"
	}
	return fmt.Sprintf("%.1f%% kernel", math.Floor(1000*float64(s.kernel)/float64(s.kernel+s.user))/10)
}

// percentile is by nearest rank, so it is always a time that was seen.
func (t timings) percentile(p int) time.Duration {
	if len(t.times) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(t.times))[(len(t.times)*p+99)/100-1]
}

// spread sums up one figure over the rounds.
type spread struct{ low, median, high float64 }

func spreadOf(values []float64) spread {
	v := slices.Sorted(slices.Values(values))
	return spread{v[0], (v[(len(v)-1)/2] + v[len(v)/2]) / 2, v[len(v)-1]}
}
