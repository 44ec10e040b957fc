package sip

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"mediaproxy/control"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/xmlsec"
)

// This file takes client-server keys (TS 33.180 clause 9.2.1), and gives the
// media plane the SRTCP keys that derive from them and from server keys.

// clientKeys is part of a client's record. It is replaced, never changed.
type clientKeys struct {
	CSK      mikey.Key
	Former   *mikey.Key  // for what is on its way during a change
	Mode     xmlsec.Mode // that it logged in with
	Uploaded time.Time   // zero if the key is provisioned
}

func (k *clientKeys) has(id mikey.KeyID) bool {
	return k != nil && (k.CSK.ID == id || k.Former != nil && k.Former.ID == id)
}

// uploads rations the pairings, which take tens of milliseconds each.
type uploads struct {
	limit   *rate.Limiter
	pairing sync.Mutex
}

var (
	errUploads = refuse(503, "too many keys are being uploaded", header("Retry-After", "5"))
	errNoKey   = notAllowed("a client-server key being required")
)

// badUpload says why, since warning 140 alone would send its reader the wrong way.
func (f *Function) badUpload(r *request, why string) error {
	f.metrics.uploads.WithLabelValues("refused").Inc()
	f.log.Info("refused a client-server key", "source", r.Source.String(), "why", why)
	refusal := errEncrypted
	refusal.headers = append(refusal.headers, f.stack.Warning(why))
	return refusal
}

// takeUpload returns the key in an I_MESSAGE, and the message's time.
func (f *Function) takeUpload(r *request, data []byte) (*namedKey, time.Time, error) {
	s := r.service
	m, err := mikey.Parse(data)
	if err != nil {
		return nil, time.Time{}, f.badUpload(r, err.Error())
	} else if s.identity == nil {
		return nil, m.Time, f.badUpload(r, "this server takes no uploaded keys")
	}
	var known []string
	for _, impu := range r.senders() {
		for _, c := range f.clients.find(refIMPU, impu) {
			if k := c.Keys; k != nil && k.CSK.ID == m.ID && k.Uploaded.Equal(m.Time) { // a refresh that repeats it
				return &namedKey{k.CSK, c.User}, m.Time, nil
			}
			known = append(known, c.User)
		}
	}
	// It waits its turn, but not so long that its sender would give up.
	ctx, cancel := context.WithTimeout(f.ctx, 16*f.stack.T1())
	defer cancel()
	if f.uploads.limit.Wait(ctx) != nil {
		f.metrics.uploads.WithLabelValues("limited").Inc()
		return nil, m.Time, errUploads
	}
	f.uploads.pairing.Lock()
	defer f.uploads.pairing.Unlock()
	user := s.uploader(m, known)
	if user == "" {
		return nil, m.Time, f.badUpload(r, "the I_MESSAGE is from no user of this server")
	}
	key, err := m.Open(s.identity, user, mikey.CSK, time.Now())
	if err != nil {
		return nil, m.Time, f.badUpload(r, err.Error())
	}
	f.metrics.uploads.WithLabelValues("accepted").Inc()
	return &namedKey{key, user}, m.Time, nil
}

// uploader finds the user behind a hidden identity. likely ones are tried first.
func (s *service) uploader(m *mikey.Message, likely []string) string {
	for _, user := range likely {
		if s.serves(user) && m.From(s.identity, user) {
			return user
		}
	}
	for user := range s.users {
		if s.serves(user) && m.From(s.identity, user) {
			return user
		}
	}
	return ""
}

// takeKeys gives a client the keys that its request shows. A request with a
// token starts afresh; one without can only add to what the client has.
func (r *request) takeKeys(c *client, authorised bool) error {
	old, key := c.Keys, r.proof.key
	if provisioned, found := r.service.csks[c.User]; key == nil && found && authorised {
		key = &provisioned
	}
	switch {
	case key == nil && !authorised:
		return nil
	case key == nil && r.service.required != cover{}:
		return errNoKey
	case key == nil:
		c.Keys = nil
		return nil
	}
	next := clientKeys{CSK: key.Key, Mode: r.proof.used, Uploaded: r.proof.uploaded}
	switch uploaded := !next.Uploaded.IsZero(); {
	case old == nil:
	case uploaded && key.ID != old.CSK.ID && (old.has(key.ID) || next.Uploaded.Before(old.Uploaded)):
		return r.f.badUpload(r, "the I_MESSAGE is older than the key in use")
	case !uploaded && old.has(key.ID), key.ID == old.CSK.ID && key.Secret == old.CSK.Secret:
		next.CSK, next.Former, next.Uploaded = old.CSK, old.Former, old.Uploaded
	default:
		next.Former = &old.CSK
	}
	if old != nil && !authorised {
		next.Mode = cover{Mode: next.Mode}.and(cover{Mode: old.Mode}).Mode
	}
	c.Keys = &next
	return nil
}

