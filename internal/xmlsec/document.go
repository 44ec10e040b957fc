package xmlsec

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"mediaproxy/internal/mcxml"
)

// Limits on a document: those of a clear one, with room for the wrappers.
const (
	maxSize       = 4 * mcxml.MaxSize
	maxDepth      = mcxml.MaxDepth + 4
	maxElements   = 2 * mcxml.MaxElements
	maxAttributes = 32
)

// parse reads a document that keeps to the limits, and has no DTD.
func parse(data []byte) (*etree.Document, error) {
	if len(data) > maxSize {
		return nil, fmt.Errorf("XML is larger than %d bytes", maxSize)
	}
	data, err := screen(bytes.TrimPrefix(data, []byte("\ufeff")))
	if err != nil {
		return nil, err
	}
	doc := etree.NewDocument()
	doc.ReadSettings.CharsetReader = asciiOnly
	if err := doc.ReadFromBytes(data); err != nil {
		return nil, errors.New("XML is malformed")
	}
	return doc, nil
}

func asciiOnly(label string, r io.Reader) (io.Reader, error) {
	if slices.Contains([]string{"us-ascii", "iso-8859-1", "utf8"}, strings.ToLower(label)) {
		return r, nil
	}
	return nil, errors.New("XML must be UTF-8")
}

// flatten is what XML 1.0 section 3.3.3 does to attribute values. encoding/xml
// leaves it out, and canonical XML depends on it.
var flatten = strings.NewReplacer("\r\n", " ", "\r", " ", "\n", " ", "\t", " ")

// screen checks a document before a tree is built, and returns it with its
// start tags flattened.
func screen(data []byte) ([]byte, error) {
	decoder := xml.NewDecoder(bytes.NewReader(data))
	decoder.CharsetReader = asciiOnly
	out := make([]byte, 0, len(data))
	for depth, count, roots := 0, 0, 0; ; {
		start := decoder.InputOffset()
		token, err := decoder.Token()
		switch {
		case errors.Is(err, io.EOF) && roots == 1:
			return out, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("XML must have one root")
		case err != nil:
			// The library's message may quote what was decrypted.
			line, _ := decoder.InputPos()
			return nil, fmt.Errorf("XML is malformed or not UTF-8, on line %d", line)
		}
		raw := data[start:decoder.InputOffset()]
		switch token := token.(type) {
		case xml.StartElement:
			if depth == 0 {
				roots++
			}
			if depth, count = depth+1, count+1; depth > maxDepth || count > maxElements || len(token.Attr) > maxAttributes {
				return nil, fmt.Errorf("XML may have %d elements, %d deep, with %d attributes each", maxElements, maxDepth, maxAttributes)
			}
			// Two readers could each believe another of the two.
			for i, a := range token.Attr {
				if slices.ContainsFunc(token.Attr[:i], func(b xml.Attr) bool { return a.Name == b.Name }) {
					return nil, errors.New("XML has an attribute twice")
				}
			}
			raw = []byte(flatten.Replace(string(raw)))
		case xml.EndElement:
			depth--
		case xml.Directive:
			return nil, errors.New("XML must not declare a document type or entities")
		}
		out = append(out, raw...)
	}
}

// exact keeps white space that a reader would otherwise change.
var exact = etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true}

func serialize(doc *etree.Document) []byte {
	return content(&doc.Element)
}

// content returns the XML between an element's tags.
func content(e *etree.Element) []byte {
	var b bytes.Buffer
	for _, token := range e.Child {
		token.WriteTo(&b, &exact)
	}
	return b.Bytes()
}

// The functions below go by local names, as senders are careless with
// namespaces. They accept nil, which stands for an absent element.

func children(e *etree.Element, name string) []*etree.Element {
	if e == nil {
		return nil
	}
	return e.SelectElements(name)
}

// only follows a path on which each name must occur exactly once.
func only(e *etree.Element, path ...string) *etree.Element {
	for _, name := range path {
		found := children(e, name)
		if len(found) != 1 {
			return nil
		}
		e = found[0]
	}
	return e
}

func text(e *etree.Element) string {
	if e == nil {
		return ""
	}
	return strings.TrimSpace(e.Text())
}

func attribute(e *etree.Element, name string) string {
	if e != nil {
		for _, a := range e.Attr {
			if a.Space == "" && a.Key == name {
				return strings.TrimSpace(a.Value)
			}
		}
	}
	return ""
}
