package plane

import (
	"container/heap"
	"sync"
	"time"
)

// scheduler wakes every call from one goroutine and one runtime timer.
type scheduler struct {
	mu      sync.Mutex
	queue   timerQueue
	changed chan struct{} // the first deadline has
	done    chan struct{}
	running sync.WaitGroup
}

// timer is a call's place in the queue, guarded by the scheduler's lock.
type timer struct {
	at    moment
	place int // from 1; 0 if it is not queued
}

func newScheduler() *scheduler {
	return &scheduler{changed: make(chan struct{}, 1), done: make(chan struct{})}
}

// start begins to call wake with the calls that are due.
func (s *scheduler) start(wake func([]*call)) { s.running.Go(func() { s.run(wake) }) }

func (s *scheduler) stop() {
	close(s.done)
	s.running.Wait()
}

// set asks for one wake-up, in place of any other. Zero asks for none.
func (s *scheduler) set(c *call, at moment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.timer.place > 0 {
		heap.Remove(&s.queue, c.timer.place-1)
	}
	if c.timer.at = at; at == 0 {
		return
	}
	if heap.Push(&s.queue, c); s.queue[0] == c {
		select {
		case s.changed <- struct{}{}:
		default:
		}
	}
}

func (s *scheduler) run(wake func([]*call)) {
	alarm := time.NewTimer(time.Hour)
	defer alarm.Stop()
	var due []*call
	for {
		var wait time.Duration
		if due, wait = s.takeDue(due[:0]); len(due) > 0 {
			wake(due)
			clear(due)
			wait = 0
		}
		alarm.Reset(wait)
		select {
		case <-alarm.C:
		case <-s.changed:
		case <-s.done:
			return
		}
	}
}

// takeDue appends the calls that are due, and says how long to wait for more.
func (s *scheduler) takeDue(due []*call) ([]*call, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	const most = 256 // keeps the lock short when many expire together
	now := present()
	for len(s.queue) > 0 && len(due) < most {
		if wait := s.queue[0].timer.at.since(now); wait > 0 {
			return due, wait
		}
		due = append(due, heap.Pop(&s.queue).(*call))
	}
	return due, time.Hour
}

// timerQueue implements heap.Interface.
type timerQueue []*call

func (q timerQueue) Len() int           { return len(q) }
func (q timerQueue) Less(i, j int) bool { return q[i].timer.at < q[j].timer.at }

func (q timerQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].timer.place, q[j].timer.place = i+1, j+1
}

func (q *timerQueue) Push(x any) {
	c := x.(*call)
	*q = append(*q, c)
	c.timer.place = len(*q)
}

func (q *timerQueue) Pop() any {
	last := len(*q) - 1
	c := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	c.timer.place = 0
	return c
}
