package ebpf

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	// leaseTime is how long routes outlive a process that has died or stopped.
	leaseTime    = 30 * time.Second
	leaseRenewal = time.Second
)

// lease is the time until which the programs act.
type lease struct {
	sharedArray[atomic.Int64]
	mu    sync.Mutex // so that no renewal undoes the end
	ended bool
}

func openLease(m *ebpf.Map) (*lease, error) {
	array, err := mapArray[atomic.Int64](m)
	return &lease{sharedArray: array}, err
}

func (l *lease) renew() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.ended {
		l.items[0].Store(monotonic() + int64(leaseTime))
	}
}

// end stops the programs at once, and for good.
func (l *lease) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	l.items[0].Store(0)
}

// monotonic reads the programs' clock.
func monotonic() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // cannot fail for this clock
	return now.Nano()
}
