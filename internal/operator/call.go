package operator

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

// recent is how many bursts, and how many messages, a call shows unasked.
const recent = 10

// Call shows one call. The tables have all of its history only if that is asked for.
func (c *Commands) Call(ctx context.Context, id control.CallID, wholeHistory bool) error {
	call, err := c.API.Call(ctx, id)
	if err != nil {
		return err
	}
	history, err := c.API.History(ctx, id)
	if err != nil {
		return err
	}
	if c.JSON {
		return terminal.JSON(c.Out, struct {
			control.Call
			History control.History `json:"history"`
		}{call, history})
	}
	if !wholeHistory {
		history.Bursts, history.Messages = last(history.Bursts), last(history.Messages)
	}
	head := new(terminal.Table)
	head.Add("Call", string(call.ID))
	head.Add("Role", string(call.Role))
	head.Add("Priority", string(call.Priority))
	head.Add("Created", since(call.Created))
	legs, streams := legTables(call)
	return terminal.Print(c.Out, withRows(head, floorTable(call.Floor), legs, streams, burstTable(history), messageTable(history))...)
}

func last[T any](items []T) []T { return items[max(0, len(items)-recent):] }

func floorTable(floor control.Floor) *terminal.Table {
	table := terminal.NewTable("FLOOR", "LEG", "USER", "ALIAS", "DETAIL")
	for _, t := range floor.Talkers {
		table.Add("talks", string(t.Leg), t.User, t.Alias, "SSRC "+ssrc(t.SSRC))
	}
	for i, r := range floor.Queue {
		table.Add("waits "+number(i+1), string(r.Leg), r.User, "", "priority "+number(r.Priority))
	}
	return table
}

func legTables(call control.Call) (legs, streams *terminal.Table) {
	legs = terminal.NewTable("LEG", "STATE", "USER", "ALIAS", "SESSION", "PACKETS", "BYTES", "LOSS", "JITTER", "NOTES")
	streams = terminal.NewTable("LEG", "MEDIA", "PORT", "LOCAL", "REMOTE", "LEARNT")
	for _, id := range slices.Sorted(maps.Keys(call.Legs)) {
		leg, loss, jitter := call.Legs[id], "", ""
		if r := leg.Report; r != nil {
			loss, jitter = fmt.Sprintf("%.1f%%", 100*r.FractionLost), number(uint64(r.Jitter))
		}
		legs.Add(string(id), string(leg.State), leg.User, leg.Alias, string(leg.Session),
			number(leg.Received.Packets), number(leg.Received.Bytes), loss, jitter, legNotes(leg))
		for _, s := range leg.Streams {
			port := "own"
			if s.Shared {
				port = "shared"
			}
			streams.Add(string(id), s.Media, port, s.Local, s.Remote, s.Learnt)
		}
	}
	return legs, streams
}

func legNotes(leg control.Leg) string {
	var notes []string
	for _, n := range []struct {
		holds bool
		text  string
	}{
		{leg.Partner != "", "relayed to " + string(leg.Partner)},
		{leg.Blocked, "blocked"},
		{leg.Protected, "protected"},
		{leg.Untouched, "untouched"},
		{leg.ReceiveOnly, "receive-only"},
		{leg.Dispatcher, "dispatcher"},
		{leg.Upstream, "upstream"},
		{leg.NonControlling, "non-controlling"},
	} {
		if n.holds {
			notes = append(notes, n.text)
		}
	}
	return strings.Join(notes, ", ")
}

func burstTable(history control.History) *terminal.Table {
	table := terminal.NewTable("BURST", "LENGTH", "LEG", "TALKER")
	for _, b := range history.Bursts {
		end, open := b.End, ""
		if end.IsZero() {
			end, open = history.Now, " so far"
		}
		table.Add(clock(b.Start), end.Sub(b.Start).Round(100*time.Millisecond).String()+open, string(b.Leg), talkerName(b.Talker))
	}
	return table
}

func messageTable(history control.History) *terminal.Table {
	table := terminal.NewTable("TIME", "MESSAGE", "WAY", "LEG")
	for _, m := range history.Messages {
		way, leg := "from", string(m.Leg)
		if m.Outbound {
			way = "to"
		}
		if m.Count > 1 {
			leg = strings.TrimSpace(fmt.Sprintf("%s and %d more", leg, m.Count-1))
		}
		table.Add(clock(m.Time), m.Type, way, leg)
	}
	return table
}
