package mikey

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"mediaproxy/internal/kms"
)

// MaxSkew is how far a message's time may be from ours. A GMK is exempt,
// because its message lies in a group's document for as long as it is in use.
const MaxSkew = 5 * time.Minute

// Why Open refuses a message.
var (
	ErrSignature = errors.New("the I_MESSAGE is not authentic")
	ErrStale     = errors.New("the I_MESSAGE is not fresh")
	ErrKey       = errors.New("the I_MESSAGE holds no key for us")
)

// Write returns a signed I_MESSAGE that only to can open. server is the URI of
// to's key server, or empty for our own. Both identities are hidden behind
// their UIDs.
func Write(k Key, me *kms.Identity, to, server string, now time.Time) ([]byte, error) {
	if len(k.Rand) < minRand || len(k.Rand) > maxRand {
		return nil, fmt.Errorf("a key needs a RAND of %d to %d bytes to be sent", minRand, maxRand)
	}
	theirs, err := me.Trusted(server)
	if err != nil {
		return nil, err
	}
	from, keys, err := me.KeysAt(now)
	if err != nil {
		return nil, err
	}
	m, uid := Message{ID: k.ID, Time: now, rand: k.Rand}, theirs.UID(to, theirs.PeriodAt(now))
	if k.ID.Purpose() == GMK {
		m.ID = k.salted(to)
	}
	m.identities[initiatorUID], m.identities[initiatorKMS] = from[:], []byte(me.Community.URI)
	m.identities[responderUID], m.identities[responderKMS] = uid[:], []byte(theirs.URI)
	if m.wrapped, err = theirs.Keys.Wrap(uid[:], k.Secret); err != nil {
		return nil, err
	}
	b := m.unsigned()
	return append(b, me.Community.Keys.Sign(from[:], keys, b)...), nil
}

// From reports whether the message claims to come from an identity. It costs
// one hash, so that a server can find a hidden sender among its users.
func (m *Message) From(me *kms.Identity, uri string) bool {
	theirs, err := me.Trusted(string(m.identities[initiatorKMS]))
	named := m.identities[initiatorURI] != nil || m.identities[initiatorUID] != nil
	return err == nil && named && m.fits(initiatorURI, initiatorUID, uri, theirs.UID(uri, theirs.PeriodAt(m.Time)))
}

// fits reports whether nothing in the message contradicts an identity.
func (m *Message) fits(clear, hidden role, uri string, uid kms.UID) bool {
	// Some senders put the UID where the URI belongs.
	if id := m.identities[clear]; id != nil && string(id) != uri && !bytes.Equal(id, uid[:]) {
		return false
	}
	return m.identities[hidden] == nil || bytes.Equal(m.identities[hidden], uid[:])
}

// Open checks that from signed the message, and returns its key. The pairing
// comes last, so that only a member of a trusted community can cause one.
// Within MaxSkew, noticing a replay is the caller's task.
func (m *Message) Open(me *kms.Identity, from string, want Purpose, now time.Time) (Key, error) {
	theirs, err := me.Trusted(string(m.identities[initiatorKMS]))
	if err != nil {
		return Key{}, fmt.Errorf("%w: %w", ErrSignature, err)
	}
	sender := theirs.UID(from, theirs.PeriodAt(m.Time))
	if !m.fits(initiatorURI, initiatorUID, from, sender) {
		return Key{}, fmt.Errorf("%w: it names another sender", ErrSignature)
	}
	if err := theirs.Keys.Verify(sender[:], m.signed, m.signature); err != nil {
		return Key{}, fmt.Errorf("%w: %w", ErrSignature, err)
	}
	if skew := now.Sub(m.Time).Abs(); skew > MaxSkew && want != GMK {
		return Key{}, fmt.Errorf("%w: its time is %s from ours, and %s is allowed", ErrStale, skew.Round(time.Second), MaxSkew)
	}
	// One text of TS 24.379 clause 11.1.1.2.1.1 gives a PCK the purpose 5.
	if got := m.ID.Purpose(); got != want && (want != PCK || got != 5) {
		return Key{}, fmt.Errorf("%w: it carries a %s, not a %s", ErrKey, got, want)
	}
	uid, keys, err := me.KeysAt(m.Time)
	if err != nil {
		return Key{}, fmt.Errorf("%w: %w", ErrKey, err)
	}
	if !m.fits(responderURI, responderUID, me.URI, uid) {
		return Key{}, fmt.Errorf("%w: it is not addressed to %s", ErrKey, me.URI)
	}
	k := Key{ID: m.ID, Rand: bytes.Clone(m.rand)}
	if k.Secret, err = keys.Unwrap(uid[:], m.wrapped); err != nil {
		return Key{}, fmt.Errorf("%w: %w", ErrKey, err)
	}
	if want == GMK {
		k.ID = k.salted(me.URI)
	}
	return k, nil
}
