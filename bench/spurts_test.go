package bench

import (
	"math"
	"slices"
	"strings"
	"testing"
)

func TestParseSpurts(t *testing.T) {
	want := spurts{{0, 0}, {1.5, 0.25}, {10, 1}}
	for _, text := range []string{
		"seconds,cumulative_probability\n0,0\n1.5,0.25\n10,1\n",
		"\ufeff0;0\r\n1,5;0,25\r\n;\r\n10;1",
		"Spurts\r\rs\tp\r0\t0\r1.5\t25%\r10\t100%\r",
		"# ours\n 0 0 # none\n\"1,5\",\"0,25\"\n10, 1.0,\n",
		"\xff\xfe" + strings.Join(strings.Split("0,0\n1.5,.25\n10,1", ""), "\x00") + "\x00",
	} {
		if got, err := parseSpurts(strings.NewReader(text)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"":                 "no line has",
		"1,0.5\n2,0.4\n":   "line 2",
		"1,0.5\n2,0.9\n":   "end at 0.9",
		"0.5,1\n1,20\n":    "seconds come first",
		"1,0.5\nNaN,1\n":   "not a number of seconds",
		"1,5,0,5\n":        "two numbers",
		"#N/A,0\n1,1\n":    "line 1",
		"0,1\n":            "shorter than a packet",
		"1,0.5\nsum,1.5\n": "line 2",
	} {
		if _, err := parseSpurts(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSpurtsHaveTheirMean(t *testing.T) {
	const n = 100_000
	for want, s := range map[float64]spurts{4.69: nil, 4.5: {{0, 0}, {1.5, 0.25}, {10, 1}}, 2.5: {{2, 0.5}, {4, 1}}} {
		var sum float64
		for i := range n {
			sum += s.quantile((float64(i) + 0.5) / n)
		}
		if math.Abs(sum/n-want) > 0.001 || s.mean() != want {
			t.Errorf("%v: drew a mean of %v, want %v", s, sum/n, want)
		}
	}
}
