package floor

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

// keeper owns an Arbiter, and stores its state only when it is told to.
type keeper struct {
	Arbiter
	tb      testing.TB
	policy  Policy
	draw    func() uint32
	members map[MemberID]Member
	stored  []byte
	numbers map[MemberID]uint16 // the latest sequence number sent
	now     time.Time
	out     Output
}

func newKeeper(tb testing.TB, server bool, p Policy) *keeper {
	k := &keeper{tb: tb, policy: p, draw: counter(100), members: map[MemberID]Member{}, numbers: map[MemberID]uint16{}, now: epoch}
	if k.Arbiter = must(NewNonControlling(p, k.draw)); server {
		k.Arbiter = must(NewServer(p, k.draw))
	}
	return k
}

func (k *keeper) blank() Arbiter {
	if _, ok := k.Arbiter.(*Server); ok {
		return must(NewServer(k.policy, k.draw))
	}
	return must(NewNonControlling(k.policy, k.draw))
}

func (k *keeper) restored(state []byte) Arbiter {
	a := k.blank()
	if err := a.Restore(k.now, state, k.members); err != nil {
		k.tb.Fatalf("%x: %v", state, err)
	}
	return a
}

func (k *keeper) restart() { k.Arbiter = k.restored(k.stored) }

// do makes one call into the machine, and checks the numbers that it sends.
func (k *keeper) do(call func()) *Output {
	k.out.Reset()
	if call(); k.out.Changed {
		k.stored = k.AppendState(nil)
	}
	for _, p := range k.out.Packets {
		if _, ok := k.members[p.To]; !ok {
			k.tb.Fatalf("%v is sent to %d, who is no member", p.Message.Type(), p.To)
		}
		if n, ok := p.Message.Sequence(); ok && (p.Message.Type() == Taken || p.Message.Type() == Idle) {
			if last, ok := k.numbers[p.To]; ok && n-last >= 1<<15 {
				k.tb.Fatalf("member %d is sent number %d after %d", p.To, n, last)
			}
			k.numbers[p.To] = n
		}
	}
	return &k.out
}

func (k *keeper) join(id MemberID, m Member, implicit Implicit) *Output {
	k.members[id] = m
	return k.do(func() { k.Join(&k.out, k.now, id, m, implicit) })
}

func (k *keeper) receive(id MemberID, b Builder) *Output {
	return k.do(func() { _ = k.Receive(&k.out, k.now, id, b.Message()) })
}

func (k *keeper) tick(d time.Duration) *Output {
	k.now = k.now.Add(d)
	return k.do(func() { k.Tick(&k.out, k.now) })
}

// essence is all that a machine knows, less what a restart may lose: when things
// are repeated and how often, what speech and Floor Acks have come, and the past
// of members. It reads the machine itself, so that a field left out of the state shows.
func essence(a Arbiter) string {
	var (
		c    *call
		text strings.Builder
	)
	switch a := a.(type) {
	case *Server:
		c = &a.call
		fmt.Fprintln(&text, a.queue, a.serial, a.t4, a.t7.running())
	case *NonControlling:
		c = &a.call
		fmt.Fprintln(&text, a.asked, a.upstream != nil)
	}
	fmt.Fprintln(&text, c.indicator, c.locked, c.newest, c.newestPlain, c.closed, c.ceiling)
	for _, k := range c.talkers {
		fmt.Fprintln(&text, k.request, k.overriding, k.since, k.revoked, k.stopped, k.solitary, k.cause)
	}
	for _, id := range slices.Sorted(maps.Keys(c.byID)) {
		m := c.byID[id]
		past := m.conduct()
		fmt.Fprintln(&text, id, m.Member, m.tracked, m.muted, past.abandoned, m.released, past.t8.running(), c.ceilingOf(m),
			past.overranAt, past.overranAt != 0 && past.overran.track != nil, m.reference*uint32(bit(m.referenced)))
	}
	return text.String()
}

var restorePolicies = []Policy{
	{T2: 2 * time.Second, T7: time.Second, C8: 2},
	{T2: 2 * time.Second, PreemptPriority: 3, QueueSize: 2},
	{PreemptPriority: 3, MaxTalkers: 3},
	{PreemptPriority: 3, DualFloor: true},
	{CutIn: true},
	{Broadcast: true},
}

