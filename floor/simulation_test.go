package floor

import (
	"container/heap"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var simulationSeed = flag.Uint64("simulation.seed", 1, "the seed of TestSimulation")

// TestSimulation runs handsets against a server, some of them through a
// non-controlling function, for a million events over a bad network.
func TestSimulation(t *testing.T) {
	policies := map[string]Policy{
		"plain":        {T2: 8 * time.Second, T7: time.Second},
		"pre-emption":  {T2: 8 * time.Second, PreemptPriority: 4, QueueSize: 3},
		"multi-talker": {T2: 8 * time.Second, PreemptPriority: 4, MaxTalkers: 3},
		"dual floor":   {T2: 8 * time.Second, T12: 6 * time.Second, PreemptPriority: 4, DualFloor: true},
		"cut-in":       {T2: 8 * time.Second, CutIn: true},
	}
	for name, policy := range policies {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, policy, *simulationSeed)
			for w.events < 1_000_000/len(policies) {
				w.storm()
				w.calm()
			}
			t.Logf("%d grants; agreed %d times, %d of them on a talker; %d untold", w.grants, w.agreements, w.agreedTaken, w.untold)
			// A Floor Ack that the network has duplicated can hide a loss, but rarely.
			if w.untold*200 > w.agreements*handsets {
				t.Error("too many announcements never arrived")
			}
			if w.grants < 500 || w.agreedTaken < 20 {
				t.Error("too little happened to prove anything")
			}
		})
	}
}

const (
	handsets     = 9
	trunk        = MemberID(100) // between the server and the non-controlling function
	packetPeriod = 400 * time.Millisecond
)

type world struct {
	*testing.T
	*rand.Rand
	policy Policy
	now    time.Time
	agenda agenda
	out    Output
	stormy bool
	serial int // keeps simultaneous events in order

	trunkLost [2]int
	lastSent  time.Time

	server   *Server
	hubs     [2]*hub // the server, and the non-controlling function
	handsets [handsets]*handset

	events, grants, agreements, agreedTaken int
	untold                                  int // times that only speech or silence told a handset of a change
}

// hub is an Arbiter with the forwarding that its owner would have set up.
type hub struct {
	Arbiter
	alarm   time.Time
	routes  []route
	granted map[SSRC]MemberID // by Floor Granted, until EventReleased
	queue   requests
}

type route struct {
	Talker
	to          []MemberID
	first, last time.Time
}

type handset struct {
	*Participant
	id    MemberID
	user  string
	hub   *hub
	alarm time.Time
	lost  [2]int // in a row, each way
}

func newWorld(t *testing.T, policy Policy, seed uint64) *world {
	w := &world{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), policy: policy, now: epoch}
	w.server = must(NewServer(policy, w.Uint32))
	for i, a := range []Arbiter{w.server, must(NewNonControlling(Policy{}, w.Uint32))} {
		w.hubs[i] = &hub{Arbiter: a, granted: map[SSRC]MemberID{}}
	}
	w.drive(w.hubs[1], func() { w.hubs[1].Join(&w.out, w.now, trunk, Member{Upstream: true}, Implicit{}) })
	w.drive(w.hubs[0], func() {
		w.server.Join(&w.out, w.now, trunk, Member{Relay: true, Queueing: true, Acks: true, MaxPriority: 5}, Implicit{})
	})
	w.after(packetPeriod, w.speak)
	return w
}

// storm has users come, go, press and release at random while packets are lost,
// duplicated and reordered.
func (w *world) storm() {
	w.stormy = true
	for range 40 {
		w.act(MemberID(w.IntN(handsets)))
		w.run(time.Duration(w.ExpFloat64() * float64(300*time.Millisecond)))
	}
}

// calm mends the network and leaves the buttons as they are, long enough for
// every timer that covers a loss. Then everyone must agree.
func (w *world) calm() {
	w.stormy = false
	w.run(5 * time.Second)
	for w.now.Sub(w.lastSent) < trailTime+packetPeriod+10*time.Millisecond {
		w.run(10 * time.Millisecond)
	}
	w.checkAgreement()
}

func (w *world) act(id MemberID) {
	h := w.handsets[id]
	switch dice := w.IntN(100); {
	case h == nil:
		w.join(id)
	case dice < 4:
		w.handsets[id] = nil
		w.drive(h.hub, func() { h.hub.Leave(&w.out, w.now, id) })
	case dice < 5:
		w.drive(w.hubs[0], func() { _ = w.server.Grant(&w.out, w.now, id) })
	case dice < 6:
		w.drive(w.hubs[0], func() { w.server.RevokeAll(&w.out, w.now) })
	case dice < 7:
		w.drive(w.hubs[0], func() { w.server.ClearQueue(&w.out, w.now) })
	case dice < 15:
		w.operate(h, func() { _ = h.AskPosition(&w.out, w.now) })
	case h.State() == NoPermission:
		p := Priority(w.IntN(6))
		w.operate(h, func() { _ = h.Press(&w.out, w.now, Press{Priority: p, Preemptive: p >= 4}) })
	default:
		w.operate(h, func() { h.Release(&w.out, w.now) })
	}
}

func (w *world) join(id MemberID) {
	h := &handset{Participant: NewParticipant(ParticipantTimers{}), id: id, user: fmt.Sprint("u", w.serial, "-", id), hub: w.hubs[id%3/2]}
	w.handsets[id] = h
	settings := Member{
		User: h.user, MaxPriority: Priority(w.IntN(6)), Acks: true,
		Queueing: w.IntN(4) > 0, ReceiveOnly: w.IntN(12) == 0, Hearing: Hearing(w.IntN(3)),
	}
	var answer Answer
	w.drive(h.hub, func() { answer = h.hub.Join(&w.out, w.now, id, settings, Implicit{Request: w.IntN(4) == 0}) })
	w.after(w.delay(), func() { w.operate(h, func() { h.Start(&w.out, w.now, answer) }) })
}

