package httpd

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// Gate is a handler that comes and goes, as a standby's media plane does. While
// it is shut, every request gets 503 and the reason.
type Gate struct {
	reason atomic.Pointer[string]
	open   atomic.Pointer[opening]
}

type opening struct {
	handler  http.Handler
	ctx      context.Context
	requests sync.RWMutex // each holds it for reading
}

// SetReason says why the gate is shut, now or later. Anybody may read it.
func (g *Gate) SetReason(reason string) { g.reason.Store(&reason) }

// Open passes requests to handler until shut, which returns once none is under
// way. If that takes long, shut calls interrupt to hasten it.
func (g *Gate) Open(handler http.Handler, interrupt func()) (shut func()) {
	ctx, cancel := context.WithCancel(context.Background())
	o := &opening{handler: handler, ctx: ctx}
	g.open.Store(o)
	return sync.OnceFunc(func() {
		g.open.CompareAndSwap(o, nil)
		cancel()
		defer time.AfterFunc(grace, interrupt).Stop()
		o.requests.Lock() // for good, which turns latecomers away
	})
}

func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o := g.open.Load()
	if o == nil || !o.requests.TryRLock() {
		detail := "the proxy is not ready"
		if reason := g.reason.Load(); reason != nil {
			detail += ": " + *reason
		}
		w.Header().Set("Retry-After", "1")
		Refuse(w, http.StatusServiceUnavailable, detail)
		return
	}
	defer o.requests.RUnlock()
	if r.Method == http.MethodGet || r.Method == http.MethodHead { // only these may stream, so the others are spared the cost
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		defer context.AfterFunc(o.ctx, cancel)()
		r = r.WithContext(ctx)
	}
	o.handler.ServeHTTP(w, r)
}
