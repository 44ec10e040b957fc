package mux

const (
	// batchSize is the most datagrams of one system call. A larger batch saves
	// little more, and keeps the scheduler waiting.
	batchSize = 64
	arenaSize = 64 << 10 // holds any datagram
)

// Batch queues datagrams, and sends those of one port with one system call.
// It is not for concurrent use.
type Batch struct {
	mux    *Mux
	counts *counters
	lane   int // which socket of a shared port it sends on
	queued []datagram
	arena  []byte // for payloads that the caller will reuse
	system sendScratch
}

// datagram is one queued copy.
type datagram struct {
	Target
	port    *port
	payload []byte
	media   bool
	sent    bool
}

func (m *Mux) newBatch(counts *counters, lane int) *Batch {
	return &Batch{mux: m, counts: counts, lane: lane, queued: make([]datagram, 0, batchSize)}
}

// Send queues a control message or a report. The payload may be reused at once.
func (b *Batch) Send(t Target, payload []byte) { b.queue(&t, b.keep(payload), false) }

// Copy is Send for speech, which Stats counts.
func (b *Batch) Copy(t Target, payload []byte) { b.queue(&t, b.keep(payload), true) }

// Drop counts a packet that goes no further.
func (b *Batch) Drop(reason Drop) { b.counts.drops[reason].Add(1) }

func (b *Batch) keep(payload []byte) []byte {
	if b.arena == nil {
		b.arena = make([]byte, 0, arenaSize)
	}
	if len(payload) > cap(b.arena)-len(b.arena) || len(b.queued) == batchSize {
		b.Flush()
	}
	start := len(b.arena)
	b.arena = append(b.arena, payload...)
	return b.arena[start:]
}

// queue adds a datagram whose payload stays as it is until Flush.
func (b *Batch) queue(t *Target, payload []byte, media bool) {
	pt := b.mux.port(t.Local)
	if pt == nil || t.To.Addr().Is4() != t.Local.Addr().Is4() {
		b.Drop(DropSendFailed)
		return
	}
	if len(b.queued) == batchSize {
		b.Flush()
	}
	b.queued = append(b.queued, datagram{Target: *t, port: pt, payload: payload, media: media})
}

// Flush sends what is queued. Datagrams of one port keep their order.
func (b *Batch) Flush() {
	if !b.system.scatter(b.queued, b.lane) {
		b.sendRuns()
	}
	var copies uint64
	for i := range b.queued {
		if d := &b.queued[i]; !d.sent {
			b.Drop(DropSendFailed)
		} else if d.media {
			copies++
		}
	}
	if copies > 0 {
		b.counts.copies.Add(copies)
	}
	b.queued, b.arena = b.queued[:0], b.arena[:0]
}

// sendRuns sends each run of datagrams that share a port.
func (b *Batch) sendRuns() {
	for rest := b.queued; len(rest) > 0; {
		run := 1
		for run < len(rest) && rest[run].port == rest[0].port {
			run++
		}
		sent := rest[0].port.socket(b.lane).send(rest[:run], &b.system)
		for i := range sent {
			rest[i].sent = true
		}
		rest = rest[max(sent, 1):] // one unreachable peer must not cost the others their copy
	}
}
