// Package xmlsec protects the XML bodies of a SIP message for one hop: it
// encrypts identities and tokens (TS 24.379 clause 6.6.2), and signs whole
// bodies (clause 6.6.3).
package xmlsec

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
)

// Why Open refuses a message that is well-formed. Each has its own warning.
var (
	ErrIntegrity = errors.New("integrity protection check failed") // 139
	ErrDecrypt   = errors.New("unable to decrypt XML content")     // 140
)

// Mode says which protections apply.
type Mode struct{ Encrypt, Sign bool }

// Key holds the two keys that come from a CSK or SPK. It is immutable. A nil
// Key protects nothing, and opens only what is in clear.
type Key struct {
	id      mikey.KeyID
	aead    cipher.AEAD // puts a random IV before the ciphertext
	signing []byte
}

// NewKey follows TS 33.180 annex F.1.4. user is the client's MCPTT ID, or
// between servers the sender's PSI.
func NewKey(xpk mikey.Key, user string) *Key {
	derive := func(code byte) []byte { return xpk.Derive(code, []byte(user), xpk.ID.Bytes())[16:] }
	// Neither can fail with a key of 16 bytes.
	block, _ := aes.NewCipher(derive(0x51))
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return &Key{xpk.ID, aead, derive(0x52)}
}

// String keeps the key out of logs.
func (k *Key) String() string { return "XML key " + k.id.String() }

func (k *Key) name() string { return toBase64(k.id.Bytes()) }

func isXML(p mcxml.Part) bool {
	return p.Type != mcxml.TypeSigned && (strings.HasSuffix(string(p.Type), "+xml") || strings.HasSuffix(string(p.Type), "/xml"))
}

func isSignature(p mcxml.Part) bool { return p.Type == mcxml.TypeSigned }

// Protect returns a copy of clear parts in which the XML ones are encrypted,
// and then signed in a part that is added.
func (k *Key) Protect(parts mcxml.Parts, mode Mode) (mcxml.Parts, error) {
	if k == nil || mode == (Mode{}) || !slices.ContainsFunc(parts, isXML) {
		return parts, nil
	}
	parts = slices.DeleteFunc(slices.Clone(parts), isSignature)
	for i, p := range parts {
		if mode.Encrypt && isXML(p) {
			var err error
			if parts[i].Data, err = k.encrypt(p.Data); err != nil {
				return nil, fmt.Errorf("encrypt %s: %w", p.Type, err)
			}
		}
	}
	if mode.Sign {
		parts = append(parts, k.sign(parts))
	}
	return parts, nil
}

// Open verifies and then decrypts. It returns a copy of the parts, in clear
// and without the signatures, and the protections that the sender used.
//
// A message with any signature must have one for each XML part. What is
// required is asked only of a message that has something to protect.
func (k *Key) Open(parts mcxml.Parts, require Mode) (mcxml.Parts, Mode, error) {
	used := Mode{Sign: slices.ContainsFunc(parts, isSignature)}
	if used.Sign || require.Sign {
		if err := k.verify(parts); err != nil {
			return nil, Mode{}, fmt.Errorf("%w: %w", ErrIntegrity, err)
		}
	}
	parts = slices.DeleteFunc(slices.Clone(parts), isSignature)
	for i, p := range parts {
		if !isXML(p) || !require.Encrypt && !mayBeEncrypted(p.Data) {
			continue
		}
		doc, err := parse(p.Data)
		if err != nil {
			return nil, Mode{}, err
		}
		o := opener{key: k, require: require.Encrypt}
		if err := o.open(&doc.Element); err != nil {
			return nil, Mode{}, fmt.Errorf("%w: %w", ErrDecrypt, err)
		}
		if o.opened > 0 {
			parts[i].Data, used.Encrypt = serialize(doc), true
		}
	}
	return parts, used, nil
}

// KeyID returns the first key that a message names. It is a hint for choosing
// a Key: a sender may name none, and nothing has vouched for it yet.
func KeyID(parts mcxml.Parts) (mikey.KeyID, bool) {
	for _, p := range parts {
		if isSignature(p) || isXML(p) && mayBeEncrypted(p.Data) {
			if doc, err := parse(p.Data); err == nil {
				if id := keyName(doc.Root()); id != nil {
					return mikey.KeyID(binary.BigEndian.Uint32(id)), true
				}
			}
		}
	}
	return 0, false
}

func keyName(e *etree.Element) []byte {
	if id := fromBase64(e.Text()); e.Tag == "KeyName" && len(id) == 4 {
		return id
	}
	for _, a := range e.Attr {
		if uri, ok := parseURI(a.Value); ok && len(uri.keyID) == 4 {
			return uri.keyID
		}
	}
	for _, child := range e.ChildElements() {
		if id := keyName(child); id != nil {
			return id
		}
	}
	return nil
}

var toBase64 = base64.StdEncoding.EncodeToString

// fromBase64 allows white space and missing padding, and gives nil for the rest.
func fromBase64(text string) []byte {
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.Join(strings.Fields(text), ""), "="))
	if err != nil {
		return nil
	}
	return b
}
