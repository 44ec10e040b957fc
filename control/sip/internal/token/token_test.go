package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	rsaKey   = must(rsa.GenerateKey(rand.Reader, 2048))
	ecKey    = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	otherKey = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	now      = time.Now()
)

type fields = map[string]any

func sign(algorithm jose.SignatureAlgorithm, key crypto.PrivateKey, changes fields) string {
	claims := fields{"iss": "idms", "mcptt_id": "sip:ann@x", "scope": "openid 3gpp:mc:ptt_service", "exp": now.Unix() + 60}
	maps.Copy(claims, changes)
	return must(jwt.Signed(must(jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key}, nil))).Claims(claims).Serialize())
}

func check(t *testing.T, keys Keys, text, want string) {
	t.Helper()
	token, err := Parse(text)
	if err == nil {
		err = token.Verify(t.Context(), keys, "idms", now)
	}
	if want == "" && (err != nil || token.User() != "sip:ann@x") || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func keyFile(t *testing.T, blocks ...*pem.Block) string {
	var data []byte
	for _, block := range blocks {
		data = append(data, pem.EncodeToMemory(block)...)
	}
	path := filepath.Join(t.TempDir(), "key.pem")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func public(key crypto.PublicKey) *pem.Block {
	return &pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key))}
}

func TestOnlyAGoodTokenPasses(t *testing.T) {
	keys := must(ReadKeys(keyFile(t, public(rsaKey.Public()), public(ecKey.Public()))))
	good := sign(jose.ES256, ecKey, nil)
	pieces := strings.Split(good, ".")
	for _, c := range [][2]string{
		{good, ""},
		{sign(jose.RS256, rsaKey, fields{"scope": []string{"3gpp:mcptt:ptt_server"}, "aud": "anyone"}), ""},
		{base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + pieces[1] + ".", "RS256 or ES256"},
		{pieces[0] + "." + pieces[1] + ".", "issuer's key"},
		{sign(jose.HS256, pem.EncodeToMemory(public(rsaKey.Public())), nil), "RS256 or ES256"},
		{sign(jose.RS512, rsaKey, nil), "RS256 or ES256"},
		{sign(jose.ES256, otherKey, nil), "issuer's key"},
		{sign(jose.ES256, ecKey, fields{"iss": "other"}), "another issuer"},
		{sign(jose.ES256, ecKey, fields{"exp": now.Unix() - 1}), "expired"},
		{sign(jose.ES256, ecKey, fields{"exp": nil}), "no expiry"},
		{sign(jose.ES256, ecKey, fields{"nbf": now.Unix() + 600}), "not valid yet"},
		{sign(jose.ES256, ecKey, fields{"scope": "3gpp:mc:ptt_service_x"}), "scope"},
		{sign(jose.ES256, ecKey, fields{"mcptt_id": 7}), "malformed"},
		{sign(jose.ES256, ecKey, fields{"pad": strings.Repeat("a", maxToken)}), "too long"},
	} {
		check(t, keys, c[0], c[1])
	}
}

func TestABadKeyFileIsNamed(t *testing.T) {
	for want, blocks := range map[string][]*pem.Block{
		"no PEM public key": nil,
		"PRIVATE KEY":       {{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(ecKey))}},
		"P-256":             {public(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public())},
	} {
		if _, err := ReadKeys(keyFile(t, blocks...)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "key.pem") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAKeySetFollowsRotationAndOutlastsItsIssuer(t *testing.T) {
	var (
		published atomic.Pointer[jose.JSONWebKey]
		fetches   atomic.Int32
	)
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		if key := published.Load(); key == nil {
			w.WriteHeader(http.StatusBadGateway)
		} else {
			_, _ = w.Write([]byte(`{"keys":[{"kty":"future"},` + string(must(json.Marshal(key))) + `]}`))
		}
	}))
	defer issuer.Close()
	keys := FetchKeys(issuer.URL).(*keySet)
	keys.pause = 0
	first, second := sign(jose.ES256, jose.JSONWebKey{Key: ecKey, KeyID: "1"}, nil), sign(jose.ES256, jose.JSONWebKey{Key: otherKey, KeyID: "2"}, nil)

	check(t, keys, first, "status 502")
	published.Store(&jose.JSONWebKey{Key: ecKey.Public(), KeyID: "1"})
	check(t, keys, first, "")
	published.Store(&jose.JSONWebKey{Key: otherKey.Public(), KeyID: "2"})
	check(t, keys, second, "")
	published.Store(nil)
	keys.fetched = time.Time{}
	check(t, keys, second, "")

	keys.pause = time.Hour
	before := fetches.Load()
	check(t, keys, first, "status 502")
	if fetches.Load() != before {
		t.Error("an unknown key ID caused a fetch within the pause")
	}
}
