package bench

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// report is the outcome of a run. Its exported fields begin the JSON.
type report struct {
	Setting setting     `json:"setting"`
	Goals   []judgement `json:"goals"`
	LeftOut []omission  `json:"left_out"`

	results []*result
}

// omission is the rows that one lack keeps from running.
type omission struct {
	Reason string   `json:"reason"`
	Rows   []string `json:"rows"`
}

// result is a row's samples, one for each round until it failed.
type result struct {
	row
	suite   *suite
	samples []sample
	err     error
}

func newReport(suites []suite, o Options) (*report, error) {
	results, err := selectRows(suites, o)
	return &report{results: results, LeftOut: []omission{}}, err
}

func (rep *report) leaveOut(lacks func(row) string) {
	rep.results = slices.DeleteFunc(rep.results, func(r *result) bool {
		reason := lacks(r.row)
		if reason == "" {
			return false
		}
		i := slices.IndexFunc(rep.LeftOut, func(o omission) bool { return o.Reason == reason })
		if i < 0 {
			i, rep.LeftOut = len(rep.LeftOut), append(rep.LeftOut, omission{Reason: reason})
		}
		rep.LeftOut[i].Rows = append(rep.LeftOut[i].Rows, r.name)
		return true
	})
}

// find returns an empty result for a row that did not run.
func (rep *report) find(name string) *result {
	if i := slices.IndexFunc(rep.results, func(r *result) bool { return r.name == name }); i >= 0 {
		return rep.results[i]
	}
	return new(result)
}

// add records a round's outcome, and returns it as a line of progress.
func (r *result) add(s sample, err error) string {
	if r.err = err; err != nil {
		r.samples = nil // a relay that failed once has no figures to believe
		return "failed: " + err.Error()
	}
	r.samples = append(r.samples, s)
	var parts []string
	for _, m := range r.suite.columns {
		if value, ok := s.figures[m]; ok && len(parts) < 2 {
			parts = append(parts, number(value)+" "+m.unit)
		}
	}
	for _, c := range s.caveats {
		parts = append(parts, string(c))
	}
	return strings.Join(parts, ", ")
}

func (r *result) figure(m metric) (spread, bool) {
	var values []float64
	for _, s := range r.samples {
		if value, ok := s.figures[m]; ok {
			values = append(values, value)
		}
	}
	if len(values) == 0 {
		return spread{}, false
	}
	return spreadOf(values), true
}

func (r *result) caveats() (all []string) {
	for _, s := range r.samples {
		for _, c := range s.caveats {
			all = append(all, string(c))
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

func (r *result) notes() (all []string) {
	if r.err != nil {
		return []string{"failed: " + r.err.Error()}
	}
	for round, s := range r.samples {
		for _, note := range s.notes {
			if len(r.samples) > 1 {
				note = fmt.Sprintf("round %d: %s", round+1, note)
			}
			all = append(all, note)
		}
	}
	return all
}

// conclude works out the ratios and judges the goals. A ratio is between the
// samples of one round, or to the median if the rows did not have the same rounds.
func (rep *report) conclude(goals []goal) {
	for _, r := range rep.results {
		for _, q := range r.ratios {
			base, ok := rep.find(q.base).figure(q.of)
			for round := 0; ok && round < len(r.samples); round++ {
				divisor := base.Median
				if len(base.Rounds) == len(r.samples) {
					divisor = base.Rounds[round]
				}
				if value, ok := r.samples[round].figures[q.of]; ok && divisor > 0 {
					r.samples[round].set(q.as, value/divisor)
				}
			}
		}
	}
	for _, g := range goals {
		rep.Goals = append(rep.Goals, rep.judge(g))
	}
}

// bySuite returns the results in runs that belong to one suite each.
func (rep *report) bySuite() (runs [][]*result) {
	for i, r := range rep.results {
		if i == 0 || r.suite != rep.results[i-1].suite {
			runs = append(runs, nil)
		}
		runs[len(runs)-1] = append(runs[len(runs)-1], r)
	}
	return runs
}

func (rep *report) failure() error {
	var failed []string
	for _, r := range rep.results {
		if r.err != nil {
			failed = append(failed, r.name)
		}
	}
	if len(failed) == 0 {
		return nil
	}
	return errors.New("failed rows: " + strings.Join(failed, ", "))
}
