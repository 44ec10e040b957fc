package folder

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"
)

// version is the format of the folder: of both files, and of package change.
const version = 1

// The files of a folder.
const (
	databaseName = "state.db"
	journalName  = "state.log"
	lockName     = "state.lock"
)

// lockWait lets a process that has just been killed finish dying.
const lockWait = 500 * time.Millisecond

// The reasons for which Open refuses a folder.
var (
	ErrDamaged = errors.New("is damaged")
	ErrLocked  = errors.New("is locked by another process")
	ErrNewer   = errors.New("is from a newer version of mediaproxy")
)

func damaged(path string, why error) error {
	return fmt.Errorf("%s %w (%w) and is left as it is; to start with no calls, move its folder away", path, ErrDamaged, why)
}

func locked(path string) error {
	return fmt.Errorf("%s %w; each proxy needs a folder of its own", path, ErrLocked)
}

func otherVersion(path string, found uint32) error {
	if found < version {
		return damaged(path, fmt.Errorf("there is no format %d", found))
	}
	return fmt.Errorf("%s %w (format %d, where this one reads %d) and is left as it is", path, ErrNewer, found, version)
}

// Open opens the store in a folder, which it makes if need be. An error names
// the file at fault, and a folder that is refused is not changed.
func Open(dir string, log *slog.Logger) (*Store, error) {
	s, err := open(dir, log, maxRing)
	if err != nil {
		return nil, err
	}
	go s.run()
	return s, nil
}

// open leaves it to the caller to start the checkpoints.
func open(dir string, log *slog.Logger, ring int) (*Store, error) {
	s := &Store{
		dir: dir, log: log, step: maxStep,
		wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{}),
	}
	if err := s.acquire(ring); err != nil {
		return nil, errors.Join(err, s.release())
	}
	s.report(plain(s.inspect()))
	return s, nil
}

func (s *Store) acquire(ring int) (err error) {
	databasePath, journalPath := filepath.Join(s.dir, databaseName), filepath.Join(s.dir, journalName)
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	if s.lock, err = os.OpenFile(filepath.Join(s.dir, lockName), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	for deadline := time.Now().Add(lockWait); ; time.Sleep(5 * time.Millisecond) {
		got, err := tryLock(s.lock)
		if err != nil {
			return fmt.Errorf("lock %s: %w", s.lock.Name(), err)
		}
		if got {
			break
		}
		if time.Now().After(deadline) {
			return locked(databasePath)
		}
	}
	if missing(databasePath) {
		// A small disk gets a small journal.
		for ring > minRing && int64(ring) > freeSpace(s.lock)/4 {
			ring /= 2
		}
		if err := create(databasePath, journalPath, ring); err != nil {
			return err
		}
	}
	var sum summary
	if s.db, sum, err = openDatabase(databasePath); err != nil {
		return err
	}
	if s.journal, err = openJournal(journalPath); err != nil {
		return err
	}
	if s.journal.id != sum.ID || s.journal.head > sum.Stored {
		return damaged(databasePath, fmt.Errorf("it is not the one that %s was written for", journalPath))
	}
	if err := guard(func() error { return s.journal.resume(sum.Stored) }); errors.Is(err, errFault) {
		return fmt.Errorf("%s: %w", journalPath, err)
	} else if err != nil {
		return err
	}
	// A copy from a backup may have become readable by others.
	return errors.Join(os.Chmod(databasePath, 0o600), os.Chmod(journalPath, 0o600))
}

func (s *Store) release() error {
	var errs []error
	if s.journal != nil {
		errs = append(errs, s.journal.close())
	}
	if s.db != nil {
		errs = append(errs, s.db.close())
	}
	if s.lock != nil {
		errs = append(errs, s.lock.Close())
	}
	return errors.Join(errs...)
}

func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func openFile(path string) (file *os.File, size int64, err error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, 0, damaged(path, errors.New("it is missing"))
	case err != nil:
		return nil, 0, err
	case !info.Mode().IsRegular():
		return nil, 0, damaged(path, errors.New("it is no plain file"))
	}
	file, err = os.OpenFile(path, os.O_RDWR, 0)
	return file, info.Size(), err
}

// create makes both files, the database last. So a journal alone, if it was
// never written to, is from a first start that was cut short.
func create(databasePath, journalPath string, ring int) error {
	if !missing(journalPath) {
		j, err := openJournal(journalPath)
		if err != nil {
			return err
		}
		if _ = j.close(); j.tail != 0 {
			return damaged(databasePath, errors.New("it is missing"))
		}
	}
	var id identity
	_, _ = rand.Read(id[:]) // never fails
	if err := install(journalPath, func(path string) error { return createJournal(path, id, ring) }); err != nil {
		return err
	}
	return install(databasePath, func(path string) error { return createDatabase(path, id) })
}

// install makes a file appear whole or not at all.
func install(path string, write func(path string) error) error {
	draft := path + ".new"
	_ = os.Remove(draft)
	if err := write(draft); err != nil {
		_ = os.Remove(draft)
		return fmt.Errorf("create %s: %w", path, err)
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	_ = dir.Sync() // not every system can
	return dir.Close()
}

func createJournal(path string, id identity, ring int) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(newHeader(id, ring)); err == nil {
		err = allocate(file, headerSize, headerSize+int64(ring))
	}
	return errors.Join(err, file.Sync(), file.Close())
}

// fill lengthens a file with zeros that take up room.
func fill(file *os.File, from, to int64) error {
	zeros := make([]byte, 64<<10)
	for ; from < to; from += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(int64(len(zeros)), to-from)], from); err != nil {
			return err
		}
	}
	return nil
}
