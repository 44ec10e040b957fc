package ebpf

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
)

// segmented is an array that the programs share, and that takes memory only as
// it comes into use: SEGMENTED in bpf/maps.h. It never shrinks.
type segmented[T any] struct {
	outer    *ebpf.Map
	spec     *ebpf.MapSpec // of a segment
	segments atomic.Pointer[[]segment[T]]
	added    func(int, *ebpf.Map) // is shown each segment before its use

	growing sync.Mutex
	wanted  atomic.Uint32 // an id that should be within reach soon
	wake    signal
}

type segment[T any] struct {
	sharedArray[T]
	kernel *ebpf.Map
}

func (s segment[T]) Close() error { return errors.Join(s.sharedArray.Close(), s.kernel.Close()) }

// newSegmented returns an array that has no segment yet.
func newSegmented[T any](outer *ebpf.Map, spec *ebpf.MapSpec, added func(int, *ebpf.Map)) *segmented[T] {
	s := &segmented[T]{outer: outer, spec: spec, added: added, wake: newSignal()}
	s.segments.Store(new([]segment[T]))
	return s
}

func (s *segmented[T]) Close() error { return closeAll(*s.segments.Load()) }

// capacity is how many items there can be.
func (s *segmented[T]) capacity() uint32 { return s.outer.MaxEntries() * s.spec.MaxEntries }

// length is how many items there are so far.
func (s *segmented[T]) length() uint32 { return uint32(len(*s.segments.Load())) * s.spec.MaxEntries }

// at takes an id that reach has accepted.
func (s *segmented[T]) at(id uint32) *T {
	return &(*s.segments.Load())[id/s.spec.MaxEntries].items[id%s.spec.MaxEntries]
}

// id undoes at. It reports false for an item that lies elsewhere.
func (s *segmented[T]) id(item *T) (uint32, bool) {
	for n, part := range *s.segments.Load() {
		if i := (uintptr(unsafe.Pointer(item)) - uintptr(unsafe.Pointer(&part.items[0]))) / unsafe.Sizeof(*item); i < uintptr(len(part.items)) {
			return uint32(n*len(part.items)) + uint32(i), true
		}
	}
	return 0, false
}

// reach makes sure that an item exists. Adding a segment takes milliseconds, so
// that starts half a segment early, and seldom has to be waited for.
func (s *segmented[T]) reach(id uint32) error {
	length := s.length()
	if id >= length {
		return s.growTo(id)
	}
	if soon := id + s.spec.MaxEntries/2; soon >= length && soon/s.spec.MaxEntries < s.outer.MaxEntries() {
		s.wanted.Store(soon)
		s.wake.raise()
	}
	return nil
}

// growAhead adds the segments that reach asks for, until done is closed.
func (s *segmented[T]) growAhead(done <-chan struct{}) {
	for s.wake.await(done) {
		_ = s.growTo(s.wanted.Load()) // reach tries again, and reports it
	}
}

// growTo adds segments until there is one for id.
func (s *segmented[T]) growTo(id uint32) error {
	s.growing.Lock()
	defer s.growing.Unlock()
	var added []*ebpf.Map
	for n := s.length(); id >= n; n += s.spec.MaxEntries {
		kernel, err := ebpf.NewMap(s.spec)
		if err != nil {
			return errors.Join(fmt.Errorf("extend %v: %w", s.outer, err), closeAll(added))
		}
		added = append(added, kernel)
	}
	return s.add(added)
}

// add appends maps as segments, all or none, and owns them from now on. Entering
// one waits for the programs that are running, so they all wait together.
func (s *segmented[T]) add(maps []*ebpf.Map) error {
	segments := *s.segments.Load()
	parts, errs := make([]segment[T], len(maps)), make([]error, len(maps))
	var entering sync.WaitGroup
	for i, kernel := range maps {
		parts[i].kernel = kernel
		if parts[i].sharedArray, errs[i] = mapArray[T](kernel); errs[i] == nil {
			entering.Go(func() { errs[i] = s.outer.Put(uint32(len(segments)+i), kernel) })
		}
	}
	entering.Wait()
	if err := errors.Join(errs...); err != nil {
		_ = closeAll(parts) // some may not be mapped
		return fmt.Errorf("extend %v: %w", s.outer, err)
	}
	for i, kernel := range maps {
		s.added(len(segments)+i, kernel)
	}
	s.segments.Store(new(append(segments, parts...)))
	return nil
}

// awaitPrograms returns once the BPF programs that were running have ended. The
// kernel waits for that on each update of a map of maps.
func (s *segmented[T]) awaitPrograms() {
	if s.outer.Put(uint32(0), (*s.segments.Load())[0].kernel) != nil {
		time.Sleep(slotRest)
	}
}
