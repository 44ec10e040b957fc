package ebpf

import (
	"bytes"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"mediaproxy/mux"
)

// crowd is a talker, and listeners behind a gateway whose copies the wire sees.
type crowd struct {
	*proxy
	wire   *wire
	talker *peer
}

func newCrowd(t testing.TB) *crowd {
	p := newProxy(t)
	p.run(p.Proxy, "ip route add 10.0.0.0/8 via 198.18.0.2")
	// The far end of a veth holds few packets, so a queue has to pace them.
	p.run(p.Proxy, "tc qdisc add dev DEV root tbf rate 100mbit burst 8kb limit 4mb")
	return &crowd{p, p.wire(), p.peer4()}
}

// round sends one packet, and checks that each of the listeners gets it once.
// Those whose port is not 6000 may come and go.
func (c *crowd) round(listeners []netip.AddrPort) {
	c.Helper()
	sent, waiting := c.talker.talk(c.port4, 1)[0], map[netip.AddrPort]bool{}
	for _, l := range listeners {
		waiting[l] = true
	}
	for len(waiting) > 0 {
		ip := c.wire.next()[ethernetSize:]
		to := netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip[16:])), be.Uint16(ip[22:]))
		if to.Port() == 6000 && (!waiting[to] || !bytes.Equal(ip[28:], sent)) {
			c.Fatalf("%s got %x while %d listeners waited for %x", to, ip[28:], len(waiting), sent)
		}
		delete(waiting, to)
	}
}

func TestALargeGroupHearsAWholeBurst(t *testing.T) {
	for _, group := range []struct{ listeners, packets int }{{2000, 50}, {mux.MaxTargets, 1}} {
		c := newCrowd(t)
		listeners := handsets(group.listeners)
		c.relay(c.talker, listeners...)
		for range group.packets {
			c.round(listeners)
		}
		c.wantCopies(group.listeners*group.packets, 0)
	}
}

func TestJoinsAndLeavesCostOthersNothing(t *testing.T) {
	c := newCrowd(t)
	steady := handsets(40)
	flow := c.relay(c.talker, steady...)
	var visitors []netip.AddrPort
	for _, h := range handsets(2000) {
		visitors = append(visitors, netip.AddrPortFrom(h.Addr(), 7000))
	}
	// The visitors stand in the middle, so every change moves others about.
	all, split := c.targets(slices.Concat(steady, visitors)...), len(steady)/2
	set := func(visiting int) {
		flow.Set(mux.Route{Targets: slices.Concat(all[:split], all[len(steady):][:visiting], all[split:len(steady)])})
	}

	var changes sync.WaitGroup
	defer changes.Wait()
	finished := make(chan struct{})
	changes.Go(func() {
		defer close(finished)
		for n := range len(visitors) {
			set(n + 1)
		}
		for n := len(visitors); n >= 0; n -= 20 {
			set(n)
		}
	})
	for running := true; running; {
		select {
		case <-finished:
			running = false
		default:
		}
		c.round(steady)
	}
	if s := c.mux.Stats(); s.Offloaded != 1 || s.Kernel.Drops != (mux.Counts{}).Drops {
		t.Errorf("after the changes: %+v", s)
	}
	flow.Close()
	c.wantNothingLeft()
}

func TestRetiredListsMakeRoomWhenTheMapIsFull(t *testing.T) {
	p := newProxy(t)
	lists := listTable{newPool(p.path.routes.lists.chunks.segmented, "target lists")} // one that nobody reaps
	largest := make([]bpfTarget, mux.MaxTargets)
	var (
		last list
		err  error
	)
	for range minChunks*chunkTargets/mux.MaxTargets - 1 { // chunk 0 is never lent
		last, err = lists.write(largest)
		p.must(err)
	}
	if _, err := lists.write(largest); err == nil || err.Error() != "the kernel's table of target lists is full" {
		t.Errorf("writing to a full map: %v", err)
	}
	lists.retire(last)
	_, err = lists.write(largest)
	p.must(err)
}

func TestCopiesThatAQueueRefusesAreCounted(t *testing.T) {
	c := newCrowd(t)
	c.run(c.Proxy, "tc qdisc replace dev DEV root tbf rate 8kbit burst 2kb limit 2kb")
	c.relay(c.talker, handsets(200)...)
	c.talker.talk(c.port4, 1)
	var counts mux.Counts
	c.eventually("every copy is accounted for", func() bool {
		counts = c.path.Counts()
		return counts.Copies+counts.Drops[mux.DropSendFailed] == 200
	})
	if counts.Copies > 100 {
		t.Errorf("%d copies are said to have gone through a queue of 2 KB", counts.Copies)
	}
}
