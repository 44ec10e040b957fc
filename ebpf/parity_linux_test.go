package ebpf

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"mediaproxy/internal/hosts"
	"mediaproxy/mux"
)

// parityCase is a route, and frames that every path must treat alike.
type parityCase struct {
	name       string
	only       int       // the IP version of the input, if it matters
	to         []int     // the IP version of each target; by default 4, then 6, then both
	route      mux.Route // without its targets
	any        bool
	payloads   [][]byte            // by default, one packet of speech
	options    bool                // see datagram
	edit       func(frame) []frame // what happens to each frame on its way
	finished   bool                // the edit needs a finished checksum
	unfinished bool                // or an unfinished one
	taken      int                 // how many packets the route forwards
	inGo       bool                // the kernel must leave those to Go
	large      int                 // XDP must leave this many of them, which are jumbo frames
	joined     bool                // they come as one, unless XDP has the far end split them
}

func speech(seqs ...uint16) (packets [][]byte) {
	for _, seq := range seqs {
		packets = append(packets, rtpPacket(talkerSSRC, seq, 33))
	}
	return packets
}

// shaped returns an RTP header with the given first two octets, then rest.
func shaped(first, second byte, rest ...byte) []byte {
	return append(append([]byte{first, second}, rtpPacket(talkerSSRC, 1, 0)[2:]...), rest...)
}

func sized(sizes ...int) (packets [][]byte) {
	for _, size := range sizes {
		packets = append(packets, rtpPacket(talkerSSRC, uint16(size), size-12))
	}
	return packets
}

func change(edit func(f *frame)) func(frame) []frame {
	return func(f frame) []frame {
		edit(&f)
		return []frame{f}
	}
}

func everySize(from, below int) (sizes []int) {
	for size := from; size < below; size++ {
		sizes = append(sizes, size)
	}
	return sizes
}

// damageFirst sends a damaged twin ahead of a frame.
func damageFirst(f frame) []frame {
	twin := f
	twin.bytes = slices.Clone(f.bytes)
	return append(damage(twin), f)
}

var (
	notSpeech = [][]byte{
		{}, {0x80}, shaped(0x80, 96)[:11],
		shaped(0x80, 96),                         // a keep-alive
		shaped(0x40, 96, 1), shaped(0xc0, 96, 1), // other versions
		shaped(0x80, 192, 1), shaped(0x80, 223, 1), // RTCP
		shaped(0x81, 96, 1, 2, 3, 4), shaped(0x8f, 96, 1, 2), // CSRCs up to the end, and past it
		shaped(0x90, 96, 0xbe, 0xde, 0),                // half an extension header
		shaped(0x90, 96, 0xbe, 0xde, 0, 1, 1, 2, 3, 4), // an extension up to the end
		shaped(0x90, 96, 0xbe, 0xde, 0xff, 0xff, 1),    // and past it
	}
	oddSpeech = [][]byte{
		shaped(0x80, 191, 1), shaped(0x80, 224, 1),
		shaped(0x81, 96, 1, 2, 3, 4, 5),
		shaped(0x91, 96, 1, 2, 3, 4, 0xbe, 0xde, 0, 1, 1, 2, 3, 4, 5),
		shaped(0xa0, 96, 1, 200), // padding is not the proxy's business
	}
	rewrite = mux.Route{Rewrite: true, SSRC: 0x0badcafe}
	opaque  = mux.Route{Opaque: true}

	pad         = change(func(f *frame) { f.bytes = append(f.bytes, 0xde, 0xad, 0xbe, 0xef, 0x55) })
	padFar      = change(func(f *frame) { f.bytes = append(f.bytes, make([]byte, 6000)...) })
	omitSum     = change(func(f *frame) { be.PutUint16(f.bytes[f.udp+6:], 0) })
	damage      = change(func(f *frame) { f.bytes[len(f.bytes)-1]++ })
	pretend     = change(func(f *frame) { f.unfinished = false })
	truncate    = change(func(f *frame) { f.bytes = f.bytes[:len(f.bytes)-1] })
	overstate   = change(func(f *frame) { f.bytes[f.udp+5]++ })
	understate  = change(func(f *frame) { f.bytes[f.udp+5]--; be.PutUint16(f.bytes[f.udp+6:], 0) })
	damageIP    = change(func(f *frame) { f.bytes[ethernetSize+10]++ })
	misaddress  = change(func(f *frame) { f.bytes[5]++ })
	coalesce    = change(func(f *frame) { f.segment = 45 })
	tagWithVLAN = change(func(f *frame) {
		f.bytes, f.udp = slices.Insert(f.bytes, 12, 0x81, 0, 0, 7), f.udp+4
	})
)

