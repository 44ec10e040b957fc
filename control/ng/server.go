// Package ng serves the protocol in which Kamailio and OpenSIPS drive rtpengine,
// on top of the control API. It maps Call-IDs, tags and branches to calls and legs.
//
// One goroutine reads a request, carries it out and replies, under one lock. So
// a repeat never meets its first copy, and no request pays for a hand-off.
package ng

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime/debug"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"mediaproxy/control"
	"mediaproxy/internal/state"
)

// Options describe a Server.
type Options struct {
	Addr netip.AddrPort // for UDP
	// Allow lists who is answered. If it is empty, that is loopback and the
	// subnets of the address that a request is sent to.
	Allow []netip.Prefix
	// DeleteDelay is how long a call outlives a delete that names no delay.
	DeleteDelay time.Duration
	Store       state.Store           // nil keeps nothing
	Metrics     prometheus.Registerer // may be nil
	Log         *slog.Logger
}

// Server is a running ng listener.
type Server struct {
	media       control.API
	store       state.Store
	metrics     prometheus.Registerer
	log         *slog.Logger
	deleteDelay time.Duration
	interfaces  []control.Interface
	loopMark    string // the line that loop-protect adds
	started     time.Time
	socket      *socket

	ctx  context.Context
	stop context.CancelFunc
	done sync.WaitGroup
	// occasionally and strangers keep a flood of faults out of the log.
	occasionally, strangers rate.Sometimes

	mu      sync.Mutex // guards the rest
	calls   map[text]*call
	renamed map[control.CallID]text // relayed calls whose name is not their Call-ID
	groups  map[control.CallID]*group
	timers  map[text]*time.Timer // of delayed deletes
	cache   cache
	counts  counts

	// These are used again for each request.
	fields  []field
	request request
	reply   reply
	record  bytes.Buffer
}

// Start restores the stored calls, and listens.
func Start(media control.API, o Options) (*Server, error) {
	restored, err := load(o.Store)
	if err != nil {
		return nil, err
	}
	socket, err := listen(o.Addr)
	if err != nil {
		return nil, err
	}
	s := &Server{
		media: media, store: o.Store, metrics: o.Metrics, log: cmp.Or(o.Log, slog.Default()),
		deleteDelay: o.DeleteDelay, started: time.Now(), socket: socket,
		occasionally: rate.Sometimes{First: 20, Interval: time.Second}, strangers: rate.Sometimes{Interval: time.Minute},
		calls: make(map[text]*call, len(restored)), renamed: map[control.CallID]text{},
		groups: map[control.CallID]*group{}, timers: map[text]*time.Timer{}, cache: newCache(),
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	feed, err := s.connect()
	if err != nil {
		s.stop()
		return nil, errors.Join(err, socket.conn.Close())
	}
	s.locked(func() {
		for _, c := range restored {
			s.index(c)
		}
	})
	out := &outbox{send: s.send, queue: make(chan letter, maxWaiting)}
	if s.store != nil {
		out.settle = s.store.Settle
	}
	s.done.Go(func() { s.serve(&gate{allow: o.Allow, hostSubnets: hostSubnets}, out) })
	s.done.Go(out.run)
	s.done.Go(func() { s.recheck(restored) })
	s.done.Go(func() { s.follow(feed) })
	s.done.Go(s.ageCache)
	return s, nil
}

func (s *Server) connect() (control.Feed, error) {
	status, err := s.media.Status(s.ctx)
	if err != nil {
		return nil, err
	}
	s.interfaces, s.counts.sample = status.Interfaces, sampleOf(status)
	// The mark outlasts a restart, and differs between proxies.
	identity := s.socket.addr.String()
	for _, i := range s.interfaces {
		identity += " " + i.Address + " " + i.Advertised
	}
	s.loopMark = "a=rtpengine:" + digest(identity)[:12]
	feed, err := s.media.Events(s.ctx, control.FeedOptions{Types: []control.EventType{control.LegEnded, control.CallEnded}})
	if err == nil && s.metrics != nil {
		err = s.metrics.Register(collector{s})
	}
	return feed, err
}

// Addr returns where the server listens.
func (s *Server) Addr() netip.AddrPort { return s.socket.addr }

// Close stops the server. Its calls stay, in the plane and in the store.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	for _, timer := range s.timers {
		timer.Stop()
	}
	s.mu.Unlock()
	_ = s.socket.conn.Close() // nothing is buffered
	s.done.Wait()
	if s.metrics != nil {
		s.metrics.Unregister(collector{s})
	}
}

func (s *Server) serve(gate *gate, out *outbox) {
	defer close(out.queue)
	buffer := make([]byte, 1<<16)
	for {
		n, p, err := s.socket.read(buffer)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			s.occasionally.Do(func() { s.log.Warn("an ng request was not read", "error", err) })
		case !gate.admits(p):
			s.locked(func() { s.counts.ignored[ignoredStranger]++ })
			s.strangers.Do(func() { s.log.Warn("an ng request came from an address that is not allowed", "from", p.from) })
		default:
			var reply []byte
			if s.locked(func() { reply = s.respond(buffer[:n], p.from) }); reply != nil {
				out.post(letter{reply, p})
			}
		}
	}
}

func (s *Server) send(reply []byte, p path) {
	// What was done is not stored. The request's repeat will reach the host that has taken over.
	if s.store != nil && errors.Is(s.store.Health(), state.ErrDeposed) {
		return
	}
	if err := s.socket.write(reply, p); err != nil && !errors.Is(err, net.ErrClosed) {
		s.occasionally.Do(func() { s.log.Warn("an ng reply was not sent", "to", p.from, "error", err) })
	}
}

func (s *Server) ageCache() {
	ticker := time.NewTicker(cachePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.locked(s.cache.age)
		case <-s.ctx.Done():
			return
		}
	}
}

// locked runs f under the lock, unless the server is closed. A panic ends only f.
func (s *Server) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() {
		if fault := recover(); fault != nil {
			s.log.Error("the ng server met a fault", "panic", fault, "stack", string(debug.Stack()))
		}
	}()
	if s.ctx.Err() == nil {
		f()
	}
}

// note logs a failure that no reply can report.
func (s *Server) note(what string, id text, err error) {
	if err != nil {
		s.log.Error(what, "call", fmt.Sprintf("%.256s", id), "error", err)
	}
}