// step does one thing at random to the machine. Member 0 is the upstream one.
func (k *keeper) step(r *rand.Rand) {
	id, chance := MemberID(r.IntN(6)), func(n int) bool { return r.IntN(n) == 0 }
	server, _ := k.Arbiter.(*Server)
	settings := Member{
		User: fmt.Sprint("u", id), MaxPriority: Priority(r.IntN(5)), Queueing: !chance(4), Acks: chance(2), MayCancel: true,
		ReceiveOnly: chance(10), Privacy: chance(5), Initiator: id == 1, Hearing: Hearing(r.IntN(3)), Upstream: id == 0 && server == nil,
	}
	_, joined := k.members[id]
	switch dice := r.IntN(100); {
	case !joined:
		k.join(id, settings, Implicit{chance(3), SSRC(r.IntN(3))})
	case dice < 2:
		delete(k.members, id)
		delete(k.numbers, id)
		k.do(func() { k.Leave(&k.out, k.now, id) })
	case dice < 6:
		k.members[id] = settings
		k.do(func() { k.Update(&k.out, k.now, id, settings, Implicit{Request: chance(3)}) })
	case dice < 7:
		k.policy = restorePolicies[r.IntN(len(restorePolicies))]
		k.do(func() { _ = k.SetPolicy(&k.out, k.now, k.policy) })
	case dice < 9:
		k.do(func() { k.Resend(&k.out, k.now, id) })
	case dice < 13:
		k.do(func() { k.Trespass(&k.out, k.now, id) })
	case dice < 20:
		for _, talker := range k.AppendTalkers(nil) {
			k.Heard(talker.SSRC, k.now, k.now)
		}
	case dice < 35:
		k.tick(time.Duration(r.ExpFloat64() * float64(700*time.Millisecond)))
	case dice < 37 && server != nil:
		k.do(func() { _ = server.Grant(&k.out, k.now, id) })
	case dice < 39 && server != nil:
		k.do(func() { _ = server.Revoke(&k.out, k.now, id) })
	case server == nil && chance(2):
		k.receive(0, k.serverMessage(r, id))
	default:
		kinds := []Type{Request, Request, Request, Request, Release, Release, Ack, QueuePositionRequest, MediaFlowControl, QueuedRequests}
		b := Build(nil, kinds[r.IntN(len(kinds))], 0).Priority(Priority(r.IntN(5))).MediaFlow(chance(2)).
			AckedType([]Type{Granted, Taken, Idle}[r.IntN(3)]).QueuePurpose(CancelRequest)
		if chance(5) {
			b = b.TrackInfo(TrackInfo{Queueing: true}, uint32(r.IntN(2))).Alias("engine").Location(Location{5, 1})
		}
		k.receive(id, b)
	}
}

func (k *keeper) serverMessage(r *rand.Rand, about MemberID) Builder {
	kinds := []Type{Granted, Granted, Taken, Idle, Deny, Revoke, QueuePositionInfo, ReleaseMultiTalker}
	b := Build(nil, kinds[r.IntN(len(kinds))], 0).Permission(r.IntN(8) > 0).Sequence(uint16(r.IntN(300))).AudioSSRC(SSRC(1 + r.IntN(4))).
		QueueInfo(QueueInfo{uint8(1 + r.IntN(3)), 0}).Indicator([]Indicator{0, 0, IndicatorDualFloor, IndicatorMultiTalker}[r.IntN(4)])
	if m := k.Arbiter.(*NonControlling).byID[about]; m != nil && m.referenced {
		b = b.TrackInfo(TrackInfo{}, m.reference)
	}
	return b
}

var restoreRuns = flag.Uint64("restore.runs", 36, "how many runs TestRestoreAtAnyStep makes")

// After every step, what was last stored must give the same machine. Now and
// then that machine takes over.
func TestRestoreAtAnyStep(t *testing.T) {
	for seed := range *restoreRuns {
		r := rand.New(rand.NewPCG(seed, 0))
		k := newKeeper(t, seed%2 == 0, restorePolicies[seed/2%6])
		for step := range 250 {
			k.step(r)
			next := k.restored(k.stored)
			if got, want := essence(next), essence(k.Arbiter); got != want {
				t.Fatalf("seed %d, step %d: restored\n%s\nwant\n%s", seed, step, got, want)
			}
			if r.IntN(20) == 0 {
				k.Arbiter = next
			}
		}
	}
}

