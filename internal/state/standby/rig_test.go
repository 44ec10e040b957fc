package standby

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/state"
)

func TestMain(m *testing.M) {
	silence()
	// The library's pool tries a failed server once more a second after it is closed.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

const (
	password = "open/sesame"
	prefix   = "mediaproxy:{test}:"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never so: %s", what)
		}
	}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return l
}

// daemon is a real redis-server on a socket in a temporary folder.
type daemon struct {
	*redis.Client
	t       *testing.T
	dir     string
	process *hosts.Process
}

func newDaemon(t *testing.T) *daemon {
	if _, err := exec.LookPath("redis-server"); err != nil {
		hoststest.Missing(t, err.Error())
	}
	t.Parallel()
	d := &daemon{t: t, dir: t.TempDir()}
	d.Client = redis.NewClient(&redis.Options{Network: "unix", Addr: d.dir + "/s", Password: password})
	d.start()
	t.Cleanup(func() { _ = d.Close(); d.process.Kill() })
	return d
}

// start brings back what was last saved, if anything.
func (d *daemon) start() {
	var err error
	d.process, err = new(hosts.Host).Start(exec.Command("redis-server", "--port", "0", "--unixsocket", d.dir+"/s", "--dir", d.dir, "--save", "", "--requirepass", password))
	must(d.t, err)
	await(d.t, "Redis answers", func() bool { return d.Ping(d.t.Context()).Err() == nil })
}

// cable carries one node's connections to the daemon.
type cable struct {
	net.Listener
	cut, deaf atomic.Bool // deaf loses the next answer, and its connection
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (c *cable) carry(to string) {
	for {
		near, err := c.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("unix", to)
		if err != nil {
			_ = near.Close()
			continue
		}
		pass := func(to, from net.Conn) {
			_, _ = io.Copy(writerFunc(func(p []byte) (int, error) {
				if c.cut.Load() || to == near && c.deaf.Swap(false) {
					return 0, net.ErrClosed
				}
				return to.Write(p)
			}), from)
			_, _ = near.Close(), far.Close()
		}
		go pass(near, far)
		go pass(far, near)
	}
}

// host is a node with its own cable and address.
type host struct {
	*Node
	t     *testing.T
	cable cable

	mu      sync.Mutex
	held    bool
	changed chan struct{}
	phase   Phase
	seen    position // the mirror's, when the phase was last reported

	terms chan *Term
}

func (d *daemon) host(held bool) *host {
	h := &host{t: d.t, held: held, changed: make(chan struct{}), terms: make(chan *Term, 1)}
	h.cable.Listener = listen(d.t)
	d.t.Cleanup(func() { _ = h.cable.Close() })
	go h.cable.carry(d.dir + "/s")
	var err error
	h.Node, err = New(Config{
		URL: "redis://:open%2Fsesame@" + h.cable.Addr().String(), Name: "test", Seat: fmt.Sprint(rand.Int()), Address: h, Log: slog.New(slog.DiscardHandler),
		Report: func(p Phase) {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.phase, h.seen = p, h.mirror.at
		},
	})
	must(d.t, err)
	return h
}

func (h *host) Held() (bool, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.held, h.changed
}

func (h *host) hold(held bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	close(h.changed)
	h.held, h.changed = held, make(chan struct{})
}

// standBy runs Await in the background.
func (h *host) standBy() *host {
	h.phase = ""
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		term, err := h.Await(ctx)
		if term != nil {
			h.terms <- term
			<-ctx.Done()
			term.Close()
		} else if ctx.Err() == nil {
			h.t.Error(err)
		}
	}()
	h.t.Cleanup(func() { cancel(); <-done })
	return h
}

func (h *host) term() *Term {
	h.t.Helper()
	await(h.t, "it serves", func() bool { return len(h.terms) > 0 })
	return <-h.terms
}

func (h *host) reports(phase Phase) {
	h.t.Helper()
	await(h.t, string(phase), func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.phase == phase
	})
}

// follows waits until the host has all that Redis has.
func (h *host) follows(d *daemon) {
	h.t.Helper()
	await(h.t, "the standby has caught up", func() bool {
		at := d.HGet(h.t.Context(), prefix+"head", "at").Val()
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.phase == Following && h.seen.String() == at
	})
}

// model is what a table should hold.
type model map[string]string

// write sets a record, or deletes it if the value is "-".
func (m model) write(term *Term, key, value string) {
	op := state.Op{Table: "call", Key: key}
	if delete(m, key); value != "-" {
		m[key], op.Value = value, []byte(value)
	}
	term.Write(op, state.Op{Table: "calls", Key: "another table's", Value: []byte{}})
}

func (m model) check(t *testing.T, term *Term) {
	t.Helper()
	got := model{}
	must(t, term.Load("call", func(key string, value []byte) error { got[key] = string(value); return nil }))
	if !maps.Equal(got, m) {
		t.Fatalf("it has %d records, not the %d that were written: %.200s", len(got), len(m), fmt.Sprint(got))
	}
}

// confirmed is Settle with no limit, for a busy machine.
func confirmed(t *testing.T, term *Term) {
	t.Helper()
	await(t, "Redis has it all", func() bool {
		term.mu.Lock()
		defer term.mu.Unlock()
		return term.stored == term.written && term.Health() == nil
	})
}

func ended(t *testing.T, term *Term) {
	t.Helper()
	select {
	case <-term.Ended():
		term.Close()
	case <-time.After(time.Minute):
		t.Fatal("the term goes on")
	}
}
