package sip

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"mediaproxy/internal/state"
)

// format is the first byte of a stored record. JSON follows, under the names of
// the Go members: a member may be added, but any other change needs a new format.
const format = 1

// storable is a table of any kind.
type storable interface {
	attach(store state.Store, name state.Table) error
	detach()
}

func (r *records) tables() map[state.Table]storable {
	return map[state.Table]storable{
		"sip.locations": &r.locations, "sip.clients": &r.clients, "sip.aliases": &r.activations,
		"sip.calls": &r.calls, "sip.members": &r.members, "sip.emergencies": &r.emergencies,
		"sip.far": &r.farSessions, "sip.subscriptions": &r.subscriptions, "sip.sessions": &r.preSessions,
	}
}

// load reads every table. It writes nothing, so what it cannot read stays as it is.
func (f *Function) load() error {
	if f.store == nil {
		return nil
	}
	for name, t := range f.tables() {
		if err := t.attach(f.store, name); err != nil {
			return fmt.Errorf("stored state, table %s: %w", name, err)
		}
	}
	return nil
}

func (t *table[R]) attach(store state.Store, name state.Table) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.name, t.store = name, store
	return store.Load(name, func(_ string, value []byte) error {
		row, err := decode[R](value)
		if err == nil {
			t.apply(row.key(), &row)
		}
		return err
	})
}

func (t *table[R]) detach() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.store = nil
}

// storedKey fits any key to a store. It sees text as JSON does, which replaces
// what is not UTF-8, so a record keeps its place after it has been read back.
func storedKey(key string) string {
	const longest = 512
	if key = string([]rune(key)); key != "" && len(key) <= longest {
		return key
	}
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:])
}

// encode returns nil for nil, which deletes.
func encode[R record](row *R) []byte {
	if row == nil {
		return nil
	}
	text, err := json.Marshal(row)
	if err != nil {
		panic(err) // records hold nothing that JSON cannot
	}
	return append(append(make([]byte, 0, 1+len(text)), format), text...)
}

// decode's errors never quote the record, which may hold a key.
func decode[R record](value []byte) (row R, err error) {
	switch {
	case len(value) > 0 && value[0] > format:
		return row, fmt.Errorf("a record has format %d, which is newer than this program's, %d", value[0], format)
	case len(value) == 0 || value[0] != format || json.Unmarshal(value[1:], &row) != nil || !row.sound():
		return row, errors.New("a record is damaged")
	}
	return row, nil
}

// settle returns once what has been committed would survive the process.
func (f *Function) settle() {
	if f.store != nil {
		f.store.Settle()
	}
}

// admit refuses what is new while it could not be stored.
func (f *Function) admit() error {
	if f.store == nil || f.store.Admit() == nil {
		return nil
	}
	full := errFull
	full.text += ": its state cannot be stored"
	return full
}
