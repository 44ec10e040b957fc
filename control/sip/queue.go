package sip

import (
	"runtime/debug"
	"sync"
	"time"
)

// crew runs goroutines until it is stopped.
type crew struct {
	mu      sync.RWMutex
	stopped bool
	running sync.WaitGroup
	report  func(fault any, stack []byte) // hears of each panic
}

// try does some work, and reports whether it ended without a panic.
func (c *crew) try(work func()) (ok bool) {
	defer func() {
		if fault := recover(); fault != nil {
			c.report(fault, debug.Stack())
		}
	}()
	work()
	return true
}

func (c *crew) run(work func()) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if !c.stopped {
		c.running.Go(func() { c.try(work) })
	}
}

func (c *crew) stop() {
	c.mu.Lock()
	c.stopped = true
	c.mu.Unlock()
	c.running.Wait()
}

// queue runs steps one at a time and in order, so what only they touch needs
// no lock. It has a goroutine only while it has work.
type queue struct {
	crew   *crew
	broken func() // if set, it follows a step that has panicked

	mu    sync.Mutex
	steps []func()
	busy  bool
}

// post never waits.
func (q *queue) post(step func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.steps = append(q.steps, step); !q.busy {
		q.busy = true
		q.crew.run(q.drain)
	}
}

// begin runs the first step of a queue that nobody else knows yet, and waits for it.
func (q *queue) begin(step func()) {
	q.steps, q.busy = []func(){step}, true
	q.drain()
}

func (q *queue) drain() {
	for {
		q.mu.Lock()
		steps := q.steps
		q.steps, q.busy = nil, len(steps) > 0
		q.mu.Unlock()
		if len(steps) == 0 {
			return
		}
		for _, step := range steps {
			if !q.crew.try(step) && q.broken != nil {
				q.crew.try(q.broken)
			}
		}
	}
}

// alarm is a timer of a queue's steps.
type alarm struct{ timer *time.Timer }

// set replaces what was planned before, even if that is already in the queue.
func (a *alarm) set(q *queue, d time.Duration, step func()) {
	a.stop()
	var timer *time.Timer
	timer = time.AfterFunc(d, func() {
		q.post(func() {
			if a.timer == timer {
				step()
			}
		})
	})
	a.timer = timer
}

func (a *alarm) stop() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}
