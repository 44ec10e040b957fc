package plane

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"mediaproxy/control"
)

// hub hands events to the feeds. With no feed it costs one load.
type hub struct {
	mu    sync.Mutex // serialises changes to feeds
	feeds atomic.Pointer[[]*feed]
}

// feed queues events for one reader.
type feed struct {
	ctx     context.Context
	options control.FeedOptions
	ready   chan struct{}

	mu      sync.Mutex
	queue   []control.Event
	seq     uint64
	lagging bool
}

// Events implements control.API.
func (p *Plane) Events(ctx context.Context, options control.FeedOptions) (control.Feed, error) {
	options.Types = slices.Clone(options.Types)
	f := &feed{ctx: ctx, options: options, ready: make(chan struct{}, 1)}
	p.events.change(func(feeds []*feed) []*feed { return append(feeds, f) })
	context.AfterFunc(ctx, func() {
		p.events.change(func(feeds []*feed) []*feed {
			return slices.DeleteFunc(feeds, func(other *feed) bool { return other == f })
		})
	})
	return f, nil
}

func (h *hub) change(edit func([]*feed) []*feed) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var feeds []*feed
	if old := h.feeds.Load(); old != nil {
		feeds = slices.Clone(*old)
	}
	h.feeds.Store(new(edit(feeds)))
}

func (h *hub) publish(events ...control.Event) {
	if feeds := h.feeds.Load(); feeds != nil && len(events) > 0 {
		for _, f := range *feeds {
			f.push(events)
		}
	}
}

func (f *feed) wants(e control.Event) bool {
	o := &f.options
	return (o.Call == "" || o.Call == e.Call) && (len(o.Types) == 0 || slices.Contains(o.Types, e.Type))
}

func (f *feed) push(events []control.Event) {
	if !slices.ContainsFunc(events, f.wants) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, e := range events {
		if !f.wants(e) {
			continue
		}
		if f.lagging = f.lagging || f.options.Backlog > 0 && len(f.queue) >= f.options.Backlog; f.lagging {
			break
		}
		f.seq++
		e.Seq = f.seq
		f.queue = append(f.queue, e)
	}
	select {
	case f.ready <- struct{}{}:
	default:
	}
}

// Next implements control.Feed. A lagging reader first gets what was queued.
func (f *feed) Next() (control.Event, error) {
	for f.ctx.Err() == nil {
		f.mu.Lock()
		if len(f.queue) > 0 {
			e := f.queue[0]
			f.queue[0], f.queue = control.Event{}, f.queue[1:]
			f.mu.Unlock()
			return e, nil
		}
		lagging := f.lagging
		f.mu.Unlock()
		if lagging {
			return control.Event{}, control.ErrLagging
		}
		select {
		case <-f.ready:
		case <-f.ctx.Done():
		}
	}
	return control.Event{}, f.ctx.Err()
}
