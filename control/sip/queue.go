package sip

import (
	"sync"
	"time"
)

// crew runs goroutines until it is stopped.
type crew struct {
	mu      sync.RWMutex
	stopped bool
	running sync.WaitGroup
}

func (c *crew) run(work func()) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if !c.stopped {
		c.running.Go(work)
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
	crew *crew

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
			step()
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
