package standby

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"mediaproxy/internal/state/change"
)

// pageLength is how many records or entries one command moves, so that Redis is never long busy.
const pageLength = 500

// errGap means that the stream does not lead on from where the mirror is.
var errGap = errors.New("changes are missing from the stream")

// mirror is a proxy's own copy of the records.
type mirror struct {
	records  change.Set // nil until Redis has been read once
	at       position
	diverged bool // it has changes of its own that Redis has not confirmed
}

func (m *mirror) apply(changes change.Set) {
	for name, value := range changes {
		if value == nil {
			delete(m.records, name)
		} else {
			m.records[name] = value
		}
	}
}

// catchUp brings the mirror to the head. If Redis has lost records, the mirror is the better copy, and stays.
func (m *mirror) catchUp(ctx context.Context, s server, h head) error {
	switch {
	case m.records == nil && !h.intact && h.alive():
		return errMoved // the owner is about to mend it
	case m.records == nil && !h.intact:
		return ErrDamaged
	case m.records != nil && (!h.intact || !h.at.after(m.at)):
		return nil
	case m.records != nil && !m.diverged:
		if err := m.replay(ctx, s, h.at); !errors.Is(err, errGap) {
			return err
		}
	}
	return m.reload(ctx, s, h.at)
}

// reload reads all the records. They may change meanwhile, which replaying
// those changes puts right.
func (m *mirror) reload(ctx context.Context, s server, from position) error {
	fresh := mirror{records: change.Set{}, at: from}
	replayed := time.Now()
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		page, err := bounded(ctx, func(ctx context.Context) (page []string, err error) {
			page, cursor, err = s.client.HScan(ctx, s.records(), cursor, "", pageLength).Result()
			return page, err
		})
		if err != nil {
			return err
		}
		for ; len(page) >= 2; page = page[2:] {
			fresh.records[page[0]] = []byte(page[1])
		}
		// On a slow link the stream would otherwise be trimmed before the end.
		if cursor == 0 || time.Since(replayed) > retention/5 {
			if err := fresh.replayAll(ctx, s); err != nil {
				return err
			}
			replayed = time.Now()
		}
	}
	*m = fresh
	return nil
}

func (m *mirror) replayAll(ctx context.Context, s server) error {
	h, err := s.look(ctx)
	if err != nil {
		return err
	}
	if !h.intact || m.at.after(h.at) {
		return errMoved
	}
	return m.replay(ctx, s, h.at)
}

func (m *mirror) replay(ctx context.Context, s server, to position) error {
	for to.after(m.at) {
		before := m.at
		if err := m.read(ctx, s, -1); err != nil {
			return err
		}
		if m.at == before {
			return errGap
		}
	}
	return nil
}

// read applies the next entries of the stream. If wait is above zero, it waits that long for one.
func (m *mirror) read(ctx context.Context, s server, wait time.Duration) error {
	streams, err := bounded(ctx, func(ctx context.Context) ([]redis.XStream, error) {
		return s.client.XRead(ctx, &redis.XReadArgs{Streams: []string{s.changes(), m.at.String()}, Count: pageLength, Block: wait}).Result()
	})
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	for _, stream := range streams {
		for _, entry := range stream.Messages {
			from, _ := entry.Values["from"].(string)
			list, _ := entry.Values["list"].(string)
			at, err := parsePosition(entry.ID)
			changes := change.Set{}
			if err != nil || m.diverged || from != m.at.String() || changes.Read([]byte(list)) != nil {
				return errGap
			}
			for name, value := range changes {
				changes[name] = bytes.Clone(value) // else it would keep its whole list alive
			}
			m.apply(changes)
			m.at = at
		}
	}
	return nil
}
