// Package change is the form in which the stores pass changes on: to a log, or
// to Redis. It is part of both their formats.
//
// A record's name is the length of its table in one byte, the table, and the
// key. A list of changes is a run of these, with numbers in little-endian order:
//
//	2 bytes  length of the name
//	4 bytes  length of the value plus one, or 0 for a deletion
//	         the name, then the value
package change

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"slices"

	"mediaproxy/internal/state"
)

const headSize = 6

// ErrMalformed means that bytes are no list of changes.
var ErrMalformed = errors.New("malformed list of changes")

// Prefix returns what the names of a table's records begin with.
func Prefix(table state.Table) string { return string(append([]byte{byte(len(table))}, table...)) }

func misnamed(op state.Op) bool {
	return op.Table == "" || len(op.Table) > state.MaxTable || op.Key == "" || len(op.Key) > state.MaxKey
}

// Storable leaves out, and logs, the changes whose names are out of bounds:
// stored, they would make everything else unreadable.
func Storable(ops []state.Op, log *slog.Logger) []state.Op {
	if !slices.ContainsFunc(ops, misnamed) {
		return ops
	}
	log.Error("a record is not stored, as its name is empty or too long")
	return slices.DeleteFunc(slices.Clone(ops), misnamed)
}

func appendHead(list []byte, nameLength int, value []byte) []byte {
	list = binary.LittleEndian.AppendUint16(list, uint16(nameLength))
	if value == nil {
		return binary.LittleEndian.AppendUint32(list, 0)
	}
	return binary.LittleEndian.AppendUint32(list, uint32(len(value))+1)
}

// Append adds ops to a list.
func Append(list []byte, ops []state.Op) []byte {
	for _, op := range ops {
		list = appendHead(list, 1+len(op.Table)+len(op.Key), op.Value)
		list = append(list, byte(len(op.Table)))
		list = append(append(append(list, op.Table...), op.Key...), op.Value...)
	}
	return list
}

// AppendOne adds the change of a named record to a list.
func AppendOne(list []byte, name string, value []byte) []byte {
	return append(append(appendHead(list, len(name), value), name...), value...)
}

// Set holds the last change of each record, by name. A nil value is a deletion.
// Values never change in place, so sets may share them.
type Set map[string][]byte

// Add copies ops into the set.
func (s Set) Add(ops []state.Op) {
	for _, op := range ops {
		s[Prefix(op.Table)+op.Key] = bytes.Clone(op.Value)
	}
}

// Underlay adds the changes of an earlier set that this one has not outdated.
func (s Set) Underlay(earlier Set) {
	for name, value := range earlier {
		if _, outdated := s[name]; !outdated {
			s[name] = value
		}
	}
}

// Append adds the set to a list.
func (s Set) Append(list []byte) []byte {
	for name, value := range s {
		list = AppendOne(list, name, value)
	}
	return list
}

// Read adds a list to the set. The values are parts of the list.
func (s Set) Read(list []byte) error {
	for len(list) > 0 {
		if len(list) < headSize {
			return ErrMalformed
		}
		name, length := uint64(binary.LittleEndian.Uint16(list)), uint64(binary.LittleEndian.Uint32(list[2:]))
		list = list[headSize:]
		end := name + max(length, 1) - 1
		if end > uint64(len(list)) || !wellNamed(list[:name]) {
			return ErrMalformed
		}
		var value []byte
		if length > 0 {
			value = list[name:end:end]
		}
		s[string(list[:name])], list = value, list[end:]
	}
	return nil
}

func wellNamed(name []byte) bool {
	if len(name) == 0 {
		return false
	}
	table := int(name[0])
	key := len(name) - 1 - table
	return table >= 1 && table <= state.MaxTable && key >= 1 && key <= state.MaxKey
}
