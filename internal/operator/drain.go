package operator

import (
	"context"
	"errors"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

const (
	drainPoll     = 250 * time.Millisecond
	drainProgress = 2 * time.Second // at least this long between two lines
)

// DrainOptions say how long Drain waits, and for what.
type DrainOptions struct {
	NoWait    bool
	Limit     time.Duration // 0 is none
	CallsOnly bool          // pre-established sessions may stay
}

// Drain has the proxy refuse new calls, and waits until it is empty. It goes on
// refusing them, however the wait ends.
func (c *Commands) Drain(ctx context.Context, o DrainOptions) error {
	status, err := c.API.Drain(ctx, true)
	if err != nil {
		return err
	}
	if o.NoWait {
		return c.conclude(status, "Draining, with "+remainder(status)+" left.")
	}
	const still = `it is still draining, until "mediaproxy drain --undo"`
	var (
		start   = time.Now()
		shown   string
		shownAt time.Time
	)
	for status.Calls > 0 || status.Sessions > 0 && !o.CallsOnly {
		left := remainder(status)
		if o.Limit > 0 && time.Since(start) >= o.Limit {
			if c.JSON {
				_ = terminal.JSON(c.Out, status) // the time limit is the failure to report
			}
			return failure(TimedOut, "after %v the proxy has %s left; %s", o.Limit, left, still)
		}
		if left != shown && time.Since(shownAt) >= drainProgress {
			c.note("Draining for %s: %s left.", age(start), left)
			shown, shownAt = left, time.Now()
		}
		select {
		case <-ctx.Done():
		case <-time.After(drainPoll):
		}
		switch status, err = c.API.Status(ctx); {
		case ctx.Err() != nil:
			return fmt.Errorf("interrupted while the proxy has %s left; %s", left, still)
		case err != nil:
			return err
		case !status.Draining:
			return errors.New("the proxy takes calls again: the drain was undone, or the proxy restarted")
		}
	}
	if status.Sessions > 0 {
		return c.conclude(status, "Drained: the proxy has "+remainder(status)+", and takes no more.")
	}
	return c.conclude(status, "Drained: the proxy is empty, and takes no calls.")
}

// Undrain has the proxy take calls again.
func (c *Commands) Undrain(ctx context.Context) error {
	status, err := c.API.Drain(ctx, false)
	if err != nil {
		return err
	}
	return c.conclude(status, "The proxy takes calls.")
}

func (c *Commands) conclude(status control.Status, sentence string) error {
	if c.JSON {
		return terminal.JSON(c.Out, status)
	}
	_, err := fmt.Fprintln(c.Out, sentence)
	return err
}

func remainder(s control.Status) string {
	if s.Sessions == 0 {
		return count(s.Calls, "call")
	}
	return count(s.Calls, "call") + " and " + count(s.Sessions, "session")
}
