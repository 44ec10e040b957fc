package siptest

import (
	"fmt"
	"strings"
	"testing"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Message is a message that a phone received, with its bodies read.
type Message struct {
	*sipstack.Message
	Parts mcxml.Parts
	Info  mcxml.Info
	SDP   string
	t     testing.TB
}

func readMessage(t testing.TB, data []byte) (m Message, err error) {
	m.t = t
	if m.Message, err = sipstack.Parse(data); m.Message != nil && m.Status == 400 {
		return m, nil // it repeats what was wrong with the request
	} else if err != nil {
		return m, err
	}
	m.Parts, err = mcxml.Split(m.Get("Content-Type"), m.Body)
	if info := m.Parts.Find(mcxml.TypeInfo); info != nil {
		m.Info, err = mcxml.ParseInfo(info)
	}
	m.SDP = string(m.Parts.Find(mcxml.TypeSDP))
	return m, err
}

func branch(m *sipstack.Message) string {
	value, _ := sipstack.Param(m.Get("Via"), "branch")
	return value
}

func (m Message) key() string { return fmt.Sprint(branch(m.Message), m.Method, m.Status) }

func (m Message) String() string { return "\n" + string(m.Bytes()) }

// Is checks the status, and that the warnings hold each of some texts.
func (m Message) Is(status int, warnings ...string) Message {
	m.t.Helper()
	if m.Status != status {
		m.t.Fatalf("want status %d, got %v", status, m)
	}
	for _, text := range warnings {
		m.Says("Warning", text)
	}
	return m
}

// Says checks that a header holds some text. With none, it must be absent.
func (m Message) Says(name, text string) Message {
	m.t.Helper()
	if got := strings.Join(m.List(name), ", "); !strings.Contains(got, text) || text == "" && got != "" {
		m.t.Fatalf("want %s with %q, got %v", name, text, m)
	}
	return m
}

// Tells checks the whole mcptt-info body.
func (m Message) Tells(want mcxml.Info) Message {
	m.t.Helper()
	if m.Info != want {
		m.t.Fatalf("want %s, got %v", want.Part().Data, m)
	}
	return m
}
