package main

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/term"

	"mediaproxy/control"
	"mediaproxy/internal/operator"
)

// operatorCommands concern a running proxy.
type operatorCommands struct {
	Status   statusCmd   `cmd:"" help:"Show the state of a running proxy."`
	Calls    callsCmd    `cmd:"" help:"List its calls."`
	Call     callCmd     `cmd:"" help:"Show one call: its floor, legs, streams and history."`
	Sessions sessionsCmd `cmd:"" help:"List its pre-established sessions."`
	Events   eventsCmd   `cmd:"" help:"Print its events as they happen."`
	Capture  captureCmd  `cmd:"" help:"Write one call's packets as a pcap file."`
	Drain    drainCmd    `cmd:"" help:"Have it refuse new calls, and wait until it is empty."`
	Doctor   doctorCmd   `cmd:"" help:"Say why the fast path is off or this host is slow, and what to change."`
}

type statusCmd struct {
	Query queryFlags `embed:""`
}

func (c *statusCmd) Run(ctx context.Context) error {
	return c.Query.operate(func(o *operator.Commands) error { return o.Status(ctx) })
}

type pageFlags struct {
	Match  string     `placeholder:"TEXT" help:"Only those with this text in their name, or in a user or alias."`
	Active bool       `help:"Only calls in which somebody talks or waits, or sessions in use."`
	Limit  quantity   `placeholder:"N" help:"At most this many. Default: all."`
	After  string     `placeholder:"NAME" help:"Start behind this name."`
	Query  queryFlags `embed:""`
}

func (f *pageFlags) page() control.Page {
	return control.Page{After: control.CallID(f.After), Limit: int(f.Limit), Match: f.Match, Active: f.Active}
}

type callsCmd struct {
	List pageFlags `embed:""`
}

func (c *callsCmd) Run(ctx context.Context) error {
	return c.List.Query.operate(func(o *operator.Commands) error { return o.Calls(ctx, c.List.page()) })
}

type sessionsCmd struct {
	List pageFlags `embed:""`
}

func (c *sessionsCmd) Run(ctx context.Context) error {
	return c.List.Query.operate(func(o *operator.Commands) error { return o.Sessions(ctx, c.List.page()) })
}

type callCmd struct {
	Call    callName   `arg:"" complete:"call" help:"The call's name."`
	History bool       `help:"Show all the bursts and messages that are kept, not just the last ten."`
	Query   queryFlags `embed:""`
}

func (c *callCmd) Run(ctx context.Context) error {
	return c.Query.operate(func(o *operator.Commands) error { return o.Call(ctx, control.CallID(c.Call), c.History) })
}

type eventsCmd struct {
	Call  control.CallID      `complete:"call" placeholder:"NAME" help:"Only those of this call."`
	Type  []control.EventType `placeholder:"TYPE" help:"Only those of these types, such as call.ended or floor.granted."`
	Count quantity            `short:"c" placeholder:"N" help:"Stop after this many."`
	Query queryFlags          `embed:""`
}

func (c *eventsCmd) Run(ctx context.Context) error {
	return c.Query.operate(func(o *operator.Commands) error {
		return o.Events(ctx, control.FeedOptions{Call: c.Call, Types: c.Type}, int(c.Count))
	})
}

type drainCmd struct {
	Timeout   timeout    `xor:"wait" placeholder:"TIME" help:"Give up waiting after this long. Default: wait for ever."`
	CallsOnly bool       `help:"Do not wait for pre-established sessions to end."`
	NoWait    bool       `xor:"wait" help:"Return at once."`
	Undo      bool       `xor:"wait" help:"Take calls again."`
	Query     queryFlags `embed:""`
}

func (c *drainCmd) Run(ctx context.Context) error {
	return c.Query.operate(func(o *operator.Commands) error {
		if c.Undo {
			return o.Undrain(ctx)
		}
		return o.Drain(ctx, operator.DrainOptions{NoWait: c.NoWait, Limit: time.Duration(c.Timeout), CallsOnly: c.CallsOnly})
	})
}

type captureCmd struct {
	Call     callName    `arg:"" complete:"call" help:"The call's name."`
	Output   string      `short:"o" placeholder:"FILE" help:"Where to write. Default: standard output."`
	Force    bool        `help:"Overwrite that file."`
	Count    quantity    `short:"c" placeholder:"N" help:"Stop after this many packets."`
	Duration timeout     `placeholder:"TIME" help:"Stop after this long. Default: at the call's end, or Ctrl-C."`
	Remote   remoteFlags `embed:"" group:"Finding the proxy"`
}

func (c *captureCmd) Run(ctx context.Context) error {
	options := operator.CaptureOptions{File: c.Output, Overwrite: c.Force, Packets: int(c.Count), Duration: time.Duration(c.Duration)}
	if options.File == "-" {
		options.File = ""
	}
	if options.File == "" && term.IsTerminal(int(os.Stdout.Fd())) {
		return usageError(errors.New("a pcap file is not for a terminal: add --output FILE, or a pipe"))
	}
	return c.Remote.operate(false, func(o *operator.Commands) error { return o.Capture(ctx, control.CallID(c.Call), options) })
}