// drive calls into a hub as its owner would, and checks what comes out.
func (w *world) drive(b *hub, call func()) {
	for _, r := range b.routes {
		b.Heard(r.SSRC, r.first, r.last)
	}
	w.out.Reset()
	call()
	if w.out.Rerouted {
		b.routes = w.routesOf(b)
	}
	w.checkHub(b)
	for _, p := range w.out.Packets {
		msg := slices.Clone(p.Message)
		if p.To == trunk {
			other := w.hubs[bit(b == w.hubs[0])]
			w.transmit(&w.trunkLost[bit(b == w.hubs[0])], func() {
				w.drive(other, func() { _ = other.Receive(&w.out, w.now, trunk, msg) })
			})
			continue
		}
		h := w.handsets[p.To]
		w.transmit(&h.lost[0], func() { w.operate(h, func() { _ = h.Receive(&w.out, w.now, msg) }) })
	}
	w.arm(&b.alarm, b.Deadline, func() { w.drive(b, func() { b.Tick(&w.out, w.now) }) })
}

func (w *world) routesOf(b *hub) []route {
	var routes []route
	for _, k := range b.AppendTalkers(nil) {
		r := route{Talker: k}
		for _, id := range [...]MemberID{0, 1, 2, 3, 4, 5, 6, 7, 8, trunk} {
			if b.Hears(id, k) {
				r.to = append(r.to, id)
			}
		}
		routes = append(routes, r)
	}
	return routes
}

// operate calls into a handset, unless it has left the call.
func (w *world) operate(h *handset, call func()) {
	if w.handsets[h.id] != h {
		return
	}
	w.out.Reset()
	call()
	if h.offered && (!w.stormy || w.IntN(3) > 0) {
		_ = h.Press(&w.out, w.now, Press{})
	}
	for _, p := range w.out.Packets {
		msg := slices.Clone(p.Message)
		w.transmit(&h.lost[1], func() {
			if w.handsets[h.id] == h {
				w.drive(h.hub, func() { _ = h.hub.Receive(&w.out, w.now, h.id, msg) })
			}
		})
	}
	w.arm(&h.alarm, h.Deadline, func() { w.operate(h, func() { h.Tick(&w.out, w.now) }) })
}

// speak sends a packet from each handset that believes it may.
func (w *world) speak() {
	w.after(packetPeriod, w.speak)
	for _, h := range w.handsets {
		if h == nil {
			continue
		}
		if ssrc, ok := h.Talking(); ok {
			w.forward(h.hub, h.id, ssrc, new([handsets]bool))
		}
	}
}

func (w *world) forward(b *hub, from MemberID, ssrc SSRC, heard *[handsets]bool) {
	w.events++
	i := slices.IndexFunc(b.routes, func(r route) bool { return r.Member == from && r.SSRC == ssrc })
	if i < 0 {
		w.drive(b, func() { b.Trespass(&w.out, w.now, from) })
		return
	}
	r := &b.routes[i]
	r.first, r.last = earliest(r.first, w.now), w.now
	w.checkForwarding(b, r)
	for _, id := range r.to {
		if id == trunk {
			w.forward(w.hubs[bit(b == w.hubs[0])], trunk, ssrc, heard)
			continue
		}
		if own, talking := w.handsets[id].Talking(); heard[id] || talking && own == ssrc {
			w.Fatalf("%v: handset %d hears %d twice, or hears itself", w.now, id, ssrc)
		}
		heard[id] = true
		w.handsets[id].Heard(ssrc, w.now, w.now)
	}
}

// transmit loses a fifth of the packets in a storm, but never three in a row on
// one link: no bounded repetition could make up for any run of losses.
func (w *world) transmit(lost *int, deliver func()) {
	copies := 1
	switch dice := w.IntN(10); {
	case !w.stormy:
	case dice < 2 && *lost < 2:
		*lost++
		return
	case dice == 9:
		copies = 2
	}
	*lost, w.lastSent = 0, w.now
	for range copies {
		w.after(w.delay(), deliver)
	}
}

func (w *world) delay() time.Duration {
	if !w.stormy {
		return 5 * time.Millisecond
	}
	return time.Duration(w.Int64N(int64(60 * time.Millisecond)))
}

// arm schedules a tick for a machine's deadline, unless an earlier one is set.
func (w *world) arm(alarm *time.Time, deadline func() (time.Time, bool), tick func()) {
	at, ok := deadline()
	if !ok || earliest(*alarm, at).Equal(*alarm) {
		return
	}
	*alarm = at
	w.after(at.Sub(w.now), func() {
		if alarm.Equal(at) {
			*alarm = time.Time{}
			tick()
		}
	})
}

func (w *world) after(d time.Duration, do func()) {
	w.serial++
	heap.Push(&w.agenda, entry{w.now.Sub(epoch) + max(d, 0), w.serial, do})
}

func (w *world) run(d time.Duration) {
	end := w.now.Sub(epoch) + d
	for w.agenda[0].at <= end {
		e := heap.Pop(&w.agenda).(entry)
		w.now = epoch.Add(e.at)
		w.events++
		e.do()
	}
	w.now = epoch.Add(end)
}

type entry struct {
	at     time.Duration
	serial int
	do     func()
}

type agenda []entry

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(entry)) }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}

func (a *agenda) Pop() any {
	e := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return e
}
