// Package mcxml reads and writes the message bodies of TS 24.379: mcptt-info,
// service settings, resource lists, affiliation, conference state, and the
// multipart wrapper around them.
//
// Reading is tolerant: namespaces may be missing, children may come in any
// order, and whatever is unknown is ignored. Writing follows the schemas.
package mcxml

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// Limits on a document that is read.
const (
	MaxSize     = 60 << 10 // bytes
	MaxDepth    = 16       // nested elements
	MaxElements = 4096
	MaxID       = 255 // bytes in an identity: what a floor message can carry
)

// ErrEncrypted reports a value that is protected as in TS 24.379 clause 6.6.2.
var ErrEncrypted = errors.New("the XML content is encrypted")

// node is an element. Its methods accept nil, which stands for an absent one.
type node struct {
	name     xml.Name
	attrs    []xml.Attr
	chars    []byte
	children []*node
}

// parse reads a document whose root has one of the given names.
func parse(data []byte, roots ...string) (*node, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("XML is larger than %d bytes", MaxSize)
	}
	decoder := xml.NewDecoder(bytes.NewReader(bytes.TrimPrefix(data, []byte("\ufeff"))))
	decoder.CharsetReader = asciiOnly
	document := &node{}
	open := append(make([]*node, 0, MaxDepth+1), document)
	for count := 0; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		parent := open[len(open)-1]
		switch token := token.(type) {
		case xml.StartElement:
			if len(open) > MaxDepth {
				return nil, fmt.Errorf("XML is nested deeper than %d", MaxDepth)
			}
			if count++; count > MaxElements {
				return nil, fmt.Errorf("XML has more than %d elements", MaxElements)
			}
			child := &node{name: token.Name, attrs: token.Attr}
			parent.children = append(parent.children, child)
			open = append(open, child)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			parent.chars = append(parent.chars, token...)
		case xml.Directive:
			return nil, errors.New("XML must not declare a document type or entities")
		}
	}
	if len(document.children) != 1 || !slices.Contains(roots, document.children[0].name.Local) {
		return nil, fmt.Errorf("XML must have one root, <%s>", roots[0])
	}
	return document.children[0], nil
}

// asciiOnly admits the labels that senders put on what is plain ASCII. Any
// other byte still has to be valid UTF-8.
func asciiOnly(label string, r io.Reader) (io.Reader, error) {
	if slices.Contains([]string{"us-ascii", "iso-8859-1", "utf8"}, strings.ToLower(label)) {
		return r, nil
	}
	return nil, errors.New("XML must be UTF-8")
}

// all returns the children with a name. They may be in the parent's
// namespace, in none, or in one of those given: a stranger's element of the
// same name is unknown, and so ignored.
func (n *node) all(local string, spaces ...string) []*node {
	if n == nil {
		return nil
	}
	var found []*node
	for _, c := range n.children {
		if space := c.name.Space; c.name.Local == local && (space == n.name.Space || space == "" || slices.Contains(spaces, space)) {
			found = append(found, c)
		}
	}
	return found
}

func (n *node) child(local string, spaces ...string) *node {
	if found := n.all(local, spaces...); len(found) > 0 {
		return found[0]
	}
	return nil
}

func (n *node) text() string {
	if n == nil {
		return ""
	}
	return string(bytes.TrimSpace(n.chars))
}

func (n *node) attr(local string) string {
	if n != nil {
		for _, a := range n.attrs {
			if a.Name.Local == local && a.Name.Space == "" {
				return strings.TrimSpace(a.Value)
			}
		}
	}
	return ""
}

// reader checks values as they are taken from a tree, and keeps the first fault.
type reader struct{ err error }

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// id checks an identity, so that it is safe in a SIP header and a floor message.
func (r *reader) id(what, value string) string {
	if err := CheckID(value); err != nil {
		r.fail(fmt.Errorf("%s %w", what, err))
		return ""
	}
	return value
}

// CheckID reports why text cannot be a URI or a client ID. Empty text passes.
func CheckID(text string) error {
	if len(text) > MaxID {
		return fmt.Errorf("is longer than %d bytes", MaxID)
	}
	if strings.ContainsFunc(text, func(c rune) bool {
		return unicode.IsSpace(c) || unicode.IsControl(c) || c == '<' || c == '>' || c == '"'
	}) {
		return errors.New("holds a character that no URI may")
	}
	return nil
}

// Flag is a boolean that may be absent.
type Flag uint8

// The values of a Flag.
const (
	Absent Flag = iota
	False
	True
)

// FlagOf returns True or False.
func FlagOf(b bool) Flag {
	if b {
		return True
	}
	return False
}

func (f Flag) text() string { return [...]string{"", "false", "true"}[min(f, True)] }

func (r *reader) flag(what, value string) Flag {
	switch strings.ToLower(value) {
	case "":
		return Absent
	case "true", "1":
		return True
	case "false", "0":
		return False
	}
	r.fail(fmt.Errorf("<%s> is neither true nor false", what))
	return Absent
}
