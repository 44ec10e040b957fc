package bench

import (
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/hosts/hoststest"
)

func testSIPRow(t *testing.T, b *lab, r row) {
	if r.sipp && sippVersion(t.Context()) == "" {
		hoststest.Missing(t, "SIPp is not installed")
	}
	s, err := b.measure(t.Context(), r)
	check(t, err)
	if s.sip.calls == 0 || s.sip.cpu <= 0 || s.sip.elapsed < b.duration || r.relay != bySIPp && s.sip.failed() > 0 {
		t.Errorf("measured %+v", s.sip)
	}
	if r.work == ringing && len(s.sip.rung.times) != s.sip.calls {
		t.Errorf("%d calls rang, in %v", s.sip.calls, s.sip.rung.times)
	}
}

// testSIPFaults shows that a call which is refused counts as failed, with its reason.
func testSIPFaults(t *testing.T, b *lab) {
	sb, err := b.openSwitchboard(t.Context(), hoststest.Pair(t), 4)
	check(t, err)
	defer sb.close()
	check(t, sb.phones[3].Logout(t.Context()))
	sb.privateCalls(t.Context(), time.Now())
	refusal := "404 Not Found (141 user unknown to the participating function)"
	if sb.tally.calls != 1 || len(sb.tally.failures) != 1 || sb.tally.failures[refusal] != 1 {
		t.Errorf("one callee of two is logged out, and the tally is %+v", sb.tally)
	}
}

func TestSIPReport(t *testing.T) {
	rows, err := selectRows("sip")
	check(t, err)
	rep := newReport(rows, setting{}, fullLoad, Options{})
	for _, calls := range []int{2400, 1800, 2200} {
		rep.results[0].add(sample{sip: signalling{calls: calls, elapsed: 2 * time.Second, cpu: 640 * time.Millisecond, failures: map[string]int{"486 Busy Here": 1}}}, nil)
	}
	rung := timings{times: []time.Duration{80 * time.Millisecond, 301 * time.Millisecond, 90 * time.Millisecond}}
	rep.results[1].add(sample{sip: signalling{calls: 3, rung: rung}}, nil)
	text := strings.Join(strings.Fields(rep.String()), " ")
	for _, want := range []string{
		"sip/calls 1100 (900-1200) 6400 3 300 1000 met, but with failures", "sip/calls: 3 failed: 486 Busy Here",
		"sip/ring 90 301 3 0 slowest < 300 missed", noSIPp,
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, rep)
		}
	}
}
