// Package vip watches whether this host has the addresses that keepalived, or
// its like, moves between hosts.
package vip

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// Watcher follows a set of addresses.
type Watcher struct {
	addrs []netip.Addr

	mu      sync.Mutex
	held    bool
	changed chan struct{}
}

// Watch follows the addresses until ctx ends.
func Watch(ctx context.Context, addrs []netip.Addr) (*Watcher, error) {
	// Subscribing first, no change can fall between the two.
	news, err := subscribe(ctx)
	if err != nil {
		return nil, err
	}
	w := &Watcher{addrs: addrs, changed: make(chan struct{})}
	if err := w.look(); err != nil {
		return nil, err
	}
	go func() {
		tick := time.NewTicker(pollInterval)
		defer tick.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-news:
			case <-tick.C:
			}
			_ = w.look() // a list that could not be read is no reason to end calls
		}
	}()
	return w, nil
}

func (w *Watcher) look() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	own, err := usable()
	if err != nil {
		return err
	}
	held := !slices.ContainsFunc(w.addrs, func(a netip.Addr) bool { return !a.IsLoopback() && !slices.Contains(own, a) })
	if held != w.held {
		close(w.changed)
		w.held, w.changed = held, make(chan struct{})
	}
	return nil
}

// Held reports whether the host has all the addresses. The channel is closed
// when that is no longer the answer.
func (w *Watcher) Held() (held bool, changed <-chan struct{}) {
	_ = w.look() // the news may still be on its way
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.held, w.changed
}
