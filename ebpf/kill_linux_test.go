package ebpf

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"mediaproxy/mux"
)

const victimVariable = "MEDIAPROXY_TEST_VICTIM"

var (
	victimPort      = netip.MustParseAddrPort("198.18.0.1:20000")
	victimTalker    = netip.MustParseAddrPort("198.18.0.2:5000")
	victimListeners = []netip.AddrPort{netip.MustParseAddrPort("198.18.0.2:6000"), netip.MustParseAddrPort("198.18.0.2:6002")}
)

// runVictim is a proxy in a process of its own. It restores one route, says so,
// and then changes routes until it is killed.
func runVictim() error {
	addrs := []netip.Addr{victimPort.Addr()}
	path, err := Load(Config{Addrs: addrs, Low: lowPort, High: highPort, Mode: XDP, Pins: Pins{Dir: "/proc/self/fd/3", Keep: true}})
	if err != nil {
		return err
	}
	m, err := mux.New(mux.Config{Addrs: addrs, Low: lowPort, High: highPort, Offload: path})
	if err != nil {
		return err
	}
	if _, err := m.Bind(mux.Binding{Addr: addrs[0], Port: lowPort, Use: mux.UseRTP, Shared: true}); err != nil {
		return err
	}
	route, flow := mux.Route{Trunk: true}, m.Open(mux.Key{Local: victimPort, From: victimTalker, SSRC: talkerSSRC})
	for _, to := range victimListeners { // as the calls behind a trunk come back
		route.Targets = append(route.Targets, mux.Target{Local: victimPort, To: to})
		flow.Set(route)
		m.WithBatch(flow.Release)
	}
	fmt.Println("restoring")
	m.Restored()
	fmt.Println(flow.Usage().Packets)
	for ssrc := mux.SSRC(0); ; ssrc++ {
		other := m.Open(mux.Key{Local: victimPort, From: victimTalker, SSRC: ssrc})
		other.Set(route)
		m.WithBatch(other.Release)
		flow.Set(route)
		other.Close()
	}
}

// killVictim runs one until it has printed so many lines, and a little longer.
func (l *lab) killVictim(pins *os.File, lines int, after time.Duration) (lastLine string) {
	l.Helper()
	r, w, err := os.Pipe()
	l.must(err)
	defer r.Close()
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = append(os.Environ(), victimVariable+"=1"), w, os.Stderr, []*os.File{pins}
	process, err := l.Proxy.Start(cmd)
	l.must(errors.Join(err, w.Close()))
	output := bufio.NewScanner(r)
	for range lines {
		if !output.Scan() {
			l.Fatalf("the proxy ended by itself: %v", process.Wait())
		}
	}
	time.Sleep(after)
	l.must(cmd.Process.Kill())
	<-process.Done()
	return output.Text()
}

func TestNoKillLosesOrDoublesAPacket(t *testing.T) {
	l := newXDPLab(t)
	pins, random := l.bpfFS(), rand.New(rand.NewPCG(1, 2))
	open := func(addr netip.AddrPort) *peer { return l.peerAt(l.Peers, addr) }
	talker, listeners := open(victimTalker), []*peer{open(victimListeners[0]), open(victimListeners[1])}
	l.killVictim(pins, 2, 0)

	var (
		talking sync.WaitGroup
		sent    [][]byte
	)
	stop := make(chan struct{})
	hush := sync.OnceFunc(func() { close(stop); talking.Wait() })
	defer hush()
	talking.Go(func() {
		every(time.Millisecond, stop, func() {
			packet := rtpPacket(talkerSSRC, uint16(len(sent)), 33)
			sent = append(sent, be.AppendUint32(packet, uint32(len(sent))))
			for range listeners { // a trunk sends a copy for each
				_, _ = talker.conn.WriteToUDPAddrPort(sent[len(sent)-1], victimPort) // a failure shows as a loss
			}
		})
	})
	// The kills come while it loads, while it takes over, and while it serves.
	for round := range 9 {
		within := []time.Duration{300 * time.Millisecond, 2 * time.Millisecond, 20 * time.Millisecond}[round%3]
		l.killVictim(pins, round%3, time.Duration(random.Int64N(int64(within))))
	}
	hush()
	for _, listener := range listeners {
		listener.hears(sent...)
	}
	if metered := l.killVictim(pins, 2, 0); metered != fmt.Sprint(len(sent)) {
		t.Errorf("%d packets were metered as %s", len(sent), metered)
	}
	l.wantFolders(Config{Pins: Pins{Dir: pins.Name()}}, 1)
	l.wantPrograms(1)
}
