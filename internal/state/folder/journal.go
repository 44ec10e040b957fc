package folder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"os"
	"sync/atomic"
	"unsafe"

	"mediaproxy/internal/state/change"
)

// The journal is a header, then a ring of frames. Numbers are little-endian.
//
//	 0  magic
//	16  format version
//	20  size of the ring
//	24  the folder's identity, which the database has too
//	40  CRC-32C of all the above
//	48  head: what lies before it is in the database
//	56  tail: the end of the last whole frame
//	64  the boot of the system in which head and tail were written
//
// A frame is the length of a list of changes, a CRC-32C of the list that starts
// from the frame's position, and the list.
const (
	magic                                             = "mediaproxy state"
	atVersion, atSize, atID, atSum, atHead, atTail    = 16, 20, 24, 40, 48, 56
	atBoot, bootSize, headerSize, frameHead, maxBlank = 64, 40, 4096, 8, 64 << 10

	minRing, maxRing = 64 << 10, 16 << 20
	noLimit          = math.MaxInt
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errFrame = errors.New("a change in the journal does not match its checksum")
)

// position counts the bytes ever written to a journal.
type position uint64

// identity ties a journal to its database.
type identity [16]byte

type journal struct {
	path         string
	file         *os.File
	mapped, ring []byte
	id           identity
	head, tail   position
	frame        []byte // reused
}

func newHeader(id identity, size int) []byte {
	h := make([]byte, headerSize)
	copy(h, magic)
	le.PutUint32(h[atVersion:], version)
	le.PutUint32(h[atSize:], uint32(size))
	copy(h[atID:], id[:])
	le.PutUint32(h[atSum:], crc32.Checksum(h[:atSum], castagnoli))
	le.PutUint64(h[atHead:], seal(0))
	le.PutUint64(h[atTail:], seal(0))
	copy(h[atBoot:], bootID())
	return h
}

// openJournal maps a journal and reads its header. It changes nothing.
func openJournal(path string) (*journal, error) {
	file, size, err := openFile(path)
	if err != nil {
		return nil, err
	}
	j := &journal{path: path, file: file}
	if size < headerSize+minRing || size > headerSize+maxRing {
		err = damaged(path, fmt.Errorf("no journal is %d bytes long", size))
	} else if j.mapped, err = mapFile(file, int(size)); err == nil {
		j.ring = j.mapped[headerSize:]
		err = guard(j.readHeader)
	}
	if err != nil {
		return nil, errors.Join(err, j.close())
	}
	return j, nil
}

func (j *journal) readHeader() error {
	h := j.mapped
	head, headOK := unseal(le.Uint64(h[atHead:]))
	tail, tailOK := unseal(le.Uint64(h[atTail:]))
	switch {
	case string(h[:atVersion]) != magic:
		return damaged(j.path, errors.New("it is no journal of mediaproxy's"))
	case le.Uint32(h[atSum:]) != crc32.Checksum(h[:atSum], castagnoli) || !headOK || !tailOK:
		return damaged(j.path, errors.New("its header does not match its checksum"))
	case le.Uint32(h[atVersion:]) != version:
		return otherVersion(j.path, le.Uint32(h[atVersion:]))
	case int(le.Uint32(h[atSize:])) != len(j.ring):
		return damaged(j.path, errors.New("its length has changed"))
	}
	j.id, j.head, j.tail = identity(h[atID:]), head, tail
	return nil
}

// resume finds the changes that come after those of the database. If it fails,
// it has changed nothing.
func (j *journal) resume(stored position) error {
	boot := make([]byte, bootSize)
	if copy(boot, bootID()) > 0 && bytes.Equal(boot, j.mapped[atBoot:][:bootSize]) {
		// The system has stayed up, so the file is just as the last process left it.
		if j.tail < stored || j.tail-stored > j.size() {
			return damaged(j.path, errors.New("it does not follow on from the database"))
		}
		if _, err := j.read(change.Set{}, stored, j.tail, noLimit); err != nil {
			return damaged(j.path, err)
		}
		j.head = stored
		return nil
	}
	// After a power cut any page may be an old one. The frames up to the first
	// gap are a state that once was; those beyond it must never be read.
	j.head = stored
	j.tail, _ = j.read(change.Set{}, stored, stored+j.size(), noLimit)
	first, second := j.span(j.tail, j.size()-(j.tail-j.head))
	clear(first)
	clear(second)
	j.mark(atHead, j.head)
	j.mark(atTail, j.tail)
	copy(j.mapped[atBoot:], boot)
	forget(j.mapped)
	return j.file.Sync()
}

