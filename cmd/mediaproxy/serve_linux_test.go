package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/sdp"
)

func checked[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func TestServe(t *testing.T) {
	program := launchtest.Binary(t)
	t.Run("without privilege", func(t *testing.T) { testFallback(t, program) })
	t.Run("in the kernel", func(t *testing.T) { testKernelCall(t, program) })
}

func testFallback(t *testing.T, program string) {
	host := hoststest.Pair(t).Proxy
	start := func(path string) (*hosts.Process, *bytes.Buffer) {
		cmd, log := exec.Command(program, "serve", "--interface", host.IP4.String(), "--fastpath", path), new(bytes.Buffer)
		cmd.Env, cmd.Stderr = []string{"MEDIAPROXY_TOKEN=never-logged"}, log
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		process := checked(host.Start(cmd))(t)
		t.Cleanup(process.Stop)
		return process, log
	}
	if process, log := start("tc"); process.Wait() == nil || !strings.Contains(log.String(), "--fastpath tc cannot load") {
		t.Errorf("a named path that cannot load must stop the start: %s", log)
	}

	process, log := start("auto")
	client := control.Client{URL: "http://127.0.0.1:7380", Token: "never-logged", HTTP: host.HTTPClient()}
	var status control.Status
	await(t, "it answers", func() (ok bool) {
		var err error
		status, err = client.Status(t.Context())
		return err == nil
	})
	checked(client.Events(t.Context(), control.FeedOptions{}))(t) // an open stream must not hold up the end
	process.Stop()
	if status.FastPath != "off" || !strings.Contains(status.FastPathReason, "CAP_BPF") || status.Interfaces[0].ReceiveQueues != 1 {
		t.Errorf("the status is %+v", status)
	}
	if text := log.String(); process.Wait() != nil || !strings.Contains(text, "CAP_BPF") || strings.Contains(text, "never-logged") {
		t.Errorf("it ended with %v and logged:\n%s", process.Wait(), text)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never so: %s", what)
		}
	}
}

// member is a handset in a talk group.
type member struct {
	audio, channel *net.UDPConn
	proxy          *sdp.Description
}

func (m *member) send(t *testing.T, conn *net.UDPConn, to *sdp.Media, data []byte) {
	checked(conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(to.Addr, to.Port)))(t)
}

func receive(t *testing.T, conn *net.UDPConn) []byte {
	t.Helper()
	buffer := make([]byte, 1500)
	_ = conn.SetReadDeadline(time.Now().Add(20 * time.Second))
	return buffer[:checked(conn.Read(buffer))(t)]
}

// testKernelCall has two members take turns while the process is stopped, so
// that every count and timer has only the kernel's word to go by.
func testKernelCall(t *testing.T, program string) {
	pair := hoststest.Pair(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	proxy := checked(launch.Serve(ctx, launch.Config{
		Program: program, Host: pair.Proxy.Host, Media: pair.Proxy.IP4, Low: 20000, High: 20099, HTTPPort: 7380, FastPath: "tc",
	}))(t)
	defer proxy.Stop()
	defer func() { _ = syscall.Kill(proxy.PID(), syscall.SIGCONT) }()
	feed := checked(proxy.Events(ctx, control.FeedOptions{}))(t)
	next := func(kind control.EventType) control.Event {
		for {
			if e := checked(feed.Next())(t); e.Type == kind {
				return e
			}
		}
	}
	checked(proxy.PutCall(ctx, "g", control.CallSettings{Role: control.Controlling, Floor: &control.FloorPolicy{T1: 6000, T2: 1000}}))(t)
	var members [2]member
	for i := range members {
		m, port := &members[i], uint16(4000+4*i)
		m.audio = checked(pair.Peers.ListenUDP(netip.AddrPortFrom(pair.Peers.IP4, port)))(t)
		m.channel = checked(pair.Peers.ListenUDP(netip.AddrPortFrom(pair.Peers.IP4, port+2)))(t)
		t.Cleanup(func() { _, _ = m.audio.Close(), m.channel.Close() })
		offer := fmt.Sprintf("v=0\nc=IN IP4 %s\nm=audio %d RTP/AVP 8\nm=application %d udp MCPTT\na=fmtp:MCPTT mc_floor_ssrc=1", pair.Peers.IP4, port, port+2)
		m.proxy = checked(sdp.Parse(checked(proxy.Offer(ctx, "g", control.LegID(fmt.Sprint(i)), offer, ""))(t)))(t)
		receive(t, m.channel) // Floor Idle: the host has resolved the peer
	}
	const packets = 50
	for i, talker := range members {
		id, _ := talker.proxy.Control().Params.Number(sdp.FloorSSRC)
		talker.send(t, talker.channel, talker.proxy.Control(), floor.Build(nil, floor.Request, floor.SSRC(id)).Message())
		ssrc := next(control.FloorGranted).SSRC
		await(t, "the kernel has the route", func() bool {
			checked(proxy.Call(ctx, "g"))(t) // waits for the grant to be carried out
			s := checked(proxy.Status(ctx))(t)
			return s.Routes == 1 && s.KernelRoutes == 1
		})
		_ = syscall.Kill(proxy.PID(), syscall.SIGSTOP)
		for seq := range uint16(packets) {
			packet := checked((&rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: 8, SequenceNumber: seq, SSRC: uint32(ssrc)}, Payload: []byte("speech")}).Marshal())(t)
			talker.send(t, talker.audio, talker.proxy.Speech(), packet)
			if got := receive(t, members[1-i].audio); !bytes.Equal(got, packet) {
				t.Fatalf("heard %x, want %x", got, packet)
			}
		}
		_ = syscall.Kill(proxy.PID(), syscall.SIGCONT)
		if i == 0 {
			if e := next(control.FloorRevoked); e.Reason != "too_long" {
				t.Errorf("T2 runs only from a first packet, and gave %+v", e)
			}
			talker.send(t, talker.channel, talker.proxy.Control(), floor.Build(nil, floor.Release, floor.SSRC(id)).Message())
			next(control.FloorIdle)
		}
	}
	if err := proxy.DeleteCall(ctx, "g"); err != nil {
		t.Fatal(err)
	}
	received, sent := next(control.CallEnded).Received, checked(proxy.Status(ctx))(t).Packets
	if received.Packets != 2*packets || sent != (control.Packets{Kernel: 2 * packets}) {
		t.Errorf("received %+v and sent %+v", received, sent)
	}
}
