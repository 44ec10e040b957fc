package floor

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"
)

// A stored state is a version octet, an octet for the kind of machine, the
// machine's values as varints, and a CRC-32 of all that.
const (
	stateVersion = 1

	ofServer         = 'S'
	ofNonControlling = 'N'
)

var errDamaged = errors.New("floor: the stored state is damaged")

// coder writes values or reads them, so that one function lays a record out for
// both. After a fault it reads zeros.
type coder struct {
	buf     []byte
	start   int // of the state in buf, when writing
	reading bool
	failed  bool
	now     time.Time // when reading
}

func writeState(dst []byte, kind byte) *coder {
	return &coder{buf: append(dst, stateVersion, kind), start: len(dst)}
}

func (c *coder) sealed() []byte {
	return binary.BigEndian.AppendUint32(c.buf, crc32.ChecksumIEEE(c.buf[c.start:]))
}

func readState(now time.Time, state []byte, kind byte) (*coder, error) {
	end := len(state) - crc32.Size
	switch {
	case state[0] > stateVersion:
		return nil, fmt.Errorf("floor: the stored state has version %d, and this program reads version %d", state[0], stateVersion)
	case end < 2 || state[0] == 0 || binary.BigEndian.Uint32(state[end:]) != crc32.ChecksumIEEE(state[:end]):
		return nil, errDamaged
	case state[1] != kind:
		return nil, errors.New("floor: the stored state is that of another role")
	}
	return &coder{buf: state[2:end], reading: true, now: now}, nil
}

// whole reports whether all was read, and nothing was amiss.
func (c *coder) whole() bool { return !c.failed && len(c.buf) == 0 }

func (c *coder) require(ok bool) {
	if c.reading && !ok {
		c.failed, c.buf = true, nil
	}
}

func codeNumber[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int](c *coder, v *T) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.buf)
	c.buf, *v = c.buf[max(size, 0):], T(n)
	if size <= 0 || *v < 0 || uint64(*v) != n {
		c.require(false)
		*v = 0
	}
}

func (c *coder) flags(flags ...*bool) {
	var bits uint16
	for i, f := range flags {
		bits |= bit(*f) << i
	}
	if codeNumber(c, &bits); c.reading {
		for i, f := range flags {
			*f = bits>>i&1 != 0
		}
		c.require(bits>>len(flags) == 0)
	}
}

// count codes the length of something whose items take an octet or more.
func (c *coder) count(n int) int {
	if codeNumber(c, &n); c.reading && n > len(c.buf) {
		c.require(false)
		return 0
	}
	return n
}

func codeText[T ~string | ~[]byte](c *coder, v *T) {
	switch n := c.count(len(*v)); {
	case !c.reading:
		c.buf = append(c.buf, *v...)
	case n > 0:
		*v, c.buf = T(slices.Clone(c.buf[:n])), c.buf[n:]
	}
}

func codeList[T any, L ~[]T](c *coder, list *L, item func(*T, *coder)) {
	for i := range c.count(len(*list)) {
		if c.failed {
			return
		}
		if c.reading {
			*list = append(*list, *new(T))
		}
		item(&(*list)[i], c)
	}
}

// time codes a wall-clock time. It is read as an offset from now, to share the
// monotonic clock of now, and as at most ahead of it, in case the wall clock has
// been set back.
func (c *coder) time(v *time.Time, ahead time.Duration) {
	var nanos uint64
	if !v.IsZero() {
		nanos = uint64(v.UnixNano())
	}
	if codeNumber(c, &nanos); c.reading && nanos != 0 {
		*v = c.now.Add(min(time.Duration(int64(nanos)-c.now.UnixNano()), ahead))
	}
}

func (c *coder) retry(r *retry, ahead time.Duration) {
	if c.time(&r.at, ahead); r.running() {
		codeNumber(c, &r.sent)
	}
}
