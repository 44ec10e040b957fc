// Package completion completes command lines in bash, zsh and fish. The scripts
// only ask the program, so they never fall behind its flags.
package completion

import (
	"embed"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed scripts
var scripts embed.FS

// Script returns what a shell must load.
func Script(shell string) ([]byte, error) { return scripts.ReadFile("scripts/mediaproxy." + shell) }

// Result is what may stand in place of a word.
type Result struct {
	Words []string
	Files bool // the shell's own completion of file names is wanted
}

// Source gives the values of a flag or argument that has the tag complete:"KIND".
// flags are the long ones on the line so far, with their values.
type Source func(kind, prefix string, flags map[string]string) []string

// Complete completes the last of words, which follow the program's name.
func Complete(node *kong.Node, words []string, source Source) Result {
	if len(words) == 0 {
		words = []string{""}
	}
	var (
		word      = words[len(words)-1]
		flags     = map[string]string{}
		waiting   *kong.Flag // for its value
		arguments int
	)
	for _, w := range words[:len(words)-1] {
		name, value, joined := strings.Cut(w, "=")
		flag, child := findFlag(node, name), slices.IndexFunc(node.Children, func(n *kong.Node) bool { return n.Name == w })
		switch {
		case waiting != nil:
			flags[waiting.Name], waiting = w, nil
		case flag != nil && joined:
			flags[flag.Name] = value
		case flag != nil && !flag.IsBool():
			waiting = flag
		case child >= 0:
			node = node.Children[child]
		case !strings.HasPrefix(w, "-"):
			arguments++
		}
	}
	var r Result
	name, value, joined := strings.Cut(word, "=")
	switch flag := findFlag(node, name); {
	case waiting != nil:
		r = values(waiting.Value, word, flags, source)
	case flag != nil && joined:
		r = values(flag.Value, value, flags, source)
		for i, w := range r.Words {
			r.Words[i] = name + "=" + w
		}
	case strings.HasPrefix(word, "-"):
		for _, f := range slices.Concat(node.AllFlags(true)...) {
			r.Words = append(r.Words, "--"+f.Name)
		}
	case arguments < len(node.Positional):
		r = values(node.Positional[arguments], word, flags, source)
	default:
		for _, child := range node.Children {
			if !child.Hidden {
				r.Words = append(r.Words, child.Name)
			}
		}
	}
	r.Words = slices.DeleteFunc(r.Words, func(w string) bool { return !strings.HasPrefix(w, word) })
	return r
}

func findFlag(node *kong.Node, word string) *kong.Flag {
	for _, f := range slices.Concat(node.AllFlags(false)...) {
		if word == "--"+f.Name || f.Short != 0 && word == "-"+string(f.Short) {
			return f
		}
	}
	return nil
}

func values(v *kong.Value, prefix string, flags map[string]string, source Source) Result {
	switch kind := v.Tag.Get("complete"); {
	case kind != "":
		return Result{Words: source(kind, prefix, flags)}
	case v.Enum != "":
		return Result{Words: v.EnumSlice()}
	case v.Flag == nil:
		return Result{Files: true}
	}
	return Result{Files: strings.Contains(v.Flag.PlaceHolder, "FILE") || strings.Contains(v.Flag.PlaceHolder, "DIR")}
}
