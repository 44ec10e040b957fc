package ebpf

import (
	"errors"
	"io/fs"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"

	"mediaproxy/mux"
)

// layoutVersion names the layout, and the meaning, of what one process reads of
// another's maps: buckets, routes, chunks, meters and handovers.
const layoutVersion = 1

// legacy is what a process takes from the maps of its predecessor. It shares the
// meters and the ring of handovers, so that a burst is counted and checked for
// repeats as one, whichever program has a packet. The other maps it only reads,
// and builds afresh: a process may have been killed halfway through any change.
type legacy struct {
	meters    []*ebpf.Map // the segments
	handovers *ebpf.Map
	meterOf   map[bpfKey]uint32
	behind    map[hopID][]bpfTarget // the targets behind each next hop
	// The highest ids in use, as a guide to the room that the same routes will need.
	lastRoute, lastChunk uint32
}

// readLegacy returns an empty one unless a predecessor is still forwarding, on
// the same addresses, with maps of this layout.
func readLegacy(earlier *predecessors, me owner, ls locals, specs map[string]*ebpf.MapSpec) (*legacy, error) {
	l := new(legacy)
	i := slices.IndexFunc(earlier.folders, func(f *folder) bool { return f.owner.overlaps(me) && f.note(noteLayout) != "" })
	if i < 0 || !earlier.folders[i].leased() {
		return l, nil
	}
	f := earlier.folders[i]
	if version := f.note(noteLayout); version != strconv.Itoa(layoutVersion) {
		return l, errors.New("they have layout " + strconv.Quote(version))
	}
	if !slices.Equal(f.owner.Addrs, me.Addrs) {
		return l, errors.New("they are for other media addresses")
	}
	var metersErr, ringErr error
	l.meters, metersErr = openSegments(f, specs[bpfMapMeters], bpfMapMeters)
	if l.handovers, ringErr = f.open(bpfMapHandovers); ringErr == nil {
		ringErr = specs[bpfMapHandovers].Compatible(l.handovers)
	}
	if err := errors.Join(metersErr, ringErr, l.readRoutes(f, ls, specs)); err != nil {
		return new(legacy), errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *legacy) readRoutes(f *folder, ls locals, specs map[string]*ebpf.MapSpec) error {
	routes, err := readSegments[bpfRoute](f, specs[bpfMapRoutes], bpfMapRoutes)
	if err != nil {
		return err
	}
	defer routes.Close()
	chunks, err := readSegments[bpfChunk](f, specs[bpfMapChunks], bpfMapChunks)
	if err != nil {
		return err
	}
	defer chunks.Close()
	m, err := f.open(bpfMapBuckets)
	if err != nil {
		return err
	}
	defer m.Close()
	index, err := mapArray[bpfBucket](m)
	if err != nil {
		return err
	}
	defer index.Close()

	l.meterOf, l.behind = map[bpfKey]uint32{}, map[hopID][]bpfTarget{}
	note := func(t bpfTarget) {
		if hop := hopID(t.Hop); hop != noHop && int(t.Local) < len(ls) {
			l.behind[hop] = append(l.behind[hop], t)
		}
	}
	for i := range index.items {
		for _, slot := range index.items[i].Slots {
			r := routes.find(slot & idMask)
			if r == nil {
				continue
			}
			l.meterOf[r.key()], l.lastRoute = r.Flags&idMask, max(l.lastRoute, slot&idMask)
			note(r.Last)
			for id, n := r.List, 0; chunks.find(id) != nil && n < mux.MaxTargets/chunkTargets; id, n = chunks.find(id).Next, n+1 {
				c := chunks.find(id)
				for _, t := range c.Targets[:min(c.Count, uint32(chunkTargets))] {
					note(t)
				}
				l.lastChunk = max(l.lastChunk, id)
			}
		}
	}
	return nil
}

// Close closes the maps that nobody has taken.
func (l *legacy) Close() error { return errors.Join(closeAll(l.meters), l.handovers.Close()) }

// openSegments opens each segment by its own pin: finding them through the
// array that holds them would take CAP_SYS_ADMIN.
func openSegments(f *folder, outer *ebpf.MapSpec, name string) (segments []*ebpf.Map, err error) {
	for err == nil {
		var m *ebpf.Map
		if m, err = f.open(segmentName(name, len(segments))); errors.Is(err, fs.ErrNotExist) {
			return segments, nil
		} else if err == nil {
			segments, err = append(segments, m), outer.InnerMap.Compatible(m)
		}
	}
	return nil, errors.Join(err, closeAll(segments))
}

// oldArray is a segmented array of another process.
type oldArray[T any] []sharedArray[T]

func readSegments[T any](f *folder, outer *ebpf.MapSpec, name string) (array oldArray[T], err error) {
	segments, err := openSegments(f, outer, name)
	defer func() { _ = closeAll(segments) }() // what is mapped stays
	for _, m := range segments {
		part, err := mapArray[T](m)
		if err != nil {
			return nil, errors.Join(err, array.Close())
		}
		array = append(array, part)
	}
	return array, err
}

// find returns nil for id 0, and for one that the array lacks.
func (a oldArray[T]) find(id uint32) *T {
	if id == 0 || len(a) == 0 || int(id)/len(a[0].items) >= len(a) {
		return nil
	}
	return &a[int(id)/len(a[0].items)].items[int(id)%len(a[0].items)]
}

func (a oldArray[T]) Close() error { return closeAll(a) }
