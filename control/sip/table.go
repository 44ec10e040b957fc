package sip

import (
	"slices"
	"sync"
)

// record is a plain value that could be written to a disk: no pointers to
// live objects, and no timers.
type record interface {
	// refs lists what the record can be found by, besides its key.
	refs() []ref
}

// ref is something that records are about.
type ref struct {
	Kind refKind
	Name string
}

type refKind uint8

const (
	refUser refKind = iota
	refClient
	refIMPU
	refGroup
	refCall
	refListened // the user whom an ambient listening call hears
)

// table holds the records of one kind. Its lock is never held beyond a method.
type table[R record] struct {
	mu    sync.RWMutex
	rows  map[string]R
	index map[ref]map[string]struct{}
}

// commit is the only way in which signalling state changes. It stores a copy
// of row under key, or removes the key if row is nil.
func (t *table[R]) commit(key string, row *R) {
	var before, after []ref
	if row != nil {
		after = (*row).refs()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.rows == nil {
		t.rows, t.index = map[string]R{}, map[ref]map[string]struct{}{}
	}
	if old, found := t.rows[key]; found {
		before = old.refs()
	}
	if row != nil {
		t.rows[key] = *row
	} else {
		delete(t.rows, key)
	}
	if slices.Equal(before, after) {
		return
	}
	for _, r := range before {
		if delete(t.index[r], key); len(t.index[r]) == 0 {
			delete(t.index, r)
		}
	}
	for _, r := range after {
		if t.index[r] == nil {
			t.index[r] = map[string]struct{}{}
		}
		t.index[r][key] = struct{}{}
	}
}

func (t *table[R]) get(key string) (R, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	row, found := t.rows[key]
	return row, found
}

// find returns the records about something, in no order.
func (t *table[R]) find(kind refKind, name string) []R {
	t.mu.RLock()
	defer t.mu.RUnlock()
	keys := t.index[ref{kind, name}]
	rows := make([]R, 0, len(keys))
	for key := range keys {
		rows = append(rows, t.rows[key])
	}
	return rows
}

func (t *table[R]) count(about ref) int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.index[about])
}

func (t *table[R]) filter(keep func(R) bool) []R {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var rows []R
	for _, row := range t.rows {
		if keep(row) {
			rows = append(rows, row)
		}
	}
	return rows
}

func (t *table[R]) size() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.rows)
}
