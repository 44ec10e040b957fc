package ng

import (
	"sync/atomic"
	"time"
)

const (
	// slowSettle tells a store that waits for a network from one that does not.
	slowSettle = 100 * time.Microsecond
	maxWaiting = 1024 // replies; beyond that, requests wait in the socket
)

// outbox sends a reply once what it acknowledges is stored. While that is quick,
// the reader does it itself. While it is slow, replies queue and share one wait.
type outbox struct {
	settle  func() // nil without a store
	send    func(reply []byte, p path)
	queue   chan letter
	waiting atomic.Int32 // queued or being sent
	slow    atomic.Bool
}

type letter struct {
	reply []byte
	path  path
}

func (o *outbox) post(l letter) {
	if o.slow.Load() || o.waiting.Load() > 0 {
		o.waiting.Add(1)
		o.queue <- l
		return
	}
	o.wait()
	o.send(l.reply, l.path)
}

func (o *outbox) wait() {
	if o.settle != nil {
		start := time.Now()
		o.settle()
		o.slow.Store(time.Since(start) > slowSettle)
	}
}

// run sends what is queued, until the queue is closed.
func (o *outbox) run() {
	for l := range o.queue {
		more := len(o.queue) // whose changes the wait covers too
		o.wait()
		o.send(l.reply, l.path)
		for range more {
			l = <-o.queue
			o.send(l.reply, l.path)
		}
		o.waiting.Add(int32(-1 - more))
	}
}
