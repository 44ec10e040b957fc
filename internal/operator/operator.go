// Package operator is the commands that look at a running proxy, or drain it.
// It knows the control API and nothing beneath it.
package operator

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

// Commands run against one proxy.
type Commands struct {
	API   control.API
	JSON  bool      // for scripts, in place of tables
	Out   io.Writer // the result
	Notes io.Writer // progress and hints
}

func (c *Commands) note(format string, args ...any) {
	fmt.Fprintln(c.Notes, terminal.Text(fmt.Sprintf(format, args...)))
}

// span rounds to the two largest units.
func span(d time.Duration) string {
	const day = 24 * time.Hour
	switch d = max(d, 0); {
	case d < time.Minute:
		return fmt.Sprintf("%ds", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%dm%02ds", d/time.Minute, d%time.Minute/time.Second)
	case d < day:
		return fmt.Sprintf("%dh%02dm", d/time.Hour, d%time.Hour/time.Minute)
	}
	return fmt.Sprintf("%dd%02dh", d/day, d%day/time.Hour)
}

func age(t time.Time) string { return span(time.Since(t)) }

func clock(t time.Time) string { return t.Local().Format("15:04:05.000") }

func since(t time.Time) string {
	return fmt.Sprintf("%s (%s ago)", t.Local().Format("2006-01-02 15:04:05 MST"), age(t))
}

func number[N int | uint8 | uint64](n N) string { return strconv.FormatUint(uint64(n), 10) }

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func ssrc(s control.SSRC) string { return fmt.Sprintf("0x%08x", uint32(s)) }

// tally lists the counts above zero.
func tally(counts map[string]uint64) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			parts = append(parts, name+" "+number(counts[name]))
		}
	}
	return strings.Join(parts, ", ")
}

// withRows leaves out tables that have only headings.
func withRows(tables ...*terminal.Table) []*terminal.Table {
	return slices.DeleteFunc(tables, func(t *terminal.Table) bool { return t.Len() <= 1 })
}
