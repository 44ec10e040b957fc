package mux

import "golang.org/x/sys/unix"

// monotonic reads the clock that BPF programs stamp packets with.
func monotonic() instant {
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts) // cannot fail for this clock
	return instant(ts.Nano())
}