var parityCases = []parityCase{
	{name: "speech", taken: 1},
	{name: "mixed fan-out", to: slices.Repeat([]int{4, 6, 6, 4, 4}, 7), payloads: speech(1, 2), taken: 2},
	{name: "exactly one chunk", to: slices.Repeat([]int{4}, chunkTargets+1), taken: 1},
	{name: "no listener", to: []int{}, taken: 1},
	{name: "blocked", to: []int{}, route: mux.Route{Blocked: true, Tap: true}, taken: 1},
	{name: "tapped", route: mux.Route{Tap: true, Trunk: true, Rewrite: true, SSRC: 7}, payloads: sized(13, 13, 221, 1501), taken: 3},
	{name: "tapped, any SSRC", any: true, route: mux.Route{Tap: true, Opaque: true}, payloads: [][]byte{{}, {1}}, taken: 2},
	{name: "within its rate", route: mux.Route{MaxRate: 3, Trunk: true}, payloads: speech(1, 1, 1, 2, 3), taken: 3},
	{name: "the highest rate", route: mux.Route{MaxRate: mux.RateCeiling}, payloads: speech(1, 2), taken: 2},
	{name: "no rate", route: mux.Route{MaxRate: mux.RateCeiling + 2}, payloads: speech(1, 2), taken: 2},
	{name: "rewrite", route: rewrite, taken: 1},
	{name: "any SSRC", any: true, payloads: [][]byte{rtpPacket(1, 1, 9), rtpPacket(0, 2, 9)}, taken: 2},
	{name: "another SSRC", payloads: [][]byte{rtpPacket(talkerSSRC+1, 1, 9)}},
	{name: "repeats", payloads: speech(5, 5), taken: 2},
	{name: "trunk repeats", route: mux.Route{Trunk: true}, payloads: speech(65535, 0, 65535, 0, 40, 1, 40), taken: 4},
	{name: "sizes", route: rewrite, payloads: sized(13, 14, 63, 64, 65, 128, 1452, 5001, 9216), taken: 9, large: 2},
	{name: "every remainder", payloads: sized(everySize(65, 129)...), taken: 64},
	{name: "too large", payloads: sized(9217)},
	{name: "odd speech", route: rewrite, payloads: oddSpeech, taken: len(oddSpeech)},
	{name: "not speech", payloads: notSpeech},
	{name: "not speech, any SSRC", any: true, payloads: notSpeech},
	{name: "opaque", any: true, route: opaque, payloads: append(speech(1), notSpeech...), taken: len(notSpeech) + 1},
	{name: "padded", payloads: sized(13), edit: pad, finished: true, taken: 1},
	{name: "padded past a page", edit: padFar, finished: true, taken: 1, large: 1},
	{name: "padded keep-alive", payloads: sized(12), edit: pad, finished: true},
	{name: "no checksum", only: 4, route: rewrite, payloads: sized(13, 64, 1401), edit: omitSum, finished: true, taken: 3},
	{name: "no checksum", only: 6, edit: omitSum, finished: true},
	{name: "wrong checksum", edit: damage, finished: true},
	{name: "wrong checksum that looks unfinished", edit: pretend, unfinished: true},
	{name: "wrong checksum on a trunk", route: mux.Route{Trunk: true}, edit: damageFirst, finished: true, taken: 1},
	{name: "wrong header checksum", only: 4, edit: damageIP},
	{name: "truncated", edit: truncate},
	{name: "UDP length too long", edit: overstate},
	{name: "UDP length too short", only: 4, edit: understate, finished: true, taken: 1, inGo: true},
	{name: "for another MAC", edit: misaddress},
	{name: "for a VLAN", edit: tagWithVLAN},
	{name: "options", options: true, taken: 1, inGo: true},
	{name: "fragments", edit: frame.fragments, finished: true, taken: 1, inGo: true},
	{name: "coalesced", payloads: [][]byte{slices.Concat(speech(1, 2, 3)...)}, edit: coalesce, unfinished: true, taken: 3, joined: true},
}

// outcome is all that can be seen of a case.
type outcome struct {
	frames              [][]byte
	packets, bytes      uint64
	repeats, noListener uint64
	blocked             uint64
	tapped              []string
}

func TestEveryPathSendsTheSameBytes(t *testing.T) {
	for _, offloads := range [][]hosts.Offload{{}, {hosts.TxChecksum, hosts.RxChecksum}, {hosts.GRO}} {
		t.Run(fmt.Sprint("offloads", offloads), func(t *testing.T) {
			l := newLab(t)
			l.run(l.Proxy, "ip link set DEV mtu 9500")
			l.run(l.Peers, "ip link set DEV mtu 9500")
			l.introduce(l.Peers.IP4, l.Peers.IP6)
			for _, o := range []hosts.Offload{hosts.TxChecksum, hosts.RxChecksum, hosts.GRO} {
				l.must(l.Proxy.SetOffload(o, slices.Contains(offloads, o)))
			}
			gro := slices.Contains(offloads, hosts.GRO)
			l.must(l.Peers.SetOffload(hosts.TSO, !gro)) // else veth passes GRO by
			l.must(l.Peers.SetOffload(hosts.GRO, true)) // else what XDP sends is lost
			w := l.wire()

			viaGo := runParity(l, w, TC, nil)
			for _, mode := range []Mode{TC, XDP} {
				viaKernel := runParity(l, w, mode, attachBest)
				for name, want := range viaGo {
					got := viaKernel[name]
					if !slices.EqualFunc(got.frames, want.frames, bytes.Equal) {
						t.Errorf("%s: %s sent\n%x\nand Go\n%x", name, mode, got.frames, want.frames)
					}
					if got.frames, want.frames = nil, nil; fmt.Sprint(got) != fmt.Sprint(want) {
						t.Errorf("%s: %s counted %+v, and Go %+v", name, mode, got, want)
					}
				}
			}
		})
	}
}

