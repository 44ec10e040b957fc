// Package statetest has a state.Store in memory, for tests.
package statetest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"sync"

	"mediaproxy/internal/state"
)

// ErrFull is what Admit and Health say of a Store that feigns a full disk.
var ErrFull = errors.New("the disk that holds the state is full")

type tables map[state.Table]map[string][]byte

// Store keeps records in memory. The zero value is empty and ready. To feign a
// restart, give it, or a Clone of it, to the next owner.
type Store struct {
	mu        sync.Mutex
	tables    tables
	full      bool
	writes    int
	unsettled int
}

var _ state.Store = (*Store)(nil)

// New returns an empty Store.
func New() *Store { return new(Store) }

// Load implements state.Store. As a real store would, it spoils each value once f has returned.
func (s *Store) Load(table state.Table, f func(key string, value []byte) error) error {
	for key, value := range s.Records(table) {
		err := f(key, value)
		clear(value)
		if err != nil {
			return err
		}
	}
	return nil
}

// Write implements state.Store. It panics at a table or key that is out of bounds.
func (s *Store) Write(ops ...state.Op) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes++
	s.unsettled++
	for _, op := range ops {
		if op.Table == "" || len(op.Table) > state.MaxTable || op.Key == "" || len(op.Key) > state.MaxKey {
			panic(fmt.Sprintf("statetest: table %q or key %q is empty or too long", op.Table, op.Key))
		}
		if op.Value == nil {
			delete(s.tables[op.Table], op.Key)
			continue
		}
		if s.tables == nil {
			s.tables = tables{}
		}
		if s.tables[op.Table] == nil {
			s.tables[op.Table] = map[string][]byte{}
		}
		s.tables[op.Table][op.Key] = bytes.Clone(op.Value)
	}
}

// Settle implements state.Store.
func (s *Store) Settle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsettled = 0
}

// Admit implements state.Store.
func (s *Store) Admit() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.full {
		return ErrFull
	}
	return nil
}

// Health implements state.Store.
func (s *Store) Health() error { return s.Admit() }

// SetFull feigns a full disk, or ends that. Writes are kept all the same.
func (s *Store) SetFull(full bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.full = full
}

// Records returns a copy of a table.
func (s *Store) Records(table state.Table) map[string][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	records := make(map[string][]byte, len(s.tables[table]))
	for key, value := range s.tables[table] {
		records[key] = bytes.Clone(value)
	}
	return records
}

// Len counts the records of all tables.
func (s *Store) Len() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, records := range s.tables {
		n += len(records)
	}
	return n
}

// Writes counts the calls to Write.
func (s *Store) Writes() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writes
}

// Unsettled counts the calls to Write since the last Settle.
func (s *Store) Unsettled() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unsettled
}

// Clone returns what a process killed now would leave behind: whatever the
// owner writes later, as it closes say, does not reach the copy.
func (s *Store) Clone() *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	clone := &Store{tables: tables{}}
	for table, records := range s.tables {
		clone.tables[table] = maps.Clone(records) // values never change in place
	}
	return clone
}
