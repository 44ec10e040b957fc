package ebpf

import "slices"

const chunkTargets = len(bpfChunk{}.Targets)

// list is the ids of the chunks that hold a route's targets, in order.
type list []uint32

// first is how a route names the list.
func (l list) first() uint32 {
	if len(l) == 0 {
		return 0
	}
	return l[0]
}

// listTable stores lists of targets. A list never changes: a route moves to a
// new one in one step.
type listTable struct{ chunks *pool[bpfChunk] }

// write stores targets as a new list.
func (t listTable) write(targets []bpfTarget) (list, error) {
	l := make(list, 0, (len(targets)+chunkTargets-1)/chunkTargets)
	var last *bpfChunk
	for part := range slices.Chunk(targets, chunkTargets) {
		id, err := t.chunks.take()
		if err != nil {
			t.retire(l)
			return nil, err
		}
		if last != nil {
			last.Next = id
		}
		l, last = append(l, id), t.chunks.at(id)
		last.Count, last.Next = uint32(copy(last.Targets[:], part)), 0
	}
	return l, nil
}

// retire frees a list that no route points to any more.
func (t listTable) retire(l list) {
	for _, id := range l {
		t.chunks.retire(id)
	}
}
