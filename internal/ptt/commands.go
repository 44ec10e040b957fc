package ptt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"mediaproxy/internal/labclient"
)

// Limits on the times in a script.
const (
	defaultWait = time.Minute
	maxWait     = 24 * time.Hour
	maxTalk     = time.Hour
	humFor      = time.Second // by "talk", with neither a time nor a file
)

const commandNames = "affiliate, session, activate, deactivate, aliases, rekey, call, answer, decline, talk, press, release, emergency, wait, sleep, hangup"

// dashes begin an option: a word processor joins two hyphens.
const dashes = "-–—"

// action carries out a command.
type action func(context.Context, *phone) error

func parseCommand(name string, args []string, d Directory) (action, error) {
	switch name {
	case "affiliate":
		if len(args) == 0 {
			return nil, errors.New("affiliate needs a group")
		}
		return func(ctx context.Context, p *phone) error { return p.affiliate(ctx, args) }, nil
	case "session":
		return parseSession(args)
	case "activate":
		return parseActivate(args)
	case "deactivate":
		return parseDeactivate(args)
	case "aliases":
		return parseAliases(args)
	case "rekey":
		return parseRekey(args)
	case "call":
		dial, err := parseDial(args)
		if err == nil {
			_, err = d.request(dial)
		}
		return limited(defaultWait, func(ctx context.Context, p *phone) error { return p.call(ctx, dial) }), err
	case "answer":
		return onIncoming(args, (*labclient.Call).Answer)
	case "decline":
		return onIncoming(args, (*labclient.Call).Hangup)
	case "talk":
		length, err := optionalTime(args, maxTalk)
		return limited(length+2*defaultWait, func(ctx context.Context, p *phone) error { return p.talk(ctx, length) }), err
	case "press":
		return onCall(args, func(_ context.Context, p *phone, call *labclient.Call) error { return p.press(call, 0, nil) })
	case "release":
		return onCall(args, func(_ context.Context, p *phone, call *labclient.Call) error { return p.release(call) })
	case "hangup":
		return onCall(args, func(ctx context.Context, _ *phone, call *labclient.Call) error { return call.Hangup(ctx) })
	case "emergency":
		return parseEmergency(args)
	case "wait":
		return parseWait(args)
	case "sleep":
		return parseSleep(args)
	}
	return nil, fmt.Errorf("%.40q is none of the commands %s", name, commandNames)
}

// parseDial takes the options of a call as the command line spells them.
func parseDial(args []string) (d Dial, err error) {
	switches := map[string]*bool{
		"--emergency": &d.Emergency, "--no-floor": &d.NoFloor, "--talk": &d.Talk, "--to-alias": &d.ToAlias, "--on-demand": &d.OnDemand,
	}
	values := map[string]*string{"--type": &d.Type, "--commencement": (*string)(&d.Commencement)}
	for i := 0; i < len(args); i++ {
		switch name, value, joined := strings.Cut(strings.ToLower(args[i]), "="); {
		case switches[name] != nil && !joined:
			*switches[name] = true
		case values[name] != nil && joined:
			*values[name] = value
		case values[name] != nil && i+1 < len(args):
			i++
			*values[name] = strings.ToLower(args[i])
		case strings.IndexAny(name, dashes) == 0:
			return d, fmt.Errorf("%.40q is none of --type TYPE, --commencement MODE, --emergency, --no-floor, --talk, --to-alias, --on-demand", args[i])
		default:
			d.To = append(d.To, args[i])
		}
	}
	return d, nil
}

func parseEmergency(args []string) (action, error) {
	word := strings.ToLower(strings.Join(args, " "))
	if word != "on" && word != "off" {
		return nil, errors.New(`emergency takes "on" or "off"`)
	}
	return onCall(nil, func(ctx context.Context, _ *phone, call *labclient.Call) error {
		return call.Change(ctx, labclient.Change{Emergency: word == "on"})
	})
}

func parseWait(args []string) (action, error) {
	if len(args) == 0 || !slices.Contains(happenings, happening(strings.ToLower(args[0]))) {
		return nil, fmt.Errorf("wait needs one of the events %v", happenings)
	}
	what := happening(strings.ToLower(args[0]))
	limit, err := optionalTime(args[1:], maxWait)
	return limited(cmp.Or(limit, defaultWait), func(ctx context.Context, p *phone) error { return p.history.wait(ctx, what) }), err
}

func parseSleep(args []string) (action, error) {
	if len(args) == 0 {
		return nil, errors.New("sleep needs a time, such as 500ms or 2s")
	}
	length, err := optionalTime(args, maxWait)
	return func(ctx context.Context, _ *phone) error {
		select {
		case <-time.After(length):
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}, err
}

// optionalTime returns 0 if there is none.
func optionalTime(args []string, most time.Duration) (time.Duration, error) {
	if len(args) == 0 {
		return 0, nil
	}
	text := strings.Join(args, " ")
	d, err := time.ParseDuration(strings.ToLower(text))
	if err != nil || d <= 0 || d > most {
		return 0, fmt.Errorf("%.40q is not a time such as 500ms or 1.5s, above zero and at most %.0fh", text, most.Hours())
	}
	return d, nil
}

func limited(limit time.Duration, f action) action {
	return func(ctx context.Context, p *phone) error {
		ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it did not happen within %v", limit))
		defer cancel()
		return f(ctx, p)
	}
}

// onCall makes a command of the present call, which takes no more words.
func onCall(args []string, f func(context.Context, *phone, *labclient.Call) error) (action, error) {
	if len(args) > 0 {
		return nil, fmt.Errorf("%.40q does not belong after this command", args[0])
	}
	return limited(defaultWait, func(ctx context.Context, p *phone) error {
		defer p.catchUp()
		return p.withCall(func(call *labclient.Call) error { return f(ctx, p, call) })
	}), nil
}

// onIncoming makes a command that waits for a call, unless one is there.
func onIncoming(args []string, f func(*labclient.Call, context.Context) error) (action, error) {
	limit, err := optionalTime(args, maxWait)
	return limited(cmp.Or(limit, defaultWait), func(ctx context.Context, p *phone) error {
		call, err := p.history.takeCall(ctx)
		if err != nil {
			return err
		}
		defer p.catchUp()
		return f(call, ctx)
	}), err
}

// talk holds the button until all has been said.
func (p *phone) talk(ctx context.Context, length time.Duration) error {
	if length == 0 && !p.whole {
		length = humFor
	}
	result := make(chan error, 1)
	if err := p.withCall(func(call *labclient.Call) error { return p.press(call, length, result) }); err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
