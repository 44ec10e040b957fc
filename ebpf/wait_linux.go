package ebpf

import "time"

// every calls f at intervals until done is closed.
func every(interval time.Duration, done <-chan struct{}, f func()) {
	for sleep(interval, done) {
		f()
	}
}

// sleep reports false if done is closed first.
func sleep(d time.Duration, done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	case <-time.After(d):
		return true
	}
}

// signal wakes the one goroutine that waits on it. Wake-ups do not pile up.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

// await reports false if done is closed first.
func (s signal) await(done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	case <-s:
		return true
	}
}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
