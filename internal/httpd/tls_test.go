package httpd

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// issue writes a self-signed certificate and its key.
func issue(t *testing.T, file, name string) (cert, key string) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true,
	}
	cert, key = file+".pem", file+".key"
	for path, block := range map[string]*pem.Block{
		cert: {Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))},
		key:  {Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))},
	} {
		if err := os.WriteFile(path, pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return cert, key
}

// ask makes a request over TLS, with a client certificate unless that is nil.
func (r *rig) ask(path string, client *tls.Certificate) (code int, server string) {
	conn := tls.Client(r.dial(""), &tls.Config{
		InsecureSkipVerify: true, // the test looks at the certificate itself
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return cmp.Or(client, new(tls.Certificate)), nil
		},
	})
	must(io.WriteString(conn, get(path)))
	return status(conn), conn.ConnectionState().PeerCertificates[0].Subject.CommonName
}

func TestClientCertificates(t *testing.T) {
	dir := t.TempDir()
	cert, key := issue(t, filepath.Join(dir, "server"), "server")
	authority, authorityKey := issue(t, filepath.Join(dir, "friend"), "client")
	friend, stranger := must(tls.LoadX509KeyPair(authority, authorityKey)), must(tls.LoadX509KeyPair(issue(t, filepath.Join(dir, "stranger"), "client")))
	r := start(t, Config{Handler: ok, TLS: must(LoadTLS(cert, key, authority, slog.Default()))})
	for i, c := range []struct {
		path   string
		client *tls.Certificate
		want   int
	}{{"/v1", &friend, 200}, {"/v1", nil, 403}, {"/", nil, 403}, {HealthPath, nil, 200}, {"/v1", &stranger, 0}} {
		if got, _ := r.ask(c.path, c.client); got != c.want {
			t.Errorf("case %d: got %d, want %d", i, got, c.want)
		}
	}
	for range 200 {
		if got := status(r.dial(get("/v1"))); got == 200 {
			t.Fatal("plain HTTP is served")
		}
	}
	if lines := strings.Count(r.log.String(), "\n"); lines == 0 || lines > 150 {
		t.Errorf("200 bad handshakes made %d lines", lines)
	}
}

func TestACertificateIsRenewedButNotSpoilt(t *testing.T) {
	file, log := filepath.Join(t.TempDir(), "server"), new(journal)
	cert, key := issue(t, file, "old")
	r := start(t, Config{Handler: ok, TLS: must(LoadTLS(cert, key, "", slog.New(slog.NewTextHandler(log, nil))))})
	until := func(holds func(server string) bool) {
		t.Helper()
		for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(100 * time.Millisecond) {
			code, server := r.ask("/", nil)
			if code != 200 || time.Now().After(deadline) {
				t.Fatalf("got %d from %s, and the log is %s", code, server, log)
			}
			if holds(server) {
				return
			}
		}
	}
	if err := os.Truncate(key, 10); err != nil {
		t.Fatal(err)
	}
	until(func(server string) bool { return server == "old" && strings.Contains(log.String(), key) })
	issue(t, file, "new")
	until(func(server string) bool { return server == "new" })
}

func TestBadTLSFilesAreNamed(t *testing.T) {
	dir := t.TempDir()
	cert, key := issue(t, filepath.Join(dir, "a"), "a")
	_, otherKey := issue(t, filepath.Join(dir, "b"), "b")
	missing := filepath.Join(dir, "missing")
	for _, c := range [][4]string{{missing, key, "", missing}, {cert, otherKey, "", otherKey}, {cert, key, otherKey, otherKey}, {cert, key, missing, missing}} {
		if _, err := LoadTLS(c[0], c[1], c[2], slog.Default()); err == nil || !strings.Contains(err.Error(), c[3]) {
			t.Errorf("%q: got %v", c, err)
		}
	}
}
