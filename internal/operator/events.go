package operator

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

var eventTypes = []control.EventType{
	control.CallCreated, control.CallEnded, control.LegAnswered, control.LegRolledBack, control.LegLearnt, control.LegEnded,
	control.FloorGranted, control.FloorReleased, control.FloorDenied, control.FloorQueued, control.FloorCancelled,
	control.FloorRevoked, control.FloorIdle, control.FloorInactive, control.FloorBroadcastEnded, control.FloorUnresponsive,
	control.SessionConnected, control.SessionRefused, control.SessionFree, control.SessionEnded,
}

// Events prints events, one a line, until ctx ends or limit have come. A limit of 0 is none.
func (c *Commands) Events(ctx context.Context, options control.FeedOptions, limit int) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	feed, err := c.API.Events(ctx, options)
	if err != nil {
		return err
	}
	for _, t := range options.Types {
		if !slices.Contains(eventTypes, t) { // no error, as a later proxy may know it
			c.note("There is no type %q in this version; it may never come.", t)
		}
	}
	c.note("Waiting for events.")
	for n := 0; limit == 0 || n < limit; n++ {
		event, err := feed.Next()
		switch {
		case err != nil && ctx.Err() != nil:
			return nil
		case errors.Is(err, control.ErrLagging):
			return fmt.Errorf("events were lost: %w; narrow them with --call or --type", err)
		case errors.Is(err, io.EOF):
			return failure(Unreachable, "the proxy has stopped sending events")
		case err != nil:
			return failure(Unreachable, "the proxy has stopped sending events: %w", err)
		case c.JSON:
			err = terminal.JSON(c.Out, event)
		default:
			_, err = fmt.Fprintln(c.Out, eventLine(event))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func eventLine(e control.Event) string {
	line := fmt.Sprintf("%s  %-17s", clock(e.Time), e.Type)
	add := func(key, value string) {
		if strings.ContainsAny(value, ` ="`) { // or it could pass for further fields
			value = strconv.Quote(value)
		}
		if value != "" {
			line += " " + key + "=" + value
		}
	}
	add("call", string(e.Call))
	add("leg", string(e.Leg))
	add("session", string(e.Session))
	add("user", e.User)
	if e.SSRC != 0 {
		add("ssrc", ssrc(e.SSRC))
	}
	add("reason", e.Reason)
	add("address", e.Address)
	if e.Received != nil {
		add("packets", number(e.Received.Packets))
	}
	if r := e.Record; r != nil {
		add("lasted", span(e.Time.Sub(r.Created)))
		add("legs", number(r.Legs))
		add("bursts", number(r.Bursts))
	}
	return terminal.Text(line)
}
