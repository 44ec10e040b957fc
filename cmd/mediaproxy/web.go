package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
	"mediaproxy/internal/console"
	"mediaproxy/internal/httpd"
	"mediaproxy/internal/logs"
	"mediaproxy/internal/metrics"
	"mediaproxy/plane"
)

type webFlags struct {
	HTTP         listenAddr `name:"http" default:"127.0.0.1:7380" help:"Where the control API, the metrics and the console listen."`
	Token        string     `placeholder:"TEXT" help:"Bearer token of the control API. Required unless --http is loopback."`
	HTTPCert     string     `name:"http-cert" placeholder:"FILE" help:"Serve HTTPS with this certificate chain (PEM)."`
	HTTPKey      string     `name:"http-key" placeholder:"FILE" help:"Private key of --http-cert (PEM)."`
	HTTPClientCA string     `name:"http-client-ca" placeholder:"FILE" help:"Also require a client certificate from one of these authorities (PEM)."`

	bind net.ListenConfig // a standby binds an address that it does not have yet
}

// web is the HTTP listener. It answers before the media plane exists, and may outlive several.
type web struct {
	failed   chan error
	token    string
	listener net.Listener
	server   *httpd.Server
	api      httpd.Gate
	metrics  *metrics.Metrics
}

func (f *webFlags) listen(ctx context.Context, log *slog.Logger) (*web, error) {
	if f.Token == "" && !f.HTTP.Addr().IsLoopback() {
		return nil, fmt.Errorf("--http %s is not a loopback address, so it needs --token", f.HTTP)
	}
	secure, err := f.loadTLS(log)
	if err != nil {
		return nil, err
	}
	listener, err := f.bind.Listen(ctx, "tcp", f.HTTP.String())
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	w := &web{failed: make(chan error, 1), token: f.Token, listener: listener}
	w.wait("starting")
	process := metrics.Process{
		Version: buildVersion(), Log: log,
		HTTPConnections: func() int { return w.server.Connections() }, DroppedLogLines: func() uint64 { return 0 },
	}
	if queue, ok := log.Handler().(*logs.Handler); ok {
		process.DroppedLogLines = queue.Dropped
	}
	w.metrics = metrics.New(process)
	w.server = httpd.NewServer(ctx, httpd.Config{Handler: w.routes(), TLS: secure, Log: log})
	go func() {
		if err := w.server.Serve(listener); err != nil {
			w.failed <- fmt.Errorf("--http: %w", err)
		}
	}()
	return w, nil
}

func (f *webFlags) loadTLS(log *slog.Logger) (*tls.Config, error) {
	switch {
	case f.HTTPCert == "" && f.HTTPKey == "" && f.HTTPClientCA == "":
		return nil, nil
	case f.HTTPCert == "" || f.HTTPKey == "":
		return nil, errors.New("HTTPS needs both --http-cert and --http-key")
	}
	secure, err := httpd.LoadTLS(f.HTTPCert, f.HTTPKey, f.HTTPClientCA, log)
	if err != nil {
		return nil, fmt.Errorf("HTTPS: %w", err)
	}
	return secure, nil
}

// routes serves what tells of the process at all times, and leaves the rest to the API.
func (w *web) routes() http.Handler {
	profiles := http.NewServeMux()
	profiles.HandleFunc("/debug/pprof/", pprof.Index)
	profiles.HandleFunc("/debug/pprof/profile", pprof.Profile)
	profiles.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	profiles.HandleFunc("/debug/pprof/trace", pprof.Trace) // but not cmdline, which may hold secrets
	guardedProfiles, guardedMetrics := httpd.Guard(w.token, profiles), httpd.Guard(w.token, w.metrics)
	return console.Handler(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case path == "/metrics":
			guardedMetrics.ServeHTTP(out, r)
		case strings.HasPrefix(path, "/debug/pprof"):
			guardedProfiles.ServeHTTP(out, r)
		default:
			w.api.ServeHTTP(out, r)
		}
	}))
}

func (w *web) address() string          { return w.listener.Addr().String() }
func (w *web) observer() plane.Observer { return w.metrics }

// registerer starts afresh at each call: call it once for each media plane.
func (w *web) registerer() prometheus.Registerer { return w.metrics.FrontEnds() }

// wait sets the reason that goes with 503 while the API is not open. Callers without a token see it.
func (w *web) wait(reason string) { w.api.SetReason(reason) }

// open serves the API. Once shut has returned, no request is under way, and it may be opened again.
func (w *web) open(media control.API) (shut func()) {
	unwatch := w.metrics.Watch(media)
	shutAPI := w.api.Open(httpapi.NewHandler(media, w.token), w.server.Interrupt)
	w.wait("stopping")
	return func() {
		shutAPI()
		unwatch()
	}
}

func (w *web) close() {
	w.server.Close()
	_ = w.listener.Close() // it may not have reached the server yet
}
