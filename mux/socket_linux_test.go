//go:build !portable

package mux

import (
	"net/netip"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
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
