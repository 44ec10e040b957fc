// Package folder is the state.Store in a folder of the local disk.
//
// A change is copied into a mapped file, the journal, where it survives the
// death of the process. A goroutine moves changes on into a bbolt database,
// where they survive a power cut. Only that goroutine waits for the disk.
package folder

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/change"
)

// settleLimit is how long Settle waits for a disk that has fallen a whole journal behind.
const settleLimit = 2 * time.Second

// Store implements state.Store.
type Store struct {
	dir  string
	log  *slog.Logger
	lock *os.File

	storing sync.Mutex // guards db and step, and keeps the journal's head still
	db      *database
	step    int // the most records in one transaction

	mu      sync.Mutex // guards what follows, and the journal's ends
	journal *journal
	// backlog takes the changes from the first that the journal has no room for,
	// until all are stored. It is nil otherwise.
	backlog change.Set
	waiting chan struct{} // closed when what is now in the backlog is stored, or cannot be
	closed  bool

	behind  atomic.Bool // there is a backlog
	trouble atomic.Pointer[error]

	wake       chan struct{}
	stop, done chan struct{}
}

var _ state.Store = (*Store)(nil)

// Write implements state.Store.
func (s *Store) Write(ops ...state.Op) {
	if ops = change.Storable(ops, s.log); len(ops) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	if s.backlog == nil && s.journal.append(change.Append(s.journal.blank(), ops)) {
		if s.journal.filling() {
			s.hurry()
		}
		return
	}
	if s.backlog == nil {
		s.backlog, s.waiting = change.Set{}, make(chan struct{})
		s.behind.Store(true)
		s.hurry()
	}
	s.backlog.Add(ops)
}

func (s *Store) hurry() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Settle implements state.Store. It has nothing to wait for while the journal has room.
func (s *Store) Settle() {
	if !s.behind.Load() || s.Health() != nil {
		return
	}
	s.mu.Lock()
	stored := s.waiting
	s.mu.Unlock()
	if stored == nil {
		return
	}
	select {
	case <-stored:
	case <-s.done:
	case <-time.After(settleLimit):
		s.report(errors.New("the disk that holds the state is too slow"))
	}
}

// Admit implements state.Store: a call that might not be kept is not taken on.
func (s *Store) Admit() error {
	if err := s.Health(); !errors.Is(err, errRemoved) {
		return err
	}
	return nil // only a restart mends that, and would end every call
}

// Health implements state.Store. Strangers may read the error, so it names no path.
func (s *Store) Health() error {
	if err := s.trouble.Load(); err != nil {
		return *err
	}
	return nil
}

// report sets the store's health, and logs a change of it.
func (s *Store) report(err error) {
	if err == nil {
		if s.trouble.Swap(nil) != nil {
			s.log.Info("the state is being stored again", "folder", s.dir)
		}
	} else if old := s.trouble.Swap(&err); old == nil || (*old).Error() != err.Error() {
		s.log.Error("trouble with the stored state", "folder", s.dir, "error", err)
	}
}

// Load implements state.Store.
func (s *Store) Load(table state.Table, f func(key string, value []byte) error) error {
	s.storing.Lock()
	defer s.storing.Unlock()
	s.mu.Lock()
	closed, tail, backlog := s.closed, s.journal.tail, maps.Clone(s.backlog)
	s.mu.Unlock()
	if closed {
		return fmt.Errorf("%s: %w", s.dir, os.ErrClosed)
	}
	err := guard(func() error {
		recent := change.Set{}
		if _, err := s.journal.read(recent, s.journal.head, tail, noLimit); err != nil {
			return err
		}
		maps.Copy(recent, backlog)
		prefix := change.Prefix(table)
		for name, value := range recent {
			if key, ours := strings.CutPrefix(name, prefix); ours && value != nil {
				if err := f(key, value); err != nil {
					return err
				}
			}
		}
		return s.db.each([]byte(prefix), func(name, value []byte) error {
			if _, outdated := recent[string(name)]; outdated {
				return nil
			}
			return f(string(name[len(prefix):]), value)
		})
	})
	if err != nil {
		return fmt.Errorf("%s: %w", s.db.path, err)
	}
	return nil
}

// Close makes all changes safe from a power cut, and unlocks the folder. Later
// changes are dropped.
func (s *Store) Close() error {
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if again {
		return nil
	}
	close(s.stop)
	<-s.done
	s.storing.Lock()
	defer s.storing.Unlock()
	err := s.checkpoint()
	if err != nil {
		err = fmt.Errorf("%s: %w", s.db.path, errors.Join(err, s.journal.file.Sync()))
	}
	return errors.Join(err, s.release())
}
