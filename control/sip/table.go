package sip

import (
	"slices"
	"sync"

	"mediaproxy/internal/state"
)

// record is a plain value that is stored: no pointers to live objects, and no
// timers.
type record interface {
	key() string
	// sound reports whether a record that was read back is safe to use.
	sound() bool
	// refs lists what the record can be found by, besides its key.
	refs() []ref
}

// ref is something that records are about.
type ref struct {
	Kind refKind
	Name string
}

// refKind is stored, so new kinds go last.
type refKind uint8

const (
	refUser refKind = iota
	refClient
	refIMPU
	refGroup
	refCall
	refListened // the user whom an ambient listening call hears
	refAlias
	refAliasesOf // a user's functional aliases
	refOwner     // an alias, as its owner on another server reports it
	refSession   // a pre-established session
)

// table holds the records of one kind. Its lock is never held beyond a method.
type table[R record] struct {
	mu    sync.RWMutex
	rows  map[string]R
	index map[ref]map[string]struct{}
	name  state.Table
	store state.Store // nil keeps nothing
}

// commit is the only way in which signalling state changes. It stores a copy
// of row under key, or removes the key if row is nil.
func (t *table[R]) commit(key string, row *R) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, found := t.rows[key]; t.store != nil && (found || row != nil) {
		t.store.Write(state.Op{Table: t.name, Key: storedKey(key), Value: encode(row)})
	}
	t.apply(key, row)
}

// apply needs t.mu.
func (t *table[R]) apply(key string, row *R) {
	var before, after []ref
	if row != nil {
		after = (*row).refs()
	}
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

// pick returns some of the records about something: at most n, of those that keep accepts.
func (t *table[R]) pick(about ref, n int, keep func(R) bool) []R {
	t.mu.RLock()
	defer t.mu.RUnlock()
	var rows []R
	for key := range t.index[about] {
		if row := t.rows[key]; keep(row) {
			if rows = append(rows, row); len(rows) == n {
				break
			}
		}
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
