package bench

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"
)

func TestSelectRows(t *testing.T) {
	for pattern, want := range map[string]string{
		"fanout/kernel":  "relay/rtpengine fanout/kernel",
		"even/go":        "even/rtpengine even/go",
		"^floor/go$":     "floor/go",
		"relay/kernel$":  "relay/kernel relay/rtpengine",
		"even/rtpengine": "even/rtpengine",
		"sip/calls$":     "sip/calls sip/sipp",
		"sip/ring":       "sip/ring",
	} {
		rows, err := selectRows(pattern)
		var names []string
		for _, r := range rows {
			names = append(names, r.name)
		}
		if got := strings.Join(names, " "); got != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", pattern, got, err, want)
		}
	}
}

func TestBadOptions(t *testing.T) {
	for want, o := range map[string]Options{
		"rounds must be":    {Duration: time.Second},
		"duration must be":  {Rounds: 1, Duration: time.Hour},
		"there are relay/":  {Rounds: 1, Duration: time.Second, Rows: "nonesuch"},
		"missing closing )": {Rounds: 1, Duration: time.Second, Rows: "("},
	} {
		o.Out = io.Discard
		if err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPercentile(t *testing.T) {
	var times timings
	for i := range time.Duration(200) {
		times.times = append(times.times, 200-i)
	}
	if median, p99 := times.percentile(50), times.percentile(99); median != 100 || p99 != 198 {
		t.Errorf("median %d, 99th percentile %d", median, p99)
	}
}

// TestReport gives the kernel's row three rounds against a baseline of 16,000,
// 20,000 and 14,000 ns, with one thing amiss in the last.
func TestReport(t *testing.T) {
	costing := func(ns time.Duration) sample {
		return sample{cpu: 1000 * ns, owed: 1000, delivered: 1000, pace: 1}
	}
	for _, c := range []struct {
		name      string
		rtpengine string
		ns        time.Duration
		spoil     func(*sample) error
		want      []string
	}{
		{"met", "10", 2000, func(*sample) error { return nil },
			[]string{"relay/kernel 2000 (2000-2000) 1/8.0 (7.0-10.0) 0 kernel 1/7 met relay/rtpengine 16000 (14000-20000) - 0 user space -"}},
		{"missed", "10", 4000, func(*sample) error { return nil }, []string{"1/4.0 (3.5-5.0) 0 kernel 1/7 missed"}},
		{"loss", "10", 2000, func(s *sample) error {
			s.owed, s.refused, s.drops = 1003, 1, map[string]uint64{"send_failed": 2}
			return nil
		}, []string{"0.1% kernel 1/7 met, but with loss", "lost 3 of 3003, 1 of them at the link's full receive ring, 2 as send_failed"}},
		{"slow generator", "10", 2000, func(s *sample) error { s.pace = 0.9; return nil },
			[]string{"met, but at a lower rate", "could not keep the rate (90%"}},
		{"wrong path", "10", 2000, func(s *sample) error { s.user = 1; return nil }, []string{"99.9% kernel 1/7 met, but partly by Go"}},
		{"failure", "10", 2000, func(*sample) error { return errors.New("crossed") },
			[]string{"goal relay/rtpengine", "relay/kernel: failed: crossed", "failed rows: relay/kernel"}},
		{"no rtpengine", "", 2000, func(*sample) error { return nil }, []string{"2000 (2000-2000) - 0 kernel -", noRTPEngine}},
	} {
		rows, _ := selectRows("relay/kernel$")
		rep := newReport(rows, setting{rtpengine: c.rtpengine}, fullLoad, Options{})
		for round, base := range []time.Duration{16000, 20000, 14000} {
			s := costing(c.ns)
			s.kernel = 1000
			var err error
			if round == 2 {
				err = c.spoil(&s)
			}
			rep.results[0].add(s, err)
			for _, baseline := range rep.results[1:] {
				baseline.add(costing(base), nil)
			}
		}
		text := rep.String()
		if err := rep.failure(); err != nil {
			text += err.Error()
		}
		for _, want := range c.want {
			if !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
				t.Errorf("%s: no %q in:\n%s", c.name, want, text)
			}
		}
	}
}
