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

	growing sync.Mutex
	wanted  atomic.Uint32 // an id that should be within reach soon
	wake    signal
}

type segment[T any] struct {
	sharedArray[T]
	kernel *ebpf.Map
}

func newSegmented[T any](outer *ebpf.Map, spec *ebpf.MapSpec) (*segmented[T], error) {
	s := &segmented[T]{outer: outer, spec: spec, wake: newSignal()}
	s.segments.Store(new([]segment[T]))
	return s, s.growTo(0)
}

func (s *segmented[T]) Close() (err error) {
	for _, part := range *s.segments.Load() {
		err = errors.Join(err, part.Close(), part.kernel.Close())
	}
	return err
}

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

func (s *segmented[T]) growTo(id uint32) error {
	s.growing.Lock()
	defer s.growing.Unlock()
	for id >= s.length() {
		kernel, err := ebpf.NewMap(s.spec)
		if err != nil {
			return fmt.Errorf("extend %v: %w", s.outer, err)
		}
		array, err := mapArray[T](kernel)
		if err != nil {
			return errors.Join(err, kernel.Close())
		}
		segments := *s.segments.Load()
		if err := s.outer.Put(uint32(len(segments)), kernel); err != nil {
			return errors.Join(fmt.Errorf("extend %v: %w", s.outer, err), array.Close(), kernel.Close())
		}
		segments = append(segments, segment[T]{array, kernel})
		s.segments.Store(&segments)
	}
	return nil
}

// awaitPrograms returns once the BPF programs that were running have ended. The
// kernel waits for that on each update of a map of maps.
func (s *segmented[T]) awaitPrograms() {
	if s.outer.Put(uint32(0), (*s.segments.Load())[0].kernel) != nil {
		time.Sleep(slotRest)
	}
}
