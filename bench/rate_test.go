package bench

import (
	"strings"
	"testing"
	"time"
)

func TestSearch(t *testing.T) {
	for _, c := range []struct {
		name             string
		relay, generator float64 // the most that each can do
		stall            int     // the try that loses packets regardless
		want             float64
		note             string
	}{
		{"relay", 530, 1e9, 0, 525, ""},
		{"one stall", 530, 1e9, 2, 525, ""},
		{"below the start", 30, 1e9, 0, 25, ""},
		{"generator", 1e9, 450, 0, 450, "the generator was the bottleneck"},
	} {
		var s sample
		var err error
		tries := 0
		s.steps, err = search(100, 1e6, func(rate float64) (step, error) {
			result := step{Asked: rate, Sent: min(rate, c.generator)}
			if tries++; result.Sent > c.relay || tries == c.stall {
				result.Loss = maxLossPercent
			}
			return result, nil
		})
		check(t, err)
		s.sumUpSearch()
		if note, _, _ := strings.Cut(strings.Join(s.notes, ""), ":"); s.figures[highestRate] != c.want || note != c.note {
			t.Errorf("%s: found %v, %q", c.name, s.figures[highestRate], s.notes)
		}
	}
}

func TestPacerForgoesAStall(t *testing.T) {
	p := pacer{rate: 1000}
	for ms := time.Duration(1); ms <= 1000; ms++ {
		if ms <= 400 || ms > 500 {
			if n := p.take(ms*time.Millisecond, 32); n > 5 {
				t.Errorf("a burst of %d after %d ms", n, ms)
			}
		}
	}
	if pace := p.pace(time.Second); pace < 0.9 || pace > 0.91 {
		t.Errorf("a tenth of the time was lost, and the pace is %v", pace)
	}
}
