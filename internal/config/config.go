// Package config reads the YAML configuration file, however an editor saved it.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxSize has room for the users of a large lab.
const maxSize = 64 << 20

// File is a configuration file: its top-level keys, in order.
type File struct {
	Path    string
	Entries []Entry
}

// Entry is one top-level key.
type Entry struct {
	Key   string // with hyphens, though the file may have underscores
	Text  string // the key as the file spells it
	Line  int
	Value *yaml.Node
}

// Read reads a file in UTF-8 or UTF-16, with or without a byte-order mark.
func Read(path string) (*File, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	file := &File{Path: path}
	var root, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	switch err := decoder.Decode(&root); {
	case errors.Is(err, io.EOF):
		return file, nil
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if err := decoder.Decode(&second); !errors.Is(err, io.EOF) && (err != nil || !isNull(second.Content[0])) {
		return nil, fmt.Errorf("%s: it holds more than one YAML document", path)
	}
	top := root.Content[0]
	if isNull(top) {
		return file, nil
	}
	if top.Kind != yaml.MappingNode {
		return nil, fmt.Errorf("%s:%d: expected lines of the form \"key: value\"", path, top.Line)
	}
	for i := 0; i < len(top.Content); i += 2 {
		key := top.Content[i]
		entry := Entry{Key: strings.ReplaceAll(key.Value, "_", "-"), Text: key.Value, Line: key.Line, Value: resolve(top.Content[i+1])}
		if earlier, ok := file.Find(entry.Key); ok {
			return nil, file.Errorf(entry, "it is already set on line %d", earlier.Line)
		}
		file.Entries = append(file.Entries, entry)
	}
	return file, nil
}

func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxSize {
		return nil, fmt.Errorf("%s: it is larger than %d MiB", path, maxSize>>20)
	}
	// With no mark, YAML tells UTF-16 by the zero in its first character.
	unmarked := encoding.Nop
	switch {
	case len(raw) >= 2 && raw[0] == 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case len(raw) >= 2 && raw[1] == 0:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) {
			return nil, fmt.Errorf("%s:%d: this is neither UTF-8 nor UTF-16; save the file as UTF-8", path, number)
		}
	}
	return text, nil
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.ShortTag() == "!!null" }

// Find returns the entry with that key.
func (f *File) Find(key string) (Entry, bool) {
	for _, e := range f.Entries {
		if e.Key == key {
			return e, true
		}
	}
	return Entry{}, false
}

// Errorf reports a fault in an entry, with its place.
func (f *File) Errorf(e Entry, format string, args ...any) error {
	return fmt.Errorf("%s:%d: key %q: %s", f.Path, e.Line, e.Text, fmt.Sprintf(format, args...))
}

// Strings returns an entry's value, or the values of its list, exactly as they
// were written: a token of 007 is not the number 7.
func (f *File) Strings(e Entry) ([]string, error) {
	nodes := []*yaml.Node{e.Value}
	if e.Value.Kind == yaml.SequenceNode {
		nodes = e.Value.Content
	}
	var values []string
	for _, n := range nodes {
		if n = resolve(n); n.Kind != yaml.ScalarNode {
			return nil, f.Errorf(e, "expected a plain value; put it in quotes")
		}
		if isNull(n) {
			return nil, f.Errorf(e, "it has no value")
		}
		values = append(values, n.Value)
	}
	if len(values) == 0 {
		return nil, f.Errorf(e, "it has no value")
	}
	return values, nil
}
