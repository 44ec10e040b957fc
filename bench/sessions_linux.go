package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
)

// establish shares so many sessions among the phones.
func (sb *switchboard) establish(ctx context.Context, sessions int) error {
	all, ctx := errgroup.WithContext(ctx)
	for first, p := range sb.phones {
		all.Go(func() error {
			for i := first; i < sessions; i += len(sb.phones) {
				if _, err := p.Establish(ctx); err != nil {
					return fmt.Errorf("set up a session of %s: %w", p.user, err)
				}
			}
			return nil
		})
	}
	return all.Wait()
}

// spokenCalls makes private calls between the first two phones, on their sessions if they have any.
func (sb *switchboard) spokenCalls(ctx context.Context, until time.Time) {
	caller, callee := sb.phones[0], sb.phones[1]
	onSession := len(caller.Sessions()) > 0
	sb.repeat(ctx, until, sb.phones, func(ctx context.Context) error {
		time.Sleep(settleTime) // for the end of the last call to be acknowledged
		start := time.Now()
		call, err := caller.Dial(labclient.Request{Type: mcxml.Private, To: []string{callee.user}, Talk: true})
		if err != nil {
			return err
		}
		if err := call.Wait(ctx); err != nil {
			return err
		}
		heard, err := speakUntilHeard(ctx, call, caller, callee)
		if err != nil {
			return err
		}
		if theirs := callee.Current(); theirs == nil || theirs.State().PreEstablished != onSession || call.State().PreEstablished != onSession {
			return errors.New("the call was not of the kind that is measured")
		}
		if err := call.Hangup(ctx); err != nil {
			return err
		}
		for _, p := range sb.phones {
			if _, err := p.await(ctx, labclient.Ended); err != nil {
				return err
			}
		}
		sb.tally.heard = append(sb.tally.heard, heard.Sub(start))
		return sb.drained(ctx)
	})
}

// speakUntilHeard starts the moment that the floor is granted, and goes on at a handset's pace.
func speakUntilHeard(ctx context.Context, call *labclient.Call, caller, callee *phone) (time.Time, error) {
	words := []byte(rand.Text()) // which no other call has
	for {
		said := false
		if err := call.Handset.Talk(ctx, []handset.Frame{{Payload: words}}, func([]byte) { said = true }); err != nil {
			return time.Time{}, err
		}
		if !said {
			if _, err := caller.await(ctx, labclient.FloorChanged); err != nil {
				return time.Time{}, err
			}
			continue
		}
		for next := time.After(packetInterval); next != nil; {
			select {
			case s := <-callee.sounds:
				if bytes.HasSuffix(s.packet, words) {
					return s.at, nil
				}
			case <-next:
				next = nil
			case <-ctx.Done():
				return time.Time{}, fmt.Errorf("no speech within %v", callPatience)
			}
		}
	}
}

func (b *lab) measureIdleSessions(ctx context.Context) (s sample, err error) {
	err = b.onBothCPUs(func() error {
		pair, err := hosts.NewPair()
		if err != nil {
			return err
		}
		defer pair.Close()
		sb, err := b.openSwitchboard(ctx, pair, 2*b.load.callers, false)
		if err != nil {
			return err
		}
		defer sb.close()
		return sb.weighSessions(ctx, &s, b.load.sessions, b.load.linger)
	})
	return s, err
}

func (sb *switchboard) weighSessions(ctx context.Context, s *sample, sessions int, linger time.Duration) error {
	look := (&insider{pid: sb.proxy.PID()}).footprint
	empty, err := look()
	if err != nil {
		return err
	}
	start := time.Now()
	if err := sb.establish(ctx, sessions); err != nil {
		return err
	}
	s.set(sessionRate, float64(sessions)/time.Since(start).Seconds())
	full, lookErr := look() // before a forced collection, which might lower the resident size
	fresh, freshErr := sb.proxy.Memory(ctx)
	pause(ctx, linger)
	idle, idleErr := sb.proxy.Memory(ctx)
	status, statusErr := sb.proxy.Status(ctx)
	if err := errors.Join(lookErr, freshErr, idleErr, statusErr); err != nil {
		return err
	}
	if status.Sessions != sessions {
		return fmt.Errorf("the proxy holds %d sessions, not %d", status.Sessions, sessions)
	}
	each := func(m metric, bytes uint64) { s.set(m, float64(bytes)/float64(sessions)) }
	each(sessionBytes, idle.Heap+full.maps)
	each(freshBytes, fresh.Heap+full.maps)
	each(sessionRSS, full.rss)
	s.set(sessionCount, float64(sessions))
	s.set(extraPorts, float64(full.ports-empty.ports))
	return nil
}