func TestRestoreToleratesOtherMembers(t *testing.T) {
	for seed := range uint64(48) {
		r := rand.New(rand.NewPCG(seed, 1))
		k := newKeeper(t, seed%2 == 0, restorePolicies[seed/2%6])
		for range 20 {
			for range 15 {
				k.step(r)
			}
			gone := MemberID(r.IntN(6))
			delete(k.members, gone)
			delete(k.numbers, gone)
			k.members[9] = Member{}
			k.restart()
			k.tick(0)
			k.stored = k.AppendState(nil)
			s := k.Snapshot()
			_, server := k.Arbiter.(*Server)
			if slices.ContainsFunc(s.Talkers, func(k Talker) bool { return k.Member == gone }) || server && len(s.Talkers) == 0 && len(s.Queue) > 0 {
				t.Fatalf("seed %d: without member %d the floor is %+v", seed, gone, s)
			}
		}
	}
}

func sentTo(out *Output, id MemberID) (kinds []Type) {
	for _, p := range out.Packets {
		if p.To == id {
			kinds = append(kinds, p.Message.Type())
		}
	}
	return kinds
}

func TestTimersAcrossRestart(t *testing.T) {
	k := newKeeper(t, true, Policy{T1: time.Second, T2: 10 * time.Second})
	k.join(1, Member{}, Implicit{})
	k.join(2, Member{Queueing: true}, Implicit{})
	k.receive(1, Build(nil, Request, 0))
	k.receive(2, Build(nil, Request, 0))
	first := k.now.Add(500 * time.Millisecond)
	k.Heard(101, first, first)
	k.tick(time.Second)
	before := k.Snapshot()
	k.now = k.now.Add(9 * time.Second)
	k.restart()
	if out := k.tick(499 * time.Millisecond); len(out.Packets) > 0 || !reflect.DeepEqual(k.Snapshot(), before) {
		t.Fatalf("the floor is %+v, and was %+v", k.Snapshot(), before)
	}
	if got := sentTo(k.tick(time.Millisecond), 1); !slices.Equal(got, []Type{Revoke}) {
		t.Fatalf("at T2 the talker gets %v", got)
	}
	k.restart()
	if got := sentTo(k.tick(3*time.Second), 2); !slices.Equal(got, []Type{Granted}) {
		t.Fatalf("at T3 the next in line gets %v", got)
	}
	k.now = k.now.Add(time.Hour)
	k.restart()
	if k.tick(999 * time.Millisecond); k.Snapshot().State != StateTaken {
		t.Fatal("T1 ran during the restart")
	}
	if k.tick(time.Millisecond); k.Snapshot().State != StateIdle {
		t.Fatal("T1 does not run after the restart")
	}
}

func TestFloorTakenIsRepeatedOnlyIfInDoubt(t *testing.T) {
	k := newKeeper(t, true, Policy{})
	k.join(1, Member{}, Implicit{})
	k.join(2, Member{Acks: true}, Implicit{})
	k.receive(1, Build(nil, Request, 0))
	k.restart()
	if got := sentTo(k.tick(80*time.Millisecond), 2); !slices.Equal(got, []Type{Taken}) {
		t.Fatalf("a listener that had not acknowledged gets %v", got)
	}
	k.receive(2, Build(nil, Ack, 0).AckedType(Taken))
	k.tick(time.Second)
	k.restart()
	if got := sentTo(k.tick(time.Second), 2); got != nil {
		t.Fatalf("a listener that had acknowledged gets %v", got)
	}
}

