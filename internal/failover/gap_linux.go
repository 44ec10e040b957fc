package failover

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"mediaproxy/floor"
)

// Gap crashes the active server in the middle of a burst by the group's first
// member, and returns the longest silence that the second hears. It fails unless
// speech and floor control both go on from the standby. It works once for each Group.
func (s *Site) Gap(ctx context.Context, g *Group, active, standby *Node) (time.Duration, error) {
	if err := g.Press(ctx, 0, floor.EventGranted); err != nil {
		return 0, err
	}
	return s.crashMidBurst(ctx, g, active, standby)
}

func (s *Site) crashMidBurst(ctx context.Context, g *Group, active, standby *Node) (time.Duration, error) {
	const some = 20 // packets
	tasks, going := errgroup.WithContext(ctx)
	enough := make(chan struct{})
	tasks.Go(func() error {
		for {
			select {
			case <-enough:
				return nil
			default:
			}
			if err := g.Say(going, 0, some); err != nil {
				return err
			}
		}
	})
	tasks.Go(func() error {
		defer close(enough)
		if err := g.AwaitHeard(going, 1, some); err != nil {
			return err
		}
		if err := s.Crash(active); err != nil {
			return err
		}
		if err := Await(going, standby.Serves); err != nil {
			return err
		}
		before, _ := g.Heard(1)
		return g.AwaitHeard(going, 1, before+some)
	})
	if err := tasks.Wait(); err != nil {
		return 0, fmt.Errorf("speech did not go on: %w", err)
	}
	_, gap := g.Heard(1)
	if err := g.passFloor(ctx); err != nil {
		return 0, fmt.Errorf("floor control did not go on: %w", err)
	}
	return gap, nil
}

// passFloor checks that the first member still has the floor, and that the second can have it next.
func (g *Group) passFloor(ctx context.Context) error {
	if err := g.Press(ctx, 1, floor.EventDenied); err != nil {
		return err
	}
	g.Members[0].Release()
	if _, err := g.Members[1].Await(ctx, floor.EventIdle); err != nil {
		return err
	}
	if err := g.Press(ctx, 1, floor.EventGranted); err != nil {
		return err
	}
	if err := g.Say(ctx, 1, 5); err != nil {
		return err
	}
	return g.AwaitHeard(ctx, 0, 5)
}
