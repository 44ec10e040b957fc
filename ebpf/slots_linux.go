package ebpf

import "time"

// slotRest outlasts every packet that was in flight when a slot was freed.
const slotRest = time.Second

// slots hands out the indexes of an array. It is not for concurrent use.
type slots struct {
	next, end uint32 // those never used
	resting   []restingSlot
}

type restingSlot struct {
	index uint32
	until time.Time
}

// take prefers a used slot, which keeps the busy ones close together.
func (s *slots) take(now time.Time) (index uint32, ok bool) {
	switch {
	case len(s.resting) > 0 && !now.Before(s.resting[0].until):
		index, s.resting = s.resting[0].index, s.resting[1:]
	case s.next < s.end:
		index = s.next
		s.next++
	default:
		return 0, false
	}
	return index, true
}

func (s *slots) give(index uint32, now time.Time) {
	s.resting = append(s.resting, restingSlot{index, now.Add(slotRest)})
}
