package failover

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/launch"
)

func newSite(ctx context.Context, t *testing.T, cfg launch.Config) *Site {
	s, err := NewSite(ctx, cfg)
	must(t, err)
	t.Cleanup(s.Close)
	for _, n := range s.Nodes {
		logOnFailure(t, n.Proxy)
	}
	return s
}

func newGroup(ctx context.Context, t *testing.T, s *Site, on *Node) *Group {
	g, err := NewGroup(ctx, on.Client, "group", s.Peers)
	must(t, err)
	t.Cleanup(g.Close)
	return g
}

func troubled(n *Node, want bool) func(context.Context) error {
	return func(ctx context.Context) error {
		status, err := n.Status(ctx)
		if err == nil && (status.Trouble != "") != want {
			return fmt.Errorf("its trouble is %q", status.Trouble)
		}
		return err
	}
}

func testDeadHost(t *testing.T, program string) {
	ctx := within(t, 2*time.Minute)
	s := newSite(ctx, t, launch.Config{Program: program, FastPath: launch.Kernel})
	active, standby, err := s.Elect(ctx)
	must(t, err)
	g := newGroup(ctx, t, s, active)

	// First Redis dies and comes back empty.
	s.Redis.Kill()
	must(t, Await(ctx, troubled(active, true)))
	_, err = active.PutCall(ctx, "meanwhile", control.CallSettings{Role: control.Controlling})
	must(t, err)
	must(t, s.StartRedis(ctx))
	must(t, Await(ctx, troubled(active, false)))

	gap, err := s.Gap(ctx, g, active, standby)
	must(t, err)
	t.Logf("the gap was %v", gap)
	_, err = standby.Call(ctx, "meanwhile")
	must(t, err)
	must(t, Await(ctx, troubled(standby, false)))
}

// testDeadHostAndRedis loses both at once, and Redis without a word.
func testDeadHostAndRedis(t *testing.T, program string) {
	ctx := within(t, 2*time.Minute)
	s := newSite(ctx, t, launch.Config{Program: program, FastPath: launch.Go})
	active, standby, err := s.Elect(ctx)
	must(t, err)
	g := newGroup(ctx, t, s, active)
	must(t, g.Press(ctx, 0, floor.EventGranted))
	must(t, g.Say(ctx, 0, 100)) // time for the standby to hear of it
	must(t, syscall.Kill(s.Redis.PID(), syscall.SIGSTOP))
	gap, err := s.crashMidBurst(ctx, g, active, standby)
	must(t, err)
	t.Logf("the gap was %v", gap)
	must(t, troubled(standby, true)(ctx))
	must(t, syscall.Kill(s.Redis.PID(), syscall.SIGCONT))
	must(t, Await(ctx, troubled(standby, false)))
}

// testMovedAddress moves the address by hand, so that for a while both have it.
func testMovedAddress(t *testing.T, program string) {
	ctx := within(t, 2*time.Minute)
	s := newSite(ctx, t, launch.Config{Program: program, FastPath: launch.Kernel, NGPort: 2223})
	first, second := s.Nodes[0], s.Nodes[1]
	must(t, s.SetAddress(first.End, Media, true))
	must(t, Await(ctx, first.Serves))
	g := newGroup(ctx, t, s, first)
	must(t, g.Press(ctx, 0, floor.EventGranted))
	speak := func() (heard int) {
		before, _ := g.Heard(1)
		must(t, g.Say(ctx, 0, 30))
		after, _ := g.Heard(1)
		return after - before
	}
	audible := func(context.Context) error {
		if speak() == 0 {
			return errors.New("nothing is heard")
		}
		return nil
	}
	must(t, Await(ctx, audible))

	// One proxy restarts from Redis as it would from a folder.
	first.Kill()
	must(t, Await(within(t, 5*time.Second), audible))
	must(t, first.Start(ctx))
	must(t, second.StandsBy(ctx))

	// Nothing announces this move, so the speech still goes to the first.
	must(t, s.SetAddress(second.End, Media, true))
	must(t, Await(ctx, second.Serves))
	must(t, Await(ctx, first.StandsBy))
	if heard := speak(); heard > 0 {
		t.Errorf("the fenced proxy forwarded %d packets", heard)
	}
	_, err := second.PutCall(ctx, "second's", control.CallSettings{Role: control.Controlling})
	must(t, err)
	must(t, first.StandsBy(ctx))

	must(t, s.SetAddress(second.End, Media, false))
	must(t, Await(ctx, second.StandsBy))
	must(t, Await(ctx, first.Serves))
	_, err = first.Call(ctx, "second's")
	must(t, err)
	must(t, Await(ctx, audible))
	must(t, g.passFloor(ctx))
	for _, n := range s.Nodes {
		n.Stop()
		must(t, n.Wait())
	}
}

func testMovedAPI(t *testing.T, program string) {
	ctx := within(t, 2*time.Minute)
	s := newSite(ctx, t, launch.Config{Program: program, FastPath: launch.Go})
	n := s.Nodes[0]
	n.Kill()
	var mover sync.WaitGroup
	defer mover.Wait()
	mover.Go(func() {
		bound := func() error {
			if sockets, _ := os.ReadFile("/proc/thread-self/net/tcp"); !bytes.Contains(sockets, fmt.Appendf(nil, ":%04X 00000000:0000 0A", 7381)) {
				return errors.New("it does not listen")
			}
			return nil
		}
		if Await(ctx, func(context.Context) error { return n.End.Do(bound) }) == nil {
			_ = s.SetAddress(n.End, Media, true) // else the proxy never serves
		}
	})
	p, err := launch.Serve(ctx, launch.Config{
		Program: program, Host: n.End.Host, Media: Media, Low: 20000, High: 29999, FastPath: launch.Go,
		HTTPIP: Media, HTTPPort: 7381, State: "redis://" + s.redisAddress(),
	})
	must(t, err)
	p.Kill()
}
