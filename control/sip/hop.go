package sip

import (
	"errors"
	"slices"
	"strings"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/xmlsec"
)

// Every message leaves through this file, which protects its XML for the hop
// (TS 24.379 clause 6.6) and sees to it that what it tells of is stored first.
// Responses come in through it, and requests through unwrap, so the procedures
// know only clear bodies.

func serverPeer(psi string) peer { return peer{Server: sipstack.Identity(psi)} }

// hop is how we deal with a peer.
type hop struct {
	keys []namedKey // that it may use. Without any, what must be protected is not sent
	own  string     // the name under which we use the first
	cover
}

func (f *Function) hopTo(p peer) hop {
	s := f.service.Load()
	if p.Client != "" {
		c, found := f.clients.get(p.Client)
		if !found { // it has logged off, and may have had a key
			return hop{cover: cover{Mode: xmlsec.Mode{Encrypt: true}}}
		}
		return s.hopTo(c)
	}
	if server := s.servers[p.Server]; server != nil {
		return hop{server.keys, s.nameOf(p), server.cover}
	}
	return hop{cover: s.required}
}

func (s *service) hopTo(c client) hop {
	h := hop{own: c.User, cover: s.required}
	if k := c.Keys; k != nil {
		h.keys, h.cover = []namedKey{{k.CSK, c.User}}, h.and(cover{k.Mode, !s.Protection.ClearFloor})
		if k.Former != nil {
			h.keys = append(h.keys, namedKey{*k.Former, c.User})
		}
	}
	return h
}

// nameOf is nameFor in the form from which keys derive.
func (s *service) nameOf(p peer) string { return sipstack.Identity(s.nameFor(p)) }

func isXML(p mcxml.Part) bool { return strings.HasSuffix(string(p.Type), "xml") }

// mayHoldXML spares most messages a look at their keys.
func mayHoldXML(m *sipstack.Message) bool {
	return len(m.Body) > 0 && m.Token("Content-Type") != string(mcxml.TypeSDP)
}

// withBodies returns a copy of a message with other bodies.
func withBodies(m *sipstack.Message, parts mcxml.Parts) *sipstack.Message {
	out := *m
	out.Headers = slices.DeleteFunc(slices.Clone(m.Headers), func(h sipstack.Header) bool { return strings.EqualFold(h.Name, "Content-Type") })
	return attach(&out, parts...)
}

// seal protects a message. XML that cannot be protected is left out.
func (h hop) seal(m *sipstack.Message) *sipstack.Message {
	if h.Mode == (xmlsec.Mode{}) {
		return m
	}
	parts, _ := mcxml.Split(m.Get("Content-Type"), m.Body) // it is ours, or has been read
	if len(h.keys) > 0 {
		if sealed, err := xmlsec.NewKey(h.keys[0].Key, h.own).Protect(parts, h.Mode); err == nil {
			return withBodies(m, sealed)
		}
	}
	return withBodies(m, slices.DeleteFunc(parts, isXML))
}

// opening is the outcome of open.
type opening struct {
	parts mcxml.Parts
	key   *namedKey // nil if nothing was protected
	used  xmlsec.Mode
}

// open verifies and decrypts with whichever of the hop's keys fits.
func (h hop) open(parts mcxml.Parts) (opening, error) {
	keys := h.keys
	if len(keys) > 1 {
		if id, named := xmlsec.KeyID(parts); named {
			keys = slices.DeleteFunc(slices.Clone(keys), func(k namedKey) bool { return k.ID != id })
		}
	}
	var (
		o   opening
		err error
	)
	if len(keys) == 0 {
		o.parts, _, err = (*xmlsec.Key)(nil).Open(parts, h.Mode)
	}
	for _, k := range keys {
		if o.parts, o.used, err = k.xml().Open(parts, h.Mode); err == nil {
			if o.used != (xmlsec.Mode{}) {
				o.key = &k
			}
			break
		}
	}
	return o, err
}

// refusalOf returns the response to an error of open.
func refusalOf(err error) error {
	switch {
	case errors.Is(err, xmlsec.ErrIntegrity):
		return errIntegrity
	case errors.Is(err, xmlsec.ErrDecrypt):
		return errEncrypted
	}
	return malformed("bad XML: %v", err)
}

// opened hands on responses or an ACK in clear. They cannot be refused, so XML
// that fails is dropped.
func (f *Function) opened(from peer, handle func(*sipstack.Message)) func(*sipstack.Message) {
	if handle == nil {
		return nil
	}
	return func(m *sipstack.Message) {
		if m != nil && mayHoldXML(m) {
			h := f.hopTo(from)
			if parts, err := mcxml.Split(m.Get("Content-Type"), m.Body); err == nil && (len(h.keys) > 0 || h.Mode != xmlsec.Mode{}) {
				o, err := h.open(parts)
				if err != nil {
					f.log.Info("dropped the XML of a SIP message", "source", m.Source.String(), "why", err.Error())
					o.parts = slices.DeleteFunc(parts, isXML)
				}
				m = withBodies(m, o.parts)
			}
		}
		handle(m)
	}
}

// respond sends a response, unless a final one went before.
func (r *request) respond(response *sipstack.Message) { r.accept(response, nil) }

// accept is respond for the 2xx to an INVITE. It reports whether it was sent.
// acked gets the ACK, or nil if none comes.
func (r *request) accept(response *sipstack.Message, acked func(*sipstack.Message)) bool {
	if mayHoldXML(response) {
		response = r.wayBack().seal(response)
	}
	if response.Status/100 == 2 {
		r.f.settle()
	}
	return r.tx.Accept(response, r.f.opened(r.peer, acked))
}

// wayBack returns the hop of a request's responses.
func (r *request) wayBack() hop {
	if k := r.proof.key; k != nil && k.ID.Purpose() == mikey.CSK && r.logsIn() {
		return hop{[]namedKey{*k}, k.name, r.service.required.and(cover{Mode: r.proof.used})}
	}
	return r.f.hopTo(r.peer)
}

// send sends the request that a dialog has just made. The dialog must have been
// committed since, so that no restart can use its CSeq again.
func (f *Function) send(d sipstack.Dialog, to peer, request *sipstack.Message, handle func(*sipstack.Message)) *sipstack.ClientTx {
	return f.stack.Send(d, f.prepare(d, to, request), f.opened(to, handle))
}

func (f *Function) prepare(d sipstack.Dialog, to peer, request *sipstack.Message) *sipstack.Message {
	if mayHoldXML(request) {
		request = f.hopTo(to).seal(request)
	}
	if d.RemoteTag != "" { // the invitations of a large group do not wait one by one
		f.settle()
	}
	return request
}
