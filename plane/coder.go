package plane

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// formatVersion is the first byte of every record that the plane stores.
const formatVersion = 1

var errDamaged = errors.New("it is cut short or damaged")

// coder writes a record or reads one. A single description of each record serves
// for both, so the two cannot come apart. Only reading assigns.
type coder struct {
	buf     []byte // written so far, or yet to be read
	reading bool
	err     error
}

func newWriter(buf []byte) *coder { return &coder{buf: append(buf, formatVersion)} }

// decode reads a whole record.
func decode(data []byte, read func(*coder)) error {
	switch {
	case len(data) == 0 || data[0] == 0:
		return errDamaged
	case data[0] > formatVersion:
		return fmt.Errorf("it has format version %d, from a newer release; this one reads up to %d", data[0], formatVersion)
	}
	c := &coder{buf: data[1:], reading: true}
	read(c)
	c.require(len(c.buf) == 0)
	return c.err
}

// require marks what is being read as damaged, unless it holds.
func (c *coder) require(holds bool) {
	if c.reading && !holds {
		c.buf, c.err = nil, errDamaged
	}
}

func (c *coder) take(n uint64) []byte {
	if c.require(n <= uint64(len(c.buf))); c.err != nil {
		return nil
	}
	b := c.buf[:n]
	c.buf = c.buf[n:]
	return b
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64](c *coder, v *T) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.buf)
	if c.require(size > 0 && uint64(T(n)) == n); c.err == nil {
		*v, c.buf = T(n), c.buf[size:]
	}
}

func text[T ~string](c *coder, v *T) {
	n := uint64(len(*v))
	if number(c, &n); c.reading {
		*v = T(c.take(n))
	} else {
		c.buf = append(c.buf, *v...)
	}
}

func (c *coder) flags(list ...*bool) {
	var bits uint32
	for i, flag := range list {
		if *flag {
			bits |= 1 << i
		}
	}
	if number(c, &bits); c.reading {
		for i, flag := range list {
			*flag = bits&(1<<i) != 0
		}
	}
}

// given codes whether there is something behind a pointer, which the caller codes next.
func given[T any](c *coder, p **T) bool {
	there := *p != nil
	if c.flags(&there); c.reading && there {
		*p = new(T)
	}
	return there
}

// length codes that of a list, whose items the caller codes next.
func length[T any](c *coder, list *[]T, most int) {
	n := uint32(len(*list))
	number(c, &n)
	if c.require(n <= uint32(most)); c.reading && c.err == nil && n > 0 {
		*list = make([]T, n)
	}
}

// asJSON codes a type of the API, whose members are promised to stay readable.
func asJSON[T any](c *coder, v *T) {
	var data string
	if !c.reading {
		b, _ := json.Marshal(v) // plain data never fails
		data = string(b)
	}
	if text(c, &data); c.reading {
		c.require(json.Unmarshal([]byte(data), v) == nil)
	}
}

func (c *coder) endpoint(e *endpoint) {
	there := *e != endpoint{}
	switch c.flags(&there); {
	case !there:
		return
	case c.reading:
		copy(e.IP[:], c.take(uint64(len(e.IP))))
	default:
		c.buf = append(c.buf, e.IP[:]...)
	}
	number(c, &e.Port)
}

func (c *coder) address(a *netip.AddrPort) {
	e := endpointOf(*a)
	if c.endpoint(&e); c.reading {
		*a = e.addrPort()
	}
}

func (c *coder) time(t *time.Time) {
	m := momentOf(*t)
	if number(c, &m); c.reading && m != 0 {
		*t = m.time()
	}
}
