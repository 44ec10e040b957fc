package bench

import (
	"context"
	"errors"
	"sync"
	"time"

	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
)

// repeat makes one call after another between some phones, at least once.
func (sb *switchboard) repeat(ctx context.Context, until time.Time, phones []*phone, call func(context.Context) error) {
	for first := true; ctx.Err() == nil && (first || time.Now().Before(until)); first = false {
		limited, cancel := context.WithTimeout(ctx, callPatience)
		err := call(limited)
		cancel()
		sb.mu.Lock()
		if err == nil {
			sb.tally.calls++
		} else {
			sb.tally.failures[err.Error()]++
		}
		sb.mu.Unlock()
		if err != nil {
			reset(ctx, phones)
		}
	}
}

// reset clears away a call that has failed.
func reset(ctx context.Context, phones []*phone) {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	for _, p := range phones {
		if call := p.Current(); call != nil {
			_ = call.Hangup(ctx) // if it stays, the next call fails too
		}
		for len(p.events) > 0 {
			<-p.events
		}
	}
}

func (sb *switchboard) privateCalls(ctx context.Context, until time.Time) {
	var callers sync.WaitGroup
	for i := 0; i < len(sb.phones); i += 2 {
		pair := sb.phones[i : i+2]
		callers.Go(func() {
			sb.repeat(ctx, until, pair, func(ctx context.Context) error { return privateCall(ctx, pair[0], pair[1]) })
		})
	}
	callers.Wait()
}

// privateCall succeeds if both ends were connected, with media, and then released.
func privateCall(ctx context.Context, caller, callee *phone) error {
	call, err := caller.Dial(labclient.Request{Type: mcxml.Private, To: []string{callee.user}})
	if err != nil {
		return err
	}
	var incoming notice
	if _, err = caller.await(ctx, labclient.Ringing); err == nil {
		incoming, err = callee.await(ctx, labclient.Incoming)
	}
	if err == nil {
		err = incoming.Call.Answer(ctx)
	}
	if err == nil {
		err = call.Wait(ctx)
	}
	if err == nil {
		err = call.Hangup(ctx)
	}
	for _, p := range []*phone{caller, callee} {
		if err == nil {
			var end notice
			end, err = p.await(ctx, labclient.Ended)
			err = errors.Join(err, end.Err)
		}
	}
	return err
}

// groupCalls rings the group and cancels, again and again. The first call,
// which finds everything cold, counts like the others.
func (sb *switchboard) groupCalls(ctx context.Context, until time.Time) {
	caller, members := sb.phones[0], sb.phones[1:]
	sb.repeat(ctx, until, sb.phones, func(ctx context.Context) error {
		start, took := time.Now(), time.Duration(0)
		call, err := caller.Dial(labclient.Request{Type: mcxml.Prearranged, To: []string{launch.ID(everybody)}})
		if err != nil {
			return err
		}
		for _, p := range members {
			incoming, err := p.await(ctx, labclient.Incoming)
			if err != nil {
				return err
			}
			took = max(took, incoming.at.Sub(start))
		}
		sb.tally.rung = append(sb.tally.rung, took)
		if err := call.Hangup(ctx); err != nil {
			return err
		}
		for _, p := range sb.phones {
			if _, err := p.await(ctx, labclient.Ended); err != nil {
				return err
			}
		}
		return sb.drained(ctx)
	})
}
