package operator

import (
	"cmp"
	"context"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

// collect reads page after page, until the list or want.Limit ends. A limit of 0 is none.
func collect[T any](want control.Page, read func(control.Page) ([]T, control.CallID, error)) (all []T, next control.CallID, err error) {
	all = []T{}
	for page := want; ; page.After = next {
		if page.Limit = control.MaxPage; want.Limit > 0 {
			page.Limit = min(page.Limit, want.Limit-len(all))
		}
		var items []T
		if items, next, err = read(page); err != nil {
			return nil, "", err
		}
		if all = append(all, items...); next == "" || want.Limit > 0 && len(all) >= want.Limit {
			return all, next, nil
		}
	}
}

func (c *Commands) printList(table *terminal.Table, next control.CallID) error {
	err := terminal.Print(c.Out, table)
	if next != "" {
		c.note("There are more: go on with --after '%s'", strings.ReplaceAll(string(next), "'", `'\''`))
	}
	return err
}

// Calls lists calls.
func (c *Commands) Calls(ctx context.Context, want control.Page) error {
	calls, next, err := collect(want, func(page control.Page) ([]control.CallSummary, control.CallID, error) {
		list, err := c.API.Calls(ctx, page)
		return list.Calls, list.Next, err
	})
	if err != nil {
		return err
	}
	if c.JSON {
		return terminal.JSON(c.Out, control.CallList{Calls: calls, Next: next})
	}
	table := terminal.NewTable("CALL", "ROLE", "PRIORITY", "AGE", "LEGS", "WAITING", "TALKING")
	for _, call := range calls {
		var talkers []string
		for _, t := range call.Talkers {
			talkers = append(talkers, talkerName(t))
		}
		table.Add(string(call.ID), string(call.Role), string(call.Priority), age(call.Created),
			number(call.Legs), number(call.Waiting), strings.Join(talkers, ", "))
	}
	return c.printList(table, next)
}

func talkerName(t control.Talker) string {
	name := cmp.Or(t.User, string(t.Leg))
	if t.Alias != "" {
		name += " as " + t.Alias
	}
	return name
}

// Sessions lists pre-established sessions.
func (c *Commands) Sessions(ctx context.Context, want control.Page) error {
	sessions, next, err := collect(want, func(page control.Page) ([]control.Session, control.CallID, error) {
		list, err := c.API.Sessions(ctx, page)
		return list.Sessions, control.CallID(list.Next), err
	})
	if err != nil {
		return err
	}
	if c.JSON {
		return terminal.JSON(c.Out, control.SessionList{Sessions: sessions, Next: control.SessionID(next)})
	}
	table := terminal.NewTable("SESSION", "STATE", "AGE", "USER", "PEER", "CALL", "LEG", "NOTES")
	for _, s := range sessions {
		peer := ""
		if len(s.Streams) > 0 {
			peer = cmp.Or(s.Streams[0].Learnt, s.Streams[0].Remote)
		}
		table.Add(string(s.ID), string(s.State), age(s.Created), s.User, peer, string(s.Call), string(s.Leg),
			legNotes(control.Leg{LegSettings: s.LegSettings, Protected: s.Protected}))
	}
	return c.printList(table, next)
}
