package sipstack

import (
	"crypto/rand"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

// Target says how a request reaches its recipient.
type Target struct {
	URI    string
	Routes []string // values of Route
	// Flow is the way to a peer that we hear directly. It goes before the URI,
	// which is of no use behind NAT or on a connection that the peer opened.
	Flow Hop
}

// Dialog is the state of RFC 3261 section 12, as a record that can be stored.
type Dialog struct {
	CallID              string
	LocalURI, RemoteURI string
	LocalTag, RemoteTag string
	LocalSeq, RemoteSeq uint32
	Target              Target
}

// Token returns 96 random bits as text, for a tag or another name that must
// not be guessed.
func Token() string {
	var b [12]byte
	_, _ = rand.Read(b[:]) // it never fails
	return hex.EncodeToString(b[:])
}

// NewDialog prepares a request outside any dialog, and the dialog that it may start.
func NewDialog(from, to string, target Target) Dialog {
	return Dialog{CallID: Token(), LocalURI: from, LocalTag: Token(), RemoteURI: to, Target: target}
}

// Dialog returns the dialog that a positive response to the request starts.
func (tx *ServerTx) Dialog() Dialog {
	r := tx.Request
	d := Dialog{
		CallID: r.CallID, LocalURI: r.To.URI, LocalTag: tx.tag,
		RemoteURI: r.From.URI, RemoteTag: r.From.Tag(), RemoteSeq: r.CSeq,
		Target: Target{URI: r.Contact().URI, Routes: r.List("Record-Route")},
	}
	if r.Direct() {
		d.Target.Flow = FlowTo(d.Target.URI, r)
	}
	return d
}

// FlowTo returns the way to a peer that sent us m directly and gave a contact.
// Over UDP the contact's port is believed if its address is the true one.
func FlowTo(contact string, m *Message) Hop {
	if hop, err := HopTo(contact); err == nil && m.Source.Transport == UDP && hop.Host == m.Source.Host {
		return hop
	}
	return m.Source
}

// Establish takes the peer's tag, route set and contact from a response, or
// from a NOTIFY that came before it.
func (d *Dialog) Establish(m *Message) {
	d.RemoteTag, d.Target.Routes = m.From.Tag(), m.List("Record-Route")
	if !m.IsRequest() {
		d.RemoteTag = m.To.Tag()
		slices.Reverse(d.Target.Routes)
	}
	d.Refresh(m)
}

// Refresh follows a new contact (RFC 3261 section 12.2).
func (d *Dialog) Refresh(m *Message) {
	if contact := m.Contact().URI; contact != "" {
		d.Target.URI = contact
	}
	if d.Target.Flow != (Hop{}) && (!m.IsRequest() || m.Direct()) {
		d.Target.Flow = FlowTo(d.Target.URI, m)
	}
}

// Matches reports whether a request that has our tag belongs to the dialog.
func (d *Dialog) Matches(m *Message) bool {
	return m.CallID == d.CallID && (d.RemoteTag == "" || m.From.Tag() == d.RemoteTag)
}

// Admit notes a request's CSeq, and reports whether it is in order. A peer that
// has had to connect again is followed to its new connection.
func (d *Dialog) Admit(m *Message) bool {
	if m.CSeq < d.RemoteSeq {
		return false
	}
	d.RemoteSeq = m.CSeq
	if flow := d.Target.Flow; flow.Transport != UDP && flow.Transport == m.Source.Transport && flow.Host == m.Source.Host && m.Direct() {
		d.Target.Flow = m.Source
	}
	return true
}

// Request returns the dialog's next request, which Stack.Send completes.
func (d *Dialog) Request(method string, headers ...Header) *Message {
	if method != "ACK" {
		d.LocalSeq++
	}
	m := &Message{Method: method, URI: d.Target.URI, Headers: make([]Header, 0, 10+len(headers))}
	routes := d.Target.Routes
	if len(routes) > 0 && !strings.Contains(strings.ToLower(routes[0]), ";lr") {
		// A strict router expects its own URI (RFC 3261 section 12.2.1.1).
		first, _ := ParseAddress(routes[0])
		m.URI, routes = first.URI, append(slices.Clone(routes[1:]), "<"+d.Target.URI+">")
	}
	for _, route := range routes {
		m.Add("Route", route)
	}
	m.Add("From", tagged(d.LocalURI, d.LocalTag))
	m.Add("To", tagged(d.RemoteURI, d.RemoteTag))
	m.Add("Call-ID", d.CallID)
	m.Add("CSeq", strconv.FormatUint(uint64(d.LocalSeq), 10)+" "+method)
	return m.With(headers...)
}

func tagged(uri, tag string) string {
	if tag == "" {
		return "<" + uri + ">"
	}
	return "<" + uri + ">;tag=" + tag
}

// Hop returns where requests for a target go first.
func (s *Stack) Hop(t Target) (Hop, error) {
	if len(t.Routes) > 0 {
		first, err := ParseAddress(t.Routes[0])
		if err != nil {
			return Hop{}, err
		}
		return HopTo(first.URI)
	}
	if t.Flow.Transport == UDP || t.Flow != (Hop{}) && s.Connected(t.Flow) {
		return t.Flow, nil
	}
	hop, err := HopTo(t.URI)
	if t.Flow != (Hop{}) && hop.Host != t.Flow.Host {
		return t.Flow, nil // the connection is gone, and the URI names no other way to that host
	}
	if t.Flow.Transport == TLS {
		hop.Transport = TLS // never fall back to clear text
	}
	return hop, err
}
