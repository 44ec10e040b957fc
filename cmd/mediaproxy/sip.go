package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"mediaproxy/control/sip"
	"mediaproxy/internal/config"
)

// serviceKey is the section of the --config file that describes the MCPTT service.
const serviceKey = "mcptt"

type sipFlags struct {
	Addr    listenAddr `name:"sip" placeholder:"IP:PORT" help:"Serve MCPTT over SIP, on UDP and TCP. Needs the mcptt section of --config."`
	Host    string     `name:"sip-host" placeholder:"HOST" help:"Our name or address in SIP messages. Default: the address of --sip."`
	TLSAddr listenAddr `name:"sip-tls" placeholder:"IP:PORT" help:"Serve SIP on TLS too."`
	Cert    string     `name:"sip-cert" placeholder:"FILE" help:"PEM certificate chain for SIP on TLS."`
	Key     string     `name:"sip-key" placeholder:"FILE" help:"PEM private key of --sip-cert."`
	CA      string     `name:"sip-ca" placeholder:"FILE" help:"PEM authorities of the servers that we reach by TLS. Default: the system's."`
}

// start runs the SIP function, if it is wanted, and reloads it on SIGHUP.
func (f *sipFlags) start(on parts, path string) (stop func(), err error) {
	media, log := on.media, on.log
	switch {
	case !f.Addr.IsValid() && *f != sipFlags{}:
		return nil, errors.New("the --sip-* flags need --sip")
	case !f.Addr.IsValid():
		return func() {}, nil
	case f.Addr.Addr().IsUnspecified() && f.Host == "":
		return nil, fmt.Errorf("--sip %s is a wildcard address, so it needs --sip-host", f.Addr)
	case path == "":
		return nil, errors.New(`--sip needs a --config file with an mcptt section; "mediaproxy lab init" writes one`)
	}
	secure, err := f.tlsConfig()
	if err != nil {
		return nil, err
	}
	service, err := readService(path)
	if err != nil {
		return nil, err
	}
	function, err := sip.Start(media, service, sip.Options{
		Addr: f.Addr.AddrPort, TLSAddr: f.TLSAddr.AddrPort, TLS: secure, Host: f.Host,
		Log: log, Store: on.store, Metrics: on.metrics,
	})
	if err != nil {
		return nil, fmt.Errorf("SIP service of %s: %w", path, err)
	}
	log.Info("serving SIP", "port", function.Port(), "psi", service.PSI, "users", len(service.Users), "groups", len(service.Groups))

	hangups, done := make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		defer close(done)
		for range hangups {
			reload(function, path, log)
		}
	}()
	return func() {
		signal.Stop(hangups)
		close(hangups)
		<-done
		function.Close()
	}, nil
}

func reload(function *sip.Function, path string, log *slog.Logger) {
	service, err := readService(path)
	if err == nil {
		err = function.Reload(service)
	}
	if err != nil {
		log.Error("not reloaded: the old users and groups stay in force", "file", path, "error", err)
		return
	}
	log.Info("reloaded", "file", path, "users", len(service.Users), "groups", len(service.Groups))
}

// readService reads the mcptt section. Its key files are found from the
// configuration's own folder.
func readService(path string) (sip.Config, error) {
	file, err := config.Read(path)
	if err != nil {
		return sip.Config{}, err
	}
	entry, found := file.Find(serviceKey)
	if !found {
		return sip.Config{}, fmt.Errorf(`%s has no %s section; "mediaproxy lab init" writes one`, path, serviceKey)
	}
	service, err := config.Section[sip.Config](file, entry)
	for _, key := range []*string{&service.Tokens.KeyFile, &service.Protection.KeyFile} {
		if *key != "" && !filepath.IsAbs(*key) {
			*key = filepath.Join(filepath.Dir(path), *key)
		}
	}
	return service, err
}

func (f *sipFlags) tlsConfig() (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.TLSAddr.IsValid() || f.Cert != "" || f.Key != "" {
		if f.Cert == "" || f.Key == "" {
			return nil, errors.New("SIP on TLS needs both --sip-cert and --sip-key")
		}
		certificate, err := tls.LoadX509KeyPair(f.Cert, f.Key)
		if err != nil {
			return nil, fmt.Errorf("--sip-cert and --sip-key: %w", err)
		}
		secure.Certificates = []tls.Certificate{certificate}
	}
	if f.CA != "" {
		authorities, err := os.ReadFile(f.CA)
		if err != nil {
			return nil, fmt.Errorf("--sip-ca: %w", err)
		}
		if secure.RootCAs = x509.NewCertPool(); !secure.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("--sip-ca: %s holds no PEM certificate", f.CA)
		}
	}
	return secure, nil
}
