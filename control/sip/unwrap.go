package sip

import (
	"bytes"
	"slices"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/xmlsec"
)

// This file finds whose keys protect a request, and opens it (TS 24.379 clause 7.3.1A).

// proof is what a request's protection has shown.
type proof struct {
	key      *namedKey // that its sender has; nil if nothing was protected or uploaded
	used     xmlsec.Mode
	uploaded time.Time // of its I_MESSAGE, if it has one
	hasXML   bool
	hop      hop // by which it was opened
}

// logsIn reports whether a request is of a kind that may bring a token or a key.
func (r *request) logsIn() bool {
	return r.Method == "REGISTER" || r.Method == "PUBLISH" && r.Token("Event") == "poc-settings"
}

// unwrap returns the bodies of a request, or of the REGISTER inside it, in clear.
func (r *request) unwrap(m *sipstack.Message) (bodies, error) {
	parts, err := split(m)
	if err != nil {
		return bodies{}, err
	}
	r.proof.hasXML = slices.ContainsFunc(parts, isXML)
	var h hop
	if message := parts.Find(mcxml.TypeMIKEY); message != nil && r.logsIn() {
		if r.proof.key, r.proof.uploaded, err = r.f.takeUpload(r, message); err != nil {
			return bodies{}, err
		}
		h = hop{keys: []namedKey{*r.proof.key}, cover: r.service.required}
	} else {
		h = r.findHop(parts)
	}
	if !r.proof.hasXML {
		return bodies{parts: parts}, nil
	}
	b, err := r.open(h, parts)
	if err == nil && r.logsIn() && b.info.AccessToken == "" { // only a token frees a client from what it began with
		if c, bound := r.f.boundTo(r, parts); bound && c.Keys != nil && h.and(cover{Mode: c.Keys.Mode}) != h.cover {
			h.cover = h.and(cover{Mode: c.Keys.Mode})
			return r.open(h, parts)
		}
	}
	return b, err
}

func (r *request) open(h hop, parts mcxml.Parts) (bodies, error) {
	o, err := h.open(parts)
	if err != nil {
		r.f.log.Debug("could not open a SIP request", "source", r.Source.String(), "why", err.Error())
		return bodies{}, refusalOf(err)
	}
	if r.proof.hop, r.proof.used = h, o.used; o.key != nil {
		if r.proof.key = o.key; o.key.ID.Purpose() == mikey.SPK && !r.inDialog {
			r.peer.Server = o.key.name
		}
	}
	return bodiesOf(o.parts)
}

// findHop settles the peer of a request: by its dialog, the server key that it
// names, its binding, or the server that it says it is.
func (r *request) findHop(parts mcxml.Parts) hop {
	s := r.service
	if r.inDialog {
		return r.f.hopTo(r.peer)
	}
	id, _ := xmlsec.KeyID(parts)
	r.peer = peer{Controls: r.f.addressed(r, s.ControllingPSI) || r.sessionIdentity() != ""}
	named := s.byID[id]
	if len(named) > 0 && id.Purpose() == mikey.SPK {
		r.peer.Server = named[0].name
		return hop{keys: named, cover: s.servers[r.peer.Server].cover}
	}
	h := hop{cover: s.required}
	if c, bound := r.f.boundTo(r, parts); bound {
		r.peer, h = peer{Client: c.key()}, s.hopTo(c)
	} else {
		for _, psi := range append(r.identities(), sipstack.Identity(r.From.URI)) {
			if s.servers[psi] != nil && !r.logsIn() {
				r.peer.Server = psi
				return r.f.hopTo(r.peer)
			}
		}
	}
	if r.logsIn() {
		// A sender need not name its key. Then its identity must say which is provisioned.
		for _, impu := range r.senders() {
			if k, found := s.csks[impu]; found {
				named = append(slices.Clip(named), k)
			}
		}
		h.keys, h.cover = append(h.keys, named...), s.required
	}
	return h
}

// senders returns the public identities for which a request speaks.
func (r *request) senders() []string {
	if r.Method == "REGISTER" {
		return []string{sipstack.Identity(r.To.URI)}
	}
	return r.identities()
}

// boundTo is sender for a request that is not open yet. Where clients share an
// identity, the key that it names or its source tells which. Failing that it is
// one without a key: sender will not take it for any other.
func (f *Function) boundTo(r *request, parts mcxml.Parts) (best client, found bool) {
	rank := -1
	for _, impu := range r.senders() {
		clients := f.clients.find(refIMPU, impu)
		var id mikey.KeyID
		if len(clients) > 1 {
			id, _ = xmlsec.KeyID(parts)
		}
		for _, c := range clients {
			fit := 0
			switch {
			case c.Keys.has(id):
				fit = 3
			case c.Keys == nil:
				fit = 1
			case c.Source == r.Source && c.Direct:
				fit = 2
			}
			if c.live() && fit > rank {
				best, rank = c, fit
			}
		}
	}
	return best, rank >= 0
}

// mayBe reports whether a request is protected as it would be if a client had sent it.
func (r *request) mayBe(c client) bool {
	k := r.proof.key
	if k != nil {
		return k.name == c.User && (c.Keys.has(k.ID) || r.logsIn())
	}
	return !r.proof.hasXML || c.Keys == nil || c.Keys.Mode == xmlsec.Mode{} || r.peer.Client == c.key()
}

// serverName names the server that sent a request.
func (r *request) serverName() string {
	if ids := r.identities(); r.peer.Server == "" && len(ids) > 0 {
		return ids[0]
	}
	return r.peer.Server
}

// checkServer refuses a request about another server's user, unless it has that
// server's protection.
func (r *request) checkServer(user string) error {
	u := r.service.users[user]
	if u == nil {
		return nil
	}
	server := r.service.servers[sipstack.Identity(u.Server)]
	switch k := r.proof.key; {
	case server == nil || server.Mode == xmlsec.Mode{}:
	case k != nil && slices.ContainsFunc(server.keys, func(own namedKey) bool { return own.ID == k.ID }):
	case server.Sign:
		return errIntegrity
	default:
		return errEncrypted
	}
	return nil
}

// openEntry opens the bodies in an entry of a REFER. They need no encryption of
// their own if the whole entry had it.
func (r *request) openEntry(parts mcxml.Parts) (bodies, error) {
	h := r.proof.hop
	if !r.proof.hasXML {
		h = r.f.hopTo(r.peer)
	} else {
		h.Sign = false // the list's signature covers them
	}
	h.Encrypt = h.Encrypt && (!r.proof.hasXML || bytes.Contains(bytes.ToLower(r.tx.Request.Body), []byte("body=")))
	o, err := h.open(parts)
	if err != nil {
		return bodies{}, refusalOf(err)
	}
	return bodiesOf(o.parts)
}
