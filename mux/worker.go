package mux

import (
	"encoding/binary"
	"net/netip"

	"github.com/pion/rtp"
)

// worker takes datagrams from sockets to routes. It is owned by one goroutine
// and allocates nothing.
type worker struct {
	mux      *Mux
	out      *Batch
	receiver Receiver
	packet   Packet
	header   rtp.Header
}

func (m *Mux) newWorker(out *Batch, newReceiver func(*Batch) Receiver) *worker {
	return &worker{mux: m, out: out, receiver: newReceiver(out), header: rtp.Header{CSRC: make([]uint32, 0, 15)}}
}

// take handles one datagram, which must stay as it is until finish.
func (w *worker) take(pt *port, from netip.AddrPort, data []byte, now instant) {
	p := &w.packet
	*p = Packet{Local: pt.local, From: from, Shared: pt.Shared, Kind: KindControl, Data: data}
	if pt.Use == UseControl {
		w.receiver.Receive(p)
		return
	}
	p.classify(&w.header)
	key := makeKey(pt.pool, pt.local.Port(), from, p.SSRC, false)
	switch e := w.mux.lookup(key, p.Kind); {
	case e != nil && !e.early:
		w.out.forward(e, p.Data, p.seq, now)
	case e != nil || w.receiver.Receive(p) == Retry:
		w.takeEarly(key, now)
	}
}

// finish sends everything that the last datagrams caused.
func (w *worker) finish() {
	w.receiver.Finish()
	w.out.Flush()
}

func (m *Mux) lookup(key tableKey, kind Kind) *entry {
	short := m.shortcut(key)
	if kind == KindRTP && short.exact.Load() > 0 {
		if e, ok := m.table.Load(key); ok {
			return e
		}
	}
	e := short.wildcard.Load()
	if key = key.wildcard(); e == nil || e.at != key {
		e, _ = m.table.Load(key)
	}
	if e == nil || kind != KindRTP && !e.Opaque {
		return nil
	}
	return e
}

// forward queues a copy of data for each target.
func (b *Batch) forward(e *entry, data []byte, seq uint16, now instant) {
	if b.admit(e, data, seq, now) {
		b.fanOut(e.Targets, data)
	}
}

// admit meters a packet and makes it ready to leave, or counts its drop.
func (b *Batch) admit(e *entry, data []byte, seq uint16, now instant) bool {
	if e.Trunk && e.meter.repeats(seq) {
		b.Drop(DropRepeat)
		return false
	}
	if e.meter.exceeds(e.MaxRate, now) {
		b.Drop(DropRateLimited)
		return false
	}
	e.meter.count(len(data), now)
	if e.Tap && b.mux.tap != nil {
		b.mux.tap(e.flow.key, data)
	}
	if len(e.Targets) == 0 {
		if e.Blocked {
			b.Drop(DropBlocked)
		} else {
			b.Drop(DropNoListener)
		}
		return false
	}
	if e.Rewrite {
		binary.BigEndian.PutUint32(data[rtpSSRCOffset:], uint32(e.SSRC))
	}
	return true
}

func (b *Batch) fanOut(targets []Target, data []byte) {
	for i := range targets {
		b.queue(&targets[i], data, true)
	}
}
