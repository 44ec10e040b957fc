package ptt

import (
	"context"
	"errors"
	"slices"
	"sync"

	"mediaproxy/internal/labclient"
)

// happening is the name by which a script waits for an event.
type happening string

const (
	incoming    happening = "incoming"
	ended       happening = "ended"
	activated   happening = "activated"
	deactivated happening = "deactivated"
)

var happenings = []happening{
	incoming, "ringing", "connected", "emergency", "imminent-peril", "normal",
	"granted", "queued", "denied", "revoked", "released", "taken", "idle", ended, activated, deactivated, happening(labclient.SessionEnded),
}

// outsideCalls reports whether the event has nothing to do with a call.
func (h happening) outsideCalls() bool {
	return h == activated || h == deactivated || h == happening(labclient.SessionEnded)
}

type entry struct {
	what  happening
	call  *labclient.Call
	floor bool // it came by floor control, which keeps no order with SIP
}

// history holds the events that no wait has passed yet, so that a script does
// not miss one that comes early.
type history struct {
	last entry // the latest that was passed; only the script uses it

	mu   sync.Mutex // guards the rest
	log  []entry
	news chan struct{} // closed when log grows; nil if nobody waits
}

func (h *history) add(e entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log = append(h.log[max(0, len(h.log)-maxEvents+1):], e)
	if h.news != nil {
		close(h.news)
		h.news = nil
	}
}

func (h *history) clear() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log, h.last = slices.DeleteFunc(h.log, func(e entry) bool { return !e.what.outsideCalls() }), entry{}
}

// wait passes the next such event, and those that are sure to have come before
// it. No event of a call can be waited for beyond its end.
func (h *history) wait(ctx context.Context, what happening) error {
	for {
		h.mu.Lock()
		if i := slices.IndexFunc(h.log, func(e entry) bool {
			return e.what == what || e.what == ended && what != incoming && !what.outsideCalls()
		}); i >= 0 {
			found := h.log[i]
			passed := func(e entry) bool {
				return e.what.outsideCalls() == what.outsideCalls() && (e.floor == found.floor || e.call != found.call || found.what == ended)
			}
			h.log, h.last = slices.Concat(slices.DeleteFunc(h.log[:i], passed), h.log[i+1:]), found
			h.mu.Unlock()
			if found.what != what {
				return errors.New("the call ended first")
			}
			return nil
		}
		if h.news == nil {
			h.news = make(chan struct{})
		}
		news := h.news
		h.mu.Unlock()
		select {
		case <-news:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// takeCall returns the incoming call that was just waited for, or else the next.
func (h *history) takeCall(ctx context.Context) (*labclient.Call, error) {
	if h.last.what != incoming {
		if err := h.wait(ctx, incoming); err != nil {
			return nil, err
		}
	}
	call := h.last.call
	h.last = entry{}
	return call, nil
}
