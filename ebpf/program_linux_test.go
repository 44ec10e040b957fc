package ebpf

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"mediaproxy/mux"
)

const (
	verdictRedirect = 7 // TC_ACT_REDIRECT
	// testChecksumComplete is BPF_F_TEST_SKB_CHECKSUM_COMPLETE (Linux 6.11). The
	// run fails unless the program leaves the buffer's carried sum right.
	testChecksumComplete = 1 << 2
)

// testFrame is a frame for a test run, which arrives on the loopback device.
func (p *proxy) testFrame(from netip.AddrPort, size int) []byte {
	f := p.build(datagram{from: from, to: p.port(from), payload: sized(size)[0]})
	clear(f.bytes[:6])
	return f.bytes
}

// No veth delivers CHECKSUM_COMPLETE, as many NICs do.
func TestACarriedSumStaysRight(t *testing.T) {
	p := newProxy(t)
	program := p.path.objects.MediaproxyTc
	if _, err := program.Run(&ebpf.RunOptions{Data: make([]byte, 64), Flags: testChecksumComplete}); err != nil {
		t.Skipf("this kernel's test runs cannot carry a sum: %v", err)
	}
	for _, versions := range [][2]int{{4, 4}, {4, 6}, {6, 4}, {6, 6}} {
		from := p.peerPort(versions[0], 5000)
		route := rewrite
		route.Targets = p.targets(p.peerPort(versions[1], 6000))
		flow := p.open(p.key(from, talkerSSRC), route)
		verdict, err := program.Run(&ebpf.RunOptions{Data: p.testFrame(from, 45), Flags: testChecksumComplete})
		if err != nil || verdict != verdictRedirect {
			t.Errorf("IPv%d to IPv%d: verdict %d, %v", versions[0], versions[1], verdict, err)
		}
		flow.Close()
	}
}

// mapBytes is the kernel's memory for all of the maps.
func (p *proxy) mapBytes() (total uint64) {
	o, routes := p.path.objects, p.path.routes
	for _, m := range slices.Concat([]*ebpf.Map{o.Routes, o.Chunks, o.Meters, o.Buckets, o.Hops, o.Totals, o.Handovers, o.Taps, o.Lease, o.Ports, o.Roster, o.Allowances},
		routes.records.maps(), routes.lists.chunks.maps(), p.path.meters.maps()) {
		info, err := m.Info()
		p.must(err)
		size, _ := info.Memlock()
		total += size
	}
	return total
}

func (s *segmented[T]) maps() (maps []*ebpf.Map) {
	for _, part := range *s.segments.Load() {
		maps = append(maps, part.kernel)
	}
	return maps
}

func TestMapsAreSmallUntilUsed(t *testing.T) {
	for maxRoutes, megabytes := range map[int]uint64{defaultMaxRoutes: 10, 2_000_000: 39} {
		l := newLab(t)
		cfg := l.config()
		cfg.MaxRoutes = maxRoutes
		if size := l.start(cfg, attachBest).mapBytes(); size < megabytes<<19 || size > megabytes<<20 {
			t.Errorf("for %d routes the maps take %d KB, want nearly %d MB", maxRoutes, size>>10, megabytes)
		}
	}
}

// tally is a Sender that only counts.
type tally struct {
	flushed chan int
	copies  int
}

func (s *tally) Copy(mux.Target, []byte) { s.copies++ }
func (s *tally) Flush()                  { s.flushed <- s.copies }

func TestHandingOverAllocatesNothing(t *testing.T) {
	l := newLab(t)
	path, sender := l.load(l.config(), attachBest), &tally{flushed: make(chan int, 1<<16)}
	path.Start(sender, nil)
	const copies = 1000
	talker, port := l.peer4(), netip.AddrPortFrom(l.Proxy.IP4, lowPort)
	route := mux.Route{Targets: slices.Repeat([]mux.Target{{Local: port, To: port}}, copies)}
	l.must(path.Put(mux.Key{Local: port, From: talker.addr, SSRC: talkerSSRC}, route, path.NewMeter()))
	want := 0
	perPacket := testing.AllocsPerRun(20, func() {
		talker.talk(port, 1)
		for want += copies; <-sender.flushed < want; {
		}
	})
	if perPacket > copies/10 {
		t.Errorf("%d copies took %v allocations", copies, perPacket)
	}
}

// BenchmarkProgram times the program alone, software checksum included. A test
// run repeats on the same buffer, so this route addresses the packet to itself.
func BenchmarkProgram(b *testing.B) {
	p := newProxy(b)
	self := p.port4
	p.relay(p.peer4(), p.peerPort(4, 6000))
	key, _ := p.path.locals.key(p.key(self, talkerSSRC))
	key.Scope |= mux.RateCeiling << scopeBits
	route := bpfRoute{Key: key, Last: wireTarget(mux.Target{Local: self, To: self}, 0, noHop+1)}
	p.must(p.path.routes.publish(&route, new(installed)))
	verdict, each, err := p.path.objects.MediaproxyTc.Benchmark(p.testFrame(self, 74), b.N, b.ResetTimer)
	if err != nil || verdict != verdictRedirect {
		b.Fatalf("verdict %d, %v", verdict, err)
	}
	b.ReportMetric(float64(each.Nanoseconds()), "ns/op")
}

// BenchmarkFlood times the dropping of a stranger's packet.
func BenchmarkFlood(b *testing.B) {
	p := newProxy(b)
	_, each, err := p.path.objects.MediaproxyTc.Benchmark(p.testFrame(netip.AddrPortFrom(stranger4, 5000), 74), b.N, b.ResetTimer)
	p.must(err)
	b.ReportMetric(float64(each.Nanoseconds()), "ns/op")
}

// BenchmarkRestart times a start that takes over 100,000 routes, each to a host of its own.
func BenchmarkRestart(b *testing.B) {
	l := newXDPLab(b)
	l.run(l.Proxy, "ip route add 10.0.0.0/8 via 198.18.0.2")
	cfg, listeners := l.pinnedConfig(TC), handsets(100_000)
	cfg.MaxRoutes = defaultMaxRoutes
	var loading, restoring time.Duration
	restart := func() {
		start := time.Now()
		p := l.begin(cfg, attachBest)
		loading += time.Since(start)
		start = time.Now()
		for i, to := range listeners {
			p.open(p.key(l.peerPort(4, 5000), mux.SSRC(i)), mux.Route{Targets: p.targets(to)})
		}
		p.mux.Restored()
		restoring += time.Since(start)
		p.end()
	}
	restart()
	b.ReportMetric(loading.Seconds()*1000, "ms/first-load")
	loading, restoring = 0, 0
	for range b.N {
		restart()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(loading.Seconds()*1000/float64(b.N), "ms/load")
	b.ReportMetric(restoring.Seconds()*1000/float64(b.N), "ms/restore")
}

func BenchmarkPut(b *testing.B) {
	for _, size := range []int{1, 50, 2000} {
		for _, known := range []bool{true, false} {
			b.Run(fmt.Sprintf("targets=%d/known=%t", size, known), func(b *testing.B) {
				p := newProxy(b)
				p.run(p.Proxy, "ip route add 10.0.0.0/8 via 198.18.0.2")
				p.relay(p.peer4(), p.peerPort(4, 6000)) // the gateway is in use
				key, route, meter := p.key(p.peerPort(4, 5000), 1), mux.Route{Targets: p.targets(handsets(size)...)}, p.path.NewMeter()
				for b.Loop() {
					p.must(p.path.Put(key, route, meter))
					if p.path.Delete(key); !known {
						p.path.hops.sweep(0)
					}
				}
			})
		}
	}
}
