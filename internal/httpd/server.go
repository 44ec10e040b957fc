package httpd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// What a connection may cost.
const (
	maxConnections = 4096
	maxHeader      = 64 << 10
	patience       = 10 * time.Second // for a TLS handshake, and for a request's header
	grace          = time.Second      // for requests that are under way at the end
)

// Config describes a Server.
type Config struct {
	Handler http.Handler
	TLS     *tls.Config // nil for plain HTTP
	Log     *slog.Logger

	MaxConnections int           // 0 for the default
	Patience       time.Duration // 0 for the default; the other time limits are multiples of it
}

// Server answers on one listener.
type Server struct {
	cfg         Config
	server      *http.Server
	connections connections
	complaints  *rate.Limiter // a stranger's bad handshakes must not fill the log
}

// NewServer returns a server whose requests end with ctx.
func NewServer(ctx context.Context, cfg Config) *Server {
	s := &Server{cfg: cfg, complaints: rate.NewLimiter(1, 20)}
	s.connections.limit, s.connections.all = cmp.Or(cfg.MaxConnections, maxConnections), make(places)
	unit := cmp.Or(cfg.Patience, patience)
	s.server = &http.Server{
		Handler:           http.HandlerFunc(s.serve),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState:         s.connections.track,
		ReadHeaderTimeout: unit,
		ReadTimeout:       3 * unit,
		WriteTimeout:      6 * unit, // streams and profiles move it on
		IdleTimeout:       12 * unit,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          log.New(complainer{s}, "", 0),
	}
	return s
}

// Serve answers until Close, and returns nil then. It speaks HTTP/1.1 alone, so
// the limit on connections is a limit on requests too.
func (s *Server) Serve(listener net.Listener) error {
	if s.cfg.TLS != nil {
		listener = tls.NewListener(listener, s.cfg.TLS)
	}
	if err := s.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Connections returns how many are open.
func (s *Server) Connections() int { return s.connections.count() }

// Interrupt breaks off the requests that are under way.
func (s *Server) Interrupt() { s.connections.cutBusy() }

// Close ends the listener and every connection.
func (s *Server) Close() {
	for deadline := time.Now().Add(grace); s.connections.busy() > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond) // for replies on their way; Shutdown would wait for silent connections too
	}
	s.connections.cutBusy()
	_ = s.server.Close()
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	defer s.contain(w, r)
	if r.TLS != nil && s.cfg.TLS.ClientCAs != nil && len(r.TLS.VerifiedChains) == 0 && r.URL.Path != HealthPath {
		Refuse(w, http.StatusForbidden, "a client certificate is required")
		return
	}
	s.cfg.Handler.ServeHTTP(w, r)
}

// contain makes a panic the end of one request.
func (s *Server) contain(w http.ResponseWriter, r *http.Request) {
	fault := recover()
	if fault == nil {
		return
	}
	if err, _ := fault.(error); !errors.Is(err, http.ErrAbortHandler) {
		s.cfg.Log.Error("an HTTP request panicked", "route", r.Pattern, "panic", fmt.Sprint(fault), "stack", string(debug.Stack()))
		if w.Header().Get("Content-Type") == "" { // no reply has begun
			Refuse(w, http.StatusInternalServerError, "the request met a fault in the proxy, which its log describes")
			return
		}
	}
	panic(http.ErrAbortHandler)
}

// complainer takes net/http's own log.
type complainer struct{ *Server }

func (c complainer) Write(line []byte) (int, error) {
	if c.complaints.Allow() {
		c.cfg.Log.Warn("HTTP connection failed", "error", strings.TrimSpace(string(line)))
	}
	return len(line), nil
}
