package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"syscall"
	"time"

	"mediaproxy/internal/state/change"
)

const (
	// interval bounds what a power cut loses.
	interval = time.Second
	// maxStep bounds the memory of a transaction, and the room that it needs.
	maxStep = 2048
)

var (
	errFull    = errors.New("the disk that holds the state is full")
	errRemoved = errors.New("the state's files have been removed, so a restart will find no calls")
)

func (s *Store) run() {
	defer close(s.done)
	warm(s.journal.mapped)
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for wake := s.wake; ; {
		select {
		case <-s.stop:
			return
		case <-tick.C:
		case <-wake:
		}
		if wake = s.wake; s.tend() != nil {
			wake = nil // a failing disk is tried once a tick
		}
	}
}

// tend makes a checkpoint, and sets the store's health.
func (s *Store) tend() error {
	s.storing.Lock()
	defer s.storing.Unlock()
	err := s.checkpoint()
	if err != nil {
		s.report(plain(err))
	} else {
		s.report(plain(s.inspect()))
	}
	return err
}

// plain puts an error into words that name no path.
func plain(err error) error {
	if err == nil || errors.Is(err, errFull) || errors.Is(err, errRemoved) {
		return err
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return errFull
	}
	if onPath, ok := errors.AsType[*fs.PathError](err); ok {
		err = onPath.Err
	}
	return fmt.Errorf("the state cannot be written: %w", err)
}

// inspect tops up the room that is kept for running calls, and says what is amiss.
func (s *Store) inspect() error {
	size := int64(s.journal.size())
	if err := s.db.reserve(size / 2); err != nil {
		return err
	}
	if freeSpace(s.db.file) < size/16 {
		return errFull
	}
	for path, file := range map[string]*os.File{s.db.path: s.db.file, s.journal.path: s.journal.file} {
		named, err := os.Stat(path)
		held, _ := file.Stat()
		if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(named, held) {
			return errRemoved
		}
	}
	return nil
}

// checkpoint moves what has been written so far into the database.
func (s *Store) checkpoint() error {
	s.mu.Lock()
	tail, behind := s.journal.tail, s.backlog != nil
	s.mu.Unlock()
	for s.journal.head < tail {
		switch err := guard(func() error { return s.advance(tail) }); {
		case err == nil:
			s.step = min(2*s.step, maxStep)
		case s.step == 1:
			return err
		default:
			s.step = max(s.step/8, 1) // a smaller transaction needs less room
		}
	}
	if behind {
		return s.storeBacklog()
	}
	return nil
}

// advance moves the oldest changes of the journal into the database.
func (s *Store) advance(tail position) error {
	changes := change.Set{}
	end, err := s.journal.read(changes, s.journal.head, tail, s.step)
	if err != nil {
		return err
	}
	if err := s.db.apply(changes, end); err != nil {
		return err
	}
	s.journal.wipe(end)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.journal.head = end
	return nil
}

// storeBacklog runs when the journal is empty. The backlog is stored in one
// step, since it no longer tells which changes belong together.
func (s *Store) storeBacklog() error {
	s.mu.Lock()
	changes, waiting := s.backlog, s.waiting
	s.backlog, s.waiting = change.Set{}, make(chan struct{})
	s.mu.Unlock()

	err := s.db.apply(changes, s.journal.head)
	close(waiting)

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		maps.Copy(changes, s.backlog)
		s.backlog = changes
		return err
	}
	if len(s.backlog) > 0 && !s.journal.append(s.backlog.Append(s.journal.blank())) {
		s.hurry()
		return nil
	}
	close(s.waiting)
	s.backlog, s.waiting = nil, nil
	s.behind.Store(false)
	return nil
}
