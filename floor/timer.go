package floor

import "time"

// Timers are plain times, and the zero time is a stopped timer.

func due(timer, now time.Time) bool { return !timer.IsZero() && !now.Before(timer) }

// earliest returns the timer that fires first.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// retry is a timer with the counter that limits it. As in §11.2, the count
// includes the first transmission.
type retry struct {
	at   time.Time
	sent int
}

func startRetry(now time.Time, wait time.Duration) retry { return retry{now.Add(wait), 1} }

func (r retry) running() bool { return !r.at.IsZero() }

// again is for a timer that has fired. Below the limit it counts another
// transmission and restarts; at the limit it stops and reports false.
func (r *retry) again(now time.Time, wait time.Duration, limit int) bool {
	if r.sent >= limit {
		*r = retry{}
		return false
	}
	*r = retry{now.Add(wait), r.sent + 1}
	return true
}

// backOff is again with a wait that doubles each time.
func (r *retry) backOff(now time.Time, first time.Duration, limit int) bool {
	return r.again(now, first<<min(r.sent, 6), limit)
}
