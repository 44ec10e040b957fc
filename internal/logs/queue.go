// Package logs writes the proxy's log so that a slow reader of it harms no call.
package logs

import (
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// queueSize holds some 20,000 call records.
const queueSize = 4 << 20

// Handler is a slog.Handler that never waits for its output. Lines queue up to a
// limit; beyond it they are dropped, and the log says how many once it moves again.
type Handler struct {
	slog.Handler
	out     io.Writer
	notices *slog.Logger // writes to out directly, for the goroutine that drains
	dropped atomic.Uint64

	mu      sync.Mutex
	queued  []byte
	untold  int           // dropped lines that the log has not yet owned up to
	drained chan struct{} // nil unless a goroutine drains; closed when it has done
}

// NewHandler writes to out, in the form of the handlers that format makes.
func NewHandler(out io.Writer, format func(io.Writer) slog.Handler) *Handler {
	h := &Handler{out: out, notices: slog.New(format(out))}
	h.Handler = format(intake{h})
	return h
}

// Dropped returns how many lines found the queue full.
func (h *Handler) Dropped() uint64 { return h.dropped.Load() }

// Flush waits until the queue is empty, but no longer than patience.
func (h *Handler) Flush(patience time.Duration) {
	h.mu.Lock()
	drained := h.drained
	h.mu.Unlock()
	if drained != nil {
		select {
		case <-drained:
		case <-time.After(patience):
		}
	}
}

// intake takes one line with each Write, as slog's handlers give them.
type intake struct{ *Handler }

func (h intake) Write(line []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queued)+len(line) > queueSize {
		h.untold++
		h.dropped.Add(1)
	} else {
		h.queued = append(h.queued, line...)
	}
	if h.drained == nil {
		h.drained = make(chan struct{})
		go h.drain()
	}
	return len(line), nil
}

func (h *Handler) drain() {
	for {
		h.mu.Lock()
		lines, untold := h.queued, h.untold
		h.queued, h.untold = nil, 0
		if len(lines) == 0 && untold == 0 {
			close(h.drained)
			h.drained = nil
			h.mu.Unlock()
			return
		}
		h.mu.Unlock()
		_, _ = h.out.Write(lines) // there is nowhere to complain
		if untold > 0 {
			h.notices.Error("log lines were dropped, as their reader was too slow", "lines", untold)
		}
	}
}