// seal adds a check byte to a position. Both fit in one word, so that a kill
// cannot come between them.
func seal(p position) uint64 {
	check := uint64(p) ^ uint64(p)>>32
	check ^= check >> 16
	check ^= check >> 8
	return uint64(p) | (check^0xa5)<<56
}

func unseal(word uint64) (position, bool) {
	p := position(word << 8 >> 8)
	return p, seal(p) == word
}

func (j *journal) mark(at int, p position) {
	var word [8]byte
	le.PutUint64(word[:], seal(p))
	atomic.StoreUint64((*uint64)(unsafe.Pointer(&j.mapped[at])), binary.NativeEndian.Uint64(word[:]))
}

func (j *journal) size() position { return position(len(j.ring)) }

// filling reports whether a checkpoint should not wait for its time.
func (j *journal) filling() bool { return j.tail-j.head > j.size()/4 }

// span returns n bytes of the ring, in two parts if they wrap.
func (j *journal) span(from, n position) (first, second []byte) {
	first = j.ring[from%j.size():]
	if n <= position(len(first)) {
		return first[:n], nil
	}
	return first, j.ring[:n-position(len(first))]
}

func (j *journal) bytes(from, n position) []byte {
	first, second := j.span(from, n)
	if second == nil {
		return first
	}
	return append(bytes.Clone(first), second...)
}

func checksum(at position, list []byte) uint32 {
	return crc32.Update(uint32(at)^uint32(at>>32), castagnoli, list)
}

// blank returns a frame for a list of changes to be appended to.
func (j *journal) blank() []byte { return le.AppendUint64(j.frame[:0], 0) }

// append adds a frame that began as a blank, and reports whether it could.
func (j *journal) append(frame []byte) bool {
	if cap(frame) <= maxBlank {
		j.frame = frame
	}
	n := position(len(frame))
	if j.tail+n-j.head > j.size() {
		return false
	}
	le.PutUint32(frame, uint32(n-frameHead))
	le.PutUint32(frame[4:], checksum(j.tail, frame[frameHead:]))
	return guard(func() error {
		first, second := j.span(j.tail, n)
		copy(second, frame[copy(first, frame):])
		j.mark(atTail, j.tail+n)
		j.tail += n
		return nil
	}) == nil
}

// read adds frames to a set until that has limit records, and returns where the
// last sound one ends. The values are good until their frames are wiped.
func (j *journal) read(into change.Set, from, to position, limit int) (position, error) {
	for from < to && len(into) < limit {
		head := j.bytes(from, frameHead)
		n := position(le.Uint32(head))
		if n == 0 || from+frameHead+n > to {
			return from, errFrame
		}
		list := j.bytes(from+frameHead, n)
		if checksum(from, list) != le.Uint32(head[4:]) {
			return from, errFrame
		}
		if err := into.Read(list); err != nil {
			return from, err
		}
		from += frameHead + n
	}
	return from, nil
}

// wipe erases the frames from the head up to a position, as they may hold keys.
// Their changes are in the database, so a fault here loses nothing.
func (j *journal) wipe(to position) {
	_ = guard(func() error {
		j.mark(atHead, to)
		first, second := j.span(j.head, to-j.head)
		clear(first)
		clear(second)
		return nil
	})
	forget(j.mapped)
}

func (j *journal) close() (err error) {
	if j.mapped != nil {
		err = unmap(j.mapped)
	}
	return errors.Join(err, j.file.Close())
}
