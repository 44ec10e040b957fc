package ptt

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxScriptSize = 1 << 20

// step is one line of a script.
type step struct {
	line  int
	words []string
	run   action
}

func readScript(path string, d Directory) ([]step, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("script: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxScriptSize+1))
	if err != nil {
		return nil, fmt.Errorf("script: %w", err)
	}
	steps, err := parseScript(data, d)
	if err != nil {
		return nil, fmt.Errorf("%s %w", path, err)
	}
	return steps, nil
}

// parseScript returns an error that reads on from the file's name.
func parseScript(data []byte, d Directory) (steps []step, err error) {
	if len(data) > maxScriptSize {
		return nil, fmt.Errorf("is larger than %d MiB", maxScriptSize>>20)
	}
	// Windows editors write a byte-order mark, and PowerShell writes UTF-16.
	if data, _, err = transform.Bytes(textunicode.BOMOverride(transform.Nop), data); err != nil {
		return nil, fmt.Errorf("cannot be decoded: %w", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
	for i, line := range strings.Split(text, "\n") {
		words := strings.FieldsFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == ',' })
		if comment := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); comment >= 0 {
			words = words[:comment]
		}
		if len(words) == 0 {
			continue
		}
		if joined := strings.Join(words, " "); !utf8.ValidString(joined) || strings.ContainsRune(joined, 0) {
			return nil, fmt.Errorf("line %d is not UTF-8; save the file in that encoding", i+1)
		}
		run, err := parseCommand(strings.ToLower(words[0]), words[1:], d)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		steps = append(steps, step{i + 1, words, run})
	}
	if len(steps) == 0 {
		return nil, errors.New("has no commands")
	}
	return steps, nil
}
