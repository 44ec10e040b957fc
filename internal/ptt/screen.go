package ptt

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
	"unicode"
)

// maxLine bounds a line, most of which may be a peer's words.
const maxLine = 400

// screen prints a line for each event.
type screen struct {
	mu  sync.Mutex // guards the rest
	out io.Writer
	raw bool // the terminal does not return the carriage by itself
}

func (s *screen) say(format string, args ...any) {
	line := time.Now().Format("15:04:05.000  ") + printable(fmt.Sprintf(format, args...))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.raw {
		line += "\r"
	}
	fmt.Fprintln(s.out, line)
}

func (s *screen) setRaw(raw bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.raw = raw
}

// printable makes text from the network safe for a terminal: one line, with no
// escape sequence and no change of writing direction.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, fmt.Sprintf("%.*s", maxLine, text))
}
