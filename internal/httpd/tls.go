package httpd

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"
)

// LoadTLS reads a certificate chain and its key, and the authorities of client
// certificates if clientCAFile is not empty. A renewed certificate is picked up
// within a second.
func LoadTLS(certFile, keyFile, clientCAFile string, log *slog.Logger) (*tls.Config, error) {
	pair := &keyPair{certFile: certFile, keyFile: keyFile, log: log}
	if err := pair.read(); err != nil {
		return nil, err
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, GetCertificate: pair.current}
	if clientCAFile == "" {
		return config, nil
	}
	authorities, err := os.ReadFile(clientCAFile)
	if err != nil {
		return nil, err
	}
	// The server asks for the certificate at each request, since a health check needs none.
	config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", clientCAFile)
	}
	return config, nil
}

// keyPair follows two files.
type keyPair struct {
	certFile, keyFile string
	log               *slog.Logger

	mu          sync.Mutex
	looked      time.Time
	cert, key   []byte // as they were last read
	certificate *tls.Certificate
	complaint   string // the last, so that it is logged once
}

func (p *keyPair) read() error {
	p.looked = time.Now()
	cert, err := os.ReadFile(p.certFile)
	if err != nil {
		return err
	}
	key, err := os.ReadFile(p.keyFile)
	if err != nil {
		return err
	}
	if p.certificate != nil && bytes.Equal(cert, p.cert) && bytes.Equal(key, p.key) {
		return nil
	}
	certificate, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return fmt.Errorf("%s and %s: %w", p.certFile, p.keyFile, err)
	}
	p.cert, p.key, p.certificate, p.complaint = cert, key, &certificate, ""
	return nil
}

func (p *keyPair) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.looked) >= time.Second {
		if err := p.read(); err != nil && err.Error() != p.complaint {
			p.complaint = err.Error()
			p.log.Warn("the HTTPS certificate stays as it was", "error", err)
		}
	}
	return p.certificate, nil
}
