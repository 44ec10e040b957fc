package folder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"mediaproxy/internal/state/change"
)

// The database has two buckets: the records by name, and what is known about
// them. Every later format must keep the version where it is.
var (
	recordsBucket, aboutBucket = []byte("records"), []byte("mediaproxy")
	versionKey, summaryKey     = []byte("version"), []byte("summary")
)

// summary is stored with each transaction, followed by its own CRC-32C.
type summary struct {
	ID       identity
	Stored   position // the journal's changes before this are in the records
	Digest   uint64   // the sum of the records' checksums: bbolt keeps none
	FileSize int64    // the file never shrinks
}

type database struct {
	path string
	file *os.File // bolt's own
	bolt *bbolt.DB
	// broken is set once bbolt has panicked, which may leave its locks held.
	broken error
}

// use runs f unless the file has been damaged under bbolt. The calls must outlive that.
func (d *database) use(f func() error) (err error) {
	if d.broken != nil {
		return d.broken
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			d.broken = fmt.Errorf("the database has been damaged (%v)", r)
			err = d.broken
		}
	}()
	return f()
}

func (d *database) close() error {
	if d.broken != nil {
		return d.file.Close()
	}
	return d.bolt.Close()
}

func (d *database) open() (err error) {
	d.bolt, err = bbolt.Open(d.path, 0o600, &bbolt.Options{
		Timeout: time.Millisecond, PageSize: pageSize, FreelistType: bbolt.FreelistMapType, NoStatistics: true,
		NoGrowSync: true, // bbolt would grow the file by a hole, which reserves nothing
		OpenFile: func(path string, flag int, mode os.FileMode) (_ *os.File, err error) {
			d.file, err = os.OpenFile(path, flag, mode)
			return d.file, err
		},
	})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return locked(d.path)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", d.path, err)
	}
	return nil
}

func createDatabase(path string, id identity) error {
	d := &database{path: path}
	if err := d.open(); err != nil {
		return err
	}
	return errors.Join(d.bolt.Update(func(tx *bbolt.Tx) error {
		if _, err := tx.CreateBucket(recordsBucket); err != nil {
			return err
		}
		about, err := tx.CreateBucket(aboutBucket)
		if err != nil {
			return err
		}
		return errors.Join(about.Put(versionKey, le.AppendUint32(nil, version)), putSummary(tx, summary{ID: id}))
	}), d.bolt.Close())
}

// openDatabase opens a database if all of it is sound. It changes nothing.
func openDatabase(path string) (*database, summary, error) {
	file, size, err := openFile(path)
	if err != nil {
		return nil, summary{}, err
	}
	err = checkPages(file, size)
	if _ = file.Close(); err != nil {
		return nil, summary{}, damaged(path, err)
	}
	d := &database{path: path}
	if err := d.open(); err != nil {
		return nil, summary{}, err
	}
	var sum summary
	if err := d.view(func(tx *bbolt.Tx) (err error) {
		sum, err = d.verify(tx, size)
		return err
	}); err != nil {
		return nil, summary{}, errors.Join(err, d.bolt.Close())
	}
	return d, sum, nil
}

func (d *database) verify(tx *bbolt.Tx, fileSize int64) (summary, error) {
	about, records := tx.Bucket(aboutBucket), tx.Bucket(recordsBucket)
	if about == nil || len(about.Get(versionKey)) != 4 {
		return summary{}, damaged(d.path, errors.New("it is no database of mediaproxy's"))
	}
	if found := le.Uint32(about.Get(versionKey)); found != version {
		return summary{}, otherVersion(d.path, found)
	}
	sum, err := getSummary(tx)
	if err != nil {
		return sum, damaged(d.path, err)
	}
	if fileSize < sum.FileSize {
		return sum, damaged(d.path, errShort)
	}
	var total uint64
	if records != nil {
		cursor := records.Cursor()
		for name, value := cursor.First(); name != nil; name, value = cursor.Next() {
			total += digest(name, value)
		}
	}
	if records == nil || total != sum.Digest {
		return sum, damaged(d.path, errors.New("its records do not match their checksum"))
	}
	return sum, nil
}

func digest(name, value []byte) uint64 {
	if value == nil {
		return 0
	}
	return 1<<32 | uint64(crc32.Update(crc32.Update(uint32(len(name)), castagnoli, name), castagnoli, value))
}

func getSummary(tx *bbolt.Tx) (sum summary, err error) {
	stored := tx.Bucket(aboutBucket).Get(summaryKey)
	n, err := binary.Decode(stored, le, &sum)
	if err != nil || len(stored) != n+4 || le.Uint32(stored[n:]) != crc32.Checksum(stored[:n], castagnoli) {
		return sum, errors.New("its summary does not match its checksum")
	}
	return sum, nil
}

func putSummary(tx *bbolt.Tx, sum summary) error {
	stored, err := binary.Append(nil, le, sum)
	if err != nil {
		return err
	}
	return tx.Bucket(aboutBucket).Put(summaryKey, le.AppendUint32(stored, crc32.Checksum(stored, castagnoli)))
}

// view runs f, and then gives up the pages that it has touched: they would
// count as the process's memory.
func (d *database) view(f func(*bbolt.Tx) error) error {
	return d.bolt.View(func(tx *bbolt.Tx) error {
		defer forgetAt(d.bolt.Info().Data, uintptr(tx.Size()))
		return f(tx)
	})
}

func (d *database) each(prefix []byte, f func(name, value []byte) error) error {
	if d.broken != nil {
		return d.broken
	}
	return d.view(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(recordsBucket).Cursor()
		for name, value := cursor.Seek(prefix); bytes.HasPrefix(name, prefix); name, value = cursor.Next() {
			if err := f(name, value); err != nil {
				return err
			}
		}
		return nil
	})
}

// apply stores changes, which bring the records up to a position of the journal.
func (d *database) apply(changes change.Set, upTo position) error {
	return d.use(func() error { return d.update(changes, upTo) })
}

func (d *database) update(changes change.Set, upTo position) error {
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	err = d.bolt.Update(func(tx *bbolt.Tx) error {
		sum, err := getSummary(tx)
		if err != nil {
			return err
		}
		records := tx.Bucket(recordsBucket)
		for _, key := range slices.Sorted(maps.Keys(changes)) {
			name, value := []byte(key), changes[key]
			old := records.Get(name)
			sum.Digest += digest(name, value) - digest(name, old)
			if value != nil {
				err = records.Put(name, value)
			} else if old != nil {
				err = records.Delete(name)
			}
			if err != nil {
				return err
			}
		}
		sum.Stored, sum.FileSize = upTo, info.Size()
		return putSummary(tx, sum)
	})
	if err != nil {
		return err
	}
	return d.view(func(*bbolt.Tx) error { return nil })
}

// reserve keeps room after the last page in use. It lies inside the file, where
// whatever fills the disk cannot take it.
func (d *database) reserve(room int64) error {
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	return d.use(func() error {
		return d.bolt.View(func(tx *bbolt.Tx) error {
			if tx.Size()+room*3/4 <= info.Size() {
				return nil
			}
			return allocate(d.file, info.Size(), tx.Size()+room)
		})
	})
}
