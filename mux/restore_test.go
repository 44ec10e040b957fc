package mux

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestAnAdoptedRouteStaysAsItIsUntilRestored(t *testing.T) {
	offload := &fakeOffload{routes: map[Key]Route{}}
	r := newRig(t, offload)
	listener := r.peer()
	kept, ended := Key{Local: r.shared, From: listener.addr, SSRC: 1}, Key{Local: r.shared, From: listener.addr, SSRC: 2}
	offload.kept = map[Key]*Meter{kept: new(Meter), ended: new(Meter)}
	offload.kept[kept].count(10, clock())
	one := []Target{listener.from(r.shared)}

	flow := r.route(kept, Route{Targets: one})
	flow.Set(Route{Targets: append(one, one...), Burst: 2})
	r.WithBatch(flow.Release)
	r.route(ended, Route{Targets: one}).Close()
	if n := offload.targets(kept); n != 0 {
		t.Errorf("it was put early, with %d targets", n)
	}
	r.Restored()
	if u := flow.Usage(); offload.targets(kept) != 2 || offload.targets(ended) != 0 || offload.meters != 0 || u.Packets != 1 || u.First.IsZero() {
		t.Errorf("the offload has %v and has lent %d meters; the usage is %+v", offload.routes, offload.meters, u)
	}
	if flow.Set(Route{Targets: one, Burst: 3}); offload.targets(kept) != 1 || !flow.Usage().First.IsZero() {
		t.Error("afterwards it is not an ordinary flow")
	}
}

func TestANamedPortIsBoundOrRefusedWithACause(t *testing.T) {
	addr := newAddr()
	m := newMux(t, addr, 20000, 20010)
	pair := Binding{Addr: addr, Use: UseRTP, Port: 20004}
	m.Unbind(must(m.Bind(pair))(t))
	if got := must(m.Bind(pair))(t); got != netip.AddrPortFrom(addr, 20004) {
		t.Errorf("got %s", got)
	}
	if next := must(m.Bind(Binding{Addr: addr, Use: UseRTP}))(t); next.Port() != 20006 {
		t.Errorf("the next free pair is %s, which may have been in use just now", next)
	}
	must(newMux(t, addr, 20001, 20001).Bind(Binding{Addr: addr, Use: UseControl}))(t)
	m.bindWait.Store(int64(bindPatience))
	for port, cause := range map[uint16]string{19998: "outside", 20010: "outside", 20003: "even", 20004: "another stream", 20000: "another process"} {
		if _, err := m.Bind(Binding{Addr: addr, Use: UseRTP, Port: port}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("port %d: got %v, want %q", port, err, cause)
		}
	}
	if s := m.Stats(); s.Ports != 4 {
		t.Errorf("%d ports are bound", s.Ports)
	}
}

func TestANamedPortWaitsForAProcessThatIsEnding(t *testing.T) {
	addr := newAddr()
	old, m := newMux(t, addr, 20000, 20001), newMux(t, addr, 20000, 20001)
	pair := Binding{Addr: addr, Use: UseRTP, Shared: true, Port: 20000}
	local := must(old.Bind(pair))(t)
	go func() {
		for m.bindWait.Load() == 0 {
			time.Sleep(time.Millisecond)
		}
		old.Unbind(local)
	}()
	must(m.Bind(pair))(t)
}

func TestARateAllowsASecondsWorthAtOnce(t *testing.T) {
	var m Meter
	passed := func(now instant, offered int) (n int) {
		for range offered {
			if !m.exceeds(50, now) {
				n++
			}
		}
		return n
	}
	start := clock()
	for _, step := range []struct {
		at   time.Duration
		want int
	}{{0, 50}, {19 * time.Millisecond, 0}, {20 * time.Millisecond, 1}, {520 * time.Millisecond, 25}, {time.Hour, 50}} {
		if got := passed(start.add(step.at), 100); got != step.want {
			t.Errorf("at %v, %d packets passed, want %d", step.at, got, step.want)
		}
	}
}