func runParity(l *lab, w *wire, mode Mode, attach attacher) map[string]outcome {
	cfg := l.config()
	cfg.Mode = mode
	p := l.start(cfg, attach)
	defer p.end()
	outcomes := map[string]outcome{}
	for _, version := range []int{4, 6} {
		for _, unfinished := range []bool{false, true} {
			for _, c := range parityCases {
				if c.only != 0 && c.only != version || unfinished && c.finished || !unfinished && c.unfinished {
					continue
				}
				name, audiences := c.name, [][]int{{4}, {6}, {4, 6}}
				if c.to != nil {
					audiences = [][]int{c.to}
				}
				for _, c.to = range audiences {
					c.name = fmt.Sprintf("%s, from IPv%d to %v, unfinished checksum %t", name, version, c.to, unfinished)
					outcomes[c.name] = c.run(p, w, l.peerPort(version, 5000), unfinished)
				}
			}
		}
	}
	return outcomes
}

func (l *lab) peerPort(version, port int) netip.AddrPort {
	if version == 4 {
		return netip.AddrPortFrom(l.Peers.IP4, uint16(port))
	}
	return netip.AddrPortFrom(l.Peers.IP6, uint16(port))
}

func (c parityCase) run(p *proxy, w *wire, from netip.AddrPort, unfinished bool) (o outcome) {
	for i, version := range c.to {
		to := p.peerPort(version, 6000+i)
		c.route.Targets = append(c.route.Targets, mux.Target{Local: p.port(to), To: to, DSCP: mux.DSCP((46 + 17*i) % 64)})
	}
	key := p.key(from, talkerSSRC)
	if c.any {
		key.SSRC, key.Any = 0, true
	}
	if c.payloads == nil {
		c.payloads = speech(1)
	}
	before, turnedBefore := p.mux.Stats(), p.turned()
	flow := p.open(key, c.route)

	// The marker follows the case's frames through Go's socket, so once it is
	// out, nothing more will come. One CPU keeps them all in order.
	const markerSSRC = 0x4d41524b
	marker := rtpPacket(markerSSRC, 1, 4)
	defer p.open(p.key(from, markerSSRC), mux.Route{Targets: p.targets(from)}).Close()
	p.onOneCPU(func() {
		for _, payload := range c.payloads {
			frames := []frame{p.build(datagram{from: from, to: key.Local, payload: payload, unfinished: unfinished, options: c.options})}
			if c.edit != nil {
				frames = c.edit(frames[0])
			}
			w.send(frames...)
		}
		w.send(p.build(datagram{from: from, to: key.Local, payload: marker, options: true}))
	})
	copies := c.taken * len(c.to)
	for marked := false; !marked || len(o.frames) < copies; {
		if f := w.next(); bytes.HasSuffix(f, marker) {
			marked = true
		} else {
			o.frames = append(o.frames, f)
		}
	}
	var after mux.Stats
	p.eventually("the marker is counted", func() bool {
		after = p.mux.Stats()
		return after.User.Copies+after.Kernel.Copies > before.User.Copies+before.Kernel.Copies+uint64(len(o.frames))
	})
	slices.SortFunc(o.frames, bytes.Compare)

	usage := flow.Close()
	dropped := func(d mux.Drop) uint64 {
		return after.User.Drops[d] + after.Kernel.Drops[d] - before.User.Drops[d] - before.Kernel.Drops[d]
	}
	o.packets, o.bytes, o.repeats, o.noListener = usage.Packets, usage.Bytes, dropped(mux.DropRepeat), dropped(mux.DropNoListener)
	if o.blocked = dropped(mux.DropBlocked); c.route.Tap {
		o.tapped = p.awaitTapped(c.taken)
	}
	if len(o.frames) != copies || o.packets != uint64(c.taken) {
		p.Errorf("%s: %d packets became %d frames, want %d and %d", c.name, o.packets, len(o.frames), c.taken, copies)
	}
	xdp := p.path != nil && p.path.Mode() == XDP
	if p.path == nil || c.inGo || c.joined && !xdp {
		copies = 0
	}
	if got := after.Kernel.Copies - before.Kernel.Copies; got != uint64(copies) {
		p.Errorf("%s: the kernel sent %d copies, want %d", c.name, got, copies)
	}
	turned := 0
	if xdp && len(c.to) == 1 && !unfinished && !c.route.Tap {
		turned = copies - c.large
	}
	if got := p.turned() - turnedBefore; got != turned {
		p.Errorf("%s: XDP sent %d copies, want %d", c.name, got, turned)
	}
	return o
}
