package operator

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/config"
)

const (
	defaultAddress = "127.0.0.1:7380"
	connectLimit   = 5 * time.Second
	replyLimit     = 20 * time.Second
)

// Directions are what the user has said about the proxy. Any may be empty.
type Directions struct {
	Address       string // HOST:PORT, or a URL
	Token         string
	Config        string // the proxy's configuration file
	DefaultConfig string // read in its place, if it exists
	CA            string
	Cert, Key     string // the client's
}

// Proxy is a client of the proxy that some Directions lead to.
type Proxy struct {
	*control.Client
	Config      *config.File // empty if none was read
	tokenSource string
	hint        string // to add when the proxy cannot be used
}

// Find follows directions. It makes no request.
func Find(d Directions) (*Proxy, error) {
	p := &Proxy{Config: new(config.File), tokenSource: "--token or MEDIAPROXY_TOKEN"}
	if path := cmp.Or(d.Config, d.DefaultConfig); path != "" {
		switch file, err := config.Read(path); {
		case err == nil:
			p.Config = file
		case d.Config != "":
			return nil, err
		case errors.Is(err, fs.ErrPermission):
			p.hint = fmt.Sprintf("; only root and the group mediaproxy can read %s", path)
		case errors.Is(err, fs.ErrNotExist):
		case d.Address == "":
			return nil, err
		}
	}
	own, token, certificate := p.setting("http"), p.setting("token"), p.setting("http-cert")
	configured, err := parseAddress(cmp.Or(own, defaultAddress))
	if err != nil && d.Address == "" {
		return nil, fmt.Errorf("%s: key \"http\": %w", p.Config.Path, err)
	}
	target := configured
	if d.Address != "" {
		if target, err = parseAddress(d.Address); err != nil {
			return nil, failure(Usage, "--http: %w", err)
		}
	}
	// This host's token is not for another proxy, unless the user names the file.
	if d.Config == "" && (configured == nil || target.Host != configured.Host) {
		p.Config, token, certificate = new(config.File), "", ""
	}
	if d.Token == "" {
		p.tokenSource = p.Config.Path
	}
	if target.Scheme == "" {
		if target.Scheme = "http"; cmp.Or(certificate, d.CA, d.Cert) != "" {
			target.Scheme = "https"
		}
	}
	// No HTTP proxy of the environment's gets to see the token.
	transport := &http.Transport{
		DialContext:         (&net.Dialer{Timeout: connectLimit}).DialContext,
		TLSHandshakeTimeout: replyLimit, ResponseHeaderTimeout: replyLimit,
	}
	if target.Scheme == "https" {
		if transport.TLSClientConfig, err = d.tlsConfig(certificate, target.Hostname()); err != nil {
			return nil, err
		}
	}
	p.Client = &control.Client{URL: target.String(), Token: cmp.Or(d.Token, token), HTTP: &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	return p, nil
}

// setting is empty for a key that the proxy itself would refuse.
func (p *Proxy) setting(key string) string {
	if entry, ok := p.Config.Find(key); ok {
		if values, _ := p.Config.Strings(entry); len(values) == 1 {
			return values[0]
		}
	}
	return ""
}

// parseAddress leaves the scheme empty if the text has none, and turns an
// address for listening everywhere into loopback.
func parseAddress(text string) (*url.URL, error) {
	full := text
	if !strings.Contains(text, "://") {
		full = "//" + text
	}
	u, err := url.Parse(full)
	if err != nil || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" ||
		u.Scheme == "" && u.Port() == "" || u.Scheme != "" && u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("the address must be HOST:PORT, such as 127.0.0.1:7380, or an http or https URL")
	}
	if ip, err := netip.ParseAddr(u.Hostname()); err == nil && ip.IsUnspecified() {
		if u.Host = net.JoinHostPort("127.0.0.1", u.Port()); ip.Is6() {
			u.Host = net.JoinHostPort("::1", u.Port())
		}
	}
	return u, nil
}

// tlsConfig trusts --ca; failing that, the very certificate that the proxy is
// configured with, under any of its names; failing that, the system's authorities.
func (d Directions) tlsConfig(certificate, host string) (*tls.Config, error) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if (d.Cert == "") != (d.Key == "") {
		return nil, failure(Usage, "--client-cert and --client-key go together")
	}
	if d.Cert != "" {
		pair, err := tls.LoadX509KeyPair(d.Cert, d.Key)
		if err != nil {
			return nil, fmt.Errorf("--client-cert and --client-key: %w", err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	path := cmp.Or(d.CA, certificate)
	if path == "" {
		return cfg, nil
	}
	trusted, err := readCertificates(path)
	if err != nil {
		return nil, fmt.Errorf("the certificate to trust: %w", err)
	}
	if leaf := trusted[0]; d.CA == "" {
		trusted = trusted[:1]
		switch {
		case leaf.VerifyHostname(host) == nil:
		case len(leaf.DNSNames) > 0:
			cfg.ServerName = strings.Replace(leaf.DNSNames[0], "*", "any", 1)
		case len(leaf.IPAddresses) > 0:
			cfg.ServerName = leaf.IPAddresses[0].String()
		}
	}
	cfg.RootCAs = x509.NewCertPool()
	for _, c := range trusted {
		cfg.RootCAs.AddCert(c)
	}
	return cfg, nil
}

func readCertificates(path string) (all []*x509.Certificate, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if c, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, c)
		}
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s holds no certificate in PEM", path)
	}
	return all, nil
}
