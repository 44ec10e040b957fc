package plane

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"mediaproxy/control"
	"mediaproxy/mux"
)

const (
	maxCaptures    = 16
	captureBacklog = 16 << 20 // bytes that may wait for one reader
)

// captures are those of one call. They are replaced, never changed, and nil if
// there are none.
type captures struct{ list []*capture }

// capture is a pcap file in the making. It implements io.ReadCloser.
type capture struct {
	ready chan struct{}
	stop  context.CancelFunc

	mu      sync.Mutex
	waiting bytes.Buffer
	file    *pcapgo.Writer
	packet  gopacket.SerializeBuffer
	err     error // ends it, once what waits has been read
}

// Capture implements control.API.
func (p *Plane) Capture(ctx context.Context, name control.CallID) (io.ReadCloser, error) {
	if p.captures.Add(1) > maxCaptures {
		p.captures.Add(-1)
		return nil, refuse(control.ErrFull, "the limit of %d captures at once is reached", maxCaptures)
	}
	k := &capture{ready: make(chan struct{}, 1), packet: gopacket.NewSerializeBuffer()}
	k.file = pcapgo.NewWriter(&k.waiting)
	_ = k.file.WriteFileHeader(1<<16, layers.LinkTypeRaw) // a buffer never fails
	if err := p.request(name, mustExist, func(t *change) error {
		t.recapture(func(list []*capture) []*capture { return append(list, k) })
		return nil
	}, nil); err != nil {
		p.captures.Add(-1)
		return nil, err
	}
	ctx, k.stop = context.WithCancel(ctx)
	context.AfterFunc(ctx, func() {
		defer p.captures.Add(-1)
		k.end(io.EOF)
		p.whileOpen(func() {
			_ = p.request(name, mustExist, func(t *change) error { // the call may be gone
				t.recapture(func(list []*capture) []*capture {
					return slices.DeleteFunc(list, func(other *capture) bool { return other == k })
				})
				return nil
			}, nil)
		})
	})
	return k, nil
}

func (t *change) recapture(edit func([]*capture) []*capture) {
	var list []*capture
	if old := t.call.captures; old != nil {
		list = slices.Clone(old.list)
	}
	t.stale, t.call.captures = true, nil
	if list = edit(list); len(list) > 0 {
		t.call.captures = &captures{list}
	}
}

// add records a datagram.
func (cs *captures) add(from, to netip.AddrPort, dscp mux.DSCP, data []byte) {
	if cs != nil {
		for _, k := range cs.list {
			k.add(from, to, dscp, data)
		}
	}
}

func (cs *captures) arrived(p *mux.Packet, data []byte) { cs.add(p.From, p.Local, 0, data) }

func (cs *captures) sent(to mux.Target, data []byte) { cs.add(to.Local, to.To, to.DSCP, data) }

func (cs *captures) end() {
	if cs != nil {
		for _, k := range cs.list {
			k.end(io.EOF)
		}
	}
}

// tap is the part of a route that one captured call has in it.
type tap struct {
	captures *captures
	route    mux.Route // with those of the call's targets that are served
}

// tapped records a packet that met a route, on either path. The copies are
// worked out from the route, as the kernel hands up only what came in.
func (p *Plane) tapped(key mux.Key, data []byte) {
	r, _ := p.routes.Load(key)
	if r == nil {
		return
	}
	taps := r.taps.Load()
	if taps == nil {
		return
	}
	for _, t := range *taps {
		t.captures.add(key.From, key.Local, 0, data)
		out := data
		if t.route.Rewrite {
			out = bytes.Clone(data)
			binary.BigEndian.PutUint32(out[8:], uint32(t.route.SSRC))
		}
		for _, to := range t.route.Targets {
			t.captures.sent(to, out)
		}
	}
}

// retap lists the captured calls among the route's claims, and reports whether there are any.
func (r *route) retap(merged mux.Route, served []*claim) bool {
	var taps []tap
	for _, c := range r.claims {
		if c.captures != nil && !c.evicted {
			t := tap{c.captures, merged}
			if t.route.Targets = nil; slices.Contains(served, c) {
				t.route.Targets = c.targets
			}
			taps = append(taps, t)
		}
	}
	if taps == nil {
		r.taps.Store(nil)
		return false
	}
	r.taps.Store(new(taps))
	return true
}

func (k *capture) add(from, to netip.AddrPort, dscp mux.DSCP, data []byte) {
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	source, destination, class := from.Addr().AsSlice(), to.Addr().AsSlice(), uint8(dscp)<<2
	if from.Addr().Is4() {
		ip = &layers.IPv4{Version: 4, TOS: class, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: source, DstIP: destination}
	} else {
		ip = &layers.IPv6{Version: 6, TrafficClass: class, HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: source, DstIP: destination}
	}
	udp := &layers.UDP{SrcPort: layers.UDPPort(from.Port()), DstPort: layers.UDPPort(to.Port())}
	_ = udp.SetNetworkLayerForChecksum(ip) // it knows both kinds

	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err == nil && k.waiting.Len() > captureBacklog {
		k.err = control.ErrLagging
	}
	if k.err != nil {
		return
	}
	k.err = gopacket.SerializeLayers(k.packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(data))
	if frame := k.packet.Bytes(); k.err == nil {
		k.err = k.file.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(frame), Length: len(frame)}, frame)
	}
	k.wake()
}

func (k *capture) end(err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err == nil {
		k.err = err
	}
	k.wake()
}

func (k *capture) wake() {
	select {
	case k.ready <- struct{}{}:
	default:
	}
}

func (k *capture) Read(b []byte) (int, error) {
	for {
		k.mu.Lock()
		n, _ := k.waiting.Read(b)
		err := k.err
		k.mu.Unlock()
		switch {
		case n > 0 || len(b) == 0:
			return n, nil
		case err != nil:
			k.stop()
			return 0, err
		}
		<-k.ready
	}
}

func (k *capture) Close() error {
	k.stop()
	return nil
}
