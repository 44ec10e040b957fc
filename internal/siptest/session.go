package siptest

import (
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Session is a phone's pre-established session. It acknowledges nothing on its
// control channel unless it is told to.
type Session struct {
	*Call // its dialog; Media is that of its latest call
	OK    Message

	radio    *handset.Radio
	line     *handset.Line
	messages chan floor.Message
}

// NewSession prepares a session, on the ports of another if that is not nil.
func (p *Phone) NewSession(psi string, beside *Session) *Session {
	p.t.Helper()
	s := &Session{Call: &Call{Phone: p, Dialog: p.Dialog(psi)}, messages: make(chan floor.Message, 256)}
	if beside != nil {
		s.radio = beside.radio
	} else {
		var err error
		if s.radio, err = (handset.Ports{Host: p.host, IP: p.Addr.Addr()}).OpenRadio(); err != nil {
			p.t.Fatal(err)
		}
		p.t.Cleanup(s.radio.Close)
	}
	s.line = s.radio.Line(pcma, func(m floor.Message) { s.messages <- m })
	s.Media = s.line.Handset(false)
	p.t.Cleanup(func() { s.Media.Close() })
	return s
}

// Open sets the session up.
func (s *Session) Open(headers ...string) *Session {
	s.t.Helper()
	s.OK = s.Dial(mcxml.Info{}, nil, headers...).Outcome().Is(200)
	s.line.Connect(s.Proxy)
	return s
}

// Establish sets up a session on ports of its own.
func (p *Phone) Establish(psi string) *Session {
	p.t.Helper()
	return p.NewSession(psi, nil).Open()
}

// Referring returns the headers that every REFER for the session has.
func (s *Session) Referring(more ...string) []string {
	d := s.Dialog
	target := "Target-Dialog: " + d.CallID + ";local-tag=" + d.RemoteTag + ";remote-tag=" + d.LocalTag
	return append([]string{"Refer-Sub: false", "Supported: norefersub", target}, more...)
}

// Listing holds the headers of a REFER whose one body is its list.
var Listing = []string{"Require: multiple-refer", "Refer-To: <cid:list@lab.example>", "Content-ID: <list@lab.example>"}

// ReferList sends a REFER with a list.
func (s *Session) ReferList(list mcxml.Part, headers ...string) Message {
	s.t.Helper()
	return s.Ask("REFER", s.OK.Contact().URI, mcxml.Parts{list}, append(s.Referring(Listing...), headers...)...)
}

// Entries returns a list that calls each of some names as model says.
func Entries(model mcxml.Referral, names ...string) mcxml.Part {
	var list mcxml.List
	for _, name := range names {
		model.Target = ID(name)
		list = append(list, model.URI())
	}
	return list.Part()
}

// Refer asks for a call to some users, or a group, by name.
func (s *Session) Refer(info mcxml.Info, names []string, headers ...string) Message {
	s.t.Helper()
	return s.ReferList(Entries(mcxml.Referral{Parts: mcxml.Parts{info.Part()}}, names...), headers...)
}

// Leave asks to leave a call.
func (s *Session) Leave(identity string, parts ...mcxml.Part) Message {
	s.t.Helper()
	s.Media.Close()
	return s.Ask("REFER", s.OK.Contact().URI, parts, s.Referring("Refer-To: <"+identity+";method=BYE>")...)
}

// Next takes the next Connect or Disconnect, and passes over the other kind's repeats.
func (s *Session) Next(kind floor.Type) floor.Message {
	s.t.Helper()
	for timeout := time.After(patience); ; {
		select {
		case m := <-s.messages:
			if m.Type() == kind {
				return m
			}
		case <-timeout:
			s.t.Fatalf("%s got no %v", s.User, kind)
		}
	}
}

// Silent checks that nothing has come on the control channel.
func (s *Session) Silent() {
	s.t.Helper()
	if s.Lacks(func(Message) bool { return false }); len(s.messages) > 0 {
		s.t.Fatalf("%s got %v", s.User, (<-s.messages).Type())
	}
}

// Acknowledge answers a Connect or a Disconnect.
func (s *Session) Acknowledge(code floor.ReasonCode) {
	s.t.Helper()
	if err := s.line.Acknowledge(code); err != nil {
		s.t.Fatal(err)
	}
}

// Connected accepts the next Connect, and returns it with the call's identity.
func (s *Session) Connected() (m floor.Message, identity string) {
	s.t.Helper()
	m = s.Next(floor.Connect)
	s.Media.Close()
	s.Media = s.line.Handset(false)
	s.Media.Connect(s.Proxy)
	s.line.Attach(s.Media)
	s.Acknowledge(floor.ReasonAccepted)
	call, _ := m.Session()
	if _, err := sipstack.ParseURI(string(call.URI)); err != nil {
		s.t.Fatalf("Connect names the call %q", call.URI)
	}
	return m, string(call.URI)
}

// Disconnected accepts the next Disconnect.
func (s *Session) Disconnected() floor.Message {
	s.t.Helper()
	m := s.Next(floor.Disconnect)
	s.Media.Close()
	s.Acknowledge(floor.ReasonAccepted)
	return m
}
