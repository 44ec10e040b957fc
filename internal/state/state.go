// Package state keeps records across restarts. It knows tables of keys and
// bytes; what the bytes mean is the business of whoever owns the table.
package state

import "errors"

// ErrDeposed is what Admit and Health say once another proxy has the calls. A
// change after whose Settle Health says so is not kept, and must not be acknowledged.
var ErrDeposed = errors.New("another proxy has taken the calls over")

// The limits of a record's name, in bytes.
const (
	MaxTable = 64
	MaxKey   = 4096
)

// Table names one kind of record, in 1 to MaxTable bytes.
type Table string

// Op is one change.
type Op struct {
	Table Table
	Key   string // 1 to MaxKey bytes
	Value []byte // nil deletes the record
}

// Store is safe for concurrent use. Where a Store is optional, nil keeps nothing.
type Store interface {
	// Load shows f each record of a table, in no particular order. The value is
	// good only until f returns. f must not use the Store.
	Load(table Table, f func(key string, value []byte) error) error
	// Write makes the changes in one step, in the order of the calls to it. It
	// keeps no reference to them, and never waits for a disk or a network, so it
	// may be called under a lock. It cannot fail: what cannot be stored now is
	// stored as soon as it can be, and Health says so meanwhile.
	Write(ops ...Op)
	// Settle returns once what was written so far would survive the death of the
	// process, or once it is clear that this cannot be had soon. Call it before
	// acknowledging a change, with no lock held that packets need.
	Settle()
	// Admit says why nothing new should be taken on, such as a full disk. It is cheap.
	Admit() error
	// Health says why changes are not being kept, if they are not. It is cheap.
	Health() error
}
