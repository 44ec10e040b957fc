package ebpf

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const chunkTargets = len(bpfChunk{}.Targets)

// list names the chunks that hold a route's targets. The zero list has none.
type list struct{ id, chunks uint32 }

func (l list) keys() []bpfChunkKey {
	keys := make([]bpfChunkKey, l.chunks)
	for i := range keys {
		keys[i] = bpfChunkKey{List: l.id, Index: uint32(i)}
	}
	return keys
}

// listTable stores lists of targets. A list never changes: a route moves to a
// new one in one step, and the old one goes once no packet can be reading it.
type listTable struct {
	chunks  *ebpf.Map
	grace   *gracePeriod
	written atomic.Uint64

	mu      sync.Mutex // guards retired
	retired []list
	wake    signal
	freeing sync.Mutex // held while retired lists are freed
}

func newListTable(chunks *ebpf.Map) (*listTable, error) {
	grace, err := newGracePeriod()
	if err != nil {
		return nil, err
	}
	return &listTable{chunks: chunks, grace: grace, wake: newSignal()}, nil
}

func (t *listTable) Close() error { return t.grace.Close() }

// write stores targets as a new list.
func (t *listTable) write(targets []bpfTarget) (list, error) {
	if len(targets) == 0 {
		return list{}, nil
	}
	chunks := make([]bpfChunk, (len(targets)+chunkTargets-1)/chunkTargets)
	for i := range chunks {
		rest := targets[i*chunkTargets:]
		chunks[i].Left = uint32(len(rest))
		copy(chunks[i].Targets[:], rest)
	}
	l := list{id: t.newID(), chunks: uint32(len(chunks))}
	keys := l.keys()
	_, err := t.chunks.BatchUpdate(keys, chunks, nil)
	if errors.Is(err, unix.E2BIG) {
		t.free()
		_, err = t.chunks.BatchUpdate(keys, chunks, nil)
	}
	if err != nil {
		t.remove(keys)
		return list{}, explainFull(err, "target lists")
	}
	return l, nil
}

// newID skips 0 and, once the ids have wrapped, those of lists that are still there.
func (t *listTable) newID() uint32 {
	for {
		n := t.written.Add(1)
		id := uint32(n)
		if n <= math.MaxUint32 || id != 0 && t.chunks.Lookup(&bpfChunkKey{List: id}, new(bpfChunk)) != nil {
			return id
		}
	}
}

// retire frees a list that no route points to any more.
func (t *listTable) retire(l list) {
	if l.chunks == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.retired = append(t.retired, l)
	t.wake.raise()
}

// reap frees retired lists until done is closed.
func (t *listTable) reap(done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case <-t.wake:
			t.free()
		}
	}
}

// free returns once every list retired so far is gone.
func (t *listTable) free() {
	t.freeing.Lock()
	defer t.freeing.Unlock()
	t.mu.Lock()
	retired := t.retired
	t.retired = nil
	t.mu.Unlock()
	if len(retired) == 0 {
		return
	}
	t.grace.wait()
	for _, l := range retired {
		t.remove(l.keys())
	}
}

// remove stops at the first key that is missing, as in a list that was only
// partly written.
func (t *listTable) remove(keys []bpfChunkKey) {
	_, _ = t.chunks.BatchDelete(keys, nil)
}

// explainFull words the error of a map update.
func explainFull(err error, what string) error {
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("the kernel's table of %s is full", what)
	}
	return fmt.Errorf("write to the kernel's table of %s: %w", what, err)
}