func TestListenersCostNoStateAndNoWrites(t *testing.T) {
	for _, server := range []bool{true, false} {
		k := newKeeper(t, server, Policy{})
		k.join(0, Member{Upstream: true}, Implicit{})
		k.join(1, Member{Acks: true}, Implicit{})
		k.receive(1, Build(nil, Request, 0))
		k.receive(0, Build(nil, Taken, 0).Permission(true).AudioSSRC(7))
		size := len(k.stored)
		for id := MemberID(2); id < 2000; id++ {
			if k.join(id, Member{Acks: true}, Implicit{}).Changed || id%2 == 0 && k.receive(id, Build(nil, Ack, 0).AckedType(Taken)).Changed {
				t.Fatalf("member %d causes a write", id)
			}
		}
		if out := k.tick(100 * time.Millisecond); out.Changed || len(out.Packets) < 999 {
			t.Errorf("%d repeats, changed: %v", len(out.Packets), out.Changed)
		}
		k.restart()
		for id := range k.members {
			k.do(func() { k.Resend(&k.out, k.now, id) })
		}
		if got := len(k.AppendState(nil)); got > size+2 {
			t.Errorf("the state grew from %d to %d octets", size, got)
		}
	}
}

// The numbers wrap several times, at very different speeds for the members.
func TestSequenceNumbersNeverGoBack(t *testing.T) {
	k, r := newKeeper(t, true, Policy{MessageRate: 1_000_000}), rand.New(rand.NewPCG(1, 2))
	for id := range MemberID(4) {
		k.join(id, Member{}, Implicit{})
	}
	for round := range 12 {
		writes := 0
		for range r.IntN(40_000) {
			writes += int(bit(k.receive(1, Build(nil, Release, 0)).Changed))
		}
		if writes > 40_000/sequenceBlock+2 {
			t.Fatalf("%d writes for one member's numbers", writes)
		}
		k.restart()
		k.join(MemberID(4+round), Member{}, Implicit{})
		for i := range r.IntN(12_000) {
			k.receive(2, Build(nil, []Type{Request, Release}[i%2], 0))
			if k.now = k.now.Add(time.Millisecond); r.IntN(3000) == 0 {
				k.restart()
			}
		}
		if records := k.Arbiter.(*Server).records(); len(records) > 2 {
			t.Fatalf("listeners are stored: %+v", records)
		}
	}
}

// busyKeepers returns machines of both kinds in all sorts of states.
func busyKeepers(tb testing.TB) []*keeper {
	var keepers []*keeper
	for seed := range uint64(24) {
		k, r := newKeeper(tb, seed%2 == 0, restorePolicies[seed/2%6]), rand.New(rand.NewPCG(seed, 2))
		for range 60 {
			k.step(r)
		}
		keepers = append(keepers, k)
	}
	return keepers
}

func TestBadStateIsRefused(t *testing.T) {
	keepers := busyKeepers(t)
	for i, k := range keepers[:4] {
		fresh := k.blank()
		refused := func(state []byte, why string) {
			if err := fresh.Restore(k.now, state, k.members); err == nil || !strings.Contains(err.Error(), why) {
				t.Fatalf("%x: got %v, want %q", state, err, why)
			}
		}
		for at := 1; at < len(k.stored); at++ {
			refused(k.stored[:at], "damaged")
			state := slices.Clone(k.stored)
			state[at] ^= 0x10
			refused(state, "damaged")
		}
		refused(append([]byte{stateVersion + 1}, k.stored[1:]...), "version 2")
		refused(keepers[i^1].stored, "another role")
		if err := fresh.Restore(k.now, k.stored, k.members); err != nil {
			t.Fatalf("after the refusals: %v", err)
		}
		refused(k.stored, "only a new machine")
	}
}

// Whatever Restore accepts must run, and store itself again.
func FuzzRestore(f *testing.F) {
	for i, k := range busyKeepers(f) {
		f.Add(k.stored[:len(k.stored)-crc32.Size], uint8(i))
	}
	f.Fuzz(func(t *testing.T, body []byte, seed uint8) {
		server := !bytes.HasPrefix(body, []byte{stateVersion, ofNonControlling})
		k, r := newKeeper(t, server, restorePolicies[seed/2%6]), rand.New(rand.NewPCG(uint64(seed), 3))
		for id := range MemberID(5) {
			k.members[id] = Member{Upstream: id == 0 && !server, Acks: id > 2, Queueing: true}
		}
		k.now = epoch.Add(5 * time.Second)
		k.stored = binary.BigEndian.AppendUint32(slices.Clone(body), crc32.ChecksumIEEE(body))
		if k.Restore(k.now, k.stored, k.members) != nil {
			return
		}
		for range 30 {
			k.step(r)
		}
		k.restored(k.AppendState(nil))
	})
}
