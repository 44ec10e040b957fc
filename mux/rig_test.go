package mux

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = 10 * time.Second      // for what must come
	silence  = 50 * time.Millisecond // for what must not
)

var rigs atomic.Uint32

// rig is a Mux with one shared pair, on a loopback address that no other test has.
type rig struct {
	*testing.T
	*Mux
	addr   netip.Addr
	shared netip.AddrPort
	misses atomic.Int64
}

func newAddr() netip.Addr { return netip.AddrFrom4([4]byte{127, 63, 0, byte(rigs.Add(1))}) }

func newRig(t *testing.T, offload Offload) *rig {
	t.Helper()
	r := &rig{T: t, addr: newAddr()}
	r.Mux = must(New(Config{
		Addrs: []netip.Addr{r.addr, netip.IPv6Loopback()}, Low: 20000, High: 29999, Workers: 3,
		Offload: offload, Log: slog.New(slog.DiscardHandler),
	}))(t)
	t.Cleanup(r.Close)
	r.shared = must(r.Bind(Binding{Addr: r.addr, Use: UseRTP, Shared: true}))(t)
	r.Start(func(*Batch) Receiver { return r })
	return r
}

// Receive holds whatever has no route.
func (r *rig) Receive(*Packet) Verdict {
	r.misses.Add(1)
	return Retry
}

func (*rig) Finish() {}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func (r *rig) route(k Key, route Route) *Flow {
	f := r.Open(k)
	f.Set(route)
	r.WithBatch(f.Release)
	return f
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("never so: %s; %+v", what, r.Stats())
		}
	}
}

func (r *rig) dropped(reason Drop, n uint64) {
	r.Helper()
	r.eventually("dropped as "+reason.String(), func() bool { return r.Stats().User.Drops[reason] == n })
}

type peer struct {
	t    *testing.T
	conn *net.UDPConn
	addr netip.AddrPort
}

func (r *rig) peer() *peer { return r.peerAt(r.addr) }

func (r *rig) peerAt(addr netip.Addr) *peer {
	conn := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0))))(r.T)
	r.Cleanup(func() { _ = conn.Close() })
	return &peer{r.T, conn, netip.AddrPortFrom(addr, conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())}
}

func (p *peer) from(local netip.AddrPort) Target { return Target{Local: local, To: p.addr} }

func (p *peer) send(to netip.AddrPort, datagrams ...[]byte) {
	for _, d := range datagrams {
		must(p.conn.WriteToUDPAddrPort(d, to))(p.t)
	}
}

// reads checks that these datagrams come next, in order.
func (p *peer) reads(want ...[]byte) {
	p.t.Helper()
	buffer := make([]byte, 2*maxDatagram)
	for i, w := range want {
		_ = p.conn.SetReadDeadline(time.Now().Add(patience))
		if n, err := p.conn.Read(buffer); err != nil || !bytes.Equal(buffer[:n], w) {
			p.t.Fatalf("datagram %d of %d is %.40x (%v), want %.40x", i+1, len(want), buffer[:n], err, w)
		}
	}
}

// gets is reads, and then nothing more.
func (p *peer) gets(want ...[]byte) {
	p.t.Helper()
	p.reads(want...)
	buffer := make([]byte, 64)
	_ = p.conn.SetReadDeadline(time.Now().Add(silence))
	if n, err := p.conn.Read(buffer); err == nil {
		p.t.Fatalf("after %d datagrams came %x", len(want), buffer[:n])
	}
}

func speech(ssrc SSRC, seq int) []byte {
	b := binary.BigEndian.AppendUint16([]byte{0x80, 96}, uint16(seq))
	return append(binary.BigEndian.AppendUint32(append(b, 0, 0, 0, 0), uint32(ssrc)), "speech"...)
}

// burst is speech with SSRC 1.
func burst(first, n int) (packets [][]byte) {
	for seq := range n {
		packets = append(packets, speech(1, first+seq))
	}
	return packets
}
