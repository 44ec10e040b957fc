package folder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"math"
	"os"
)

// bbolt trusts its file. A wrong page number or length makes it fault, loop
// until memory runs out, or later write over live records, and its own Check
// reads in the same way. So the structure is checked here first. This is
// version 2 of its format, in the machine's byte order.
const (
	pageSize                           = 4096
	pageHead, elementSize, bucketHead  = 16, 16, 16
	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	metaPage, bucketElement            = 0x04, 0x01
	boltMagic, boltVersion             = 0xED0CDAED, 2
	maxDepth                           = 64
)

var (
	native   = binary.NativeEndian
	errShort = errors.New("it has been cut short")
)

type pageID uint64

type boltMeta struct {
	Page                        pageID
	Kind, _                     uint16
	_                           uint32
	Magic, Version, PageSize, _ uint32
	Root, _, Freelist, End      pageID
	Transaction, Checksum       uint64
}

// pages is a bbolt file under examination.
type pages struct {
	data []byte
	seen []bool // by page: each has exactly one use
}

func checkPages(file *os.File, size int64) error {
	if size < 4*pageSize || size > math.MaxInt {
		return errShort
	}
	data, err := mapFile(file, int(size))
	if err != nil {
		return err
	}
	return errors.Join(guard((&pages{data: data}).check), unmap(data))
}

func (p *pages) check() error {
	// bbolt would go back to the older header if the newer is damaged, and so lose changes.
	var meta boltMeta
	for id := range pageID(2) {
		var m boltMeta
		page := p.data[id*pageSize:]
		n, _ := binary.Decode(page, native, &m)
		sum := fnv.New64a()
		_, _ = sum.Write(page[pageHead : n-8])
		if m.Magic != boltMagic || m.Version != boltVersion || m.PageSize != pageSize || m.Checksum != sum.Sum64() || m.Page != id || m.Kind != metaPage {
			return errors.New("its header is not that of a database of mediaproxy's")
		}
		if id == 0 || m.Transaction > meta.Transaction {
			meta = m
		}
	}
	if meta.End < 4 || meta.End > pageID(len(p.data)/pageSize) {
		return errShort
	}
	p.seen = make([]bool, meta.End)
	p.seen[0], p.seen[1] = true, true
	if err := p.freelist(meta.Freelist); err != nil {
		return err
	}
	if err := p.tree(meta.Root, nil, nil, 0); err != nil {
		return err
	}
	for id, seen := range p.seen {
		if !seen {
			return badPage(pageID(id))
		}
	}
	return nil
}

func badPage(id pageID) error { return fmt.Errorf("page %d is not what it should be", id) }

func (p *pages) claim(id pageID) bool {
	if id >= pageID(len(p.seen)) || p.seen[id] {
		return false
	}
	p.seen[id] = true
	return true
}

// page claims a page and those that it runs on into. It returns nil if it cannot.
func (p *pages) page(id pageID) []byte {
	if !p.claim(id) || pageID(native.Uint64(p.data[id*pageSize:])) != id {
		return nil
	}
	end := id + 1 + pageID(native.Uint32(p.data[id*pageSize+12:]))
	for next := id + 1; next < end; next++ {
		if !p.claim(next) {
			return nil
		}
	}
	return p.data[id*pageSize : end*pageSize]
}

func (p *pages) freelist(id pageID) error {
	page := p.page(id)
	if page == nil || native.Uint16(page[8:]) != freelistPage {
		return badPage(id)
	}
	count, list := uint64(native.Uint16(page[10:])), page[pageHead:]
	if count == math.MaxUint16 {
		count, list = native.Uint64(list), list[8:]
	}
	if count > uint64(len(list)/8) {
		return badPage(id)
	}
	for i := range count {
		if !p.claim(pageID(native.Uint64(list[8*i:]))) {
			return badPage(id)
		}
	}
	return nil
}

// tree checks the pages under one whose keys must be from low and below high, if given.
func (p *pages) tree(id pageID, low, high []byte, depth int) error {
	return p.node(id, p.page(id), low, high, depth)
}

func (p *pages) node(id pageID, page, low, high []byte, depth int) error {
	elements, ok := readElements(page)
	if !ok || depth > maxDepth {
		return badPage(id)
	}
	for i, e := range elements {
		next := high
		if i+1 < len(elements) {
			next = elements[i+1].key
		}
		if bytes.Compare(e.key, low) < 0 || next != nil && bytes.Compare(e.key, next) >= 0 {
			return badPage(id)
		}
		var err error
		switch {
		case e.child != 0:
			err = p.tree(e.child, e.key, next, depth+1)
		case e.inline != nil:
			err = p.node(id, e.inline, nil, nil, maxDepth) // it may hold nothing but records
		case e.root != 0:
			err = p.tree(e.root, nil, nil, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// element is an entry of a page. A plain record has only a key.
type element struct {
	key    []byte
	child  pageID // of a branch
	root   pageID // of a bucket that has pages
	inline []byte // the page of a bucket that has none
}

func readElements(page []byte) (elements []element, ok bool) {
	if len(page) < pageHead {
		return nil, false
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) || pageHead+count*elementSize > len(page) {
		return nil, false
	}
	elements = make([]element, count)
	for i := range elements {
		e, raw := &elements[i], page[pageHead+i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(raw[4*n:])) }
		flags, at, keySize, valueSize := field(0), field(1), field(2), field(3)
		if kind == branchPage {
			flags, at, keySize, valueSize = 0, field(0), field(1), 0
			e.child = pageID(native.Uint64(raw[8:]))
		}
		if keySize == 0 || at+keySize+valueSize > uint64(len(raw)) || flags > bucketElement || kind == branchPage && e.child == 0 {
			return nil, false
		}
		e.key = raw[at:][:keySize]
		if value := raw[at+keySize:][:valueSize]; flags == bucketElement {
			if len(value) < bucketHead {
				return nil, false
			}
			if e.root = pageID(native.Uint64(value)); e.root == 0 {
				e.inline = value[bucketHead:]
			}
		}
	}
	return elements, true
}
