package standby

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/change"
)

const (
	// beatInterval is how often an idle owner shows that it lives, and learns whether it is fenced.
	beatInterval = 100 * time.Millisecond
	// retention is the least time for which a change stays in the stream, and half the most.
	retention = 5 * time.Second
	// draftLife clears up after a proxy that dies while it sends all records.
	draftLife = time.Minute
)

// link is what a term knows of Redis.
type link struct {
	server  server
	epoch   epoch
	claimed bool      // Redis has granted the epoch
	step    uint64    // the last that was sent, whether or not it arrived
	base    position  // where Redis is, if sure
	sure    bool      // nothing has failed since the last look
	rival   time.Time // the beat of another owner, when first seen

	keep, next position // the stream is kept from keep, and soon from next
	turned     time.Time
}

// claim fences whoever owned the records at h.
func (t *Term) claim(ctx context.Context, s server, h head) error {
	if !t.claimed {
		// The time keeps epochs rising when Redis and every proxy have forgotten them.
		t.epoch = max(t.node.epoch+1, epoch(max(h.now.UnixMilli(), 0)))
	}
	if err := s.claim(ctx, h.epoch, t.epoch, t.node.cfg.Seat); err != nil {
		return err
	}
	t.claimed, t.node.epoch = true, max(t.node.epoch, t.epoch)
	return nil
}

// run sends changes until the term is closed or fenced.
func (t *Term) run(lost <-chan struct{}) {
	defer close(t.done)
	go func() {
		select {
		case <-lost:
		case <-t.done:
		}
		t.end()
	}()
	ctx, beat := context.Background(), time.NewTicker(beatInterval)
	defer beat.Stop()
	for last := false; ; {
		err := t.send(ctx)
		if errors.Is(err, errMoved) {
			err = t.send(ctx) // which finds out why, before any Settle returns
		}
		if t.setHealth(err); errors.Is(err, state.ErrDeposed) {
			return
		}
		if !errors.Is(err, errTaken) {
			t.node.note(err)
		}
		if last {
			_ = t.server.change(ctx, releaseScript, t.server.keys(), t.epoch.String()) // else the lease runs out
			return
		}
		wake := t.wake
		if err != nil {
			wake = nil
		}
		select {
		case <-t.stop:
			last = true
		case <-wake:
		case <-beat.C:
		}
	}
}

// send makes one attempt to bring Redis up to date.
func (t *Term) send(ctx context.Context) error {
	if !t.sure {
		if err := t.reconcile(ctx); err != nil {
			return err
		}
	}
	t.mu.Lock()
	changes, written, all := t.pending, t.written, t.pending == nil
	if t.pending = (change.Set{}); all {
		changes = maps.Clone(t.node.mirror.records)
	}
	t.mu.Unlock()

	// A term's first push moves the position on in any case, which tells followers of it.
	at := t.base
	if all || len(changes) > 0 || at.epoch != t.epoch {
		t.step++
		at = position{t.epoch, t.step}
	}
	var err error
	if all {
		err = t.replace(ctx, changes, at)
	} else {
		err = t.push(ctx, changes, at)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	switch t.sure = err == nil; {
	case t.sure:
		t.base, t.stored = at, written
	case all:
		t.pending = nil
	case t.pending != nil:
		t.pending.Underlay(changes)
	}
	return err
}

// reconcile finds out who owns the records, and whether Redis still has ours.
func (t *Term) reconcile(ctx context.Context) error {
	h, err := t.node.look(ctx, t.server)
	switch {
	case errors.Is(err, ErrNewer):
		return state.ErrDeposed
	case err != nil:
		return err
	case t.epoch != 0 && h.epoch == t.epoch && h.seat == t.node.cfg.Seat:
		t.claimed = true // the answer to the claim may have been lost
	case t.claimed && h.epoch >= t.epoch:
		return state.ErrDeposed
	case !t.claimed && h.alive():
		// This term began without Redis. If the owner there is still at work, it
		// was this host that was cut off, and the owner has the true calls.
		if t.rival.IsZero() {
			t.rival = h.beat
		}
		if !h.beat.Equal(t.rival) {
			return state.ErrDeposed
		}
		return errTaken
	default:
		if err := t.claim(ctx, t.server, h); err != nil {
			return err
		}
		if h, err = t.node.look(ctx, t.server); err != nil {
			return err
		}
	}
	// A push whose answer was lost may have arrived. Its changes are still pending, and harmless twice.
	if ours := h.at == t.base || h.at.epoch == t.epoch && h.at.after(t.base); !ours || !h.intact {
		t.mu.Lock()
		t.pending = nil
		t.mu.Unlock()
	}
	t.base = h.at
	return nil
}

func (t *Term) push(ctx context.Context, changes change.Set, at position) error {
	if time.Since(t.turned) > retention {
		t.keep, t.next, t.turned = t.next, position{t.base.epoch, t.base.step + 1}, time.Now()
	}
	return t.server.change(ctx, pushScript, t.server.keys(), t.epoch.String(), t.base.String(), at.String(), t.keep.String(), changes.Append(nil))
}

// replace sends all records, and puts them in the place of those in Redis in one step.
func (t *Term) replace(ctx context.Context, records change.Set, at position) error {
	draft := t.server.prefix + "draft:" + at.String()
	err := t.upload(ctx, draft, records)
	if err == nil {
		err = t.server.change(ctx, replaceScript, append(t.server.keys(), draft), t.epoch.String(), t.base.String(), at.String(), len(records))
	}
	if refusal(err) || errors.Is(err, errMoved) {
		// Drafts that pile up would keep a full Redis full.
		_, _ = bounded(ctx, func(ctx context.Context) (int64, error) { return t.server.client.Unlink(ctx, draft).Result() })
	}
	return err
}

func (t *Term) upload(ctx context.Context, draft string, records change.Set) error {
	for names := range slices.Chunk(slices.Collect(maps.Keys(records)), pageLength) {
		page := make([]any, 0, 2*len(names))
		for _, name := range names {
			page = append(page, name, records[name])
		}
		if _, err := bounded(ctx, func(ctx context.Context) ([]redis.Cmder, error) {
			pipe := t.server.client.Pipeline()
			pipe.HSet(ctx, draft, page...)
			pipe.Expire(ctx, draft, draftLife)
			return pipe.Exec(ctx)
		}); err != nil {
			return err
		}
	}
	return nil
}
