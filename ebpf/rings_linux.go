package ebpf

import (
	"errors"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"mediaproxy/mux"
)

// readRing shows take the head of each record, what follows the head, and whether
// the ring is now empty. It returns once the ring is closed.
func readRing[Head any](ring *ringbuf.Reader, take func(head *Head, rest []byte, last bool)) error {
	var record ringbuf.Record
	for {
		if err := ring.ReadInto(&record); errors.Is(err, ringbuf.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		head := (*Head)(unsafe.Pointer(&record.RawSample[0]))
		take(head, record.RawSample[unsafe.Sizeof(*head):], record.Remaining == 0)
	}
}

// serveHandovers sends the copies that the kernel leaves to Go.
func (p *Path) serveHandovers(s mux.Sender) {
	err := readRing(p.handovers, func(h *bpfHandover, payload []byte, last bool) {
		if s.Copy(p.locals.target(&h.Target), payload[:h.Size]); last {
			s.Flush()
		}
	})
	if err != nil {
		p.log.Error("the kernel path can no longer hand copies to user space", "cause", err)
	}
}

// serveTaps shows tap the packets of tapped routes.
func (p *Path) serveTaps(tap mux.Tap) {
	err := readRing(p.taps, func(t *bpfTapped, payload []byte, _ bool) { tap(p.locals.muxKey(&t.Key), payload[:t.Size]) })
	if err != nil {
		p.log.Error("the kernel path can no longer capture packets", "cause", err)
	}
}

// watchTaps owns up to the packets that found their ring full.
func (p *Path) watchTaps() {
	var missed uint64
	every(time.Second, p.done, func() {
		if n := p.totals().Untapped; n > missed {
			p.log.Warn("a capture lacks packets that the kernel forwarded", "packets", n-missed)
			missed = n
		}
	})
}
