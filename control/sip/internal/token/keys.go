package token

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
)

type fixedKeys []crypto.PublicKey

func (k fixedKeys) find(context.Context, string) ([]crypto.PublicKey, error) { return k, nil }

// ReadKeys reads the public keys and certificates in a PEM file.
func ReadKeys(path string) (Keys, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var keys fixedKeys
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		key, err := parseKey(block)
		if err == nil && !usable(key) {
			err = errors.New("a key is neither RSA of at least 2048 bits nor P-256")
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%s holds no PEM public key", path)
	}
	return keys, nil
}

func parseKey(block *pem.Block) (crypto.PublicKey, error) {
	switch block.Type {
	case "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	}
	return nil, fmt.Errorf("it holds a %q where a public key belongs", block.Type)
}

func usable(key crypto.PublicKey) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return key.N.BitLen() >= 2048
	case *ecdsa.PublicKey:
		return key.Curve == elliptic.P256()
	}
	return false
}

// Limits on fetching a key set.
const (
	maxKeySet    = 1 << 20 // bytes
	maxKeys      = 32
	fetchTimeout = 5 * time.Second
	keyLifetime  = 10 * time.Minute
	fetchPause   = 5 * time.Second // so that made-up key IDs cannot load the issuer
)

// keySet is a JSON Web Key Set (RFC 7517) that is fetched when it is needed.
type keySet struct {
	url   string
	pause time.Duration

	mu             sync.Mutex // guards the rest, and lets one fetch run at a time
	keys           []jose.JSONWebKey
	fetched, tried time.Time
	fault          error
}

// FetchKeys returns the keys that an issuer publishes at a URL. While it
// cannot be reached, those that were last fetched stay in use.
func FetchKeys(url string) Keys { return &keySet{url: url, pause: fetchPause} }

func (s *keySet) find(ctx context.Context, keyID string) ([]crypto.PublicKey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if (len(s.match(keyID)) == 0 || time.Since(s.fetched) > keyLifetime) && time.Since(s.tried) >= s.pause {
		s.fault = s.fetch(ctx)
		s.tried = time.Now()
	}
	found := s.match(keyID)
	if len(found) == 0 && s.fault != nil {
		return nil, fmt.Errorf("fetch the issuer's keys: %w", s.fault)
	}
	return found, nil
}

func (s *keySet) match(keyID string) (found []crypto.PublicKey) {
	for _, key := range s.keys {
		if keyID == "" || key.KeyID == "" || key.KeyID == keyID {
			found = append(found, key.Key)
		}
	}
	return found
}

func (s *keySet) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("status %d", response.StatusCode)
	}
	var set struct{ Keys []json.RawMessage }
	if err := json.NewDecoder(io.LimitReader(response.Body, maxKeySet)).Decode(&set); err != nil {
		return err
	}
	s.keys, s.fetched = nil, time.Now()
	for _, raw := range set.Keys {
		// A set may also hold keys of kinds that we do not know.
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) == nil && key.Use != "enc" && usable(key.Key) && len(s.keys) < maxKeys {
			s.keys = append(s.keys, key)
		}
	}
	return nil
}
