// Package token checks MCPTT access tokens: JSON Web Tokens as in TS 33.180
// annex B.
package token

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	maxToken = 16 << 10         // bytes
	leeway   = 30 * time.Second // for a clock that is ahead of ours
)

// scopes grant MCPTT service. The second is the name in Release 13.
var scopes = []string{"3gpp:mc:ptt_service", "3gpp:mcptt:ptt_server"}

// Keys finds the keys that may have signed a token.
type Keys interface {
	find(ctx context.Context, keyID string) ([]crypto.PublicKey, error)
}

// Token is a token whose signature has not been checked. Errors never quote it.
type Token struct {
	signed *jwt.JSONWebToken
	claims claims
}

type claims struct {
	jwt.Claims
	User  string `json:"mcptt_id"`
	Scope scope  `json:"scope"`
}

// scope is written as words in one string, or as an array.
type scope []string

func (s *scope) UnmarshalJSON(data []byte) error {
	var words string
	if json.Unmarshal(data, &words) == nil {
		*s = strings.Fields(words)
		return nil
	}
	return json.Unmarshal(data, (*[]string)(s))
}

// Parse reads a token.
func Parse(text string) (Token, error) {
	if len(text) > maxToken {
		return Token{}, errors.New("the token is too long")
	}
	signed, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.RS256, jose.ES256})
	if err != nil {
		return Token{}, errors.New("the token is not a JWT signed with RS256 or ES256")
	}
	t := Token{signed: signed}
	if signed.UnsafeClaimsWithoutVerification(&t.claims) != nil {
		return Token{}, errors.New("the token's claims are malformed")
	}
	return t, nil
}

// User returns the MCPTT ID that the token claims.
func (t Token) User() string { return t.claims.User }

// Verify checks the signature, the issuer, the time and the scope.
func (t Token) Verify(ctx context.Context, keys Keys, issuer string, now time.Time) error {
	candidates, err := keys.find(ctx, t.signed.Headers[0].KeyID)
	if err != nil {
		return err
	}
	switch c := t.claims; {
	case !slices.ContainsFunc(candidates, func(key crypto.PublicKey) bool { return t.signed.Claims(key) == nil }):
		return errors.New("the token is not signed with the issuer's key")
	case c.Issuer != issuer:
		return errors.New("the token is from another issuer")
	case c.Expiry == nil || !now.Before(c.Expiry.Time()):
		return errors.New("the token has expired, or has no expiry")
	case c.NotBefore != nil && now.Add(leeway).Before(c.NotBefore.Time()):
		return errors.New("the token is not valid yet")
	case !slices.ContainsFunc(c.Scope, func(s string) bool { return slices.Contains(scopes, s) }):
		return errors.New("the token's scope is not MCPTT")
	}
	return nil
}
