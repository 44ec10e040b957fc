package mcxml

import (
	"bytes"
	"encoding/xml"
)

// writer composes a document on one line, because some clients end a body
// part at its first empty line. Every value is escaped.
type writer struct{ bytes.Buffer }

func newWriter() *writer {
	w := &writer{}
	w.Grow(640)
	w.WriteString(`<?xml version="1.0" encoding="UTF-8"?>`)
	return w
}

// open starts an element. Attributes come as name and value, and one without
// a value is left out.
func (w *writer) open(name string, attrs ...string) {
	w.WriteByte('<')
	w.WriteString(name)
	for i := 0; i < len(attrs); i += 2 {
		if attrs[i+1] != "" {
			w.WriteByte(' ')
			w.WriteString(attrs[i])
			w.WriteString(`="`)
			w.escape(attrs[i+1])
			w.WriteByte('"')
		}
	}
	w.WriteByte('>')
}

func (w *writer) close(names ...string) {
	for _, name := range names {
		w.WriteString("</")
		w.WriteString(name)
		w.WriteByte('>')
	}
}

// leaf writes an element that holds text, unless there is none.
func (w *writer) leaf(name, text string) {
	if text != "" {
		w.open(name)
		w.escape(text)
		w.close(name)
	}
}

func (w *writer) escape(text string) {
	_ = xml.EscapeText(&w.Buffer, []byte(text)) // a Buffer does not fail
}
