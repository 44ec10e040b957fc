// Package sip is a thin MCPTT server (TS 24.379): a participating function,
// and a small controlling and non-controlling one. It holds signalling state
// only, and reaches the media plane through control.API.
package sip

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/state"
)

// maxPending bounds the requests outside a dialog that are being worked on.
const maxPending = 4096

// Options say where a Function listens. They cannot be reloaded.
type Options struct {
	Addr    netip.AddrPort // for UDP and TCP; port 0 picks one
	TLSAddr netip.AddrPort // optional; needs a certificate in TLS
	TLS     *tls.Config    // for connections in both directions
	// Host is the name or address in our Via and Contact. Default: that of Addr.
	Host string
	Log  *slog.Logger
	// Store, if set, keeps signalling state across restarts. Metrics is optional too.
	Store   state.Store
	Metrics prometheus.Registerer

	t1 time.Duration // tests shorten every timer through it
}

// Function is a running MCPTT server.
type Function struct {
	media   control.API
	stack   *sipstack.Stack
	log     *slog.Logger
	service atomic.Pointer[service]
	ctx     context.Context
	cancel  context.CancelFunc
	crew    crew
	pending atomic.Int32
	store   state.Store // nil keeps nothing
	metrics *metrics
	uploads uploads
	records

	// binding is held from reading a client or a location to committing its change.
	binding sync.Mutex
	// notifier runs all that concerns subscriptions, and owns backlogs.
	notifier queue
	backlogs map[string]*backlog

	lanes   [32]lane // of pre-established sessions
	started time.Time

	mu       sync.Mutex // guards sessions, and keeps a group to one call
	sessions map[control.CallID]*session
}

// Start binds the listeners and serves until Close.
func Start(media control.API, config Config, options Options) (*Function, error) {
	if options.Host == "" && options.Addr.Addr().IsUnspecified() {
		return nil, errors.New("SIP on a wildcard address needs a host to advertise")
	}
	f := &Function{
		media: media, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)),
		store: options.Store, started: time.Now(),
		backlogs: map[string]*backlog{}, sessions: map[control.CallID]*session{},
	}
	f.metrics, f.uploads.limit = newMetrics(f), rate.NewLimiter(1, 1)
	f.notifier.crew, f.crew.report = &f.crew, f.reportPanic
	for i := range f.lanes {
		f.lanes[i].crew, f.lanes[i].open = &f.crew, map[control.SessionID]*proposal{}
	}
	f.ctx, f.cancel = context.WithCancel(context.Background())
	if err := f.start(config, options); err != nil {
		f.cancel()
		return nil, err
	}
	return f, nil
}

func (f *Function) start(config Config, options Options) error {
	if err := f.configure(config); err != nil {
		return err
	}
	if err := f.load(); err != nil {
		return err
	}
	feed, err := f.media.Events(f.ctx, control.FeedOptions{})
	if err != nil {
		return fmt.Errorf("follow the media plane: %w", err)
	}
	f.stack, err = sipstack.Listen(sipstack.Options{
		Addr: options.Addr, TLSAddr: options.TLSAddr, TLS: options.TLS, Host: options.Host, T1: options.t1, Log: f.log,
		Count: f.metrics.count,
		Admit: func(ip netip.Addr) bool { return f.service.Load().trusts(ip) },
	})
	if err != nil {
		return err
	}
	if err = f.metrics.register(options.Metrics); err == nil {
		err = f.restore()
	}
	if err != nil {
		f.Close()
		return err
	}
	f.stack.Serve(f.receive)
	f.crew.run(func() { f.follow(feed) })
	f.crew.run(f.sweep)
	return nil
}

func (f *Function) reportPanic(fault any, stack []byte) {
	f.metrics.panics.Inc()
	f.log.Error("a panic ended one SIP request or call", "panic", fault, "stack", string(stack))
}

