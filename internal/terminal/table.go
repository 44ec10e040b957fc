package terminal

import (
	"bufio"
	"cmp"
	"io"
	"strings"
)

// maxColumn keeps one long name from pushing every row off the screen. A longer
// cell is shown whole, and shifts only its own row.
const maxColumn = 64

// Table is rows of cells in aligned columns. The zero Table is empty.
type Table struct {
	rows   [][]string
	widths []int
}

// NewTable starts a table with a row of headings.
func NewTable(headings ...string) *Table {
	t := new(Table)
	t.Add(headings...)
	return t
}

// Add appends a row. Each cell passes through Text, and an empty one shows as a dash.
func (t *Table) Add(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = cmp.Or(Text(cell), "-")
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		if n := columns(row[i]); n <= maxColumn {
			t.widths[i] = max(t.widths[i], n)
		}
	}
	t.rows = append(t.rows, row)
}

// Len counts the rows, with any headings.
func (t *Table) Len() int { return len(t.rows) }

// Print writes tables, with an empty line between them.
func Print(out io.Writer, tables ...*Table) error {
	w := bufio.NewWriter(out)
	for n, t := range tables {
		if n > 0 {
			_ = w.WriteByte('\n')
		}
		for _, row := range t.rows {
			for i, cell := range row {
				gap := "\n"
				if i < len(row)-1 {
					gap = strings.Repeat(" ", 2+max(0, t.widths[i]-columns(cell)))
				}
				_, _ = w.WriteString(cell + gap)
			}
		}
	}
	return w.Flush() // reports any earlier failure too
}
