package sipstack

import (
	"sync"
	"time"
)

// schedule is the one timer of a transaction, which repeats its message and
// then gives up. All methods need the transaction's lock.
type schedule struct {
	timer *time.Timer
	turn  int // makes a timer void that fired as it was stopped
}

func (t *schedule) stop() {
	t.turn++
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
	}
}

// once replaces whatever was planned. f runs with the lock held.
func (t *schedule) once(s *Stack, lock *sync.Mutex, d time.Duration, f func()) {
	t.stop()
	turn := t.turn
	t.timer = s.after(d, func() {
		lock.Lock()
		defer lock.Unlock()
		if t.turn == turn {
			f()
		}
	})
}

// repeat calls resend at doubling intervals of at most ceiling times T1, and
// expire after 64 times T1 (RFC 3261 section 17). resend may be nil.
func (t *schedule) repeat(s *Stack, lock *sync.Mutex, ceiling time.Duration, resend, expire func()) {
	var step func(interval, left time.Duration)
	step = func(interval, left time.Duration) {
		if resend == nil || interval >= left {
			t.once(s, lock, left*s.options.T1, expire)
			return
		}
		t.once(s, lock, interval*s.options.T1, func() {
			resend()
			step(min(2*interval, ceiling), left-interval)
		})
	}
	step(1, timeout)
}

// Time spans of RFC 3261, in units of T1.
const (
	t2      = 8
	timeout = 64
)