func (f *Function) configure(config Config) error {
	s, err := newService(config)
	if err != nil {
		return err
	}
	if len(s.unknown) > 0 {
		f.log.Warn("these permissions have no effect", "allow", s.unknown)
	}
	if old := f.service.Load(); old != nil && s.Tokens.JWKSURL != "" && s.Tokens == old.Tokens {
		s.keys = old.keys // the issuer may be out of reach just now
	}
	if s.identity != nil {
		if _, _, err := s.identity.KeysAt(time.Now()); err != nil {
			f.log.Warn("no client can upload a key", "file", s.Protection.KeyFile, "why", err.Error())
		}
	}
	f.uploads.limit.SetLimit(rate.Limit(s.Protection.UploadsPerSecond))
	f.uploads.limit.SetBurst(s.Protection.UploadsPerSecond)
	f.service.Store(s)
	return nil
}

// Reload puts a new configuration in force for the requests that follow. Calls
// go on. After an error the old configuration stays.
func (f *Function) Reload(config Config) error {
	if err := f.configure(config); err != nil {
		return err
	}
	f.reviewClients()
	return nil
}

// Port returns the port for UDP and TCP.
func (f *Function) Port() uint16 { return f.stack.Port(sipstack.UDP) }

// Close stops signalling. It ends no call: the media is the plane's, and the
// stored state stays for the next start.
func (f *Function) Close() {
	f.stack.Close()
	for _, t := range f.tables() {
		t.detach() // work that is cut short must not count as a call's end
	}
	f.metrics.unregister()
	f.cancel()
	f.crew.stop()
	for _, s := range f.sessions {
		s.silence()
	}
	for i := range f.lanes {
		for _, o := range f.lanes[i].open {
			o.overdue.stop()
		}
	}
}

// receive runs on a socket's goroutine, so it only hands the request on. Those
// of one dialog keep their order.
func (f *Function) receive(tx *sipstack.ServerTx) {
	tag := tx.Request.To.Tag()
	if m, found := f.members.get(tag); found {
		if s := f.session(m.Call); s != nil {
			s.post(func() { f.serve(tx, &m.peer, func(r *request) error { return s.receive(m.Leg, r) }) })
			return
		}
	}
	if ps, found := f.preSessions.get(tag); found {
		f.onSession(ps.id(), func(l *lane) { f.serve(tx, new(ps.peer()), func(r *request) error { return f.inSession(l, r) }) })
		return
	}
	if sub, found := f.subscriptions.get(tag); found {
		f.notifier.post(func() { f.serve(tx, &sub.peer, f.inSubscription) })
		return
	}
	if f.pending.Add(1) > maxPending {
		f.pending.Add(-1)
		tx.Respond(f.failure(errFull))
		return
	}
	f.crew.run(func() {
		defer f.pending.Add(-1)
		f.serve(tx, nil, f.dispatch)
	})
}

func (f *Function) dispatch(r *request) error {
	// Some clients repeat our tag when they refresh a registration or a publication.
	if r.To.Tag() != "" && r.Method != "REGISTER" && r.Method != "PUBLISH" {
		return errNoDialog
	}
	switch r.Method {
	case "INVITE":
		return f.invite(r)
	case "REGISTER":
		return f.register(r)
	case "PUBLISH":
		return f.publish(r)
	case "SUBSCRIBE":
		return f.subscribe(r)
	case methodOptions:
		return capabilities(r)
	case "MESSAGE":
		return refuseMessage(r)
	case "REFER":
		return f.refer(r)
	case "BYE", "UPDATE", "INFO", "NOTIFY":
		return errNoDialog
	}
	return errMethod
}

func capabilities(r *request) error {
	r.respond(sipstack.Response(200, header("Allow", methods), header("Supported", "timer, tdialog, norefersub, multiple-refer"),
		header("Allow-Events", events), header("Accept", "application/sdp, multipart/mixed")))
	return nil
}

// refuseMessage names the service that a MESSAGE asks for. None is offered.
func refuseMessage(r *request) error {
	switch {
	case r.info.RequestType != "":
		return notAllowed(r.info.RequestType + " not supported")
	case r.info.Alert != mcxml.Absent:
		return notAllowed("emergency alerts not supported")
	}
	return notAllowed("MESSAGE not supported")
}
