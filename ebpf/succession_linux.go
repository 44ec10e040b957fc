package ebpf

import (
	"errors"
	"maps"
	"slices"
	"strconv"

	"mediaproxy/mux"
)

const leftBehind = "the pins of an earlier process could not all be removed"

// Restored swaps this process's programs in for those of an earlier one, each in
// one step, and removes what that one left. It also pins the path, and arms the
// flood guard.
//
// A kill may come between any two steps. Both sets of programs have every route
// that matters, each attachment is pinned somewhere throughout, and the next
// process clears up both folders.
func (p *Path) Restored() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.inCharge || p.halted || p.closed {
		return
	}
	p.inCharge = true
	var err error
	if p.folder != nil {
		err = p.folder.setNote(noteLayout, strconv.Itoa(layoutVersion))
	}
	for _, post := range p.posts {
		if post.inherited || p.folder != nil {
			err = errors.Join(err, post.takeOver(post.program, p.folder))
		}
	}
	if err != nil {
		p.log.Error("the kernel path is not wholly in place, so speech may pass through user space, or pause in a restart", "cause", err)
	}
	if err := p.earlier.remove(); err != nil {
		p.log.Warn(leftBehind, "cause", err)
	}
	if err := p.objects.Guarding.Set(uint32(1)); err != nil {
		p.log.Error("the kernel path will not stop floods", "cause", err)
	}
	p.meters.freeKept()
	close(p.restored)
}

// adoptHops makes an earlier process's next hops ready while the calls are being
// read. It asks the host about one target behind each, which also has that
// neighbour confirmed. The others are taken on trust until the start is over.
func (p *Path) adoptHops(behind map[hopID][]bpfTarget) {
	var held []*way
	defer func() { p.hops.release(held) }()
	for groups := range slices.Chunk(slices.Collect(maps.Values(behind)), batchSize) {
		samples := make([]mux.Target, len(groups))
		for i, group := range groups {
			samples[i] = p.locals.target(&group[0])
		}
		ways := p.hops.acquire(samples)
		held = append(held, ways...)
		for i, group := range groups {
			for _, t := range group[1:] {
				p.hops.presume(destinationOf(p.locals.target(&t)), ways[i])
			}
		}
	}
	if p.awaitRestored() {
		p.watcher.rerouted.raise()
	}
}

// awaitRestored reports false if the Path is closed first.
func (p *Path) awaitRestored() bool { return signal(p.restored).await(p.done) }

// Halt stops all forwarding in the kernel at once, and has Close remove the pins.
// It is for a proxy whose calls have gone to another host.
func (p *Path) Halt() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		p.halted = true
		p.lease.end()
		p.earlier.halt()
	}
}

// leave settles what outlives the Path.
func (p *Path) leave() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	stays := p.folder != nil && p.inCharge && !p.halted
	for _, post := range p.posts {
		if ours := !post.inherited || p.inCharge || p.halted; ours && !stays {
			err = errors.Join(err, post.detach())
		}
		err = errors.Join(err, post.Close())
	}
	if p.halted {
		err = errors.Join(err, p.earlier.remove())
	}
	if p.folder != nil {
		if !stays {
			err = errors.Join(err, p.folder.remove())
		}
		err = errors.Join(err, p.folder.Close())
	}
	return errors.Join(err, p.earlier.Close())
}
