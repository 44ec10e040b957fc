// Package idms stands in for an identity management server in a lab: it holds
// a signing key and mints MCPTT access tokens (TS 33.180 annex B).
package idms

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// Key signs tokens with ES256.
type Key struct{ private *ecdsa.PrivateKey }

// NewKey makes a key.
func NewKey() (Key, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return Key{private}, err
}

// ParseKey reads the private key that PEM wrote.
func ParseKey(data []byte) (Key, error) {
	if block, _ := pem.Decode(data); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if private, ok := parsed.(*ecdsa.PrivateKey); ok && private.Curve == elliptic.P256() {
			return Key{private}, nil
		}
	}
	return Key{}, errors.New("it is not a P-256 private key in PKCS #8 PEM")
}

// PEM returns the two halves of the key. A server needs only the public one.
func (k Key) PEM() (private, public []byte, err error) {
	if private, err = x509.MarshalPKCS8PrivateKey(k.private); err != nil {
		return nil, nil, err
	}
	if public, err = x509.MarshalPKIXPublicKey(k.private.Public()); err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
		pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public}), nil
}

// Mint returns an access token for an MCPTT ID.
func (k Key) Mint(issuer, user string, lifetime time.Duration) (string, error) {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: k.private}, (&jose.SignerOptions{}).WithType("JWT"))
	if err != nil {
		return "", err
	}
	now := time.Now()
	return jwt.Signed(signer).Claims(struct {
		jwt.Claims
		User   string `json:"mcptt_id"`
		Scope  string `json:"scope"`
		Client string `json:"client_id"`
	}{
		jwt.Claims{Issuer: issuer, Subject: user, IssuedAt: jwt.NewNumericDate(now), Expiry: jwt.NewNumericDate(now.Add(lifetime))},
		user, "openid 3gpp:mc:ptt_service", "mediaproxy-lab",
	}).Serialize()
}
