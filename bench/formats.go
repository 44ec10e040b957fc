package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// format is a way to write the report.
type format struct {
	file  string
	write func(*report, io.Writer) error
}

var formats = map[string]format{
	"table":     {"table.txt", (*report).writeTable},
	"json":      {"results.json", (*report).writeJSON},
	"benchstat": {"benchstat.txt", (*report).writeBenchstat},
}

// save writes every format and every plot into a folder, if one is named.
func (rep *report) save(dir string) (err error) {
	if dir == "" {
		return nil
	}
	for _, f := range formats {
		var text bytes.Buffer
		err = errors.Join(err, f.write(rep, &text), os.WriteFile(filepath.Join(dir, f.file), text.Bytes(), 0o666))
	}
	for _, results := range rep.bySuite() {
		for _, c := range results[0].suite.charts {
			err = errors.Join(err, c.save(results, dir))
		}
	}
	return err
}

type jsonRow struct {
	Name    string            `json:"name"`
	Suite   string            `json:"suite"`
	Relay   relay             `json:"relay"`
	Figures map[string]spread `json:"figures"` // by unit
	Steps   []step            `json:"steps,omitempty"`
	Course  []moment          `json:"course,omitempty"`
	Caveats []string          `json:"caveats,omitempty"`
	Notes   []string          `json:"notes,omitempty"`
	Failed  bool              `json:"failed,omitempty"`
}

func (rep *report) writeJSON(w io.Writer) error {
	document := struct {
		*report
		Rows []jsonRow `json:"rows"`
	}{report: rep}
	for _, r := range rep.results {
		row := jsonRow{
			Name: r.name, Suite: r.suite.name, Relay: r.relay, Figures: map[string]spread{},
			Steps: r.steps(), Caveats: r.caveats(), Notes: r.notes(), Failed: r.err != nil,
		}
		for _, s := range r.samples {
			row.Course = append(row.Course, s.course...)
			for m := range s.figures {
				row.Figures[m.unit], _ = r.figure(m)
			}
		}
		document.Rows = append(document.Rows, row)
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}

// steps returns those of the row's search, by rising rate.
func (r *result) steps() (all []step) {
	for _, s := range r.samples {
		all = append(all, s.steps...)
	}
	slices.SortStableFunc(all, func(a, b step) int { return cmp.Compare(a.Asked, b.Asked) })
	return all
}

// writeBenchstat gives each round a line in Go's benchmark format.
func (rep *report) writeBenchstat(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "pkg: mediaproxy/bench\nmode: %s\nmachine: %s\n", rep.Setting.Mode, rep.Setting.Machine)
	for _, r := range rep.results {
		for _, s := range r.samples {
			fmt.Fprintf(&text, "Benchmark%s%s 1", strings.ToUpper(r.name[:1]), r.name[1:])
			for _, m := range slices.SortedFunc(maps.Keys(s.figures), func(a, b metric) int { return cmp.Compare(a.unit, b.unit) }) {
				fmt.Fprintf(&text, " %.6g %s", s.figures[m], m.unit)
			}
			text.WriteByte('\n')
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}
