package ebpf

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
	"mediaproxy/mux"
)

// The bits of a fuzzed case's shape.
const (
	fromIP6 = 1 << iota
	anySSRC
	opaqueRoute
	rewriting
	onTrunk
	withTap
	withRate
	isBlocked
	unfinishedSum
	mendSums // after the patches, so that they reach past the checksums
	withOptions
	firstToIP6
	secondToIP6
	oneTarget
	twoMoreTargets
)

// subject is a proxy on one path, with hosts of its own.
type subject struct {
	name string
	*proxy
	wire *wire
}

func newSubject(t testing.TB, name string, mode Mode, attach attacher) subject {
	l := newLab(t)
	l.run(l.Proxy, "ip link set DEV mtu 9500")
	l.run(l.Peers, "ip link set DEV mtu 9500")
	l.introduce(l.Peers.IP4, l.Peers.IP6)
	l.must(l.Peers.SetOffload(hosts.GRO, true))
	cfg := l.configFor(mode)
	cfg.MaxRoutes = 1 << 16 // a meter rests before it is used again
	p := l.start(cfg, attach)
	for range 3000 { // no pace of fuzzing is a flood
		p.mux.Know(l.Peers.IP4)
		p.mux.Know(l.Peers.IP6)
	}
	return subject{name, p, l.wire()}
}

// FuzzPathsAgree sends the same frames through Go alone, with the host's stack
// before it, through the TC program and through the XDP program. patches are pairs
// of an offset in the frame and bits to flip there; resize pads or cuts it.
func FuzzPathsAgree(f *testing.F) {
	subjects := []subject{newSubject(f, "Go", TC, nil), newSubject(f, "TC", TC, attachBest), newSubject(f, "XDP", XDP, attachBest)}
	for i, payload := range slices.Concat(notSpeech, oddSpeech, sized(13, 1452, 9216, 9217)) {
		f.Add(uint16(oneTarget|anySSRC|i%2), payload, []byte{}, int8(0))
		f.Add(uint16(i*2731), payload, []byte{}, int8(i%3))
	}
	for offset := range byte(74) {
		f.Add(oneTarget|mendSums|rewriting|uint16(offset%2), speech(1)[0], []byte{offset, 1 << (offset % 8)}, int8(0))
	}
	f.Fuzz(func(t *testing.T, shape uint16, payload, patches []byte, resize int8) {
		if len(payload) > 9300 {
			return
		}
		var want string
		for i, s := range subjects {
			s.TB = t
			start := time.Now()
			got := s.try(shape, payload, patches, int(resize))
			if shape&withRate != 0 && time.Since(start) > time.Second/2 {
				return // the allowance may have come back between the frames
			}
			if i == 0 {
				want = got
			} else if got != want {
				t.Fatalf("%s gave\n%s\nand Go\n%s", s.name, got, want)
			}
		}
	})
	for _, s := range subjects {
		s.TB = f
	}
}

// try sends a patched frame and then the sound one, and tells all that came of them.
func (s subject) try(shape uint16, payload, patches []byte, resize int) string {
	has := func(bit uint16) bool { return shape&bit != 0 }
	version := func(bit uint16) int { return map[bool]int{false: 4, true: 6}[has(bit)] }
	from := s.peerPort(version(fromIP6), 5000)
	key, route := s.key(from, talkerSSRC), mux.Route{Tap: has(withTap), Blocked: has(isBlocked), SSRC: 7}
	if key.Any = has(anySSRC); key.Any {
		key.SSRC, route.Opaque = 0, has(opaqueRoute)
	}
	route.Rewrite, route.Trunk = has(rewriting) && !route.Opaque, has(onTrunk) && !route.Opaque
	if has(withRate) {
		route.MaxRate = 1
	}
	if has(oneTarget) {
		route.Targets = s.targets(s.peerPort(version(firstToIP6), 6000))
	}
	if has(twoMoreTargets) {
		route.Targets = append(route.Targets, s.targets(s.peerPort(version(secondToIP6), 6001), s.peerPort(version(firstToIP6), 6002))...)
	}

	sound := s.build(datagram{from: from, to: key.Local, payload: payload, unfinished: has(unfinishedSum)})
	patched := s.build(datagram{from: from, to: key.Local, payload: payload, options: has(withOptions)}).patch(patches, resize, has(mendSums))
	// The marker follows each frame through Go's socket, so once it is out, the frame has been judged.
	marker, markerFrom := rtpPacket(1, 1, 0), s.peerPort(version(fromIP6), 60000)
	marker = append(marker, s.Peers.MAC...)
	defer s.open(s.key(markerFrom, 1), mux.Route{Targets: s.targets(markerFrom)}).Close()
	before, flow := s.mux.Stats(), s.open(key, route)
	defer flow.Close()

	var frames []string
	for _, f := range []frame{patched, sound} {
		s.onOneCPU(func() {
			s.wire.send(f, s.build(datagram{from: markerFrom, to: key.Local, payload: marker, options: true}))
		})
		for marked := false; !marked || len(frames) < int(flow.Usage().Packets)*len(route.Targets); {
			if out := s.wire.next(); bytes.HasSuffix(out, marker) {
				marked = true
			} else {
				frames = append(frames, fmt.Sprintf("%x", out[12:])) // each subject has its own MACs
			}
		}
	}
	slices.Sort(frames)
	usage, after := flow.Usage(), s.mux.Stats()
	report := fmt.Sprintln(frames, usage.Packets, usage.Bytes)
	for _, d := range []mux.Drop{mux.DropRepeat, mux.DropNoListener, mux.DropBlocked, mux.DropRateLimited, mux.DropSendFailed} {
		report += fmt.Sprintln(d, after.User.Drops[d]+after.Kernel.Drops[d]-before.User.Drops[d]-before.Kernel.Drops[d])
	}
	if route.Tap {
		report += fmt.Sprintln(s.awaitTapped(int(usage.Packets)))
	}
	return report
}

func (f frame) patch(patches []byte, resize int, mend bool) frame {
	ip4 := f.ip4()
	for pair := range slices.Chunk(patches, 2) {
		f.bytes[int(pair[0])%len(f.bytes)] ^= pair[len(pair)-1]
	}
	if mend {
		addresses := f.bytes[ethernetSize+8 : min(f.udp, ethernetSize+40)]
		if ip4 {
			f.resum()
			addresses = f.bytes[ethernetSize+12:][:8]
		}
		udp := f.bytes[f.udp:]
		udp = udp[:max(8, min(len(udp), int(be.Uint16(udp[4:]))))]
		be.PutUint16(udp[6:], 0)
		be.PutUint16(udp[6:], ^sum16(addresses, []byte{0, unix.IPPROTO_UDP}, udp[4:6], udp))
	}
	// The wire refuses a frame that has no room for a VLAN tag.
	f.bytes = append(f.bytes, bytes.Repeat([]byte{0x5a}, 127)...)[:max(2*ethernetSize, len(f.bytes)+resize)]
	return f
}
