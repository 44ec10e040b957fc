//go:build !portable

package mux

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts/hoststest"
)

func TestEachCopyHasItsTargetsDSCP(t *testing.T) {
	r := newRig(t, nil)
	for addr, option := range map[netip.Addr][2]int{
		r.addr: {unix.IPPROTO_IP, unix.IP_RECVTOS}, netip.IPv6Loopback(): {unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS},
	} {
		local, listener := must(r.Bind(Binding{Addr: addr, Use: UseControl, DSCP: 46}))(t), r.peerAt(addr)
		_ = must(listener.conn.SyscallConn())(t).Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), option[0], option[1], 1) })
		_ = listener.conn.SetReadDeadline(time.Now().Add(patience))
		wanted := []DSCP{46, 44, 0, 46}
		r.WithBatch(func(out *Batch) {
			for _, dscp := range wanted {
				out.Send(Target{Local: local, To: listener.addr, DSCP: dscp}, []byte("x"))
			}
		})
		for _, want := range wanted {
			control := make([]byte, 64)
			_, n, _, _, err := listener.conn.ReadMsgUDPAddrPort(make([]byte, 8), control)
			class := must(unix.ParseSocketControlMessage(must(control[:n], err)(t)))(t)[0].Data
			if got := DSCP((class[0] | class[len(class)-1]) >> 2); got != want { // in either byte order
				t.Errorf("%s: DSCP %d, want %d", addr, got, want)
			}
		}
	}
}

func TestDedicatedPortsCostNoGoroutine(t *testing.T) {
	r := newRig(t, nil)
	talker, listener := r.peer(), r.peer()
	before := runtime.NumGoroutine()
	for i := range 200 {
		local := must(r.Bind(Binding{Addr: r.addr, Use: UseRTP}))(t)
		r.route(Key{Local: local, From: talker.addr, Any: true}, Route{Targets: []Target{listener.from(local)}})
		talker.send(local, speech(1, i))
		listener.reads(speech(1, i))
	}
	if after := runtime.NumGoroutine(); after > before+2 { // timers run on goroutines of their own
		t.Errorf("%d goroutines became %d", before, after)
	}
}

// Everything has arrived before the workers start, so that many ports are ready
// in each round, with several datagrams each.
func TestManyDedicatedPortsAtOnce(t *testing.T) {
	for _, withRing := range []bool{true, false} {
		t.Run(fmt.Sprint("io_uring ", withRing), func(t *testing.T) {
			if usual := openRing; !withRing {
				openRing = func() (*ring, error) { return nil, unix.EPERM }
				defer func() { openRing = usual }()
			}
			addr := newAddr()
			r := &rig{T: t, Mux: newMux(t, addr, 20000, 20999), addr: addr}
			if withRing && r.poller.media[0].ring == nil {
				hoststest.Missing(t, "this system allows no io_uring")
			}
			talker, packets := r.peer(), burst(0, 5)
			var listeners []*peer
			for range 3 * batchSize {
				local, listener := must(r.Bind(Binding{Addr: addr, Use: UseRTP}))(t), r.peer()
				nowhere := Target{Local: local, To: netip.AddrPortFrom(addr, 0)}
				r.route(Key{Local: local, From: talker.addr, Any: true}, Route{Targets: []Target{nowhere, {Local: local, To: listener.addr, DSCP: 44}}})
				talker.send(local, make([]byte, maxDatagram+1))
				talker.send(local, packets...)
				listeners = append(listeners, listener)
			}
			r.Start(func(*Batch) Receiver { return r })
			for _, l := range listeners {
				l.reads(packets...)
			}
			n := uint64(len(listeners))
			r.dropped(DropTooLarge, n)
			r.dropped(DropSendFailed, 5*n)
			r.eventually("the copies are counted", func() bool { return r.Stats().User.Copies == 5*n })
			if withRing && r.poller.media[0].ring.consumed.Load() < batchSize {
				t.Error("the ring was hardly used")
			}
		})
	}
}

func TestWhatOverflowsASocketIsCounted(t *testing.T) {
	addr := newAddr()
	r := &rig{T: t, Mux: newMux(t, addr, 20000, 20001), addr: addr}
	local, talker := must(r.Bind(Binding{Addr: addr, Use: UseRTP}))(t), r.peer()
	if err := unix.SetsockoptInt(r.port(local).sockets[0].fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 100<<10); err != nil {
		t.Fatal(err)
	}
	const sent = 900
	talker.send(local, burst(0, sent)...)
	r.Start(func(*Batch) Receiver { return r })
	r.eventually("every packet is accounted for", func() bool {
		lost := r.Stats().User.Drops[DropReceiveQueue]
		return lost > 0 && lost+uint64(r.misses.Load()) == sent
	})
}
