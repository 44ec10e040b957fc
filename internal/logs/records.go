package logs

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"mediaproxy/control"
)

// recordBacklog lets every call of a full proxy end at once.
const recordBacklog = 1 << 17

// Source is the part of control.API that tells of calls.
type Source interface {
	Events(context.Context, control.FeedOptions) (control.Feed, error)
}

// RecordCalls logs a record for each call that ends from now until stop.
func RecordCalls(source Source, log *slog.Logger) (stop func()) {
	if !log.Enabled(context.Background(), slog.LevelInfo) {
		return func() {}
	}
	r := &recorder{source: source, log: log}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	follow := r.subscribe(ctx)
	go func() {
		defer close(done)
		err := follow()
		for errors.Is(err, control.ErrLagging) {
			follow = r.subscribe(ctx)
			log.Error("call records were lost, as calls ended faster than they could be logged")
			err = follow()
		}
		if ctx.Err() == nil {
			log.Error("call records have stopped", "error", err)
		}
	}()
	return func() {
		r.settle()
		cancel()
		<-done
	}
}

type recorder struct {
	source Source
	log    *slog.Logger
	count  atomic.Int64
}

// subscribe opens a feed, and returns what logs it until it ends.
func (r *recorder) subscribe(ctx context.Context) (follow func() error) {
	ctx, cancel := context.WithCancel(ctx)
	feed, err := r.source.Events(ctx, control.FeedOptions{Backlog: recordBacklog, Types: []control.EventType{control.CallEnded}})
	return func() error {
		defer cancel()
		for err == nil {
			var event control.Event
			if event, err = feed.Next(); err == nil && event.Type == control.CallEnded {
				r.record(ctx, &event)
			}
		}
		return err
	}
}

// settle gives the feed a moment to run dry, since its end discards what it holds.
func (r *recorder) settle() {
	for seen, rounds := int64(-1), 0; seen != r.count.Load() && rounds < 25; rounds++ {
		seen = r.count.Load()
		time.Sleep(20 * time.Millisecond)
	}
}

func (r *recorder) record(ctx context.Context, e *control.Event) {
	line := slog.NewRecord(e.Time, slog.LevelInfo, "call ended", 0)
	line.AddAttrs(slog.String("call", string(e.Call)), slog.String("reason", e.Reason))
	if c := e.Record; c != nil {
		line.AddAttrs(slog.String("role", string(c.Role)), slog.String("priority", string(c.Priority)), slog.Time("created", c.Created),
			slog.Int64("duration_ms", e.Time.Sub(c.Created).Milliseconds()), slog.Int("legs", c.Legs), slog.Int("bursts", c.Bursts))
	}
	if e.Received != nil {
		line.AddAttrs(slog.Uint64("packets", e.Received.Packets), slog.Uint64("bytes", e.Received.Bytes))
	}
	_ = r.log.Handler().Handle(ctx, line)
	r.count.Add(1)
}