// reviewKeys applies a new configuration to a client's keys, and reports whether
// it may stay. A provisioned key that was changed or removed must stop working.
func (s *service) reviewKeys(c *client) bool {
	if k := c.Keys; k != nil && k.Uploaded.IsZero() {
		provisioned, found := s.csks[c.User]
		if !found {
			return false
		}
		c.Keys = &clientKeys{CSK: provisioned.Key, Mode: k.Mode}
	}
	return c.Keys != nil || c.IMPU == "" || s.required == cover{}
}

// floorKey returns a hop's SRTCP key, which is empty if it has none, and a mark
// that changes with it.
func (h hop) floorKey() (*control.FloorKey, keyMark) {
	var key control.FloorKey
	if !h.Floor || len(h.keys) == 0 {
		return &key, 0
	}
	key.Key, key.Salt, key.MKI = h.keys[0].Floor().Hex()
	return &key, keyMark(h.keys[0].ID)
}

// keyMark is the ID of the key that the media plane has for a leg or a session, or 0.
type keyMark mikey.KeyID

// keyed returns the settings of a party's new leg. A session has its own key.
func (s *session) keyed(p *party) control.LegSettings {
	settings := p.Settings
	if key, mark := s.f.hopTo(p.peer).floorKey(); mark != 0 && !p.borrowed() {
		settings.FloorKey, p.FloorKey = key, mark
	}
	return settings
}

// rekeyLeg follows a change of a party's key.
func (s *session) rekeyLeg(p *party) {
	if _, bound := s.f.clients.get(p.Client); p.borrowed() || p.Stage == gone || p.Client != "" && !bound {
		return
	}
	key, mark := s.f.hopTo(p.peer).floorKey()
	if mark == p.FloorKey {
		return
	}
	settings := p.Settings
	settings.FloorKey = key
	if _, err := s.f.media.PutLeg(s.f.ctx, s.ID, p.Leg, settings); err != nil {
		s.f.log.Warn("a leg's key was not changed", "call", s.ID, "leg", p.Leg, "error", err)
		return
	}
	p.FloorKey = mark
	s.save(p)
}

// putSession gives the media plane a session's settings and key.
func (f *Function) putSession(ps *preSession) error {
	c, bound := f.clients.get(ps.Client)
	if !bound {
		return errUnknownUser
	}
	s := f.service.Load()
	settings := control.LegSettings{User: c.User, SourceIP: ps.SourceIP, MaxPriority: s.profileOf(c).MaxPriority}
	key, mark := s.hopTo(c).floorKey()
	if mark != ps.FloorKey {
		settings.FloorKey = key
	}
	_, err := f.media.PutSession(f.ctx, ps.id(), settings)
	if err == nil && mark != ps.FloorKey {
		ps.FloorKey = mark
		f.saveSession(*ps)
	}
	return err
}

// rekey brings the keys of some legs and sessions up to date, and then calls done.
func (f *Function) rekey(members []member, sessions []preSession, done func()) {
	var left atomic.Int64
	left.Store(1)
	finish := func() {
		if left.Add(-1) == 0 {
			done()
		}
	}
	defer finish()
	for _, m := range members {
		if _, mark := f.hopTo(m.peer).floorKey(); mark == m.FloorKey || m.borrowed() {
			continue
		}
		if s := f.session(m.Call); s != nil {
			left.Add(1)
			s.post(func() {
				defer finish()
				if p := s.parties[m.Leg]; p != nil {
					s.rekeyLeg(p)
				}
			})
		}
	}
	for _, ps := range sessions {
		if _, mark := f.hopTo(ps.peer()).floorKey(); mark != ps.FloorKey {
			left.Add(1)
			f.onSession(ps.id(), func(*lane) {
				defer finish()
				if ps, found := f.preSessions.get(ps.key()); found {
					if err := f.putSession(&ps); err != nil {
						f.log.Warn("a session's key was not changed", "session", ps.id(), "error", err)
					}
				}
			})
		}
	}
}

// rekeyClient is rekey for a client, which may use its new key as soon as it is answered.
func (f *Function) rekeyClient(key string, done func()) {
	f.rekey(f.members.find(refClient, key), f.preSessions.find(refClient, key), done)
}
