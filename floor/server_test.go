package floor

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"
)

// crowd returns a server with n members that all acknowledge and queue.
func crowd(p Policy, n int) *Server {
	s, out := must(NewServer(p, counter(0))), new(Output)
	for id := range MemberID(n) {
		s.Join(out, epoch, id, Member{User: fmt.Sprint("sip:u", id, "@example.org"), Acks: true, Queueing: true}, Implicit{})
		out.Reset()
	}
	return s
}

func message(words ...string) Message { return parseMessage(words) }

func TestPolicyErrorsNameTheField(t *testing.T) {
	for _, c := range []struct {
		field  string
		policy Policy
	}{
		{"t1_ms", Policy{T1: 7 * time.Second}},
		{"t2_ms", Policy{T2: -time.Second}},
		{"t2_ms", Policy{T2: 24 * time.Hour}},
		{"t7_ms", Policy{T7: time.Millisecond}},
		{"c20", Policy{C20: -1}},
		{"queue_size", Policy{QueueSize: 254}},
		{"max_talkers", Policy{MaxTalkers: -1}},
		{"cut_in", Policy{MaxTalkers: 2, CutIn: true}},
		{"dual_floor", Policy{CutIn: true, DualFloor: true}},
		{"ambient", Policy{Broadcast: true, Ambient: true}},
		{"preempt_priority", Policy{PreemptPriority: 3, DefaultPriority: 3}},
		{"call_type", Policy{CallType: "urgent"}},
	} {
		_, serverErr := NewServer(c.policy, nil)
		_, relayErr := NewNonControlling(c.policy, nil)
		for _, err := range []error{c.policy.Validate(), serverErr, relayErr} {
			if e := new(PolicyError); !errors.As(err, &e) || e.Field != c.field {
				t.Errorf("%+v: got %v, want an error about %s", c.policy, err, c.field)
			}
		}
	}
	if err := (Policy{}).withDefaults().Validate(); err != nil {
		t.Error("the defaults are invalid:", err)
	}
}

// A member that presses and releases as fast as it can reaches the others at a
// bounded rate, which falls as the group grows, and does not keep them waiting.
func TestFloodHarmsOnlyItsSender(t *testing.T) {
	// At most Taken and Idle for each of 50 requests a second, with 30 s or 3 s in hand.
	for members, most := range map[int]int{3: 2 * 50 * 40, 80: 2 * 25 * 14, 2000: 60} {
		s, out := crowd(Policy{}, members), new(Output)
		now, bystander, limited := epoch, 0, 0
		request, release := message("request"), message("release")
		for range 10_000 {
			now = now.Add(time.Millisecond)
			for _, m := range []Message{request, release} {
				limited += int(bit(errors.Is(s.Receive(out, now, 0, m), ErrRateLimited)))
			}
			for _, p := range out.Packets {
				bystander += int(bit(p.To == 1))
			}
			out.Reset()
		}
		if bystander > most || limited < 16_000 {
			t.Errorf("%d members: a bystander got %d messages in 10 s, and %d were refused", members, bystander, limited)
		}
		if err := s.Receive(out, now, 1, request); err != nil || !s.talks(1) {
			t.Errorf("%d members: the bystander is not granted: %v", members, err)
		}
		if err := s.Receive(out, now.Add(time.Second), 0, request); err != nil {
			t.Errorf("%d members: the flooder is not forgiven: %v", members, err)
		}
	}
}

func TestASmallCallServesAThousandQuickTurns(t *testing.T) {
	s, out := crowd(Policy{}, 3), new(Output)
	for i := range 1000 {
		if err := errors.Join(s.Receive(out, epoch, 0, message("request")), s.Receive(out, epoch, 0, message("release"))); err != nil {
			t.Fatalf("turn %d: %v", i, err)
		}
		out.Reset()
	}
}

func TestMadeUpTrackInfoCannotFillTheQueue(t *testing.T) {
	for size, share := range map[int]int{4: 3, maxQueue: maxShare} {
		s, out := crowd(Policy{QueueSize: size}, 3), new(Output)
		err := s.Receive(out, epoch, 0, message("request"))
		for ref := range 300 {
			err = errors.Join(err, s.Receive(out, epoch, 1, message("request", fmt.Sprintf("track=%dq", ref))))
		}
		err = errors.Join(err, s.Receive(out, epoch, 2, message("request")))
		if queue := s.Snapshot().Queue; err != nil || len(queue) != share+1 || queue[share].Member != 2 {
			t.Errorf("a queue of %d holds %v: %v", size, queue, err)
		}
	}
}

func TestNonControllingBoundsWhatAMemberAsks(t *testing.T) {
	n, out := must(NewNonControlling(Policy{}, counter(0))), new(Output)
	n.Join(out, epoch, 0, Member{Upstream: true}, Implicit{})
	n.Join(out, epoch, 1, Member{Queueing: true}, Implicit{})
	for ref := range 5000 {
		_ = n.Receive(out, epoch, 1, message("request", fmt.Sprintf("track=%dq", ref)))
	}
	upstream := slices.DeleteFunc(out.Packets, func(p Packet) bool { return p.To != 0 })
	if len(n.asked) != maxShare || len(upstream) != maxShare {
		t.Errorf("%d requests are kept and %d went upstream, want %d", len(n.asked), len(upstream), maxShare)
	}
}

// burst is a grant and a release, each acknowledged by every member.
func burst(tb testing.TB, s *Server) func() {
	var out Output
	now := epoch
	steps := [][2]Message{{message("request"), message("ack", "of=taken")}, {message("release"), message("ack", "of=idle")}}
	return func() {
		for _, step := range steps {
			now = now.Add(2 * time.Second)
			out.Reset()
			if err := s.Receive(&out, now, 0, step[0]); err != nil || len(out.Packets) != len(s.members) {
				tb.Fatalf("%d messages: %v", len(out.Packets), err)
			}
			for id := range MemberID(len(s.members)) {
				_ = s.Receive(&out, now, id, step[1])
				s.Deadline()
			}
			s.Tick(&out, now.Add(time.Second))
		}
	}
}

func TestLargeGroupDoesNotAllocate(t *testing.T) {
	for _, p := range []Policy{{}, {MaxTalkers: 2}} {
		if allocs := testing.AllocsPerRun(3, burst(t, crowd(p, 2000))); allocs != 0 {
			t.Errorf("%+v: %v allocations for a burst", p, allocs)
		}
	}
}

func BenchmarkBurst(b *testing.B) {
	for _, members := range []int{50, 2000, 20000} {
		b.Run(fmt.Sprint(members), func(b *testing.B) {
			run := burst(b, crowd(Policy{}, members))
			for b.Loop() {
				run()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*members), "ns/member")
		})
	}
}
