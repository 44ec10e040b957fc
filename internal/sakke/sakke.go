// Package sakke is the identity-based cryptography of MIKEY-SAKKE: key
// transport by SAKKE (RFC 6508) and signatures by ECCSI (RFC 6507), with the
// parameters of RFC 6509. An identity is a string of at most 64 bytes.
//
// Nobody has audited it. Arithmetic on points and pairings is written to take
// constant time. Arithmetic on scalars uses math/big, and is not constant-time:
// making and issuing keys, the last step of a signature, and reducing the hash
// of a transported key.
package sakke

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"math/big"
	"slices"
)

// Sizes in bytes.
const (
	SecretSize  = 16 // the key that is transported
	WrappedSize = pointSize + SecretSize
)

// ErrUnwrap reports data that was altered, or wrapped for someone else.
var ErrUnwrap = errors.New("the wrapped key does not open with this identity's key")

// Master holds the secrets of a key server.
type Master struct {
	Z    []byte // for SAKKE
	KSAK []byte // for ECCSI
}

// Public holds what all members of a community know.
type Public struct {
	Z    []byte // for SAKKE
	KPAK []byte // for ECCSI
}

// Private holds the keys of one identity.
type Private struct {
	RSK      []byte // for SAKKE
	SSK, PVT []byte // for ECCSI
}

// NewMaster draws a key server's secrets.
func NewMaster() Master {
	return Master{random(order).Bytes(), random(signingOrder).Bytes()}
}

// random draws from 2 to limit-1.
func random(limit *big.Int) *big.Int {
	two := big.NewInt(2)
	n, err := rand.Int(rand.Reader, new(big.Int).Sub(limit, two))
	if err != nil {
		panic(err) // crypto/rand does not fail
	}
	return n.Add(n, two)
}

func integer(b []byte) *big.Int { return new(big.Int).SetBytes(b) }

func scalar(n *big.Int) []byte { return new(big.Int).Mod(n, order).FillBytes(make([]byte, fieldSize)) }

// Public returns the community's keys.
func (m Master) Public() Public {
	return Public{base.times(scalar(integer(m.Z))).bytes(), timesG(integer(m.KSAK)).Bytes()}
}

// Issue makes the keys of an identity.
func (m Master) Issue(id []byte) Private { return m.issue(id, random(signingOrder)) }

func (m Master) issue(id []byte, v *big.Int) Private {
	n := new(big.Int).Add(integer(id), integer(m.Z))
	ssk, pvt := m.signingKeys(id, v)
	return Private{base.times(scalar(n.ModInverse(n, order))).bytes(), ssk, pvt}
}

// Check reports keys that lie outside their groups.
func (p Public) Check() error {
	z, err := parsePoint(p.Z)
	if err == nil {
		if _, ok := pair(z, base); !ok {
			err = ErrPoint
		}
	}
	if err != nil {
		return fmt.Errorf("the public encryption key is %w", err)
	}
	if _, err := parseSigningPoint(p.KPAK); err != nil {
		return fmt.Errorf("the public authentication key is %w", err)
	}
	return nil
}

// Validate reports keys that the community's server did not issue to an
// identity (RFC 6507 section 5.1.2, RFC 6508 section 6.1.2). It costs a pairing.
func (p Public) Validate(id []byte, keys Private) error {
	if err := p.validateSigning(id, keys); err != nil {
		return err
	}
	rsk, err := parsePoint(keys.RSK)
	if err != nil {
		return fmt.Errorf("the decryption key is %w", err)
	}
	receiver, err := p.receiver(id)
	if err == nil {
		receiver, err = parsePoint(receiver.bytes())
	}
	if err != nil {
		return err
	}
	if paired, ok := pair(rsk, receiver); !ok || paired != basePaired {
		return errors.New("the decryption key belongs to another identity, period or key server")
	}
	return nil
}

// receiver returns the point that keys for an identity are wrapped with.
func (p Public) receiver(id []byte) (point, error) {
	z, err := parsePoint(p.Z)
	if err != nil {
		return point{}, fmt.Errorf("the public encryption key is %w", err)
	}
	return base.times(id).plus(z), nil
}

// Wrap encrypts a secret for an identity (RFC 6508 section 6.2.1).
func (p Public) Wrap(id []byte, secret [SecretSize]byte) ([]byte, error) {
	receiver, err := p.receiver(id)
	if err != nil {
		return nil, err
	}
	r := exponent(secret, id)
	hint := mask(secret, power(basePaired, r))
	return append(receiver.times(r).bytes(), hint[:]...), nil
}

// Unwrap decrypts what Wrap made (RFC 6508 section 6.2.2), with keys that
// Validate has passed. It costs a pairing.
func (keys Private) Unwrap(id, wrapped []byte) (secret [SecretSize]byte, err error) {
	if len(wrapped) != WrappedSize {
		return secret, fmt.Errorf("the wrapped key has %d bytes, not %d", len(wrapped), WrappedSize)
	}
	r, err := parsePoint(wrapped[:pointSize])
	if err != nil {
		return secret, fmt.Errorf("the wrapped key is %w", err)
	}
	rsk, err := parsePoint(keys.RSK)
	if err != nil {
		return secret, fmt.Errorf("the decryption key is %w", err)
	}
	// The RFC makes the point again and compares. Among points of the prime
	// order the pairing is one to one, so comparing its values is the same
	// test, at half the cost.
	paired, ok := pair(r, rsk)
	found := mask([SecretSize]byte(wrapped[pointSize:]), paired)
	if !ok || power(basePaired, exponent(found, id)).sub(paired).zero() == 0 {
		return secret, ErrUnwrap
	}
	return found, nil
}

func exponent(secret [SecretSize]byte, id []byte) []byte {
	return scalar(integer(stretch(slices.Concat(secret[:], id), fieldSize/sha256.Size)))
}

func mask(secret [SecretSize]byte, paired element) [SecretSize]byte {
	subtle.XORBytes(secret[:], secret[:], stretch(paired.bytes(), 1)[sha256.Size-SecretSize:])
	return secret
}

// stretch is HashToIntegerRange (RFC 6508 section 5.1) before its reduction.
func stretch(data []byte, blocks int) (out []byte) {
	seed, chain := hash(data), make([]byte, sha256.Size)
	for range blocks {
		chain = hash(chain)
		out = append(out, hash(chain, seed)...)
	}
	return out
}

func hash(parts ...[]byte) []byte {
	sum := sha256.Sum256(slices.Concat(parts...))
	return sum[:]
}
