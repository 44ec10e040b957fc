package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"mediaproxy/control"
	"mediaproxy/control/httpapi"
	"mediaproxy/plane"
)

type webFlags struct {
	HTTP  listenAddr `name:"http" default:"127.0.0.1:7380" help:"Where the control API listens."`
	Token string     `placeholder:"TEXT" help:"Bearer token of the control API. Required unless --http is loopback."`
}

// web is the HTTP listener. It is bound before the media plane exists.
type web struct {
	failed   chan error
	token    string
	listener net.Listener
	server   *http.Server
	registry *prometheus.Registry
}

func (f *webFlags) listen(ctx context.Context, log *slog.Logger) (*web, error) {
	if f.Token == "" && !f.HTTP.Addr().IsLoopback() {
		return nil, fmt.Errorf("--http %s is not a loopback address, so it needs --token", f.HTTP)
	}
	listener, err := net.Listen("tcp", f.HTTP.String())
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	return &web{failed: make(chan error, 1), token: f.Token, listener: listener, registry: prometheus.NewRegistry(), server: &http.Server{
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}}, nil
}

func (w *web) address() string                   { return w.listener.Addr().String() }
func (w *web) observer() plane.Observer          { return nil }
func (w *web) registerer() prometheus.Registerer { return w.registry }

// open serves the API. Once shut has returned, no request is under way.
func (w *web) open(media control.API) (shut func()) {
	w.server.Handler = httpapi.NewHandler(media, w.token)
	go func() { w.failed <- w.server.Serve(w.listener) }()
	return func() {
		grace, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if w.server.Shutdown(grace) != nil {
			_ = w.server.Close()
		}
	}
}

func (w *web) close() { _ = w.listener.Close() }
