package ng

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/state"
)

// A stored call is a byte with the format's version, then JSON. Its key is the Call-ID.
const (
	table         state.Table = "ng.calls"
	formatVersion byte        = 1
)

// text is bytes from a SIP message, which JSON would alter unless they were UTF-8.
type text string

func (t text) clone() text { return text(strings.Clone(string(t))) }

func (t text) MarshalText() ([]byte, error) { return []byte(url.QueryEscape(string(t))), nil }

func (t *text) UnmarshalText(escaped []byte) error {
	s, err := url.QueryUnescape(string(escaped))
	*t = text(s)
	return err
}

func (s *Server) save(c *call) {
	if s.store == nil {
		return
	}
	op := state.Op{Table: table, Key: string(c.ID)}
	if len(c.Parties) > 0 {
		s.record.Reset()
		s.record.WriteByte(formatVersion)
		if err := json.NewEncoder(&s.record).Encode(c); err != nil {
			s.note("a call was not stored", c.ID, err)
			return
		}
		op.Value = s.record.Bytes()
	}
	s.store.Write(op)
}

func loadCall(key string, value []byte) (*call, error) {
	if len(value) == 0 || value[0] != formatVersion {
		return nil, fmt.Errorf("it is not in format %d; a newer version may have written it", formatVersion)
	}
	c := &call{ID: text(key).clone()}
	if err := json.Unmarshal(value[1:], c); err != nil {
		return nil, err
	}
	if c.Name == "" || len(c.Parties) == 0 || slices.Contains(c.Parties, nil) {
		return nil, errors.New("it lacks its name or its parties")
	}
	return c, nil
}

// load returns the stored calls, and changes nothing.
func load(store state.Store) (calls []*call, err error) {
	if store == nil {
		return nil, nil
	}
	err = store.Load(table, func(key string, value []byte) error {
		c, err := loadCall(key, value)
		if err != nil {
			return fmt.Errorf("the stored ng record of call %.60q: %w", key, err)
		}
		calls = append(calls, c)
		return nil
	})
	return calls, err
}

// recheck compares restored calls with the plane, which may have ended some as
// the last process died. Commands need not wait for it: they ask the plane too.
func (s *Server) recheck(restored []*call) {
	checked := map[control.CallID]bool{}
	for _, old := range restored {
		s.locked(func() {
			switch c := s.calls[old.ID]; {
			case c == nil || checked[c.Name]:
			case c.hosted():
				checked[c.Name] = true
				s.note("a talk group was not checked", c.ID, s.recheckGroup(c.Name))
			default:
				_, _, err := s.inspect(c)
				s.note("a call was not checked", c.ID, err)
			}
		})
	}
}
