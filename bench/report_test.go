package bench

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func reportOf(t *testing.T, o Options) *report {
	rep, err := newReport((&lab{Options: o, load: fullLoad}).suites(), o)
	check(t, err)
	return rep
}

func TestSelectRows(t *testing.T) {
	for pattern, want := range map[string]string{
		"fanout/50/tc$":    "relay/rtpengine fanout/50/tc fanout/50/bare-tc",
		"even/go":          "even/go even/rtpengine",
		"^floor/go$":       "floor/go",
		"scale/1000000/tc": "setup/tc scale/1000/tc scale/1000000/tc",
		"sip/calls$":       "sip/calls sip/sipp",
	} {
		var names []string
		for _, r := range reportOf(t, Options{Rows: pattern}).results {
			names = append(names, r.name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s: got %q, want %q", pattern, got, want)
		}
	}
	if reportOf(t, Options{}).find("scale/1000000/tc").suite != nil {
		t.Error("the quick run fills a million legs")
	}
}

func TestFullRunHasEveryRowThatIsNamed(t *testing.T) {
	rep := reportOf(t, Options{Full: true})
	var named []string
	for _, g := range goals(fullLoad) {
		named = append(named, g.row)
	}
	for _, r := range rep.results {
		for _, q := range r.ratios {
			named = append(named, q.base)
		}
	}
	for _, name := range named {
		if rep.find(name).suite == nil {
			t.Errorf("there is no row %s", name)
		}
	}
}

func TestBadOptions(t *testing.T) {
	for want, o := range map[string]Options{
		"rounds must be":     {Rounds: -1},
		"duration must be":   {Duration: time.Hour},
		"churn must be":      {Churn: time.Second},
		"format must be":     {Format: "xml"},
		"there are relay/":   {Rows: "nonesuch"},
		"missing closing )":  {Rows: "("},
		"must be a URL":      {Target: "proxy:7380"},
		"only with a target": {Local: loopback},
		"spurts: open":       {Spurts: filepath.Join(t.TempDir(), "none")},
	} {
		o.Out = io.Discard
		if err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestChurnShowsALeakAndNotTheWarmUp(t *testing.T) {
	var s sample
	for i := range moments {
		s.course = append(s.course, moment{RSS: float64(100 + i), State: float64(min(i, warmMoments))})
	}
	s.setLevels(rssAtEnd, rssGrowth, func(m moment) float64 { return m.RSS })
	s.setLevels(stateAtEnd, stateGrowth, func(m moment) float64 { return m.State })
	if leaking, flat := s.figures[rssGrowth], s.figures[stateGrowth]; leaking != 194.5/124.5 || flat != 1 {
		t.Errorf("a leak grows by %v, and a warm-up by %v", leaking, flat)
	}
}

func TestPercentile(t *testing.T) {
	var times timings
	for i := range time.Duration(2000) {
		times = append(times, (2000-i)*time.Microsecond)
	}
	if got := []float64{times.percentile(500), times.percentile(990), times.percentile(999)}; !slices.Equal(got, []float64{1000, 1980, 1998}) {
		t.Errorf("median, p99 and p99.9 are %v", got)
	}
}

// TestReport gives the kernel's row three rounds against a baseline of 16,000,
// 20,000 and 14,000 ns, with one thing amiss in the last.
func TestReport(t *testing.T) {
	for _, c := range []struct {
		ns    float64
		spoil func(own, base *tally)
		want  []string
	}{
		{1000, func(_, _ *tally) {}, []string{
			"relay/tc 1000 (1000-1000) 0 1/16 (1/20-1/14) 0 relay/rtpengine 16000 (14000-20000)", fmt.Sprint("1/16 at most 1/10 met ", len(goals(fullLoad))-1, " of"),
			"Left out: relay/bare-tc Why: no hook", "BenchmarkRelay/tc 1 0 by-go-% 0 loss-% 1000 ns/packet 0.05 x-rtpengine",
			`"ns/packet": { "median": 16000, "low": 14000, "high": 20000, "rounds": [ 16000, 20000, 14000 ] }`,
		}},
		{4000, func(_, _ *tally) {}, []string{"1/4 at most 1/10 missed"}},
		{1000, func(y, _ *tally) { y.owed, y.refused, y.drops = 1003, 1, map[string]uint64{"send_failed": 2} },
			[]string{") 0.299 1/16", "met, but with loss", "round 3: lost 3 of 1003: 1 on the way in, 2 as send_failed"}},
		{1000, func(y, _ *tally) { y.pace = 0.9 }, []string{"met, but at a lower rate", "generator was the bottleneck, at 90.0%"}},
		{1000, func(y, _ *tally) { y.prompt = 900 }, []string{"met, but with a backlog", "fell behind: 100 of 1000"}},
		{1000, func(y, _ *tally) { y.user = 1 }, []string{"met, but partly by Go"}},
		{1000, func(_, y *tally) { y.owed++ }, []string{"met, but against relay/rtpengine with loss"}},
		{1000, func(y, _ *tally) { y.delivered++ }, []string{"relay/tc - - ", "1001 packets arrived where 1000 were due", "failed rows: relay/tc"}},
	} {
		rep := reportOf(t, Options{Rows: "relay/tc$"})
		rep.leaveOut(func(r row) string { return map[relay]string{byBareTC: "no hook"}[r.relay] })
		for round, base := range []float64{16000, 20000, 14000} {
			whole := tally{offered: offered{owed: 1000, pace: 1}, reading: reading{delivered: 1000, kernel: 1000}, prompt: 1000}
			tallies := []tally{whole, whole}
			if round == 2 {
				c.spoil(&tallies[0], &tallies[1])
			}
			for i, r := range rep.results {
				var s sample
				s.set(packetCost, []float64{c.ns, base}[i])
				err := tallies[i].record(&s, r.relay)
				r.add(s, err)
			}
		}
		rep.conclude(goals(fullLoad))
		var text strings.Builder
		check(t, errors.Join(rep.writeTable(&text), rep.writeBenchstat(&text), rep.writeJSON(&text)))
		if err := rep.failure(); err != nil {
			text.WriteString(err.Error())
		}
		for _, want := range c.want {
			if !strings.Contains(strings.Join(strings.Fields(text.String()), " "), want) {
				t.Errorf("no %q in:\n%s", want, &text)
			}
		}
	}
}

func TestEveryChartIsDrawn(t *testing.T) {
	rep, dir := reportOf(t, Options{Full: true, Churn: longChurn}), t.TempDir()
	for i, r := range rep.results {
		s := sample{steps: []step{{Sent: 10, Median: 1, P99: 2, P999: 3}, {Sent: 20}}, course: []moment{{Seconds: 1, RSS: 2, State: 1}}}
		for _, m := range r.suite.columns {
			s.set(m, float64(i))
		}
		r.add(s, nil)
	}
	check(t, rep.save(dir))
	for _, results := range rep.bySuite() {
		for _, c := range results[0].suite.charts {
			svg, err := os.ReadFile(filepath.Join(dir, c.file+".svg"))
			check(t, errors.Join(err, xml.Unmarshal(svg, new(struct{}))))
			legend := "tc</text>"
			if c.course {
				legend = "resident</text>"
			}
			if !strings.Contains(string(svg), c.title) || !strings.Contains(string(svg), legend) {
				t.Errorf("%s lacks its title or a row", c.file)
			}
		}
	}
}
