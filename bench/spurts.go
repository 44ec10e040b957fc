package bench

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"regexp"
	"sort"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// meanSpurt is that of the public-safety call logs in NIST's psc-ns3, in seconds.
const meanSpurt = 4.69

// spurts is the cumulative distribution of the length of a talk spurt, linear
// between its points. Without points it is exponential.
type spurts []point

type point struct{ seconds, probability float64 }

func (s spurts) mean() float64 {
	if len(s) == 0 {
		return meanSpurt
	}
	mean := s[0].seconds * s[0].probability
	for i, p := range s[1:] {
		mean += (p.probability - s[i].probability) * (p.seconds + s[i].seconds) / 2
	}
	return mean
}

func (s spurts) String() string {
	if len(s) == 0 {
		return fmt.Sprintf("exponential, mean %.2f s", s.mean())
	}
	return fmt.Sprintf("%d points, mean %.2f s", len(s), s.mean())
}

func (s spurts) draw() time.Duration {
	return time.Duration(s.quantile(rand.Float64()) * float64(time.Second))
}

func (s spurts) quantile(p float64) float64 {
	if len(s) == 0 {
		return -meanSpurt * math.Log1p(-p)
	}
	i := sort.Search(len(s)-1, func(i int) bool { return s[i].probability > p })
	if i == 0 || s[i].probability <= p {
		return s[i].seconds
	}
	a, b := s[i-1], s[i]
	return a.seconds + (b.seconds-a.seconds)*(p-a.probability)/(b.probability-a.probability)
}

// remainder is what is left of the spurt that is under way at a random moment.
func (s spurts) remainder() time.Duration {
	left := -time.Duration((20 + 20*rand.Float64()) * s.mean() * float64(time.Second))
	for left <= 0 {
		left += s.draw()
	}
	return left
}

const (
	shortestMean = 0.02 // seconds: one packet
	longestSpurt = 3600
)

func readSpurts(path string) (spurts, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	s, err := parseSpurts(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

var (
	startsAsNumber = regexp.MustCompile(`^[-+−]?[.,]?\pN`)
	comment        = regexp.MustCompile(`#($|[^A-Z].*)`) // and not a spreadsheet's #N/A
)

// isHeading is false for a first point that is spoilt, which must not pass unnoticed.
func isHeading(fields []string) bool {
	_, err := parsePoint([]string{"0", fields[len(fields)-1]})
	return err != nil && !startsAsNumber.MatchString(fields[0])
}

// parseSpurts reads lines of seconds and cumulative probability, as a person or
// a spreadsheet would write them.
func parseSpurts(r io.Reader) (s spurts, err error) {
	lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	lines.Split(scanLines)
	for number := 1; lines.Scan(); number++ {
		line := comment.ReplaceAllString(lines.Text(), "")
		fields := splitFields(line)
		if len(fields) == 0 || len(s) == 0 && isHeading(fields) {
			continue
		}
		p, err := parsePoint(fields)
		if err == nil && len(s) > 0 && (p.seconds < s[len(s)-1].seconds || p.probability < s[len(s)-1].probability) {
			err = errors.New("neither column may fall from one line to the next")
		}
		if err != nil {
			return nil, fmt.Errorf("line %d, %q: %w", number, line, err)
		}
		s = append(s, p)
	}
	switch {
	case lines.Err() != nil:
		return nil, lines.Err()
	case len(s) == 0:
		return nil, errors.New("no line has seconds and a cumulative probability, such as 4.5,0.62 (is it UTF-8 text?)")
	case s[len(s)-1].probability < 0.999:
		return nil, fmt.Errorf("the probabilities end at %g, and cumulative ones end at 1", s[len(s)-1].probability)
	case s.mean() < shortestMean:
		return nil, fmt.Errorf("the mean of %g s is shorter than a packet", s.mean())
	}
	return s, nil
}

// scanLines also takes a lone carriage return as the end of a line.
func scanLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	advance, line, err = bufio.ScanLines(data, atEOF)
	if i := strings.IndexByte(string(line), '\r'); i >= 0 {
		return i + 1, line[:i], nil
	}
	return advance, line, err
}

// splitFields takes a comma for a decimal one where something else separates
// the columns, or where it is within quotes.
func splitFields(line string) []string {
	commaSeparates, quoted := !strings.ContainsAny(strings.TrimSpace(line), ";\t|"), false
	return strings.Fields(strings.Map(func(r rune) rune {
		switch {
		case r == '"':
			quoted = !quoted
		case r == ',' && (quoted || !commaSeparates):
			return '.'
		case !strings.ContainsRune(",;|", r):
			return r
		}
		return ' '
	}, line))
}

func parsePoint(fields []string) (p point, err error) {
	if len(fields) != 2 {
		return p, errors.New("a line must have two numbers: seconds, and a cumulative probability")
	}
	if p.seconds, err = strconv.ParseFloat(fields[0], 64); err != nil || !(p.seconds >= 0 && p.seconds <= longestSpurt) {
		return p, fmt.Errorf("%q is not a number of seconds from 0 to %d", fields[0], longestSpurt)
	}
	number, percent := strings.CutSuffix(fields[1], "%")
	if p.probability, err = strconv.ParseFloat(number, 64); percent {
		p.probability /= 100
	}
	if err != nil || !(p.probability >= 0 && p.probability <= 1) {
		return p, fmt.Errorf("%q is not a probability from 0 to 1 (seconds come first)", fields[1])
	}
	return p, nil
}
