package mux

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"
)

// fakeOffload records what it is told.
type fakeOffload struct {
	mu     sync.Mutex
	routes map[Key]Route
	kept   map[Key]*Meter
	meters int
	broken bool
}

func (*fakeOffload) Start(Sender, Tap)          {}
func (*fakeOffload) Bound(netip.AddrPort, bool) {}
func (*fakeOffload) Know(netip.Addr)            {}
func (*fakeOffload) Forget(netip.Addr)          {}
func (o *fakeOffload) Adopt(k Key) *Meter       { return o.kept[k] }
func (o *fakeOffload) Restored()                { o.kept = nil }
func (*fakeOffload) Counts() Counts             { return Counts{} }

func (o *fakeOffload) NewMeter() *Meter {
	o.do(func() { o.meters++ })
	return new(Meter)
}

func (o *fakeOffload) FreeMeter(*Meter) { o.do(func() { o.meters-- }) }
func (o *fakeOffload) Delete(k Key)     { o.do(func() { delete(o.routes, k) }) }

func (o *fakeOffload) Put(k Key, r Route, _ *Meter) (err error) {
	o.do(func() {
		if o.routes[k] = r; o.broken {
			delete(o.routes, k)
			err = errors.New("full")
		}
	})
	return err
}

func (o *fakeOffload) do(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f()
}

func (o *fakeOffload) targets(k Key) (n int) {
	o.do(func() { n = len(o.routes[k].Targets) })
	return n
}

func TestARouteIsOffloadedLastButChangesThereFirst(t *testing.T) {
	offload := &fakeOffload{routes: map[Key]Route{}}
	r := newRig(t, offload)
	talker, listener := r.peer(), r.peer()
	key, one := Key{Local: r.shared, From: talker.addr, SSRC: 1}, []Target{listener.from(r.shared)}
	flow := r.Open(key)
	check := func(step string, want int) {
		t.Helper()
		if got := offload.targets(key); got != want || r.Stats().Offloaded != min(want, 1) {
			t.Fatalf("%s: the offload has %d targets, want %d; %+v", step, got, want, r.Stats())
		}
	}
	flow.Set(Route{Targets: one})
	check("set", 0)
	r.WithBatch(flow.Release)
	check("released", 1)
	flow.Set(Route{Targets: append(one, r.peer().from(r.shared)), Burst: 1})
	check("changed", 2)

	offload.do(func() { offload.broken = true })
	flow.Set(Route{Targets: one})
	check("refused", 0)
	talker.send(r.shared, speech(1, 1))
	listener.gets(speech(1, 1))

	offload.do(func() { offload.broken = false })
	r.WithBatch(flow.Release)
	check("tried again", 1)
	flow.Close()
	check("closed", 0)
	if offload.meters != 0 {
		t.Errorf("%d meters were not given back", offload.meters)
	}
}

// early sends packets that have no route, and returns once they are held.
func (r *rig) early(from *peer, packets [][]byte) {
	held := func() uint64 {
		r.hold.mu.Lock()
		defer r.hold.mu.Unlock()
		return r.hold.tail
	}
	want := held() + uint64(len(packets))
	from.send(r.shared, packets...)
	r.eventually("they are held", func() bool { return held() == want })
}

// promptly runs steps that must fall within the hold time, again if the machine
// stalled, and then their checks.
func promptly(t *testing.T, steps func(*rig, *fakeOffload) (check func())) {
	for range 10 {
		offload := &fakeOffload{routes: map[Key]Route{}}
		r := newRig(t, offload)
		began := time.Now()
		if check := steps(r, offload); time.Since(began) < holdTime/2 {
			check()
			return
		}
	}
	t.Fatal("this machine stalled in every attempt")
}

func TestHeldSpeechLeavesInOrderOnRelease(t *testing.T) {
	promptly(t, func(r *rig, _ *fakeOffload) func() {
		talker, listener := r.peer(), r.peer()
		r.early(talker, append(burst(0, 3), speech(2, 0)))
		flow := r.Open(Key{Local: r.shared, From: talker.addr, SSRC: 1})
		flow.Set(Route{Targets: []Target{listener.from(r.shared)}})
		r.early(talker, burst(3, 2))
		r.WithBatch(func(out *Batch) {
			out.Send(listener.from(r.shared), []byte("announcement"))
			flow.Release(out)
		})
		talker.send(r.shared, speech(1, 5))
		return func() {
			listener.gets(append([][]byte{[]byte("announcement")}, burst(0, 6)...)...)
			r.dropped(DropUnannounced, 1)
		}
	})
}

func TestAnOvertakenTrunkRouteCatchesUpAndIsThenOffloaded(t *testing.T) {
	promptly(t, func(r *rig, offload *fakeOffload) func() {
		trunk, first, second, stranger := r.peer(), r.peer(), r.peer(), r.peer()
		key := Key{Local: r.shared, From: trunk.addr, SSRC: 1}
		r.early(trunk, slices.Concat(burst(0, 2), burst(0, 2)))
		flow := r.route(key, Route{Targets: []Target{first.from(r.shared)}, Trunk: true})
		r.early(trunk, burst(2, 2))
		flow.Set(Route{Targets: []Target{first.from(r.shared), second.from(r.shared)}, Trunk: true})
		r.WithBatch(flow.Release)
		flow.Set(Route{Targets: []Target{stranger.from(r.shared)}, Trunk: true, Burst: 1})
		r.WithBatch(flow.Release)
		return func() {
			first.gets(burst(0, 4)...)
			second.gets(burst(0, 4)...)
			stranger.gets() // another burst has no claim on them
			r.eventually("it is offloaded", func() bool { return offload.targets(key) == 1 })
		}
	})
}

func TestSpeechIsNotHeldForLong(t *testing.T) {
	r := newRig(t, nil)
	talker, listener := r.peer(), r.peer()
	talker.send(r.shared, speech(1, 1))
	r.dropped(DropUnannounced, 1)
	r.route(Key{Local: r.shared, From: talker.addr, SSRC: 1}, Route{Targets: []Target{listener.from(r.shared)}})
	listener.gets()
}

func TestOnePeerCannotSpendTheHoldsBudget(t *testing.T) {
	h := newHold(new(counters))
	defer h.close()
	h.mu.Lock()
	defer h.mu.Unlock()
	now := clock()
	fill := func(host byte, port uint16, size int) (n int) {
		key := makeKey(0, 1, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, host}), port), 1, false)
		for h.store(key, make([]byte, size), 0, 0, now) {
			n++
		}
		return n
	}
	// Every round wraps the arena and the slots at another place.
	for _, size := range []int{20, 1000, maxDatagram, 300} {
		if got, want := fill(1, 1, size), holdPerSource/max(size, holdMinCharge); got != want {
			t.Errorf("one source held %d packets of %d bytes, want %d", got, size, want)
		}
		total := 0
		for host := range byte(40) {
			total += fill(2+host, 1, size)
		}
		if total < holdBytes/2/max(size, holdMinCharge) || h.tail-h.head > holdPackets || h.used-h.at(h.head).start > holdBytes {
			t.Errorf("the others held %d packets of %d bytes, in %d slots", total, size, h.tail-h.head)
		}
		now = now.add(holdTime)
	}
	if h.expire(now); h.bySource != [holdBuckets]int32{} || h.byHost != [holdBuckets]int32{} || h.counts.drops[DropUnannounced].Load() != h.tail {
		t.Error("expiry left a charge behind, or lost count")
	}
}
