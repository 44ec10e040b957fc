package sakke

import (
	"bytes"
	"crypto/elliptic"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"filippo.io/nistec"
)

const (
	scalarSize       = 32
	signingPointSize = 1 + 2*scalarSize

	// SignatureSize is the length of r, s and the signer's PVT together.
	SignatureSize = 2*scalarSize + signingPointSize
)

// ErrSignature reports a signature that the identity did not make.
var ErrSignature = errors.New("the signature does not verify")

var signingOrder = elliptic.P256().Params().N

func signingScalar(n *big.Int) []byte {
	return new(big.Int).Mod(n, signingOrder).FillBytes(make([]byte, scalarSize))
}

// The library fails only for a scalar of another length.

func timesG(n *big.Int) *nistec.P256Point {
	p, _ := nistec.NewP256Point().ScalarBaseMult(signingScalar(n))
	return p
}

func times(p *nistec.P256Point, n []byte) *nistec.P256Point {
	p, _ = nistec.NewP256Point().ScalarMult(p, n[:scalarSize])
	return p
}

func parseSigningPoint(b []byte) (*nistec.P256Point, error) {
	p, err := nistec.NewP256Point().SetBytes(b)
	if err != nil || len(b) != signingPointSize {
		return nil, ErrPoint
	}
	return p, nil
}

// binding is HS, which ties a PVT to its identity and community.
func binding(kpak, id, pvt []byte) []byte {
	return hash(nistec.NewP256Point().SetGenerator().Bytes(), kpak, id, pvt)
}

// signingKeys follows RFC 6507 section 5.1.1.
func (m Master) signingKeys(id []byte, v *big.Int) (ssk, pvt []byte) {
	ksak := integer(m.KSAK)
	pvt = timesG(v).Bytes()
	n := integer(binding(timesG(ksak).Bytes(), id, pvt))
	return signingScalar(n.Add(n.Mul(n, v), ksak)), pvt
}

// signer returns Y, the point whose logarithm is the identity's SSK.
func (p Public) signer(id, pvt []byte) (*nistec.P256Point, error) {
	kpak, err := parseSigningPoint(p.KPAK)
	if err != nil {
		return nil, fmt.Errorf("the public authentication key is %w", err)
	}
	token, err := parseSigningPoint(pvt)
	if err != nil {
		return nil, fmt.Errorf("the validation token is %w", err)
	}
	return kpak.Add(kpak, times(token, binding(p.KPAK, id, pvt))), nil
}

func (p Public) validateSigning(id []byte, keys Private) error {
	y, err := p.signer(id, keys.PVT)
	if err == nil && !bytes.Equal(y.Bytes(), timesG(integer(keys.SSK)).Bytes()) {
		err = errors.New("the signing key belongs to another identity, period or key server")
	}
	return err
}

// Sign signs a message as an identity (RFC 6507 section 5.2.1).
func (p Public) Sign(id []byte, keys Private, message []byte) []byte {
	for {
		if signature := p.sign(id, keys, message, random(signingOrder)); signature != nil {
			return signature
		}
	}
}

// sign returns nil if another j is needed.
func (p Public) sign(id []byte, keys Private, message []byte, j *big.Int) []byte {
	r := timesG(j).Bytes()[1 : 1+scalarSize]
	s := new(big.Int).Mul(integer(r), integer(keys.SSK))
	s.Add(s, integer(hash(binding(p.KPAK, id, keys.PVT), r, message)))
	// Inversion's time depends most on its input, so that is blinded.
	blind := random(signingOrder)
	if s.ModInverse(s.Mul(s, blind), signingOrder) == nil {
		return nil
	}
	return slices.Concat(r, signingScalar(s.Mul(s.Mul(s, blind), j)), keys.PVT)
}

// Verify checks an identity's signature (RFC 6507 section 5.2.2). Anyone can
// turn a good signature into a second one, so it cannot identify a message.
func (p Public) Verify(id, message, signature []byte) error {
	if len(signature) != SignatureSize {
		return fmt.Errorf("%w: it has %d bytes, not %d", ErrSignature, len(signature), SignatureSize)
	}
	r, s, pvt := signature[:scalarSize], signature[scalarSize:2*scalarSize], signature[2*scalarSize:]
	y, err := p.signer(id, pvt)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrSignature, err)
	}
	j := timesG(integer(hash(binding(p.KPAK, id, pvt), r, message)))
	x, err := times(j.Add(j, times(y, r)), s).BytesX()
	if err != nil || !bytes.Equal(x, r) || integer(r).Sign() == 0 {
		return ErrSignature
	}
	return nil
}
