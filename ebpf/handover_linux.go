package ebpf

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"mediaproxy/mux"
)

// handoverQueue carries the copies that the kernel leaves to Go.
type handoverQueue struct {
	*ringbuf.Reader
	locals locals
}

func newHandoverQueue(ring *ebpf.Map, ls locals) (*handoverQueue, error) {
	reader, err := ringbuf.NewReader(ring)
	if err != nil {
		return nil, fmt.Errorf("open the BPF ring buffer: %w", err)
	}
	return &handoverQueue{reader, ls}, nil
}

// serve sends copies until the queue is closed.
func (q *handoverQueue) serve(s mux.Sender) error {
	var record ringbuf.Record
	for {
		if err := q.ReadInto(&record); errors.Is(err, ringbuf.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		h := (*bpfHandover)(unsafe.Pointer(&record.RawSample[0]))
		s.Copy(q.locals.target(&h.Target), record.RawSample[unsafe.Sizeof(*h):][:h.Size])
		if record.Remaining == 0 {
			s.Flush()
		}
	}
}
