package standby

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/change"
)

const (
	// settleLimit is how long a request waits for a Redis that has gone silent.
	// Those after it do not wait until Redis is back.
	settleLimit = 500 * time.Millisecond
	// maxPending bounds the changes that wait for Redis. Beyond it, all records are sent anew.
	maxPending = 20_000
)

var errAway = errors.New("there is no answer from Redis, so changes do not reach the standby")

// Term is a proxy's time of serving, and its state.Store for that time.
type Term struct {
	node *Node
	link // the sending goroutine's, until done

	mu              sync.Mutex // guards what follows, and the node's mirror
	pending         change.Set // not yet confirmed; nil if all records are to be sent
	written, stored uint64     // counts of Writes
	progress        chan struct{}
	closed          bool

	trouble atomic.Pointer[error]

	wake              chan struct{}
	ended, stop, done chan struct{}
	end               func() // closes ended
}

var _ state.Store = (*Term)(nil)

// begin readies a term, which err has kept from reading Redis if it is not nil.
func (t *Term) begin(err error) {
	t.wake, t.progress = make(chan struct{}, 1), make(chan struct{})
	t.ended, t.stop, t.done = make(chan struct{}), make(chan struct{}), make(chan struct{})
	t.end = sync.OnceFunc(func() { close(t.ended) })
	t.server, t.base = t.node.connect(), t.node.mirror.at
	if !t.node.mirror.diverged {
		t.pending = change.Set{}
	}
	t.node.note(err)
	t.setHealth(err)
}

// Ended is closed when the proxy must stop serving: the address has gone, or
// another proxy has fenced this one.
func (t *Term) Ended() <-chan struct{} { return t.ended }

// Load implements state.Store.
func (t *Term) Load(table state.Table, f func(key string, value []byte) error) error {
	t.mu.Lock()
	records := maps.Clone(t.node.mirror.records)
	t.mu.Unlock()
	prefix := change.Prefix(table)
	for name, value := range records {
		if key, ours := strings.CutPrefix(name, prefix); ours {
			if err := f(key, value); err != nil {
				return fmt.Errorf("%s: %w", t.node, err)
			}
		}
	}
	return nil
}

// Write implements state.Store.
func (t *Term) Write(ops ...state.Op) {
	changes := change.Set{}
	if changes.Add(change.Storable(ops, t.node.cfg.Log)); len(changes) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	t.node.mirror.apply(changes)
	t.written++
	if len(t.pending) >= maxPending {
		t.pending = nil
	} else if t.pending != nil {
		maps.Copy(t.pending, changes)
	}
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Settle implements state.Store.
func (t *Term) Settle() {
	var limit <-chan time.Time
	t.mu.Lock()
	for goal := t.written; t.stored < goal && !t.closed && t.Health() == nil; t.mu.Lock() {
		progress := t.progress
		t.mu.Unlock()
		if limit == nil {
			limit = time.After(settleLimit)
		}
		select {
		case <-progress:
		case <-limit:
			t.trouble.CompareAndSwap(nil, &errAway)
			return
		}
	}
	t.mu.Unlock()
}

// Admit implements state.Store. The loss of Redis refuses no call.
func (t *Term) Admit() error {
	if err := t.Health(); errors.Is(err, state.ErrDeposed) {
		return err
	}
	return nil
}

// Health implements state.Store. Strangers may read the error, so it names no address.
func (t *Term) Health() error {
	if err := t.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

// setHealth also wakes those who wait in Settle.
func (t *Term) setHealth(err error) {
	switch {
	case err == nil:
		t.trouble.Store(nil)
	case refusal(err):
		t.trouble.Store(new(fmt.Errorf("changes are refused by Redis (%s), so they do not reach the standby", code(err))))
	case errors.Is(err, state.ErrDeposed):
		t.trouble.Store(&state.ErrDeposed)
	default:
		t.trouble.Store(&errAway)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	close(t.progress)
	t.progress = make(chan struct{})
}

// Close sends the last changes if Redis is quick about it, and frees the calls
// for another proxy. Later changes are dropped.
func (t *Term) Close() {
	t.mu.Lock()
	again := t.closed
	t.closed = true
	t.mu.Unlock()
	if again {
		return
	}
	close(t.stop)
	defer time.AfterFunc(settleLimit, t.server.close).Stop()
	<-t.done
	t.server.close()

	t.mu.Lock()
	defer t.mu.Unlock()
	m := &t.node.mirror
	switch m.diverged = t.pending == nil || t.stored < t.written; {
	case errors.Is(t.Health(), state.ErrDeposed):
		m.at, m.diverged = position{}, true // whatever the new owner has is better
	case m.diverged && t.claimed:
		m.at = position{t.epoch, t.step + 1}
	default:
		m.at = t.base
	}
}
