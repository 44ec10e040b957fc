package plane

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"

	"mediaproxy/control"
)

// firstNames returns a page of the names that pass a test, and the name to go on
// from. It never holds more than two pages, and tests only names that could be on it.
func firstNames[Name ~string, V any](all iter.Seq2[Name, V], page control.Page, passes func(Name, V) bool) (names []Name, next Name, err error) {
	if page.Limit < 0 || page.Limit > control.MaxPage {
		return nil, "", refuse(control.ErrInvalid, "limit must be from 0 to %d", control.MaxPage)
	}
	limit := cmp.Or(page.Limit, 1000)
	trim := func() {
		if slices.Sort(names); len(names) > limit {
			names, next = names[:limit], names[limit-1]
		}
	}
	filters := page.Match != "" || page.Active
	for name, v := range all {
		if name > Name(page.After) && (next == "" || name < next) && (!filters || passes(name, v)) {
			if names = append(names, name); len(names) == 2*limit {
				trim()
			}
		}
	}
	trim()
	return names, next, nil
}

func (r *legRecord) mentions(text string) bool {
	return strings.Contains(r.User, text) || strings.Contains(r.Settings.Alias, text)
}

// Calls implements control.API.
func (p *Plane) Calls(_ context.Context, page control.Page) (control.CallList, error) {
	names, next, err := firstNames(p.calls.Range, page, func(name control.CallID, c *call) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return (!page.Active || len(c.talkers()) > 0) && (strings.Contains(string(name), page.Match) ||
			slices.ContainsFunc(c.legs, func(l *leg) bool { return l.mentions(page.Match) }))
	})
	list := control.CallList{Calls: make([]control.CallSummary, 0, len(names)), Next: next}
	for _, name := range names {
		_ = p.read(name, func(c *call) { // it may have ended since
			v := control.CallSummary{ID: name, Role: c.Role, Priority: c.Priority, Created: c.Created.time(), Legs: len(c.legs), Talkers: c.talkers()}
			if c.arbiter != nil && len(v.Talkers) > 0 {
				v.Waiting = len(c.arbiter.Snapshot().Queue)
			}
			list.Calls = append(list.Calls, v)
		})
	}
	return list, err
}
