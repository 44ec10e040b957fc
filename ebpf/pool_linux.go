package ebpf

import (
	"fmt"
	"sync"
	"time"
)

// reapGap gathers what is retired, so that most changes wake no goroutine.
const reapGap = 50 * time.Millisecond

// pool lends out items that the programs read without a lock. An item is
// written once, and lent again only when no packet can be reading it. Id 0 is
// never lent, and stands for none.
type pool[T any] struct {
	*segmented[T]
	what string // the items are, for an operator

	mu            sync.Mutex // guards what follows
	next, end     uint32     // the ids never used
	free, retired []uint32

	reaping sync.Mutex // held while retired items become free
	wake    signal
}

func newPool[T any](items *segmented[T], what string) *pool[T] {
	return &pool[T]{segmented: items, what: what, next: 1, end: items.capacity(), wake: newSignal()}
}

func (p *pool[T]) take() (uint32, error) {
	id := p.tryTake()
	if id == 0 {
		p.reclaim()
		if id = p.tryTake(); id == 0 {
			return 0, fmt.Errorf("the kernel's table of %s is full", p.what)
		}
	}
	if err := p.reach(id); err != nil {
		p.retire(id)
		return 0, err
	}
	return id, nil
}

func (p *pool[T]) tryTake() (id uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.free) - 1; last >= 0 {
		id, p.free = p.free[last], p.free[:last]
	} else if p.next < p.end {
		id = p.next
		p.next++
	}
	return id
}

// retire gives back an item that no new packet can find.
func (p *pool[T]) retire(id uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired = append(p.retired, id); len(p.retired) == 1 {
		p.wake.raise()
	}
}

// reap frees retired items until done is closed.
func (p *pool[T]) reap(done <-chan struct{}) {
	for p.wake.await(done) && sleep(reapGap, done) {
		p.reclaim()
	}
}

// reclaim returns once every item retired so far is free.
func (p *pool[T]) reclaim() {
	p.reaping.Lock()
	defer p.reaping.Unlock()
	p.mu.Lock()
	retired := p.retired
	p.retired = nil
	p.mu.Unlock()
	if len(retired) == 0 {
		return
	}
	p.awaitPrograms()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, retired...)
}
