package labclient

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/xmlsec"
)

// Keys say what a client protects, and with what. The zero value protects nothing.
type Keys struct {
	// Identity is the user's material from the key server, with the group keys.
	Identity *kms.Identity
	// Upload sends the server a new client-server key at each login. It needs Identity.
	Upload bool
	CSK    *mikey.Key // or else the one that is provisioned

	// With a client-server key, floor control and RTCP are protected unless
	// ClearFloor is set, and XML is as the mode says, in both directions.
	XML        xmlsec.Mode
	ClearFloor bool

	// Speech protects every call end to end, and refuses one that is not. Without
	// it, a client that has an Identity still answers protected calls.
	Speech bool
}

func (k Keys) hasCSK() bool { return k.Upload || k.CSK != nil }

func (k Keys) check(user string) error {
	switch {
	case k.Upload && k.CSK != nil:
		return errors.New("the client-server key is either uploaded or provisioned")
	case k.XML != (xmlsec.Mode{}) && !k.hasCSK():
		return errors.New("protected XML needs a client-server key")
	case k.Identity == nil && (k.Upload || k.Speech):
		return errors.New("uploading a key, and protecting speech, need the user's keys from the key server")
	case k.Identity != nil && sipstack.Identity(k.Identity.URI) != sipstack.Identity(user):
		return fmt.Errorf("the keys are those of %.80q, not of %s", k.Identity.URI, user)
	}
	return nil
}

// keyring holds the client-server keys.
type keyring struct {
	guard *handset.Guard // nil while floor control is clear

	mu      sync.Mutex // guards the rest
	known   []xmlKey   // oldest first
	current xmlKey
}

type xmlKey struct {
	csk mikey.Key
	*xmlsec.Key
}

// accept makes a key good for what arrives.
func (r *keyring) accept(csk mikey.Key, user string) (xmlKey, error) {
	k := xmlKey{csk, xmlsec.NewKey(csk, user)}
	r.mu.Lock()
	r.known = append(r.known[max(0, len(r.known)-2):], k)
	r.mu.Unlock()
	if r.guard == nil {
		return k, nil
	}
	return k, r.guard.Accept(handset.Master(csk.Floor()))
}

// use makes an accepted key the one for all that is sent.
func (r *keyring) use(k xmlKey) {
	r.mu.Lock()
	r.current = k
	r.mu.Unlock()
	if r.guard != nil {
		r.guard.Use(k.csk.Floor().MKI)
	}
}

// keyFor returns the key that a message names, or else the current one.
func (r *keyring) keyFor(parts mcxml.Parts) *xmlsec.Key {
	id, named := xmlsec.KeyID(parts)
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.known, func(k xmlKey) bool { return k.csk.ID == id }); named && i >= 0 {
		return r.known[i].Key
	}
	return r.current.Key
}

func (c *Client) setUpKeys() error {
	keys := c.cfg.Keys
	if keys.hasCSK() && !keys.ClearFloor {
		c.keys.guard = new(handset.Guard)
	}
	if keys.CSK == nil {
		return nil
	}
	k, err := c.keys.accept(*keys.CSK, c.cfg.User)
	c.keys.use(k)
	return err
}

// newCSK draws a client-server key, and wraps it for the server (TS 33.180 clause 9.2.1).
func (c *Client) newCSK() (xmlKey, mcxml.Part, error) {
	csk := mikey.NewKey(mikey.CSK)
	message, err := mikey.Write(csk, c.cfg.Keys.Identity, c.cfg.PSI, "", time.Now())
	if err != nil {
		return xmlKey{}, mcxml.Part{}, fmt.Errorf("wrap the client-server key: %w", err)
	}
	k, err := c.keys.accept(csk, c.cfg.User)
	return k, mcxml.Part{Type: mcxml.TypeMIKEY, Data: message}, err
}

// Rekey uploads a new client-server key. Calls and sessions go on under it.
func (c *Client) Rekey(ctx context.Context) error {
	c.service.Lock()
	defer c.service.Unlock()
	if !c.cfg.Keys.Upload || c.login.tag == "" {
		return errors.New("only a client that has logged in with an uploaded key can replace it")
	}
	_, err := c.publishSettings(ctx, true)
	return err
}

// Refused counts the control messages and RTCP that were clear, forged or replayed.
func (c *Client) Refused() int {
	if c.keys.guard == nil {
		return 0
	}
	return c.keys.guard.Refused()
}

// attach gives a message its bodies, protected (TS 24.379 clause 6.6).
func (c *Client) attach(m *sipstack.Message, parts ...mcxml.Part) *sipstack.Message {
	return c.attachUnder(c.keys.keyFor(nil), m, parts)
}

// attachUnder leaves out what it cannot protect, for the server to refuse the rest.
func (c *Client) attachUnder(key *xmlsec.Key, m *sipstack.Message, parts mcxml.Parts) *sipstack.Message {
	protected, err := key.Protect(parts, c.cfg.Keys.XML)
	if err != nil || key == nil && c.cfg.Keys.XML != (xmlsec.Mode{}) {
		protected = slices.DeleteFunc(slices.Clone(parts), func(p mcxml.Part) bool { return p.Type != mcxml.TypeSDP })
	}
	if len(protected) == 1 && protected[0].ID != "" {
		m.Add("Content-ID", "<"+protected[0].ID+">")
	}
	m.SetBody(protected.Join())
	return m
}

// read returns a message's bodies, verified and decrypted.
func (c *Client) read(m *sipstack.Message) (bodies, error) {
	parts, err := mcxml.Split(m.Get("Content-Type"), m.Body)
	if err == nil {
		parts, _, err = c.keys.keyFor(parts).Open(parts, c.cfg.Keys.XML)
	}
	if err != nil {
		return bodies{}, err
	}
	return bodiesOf(parts)
}

func (c *Client) refuseBodies(tx *sipstack.ServerTx, err error) {
	switch {
	case errors.Is(err, xmlsec.ErrIntegrity):
		c.refuse(tx, 403, "139 integrity protection check failed")
	case errors.Is(err, xmlsec.ErrDecrypt):
		c.refuse(tx, 403, "140 unable to decrypt XML content")
	default:
		c.refuse(tx, 400, err.Error())
	}
}
