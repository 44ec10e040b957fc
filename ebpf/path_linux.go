package ebpf

import (
	"errors"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf/ringbuf"

	"mediaproxy/mux"
)

// Path is a loaded and attached kernel path. It is a mux.Offload.
type Path struct {
	log             *slog.Logger
	objects         bpfObjects
	locals          locals
	lease           *lease
	meters          *meterTable
	hops            *hopTable
	routes          *routeTable
	roster          roster
	ports           sharedArray[atomic.Uint64]
	handovers, taps *ringbuf.Reader
	backlog         bool // handovers may hold copies from before this process
	watcher         *watcher
	folder          *folder // nil unless it is pinned
	mode            Mode
	description     string

	mu               sync.Mutex // guards what follows, once Load has returned
	earlier          *predecessors
	posts            []post
	inCharge, halted bool
	closed           bool

	restored chan struct{}
	done     chan struct{}
	running  sync.WaitGroup
	readers  []io.Closer // closing these ends the goroutines that wait on them
	held     []io.Closer // closed in reverse, once the goroutines have ended
	shutdown func() error
}

// Mode is XDP if any device has the XDP program, and otherwise TC.
func (p *Path) Mode() Mode { return p.mode }

// Describe says how and where the programs are attached, such as "XDP and TCX
// on eth0 (4 receive queues)", why Auto left XDP out, and where they are pinned.
func (p *Path) Describe() string { return p.description }

// Start hands s the copies that the kernel cannot send, and tap, unless it is
// nil, the packets of tapped routes.
func (p *Path) Start(s mux.Sender, tap mux.Tap) {
	p.running.Go(func() {
		if !p.backlog || p.awaitRestored() { // by then, the ports that they leave from are bound
			p.serveHandovers(s)
		}
	})
	if tap != nil {
		p.running.Go(func() { p.serveTaps(tap) })
		p.running.Go(p.watchTaps)
	}
}

// Adopt returns the meter that an earlier process's route for k writes, or nil.
func (p *Path) Adopt(k mux.Key) *mux.Meter {
	if key, served := p.locals.key(k); served {
		return p.meters.adopt(key)
	}
	return nil
}

// NewMeter returns a zeroed meter in memory that the kernel shares, or nil if
// there is none left.
func (p *Path) NewMeter() *mux.Meter { return p.meters.take() }

// FreeMeter gives a meter back. It rests before it is used again.
func (p *Path) FreeMeter(m *mux.Meter) { p.meters.give(m) }

// Put installs or replaces a route in one step; m must come from NewMeter or
// Adopt. If Put fails, the kernel has no route for k. It declines a route for an
// address that the programs do not serve.
func (p *Path) Put(k mux.Key, r mux.Route, m *mux.Meter) error {
	key, served := p.locals.key(k)
	if !served {
		return mux.ErrDeclined
	}
	meter, ok := p.meters.id(m)
	if !ok {
		p.routes.delete(key)
		return errors.New("the route's meter is not in the kernel")
	}
	p.meters.claim(key, meter)
	return p.routes.put(key, r, meter)
}

// Delete removes a route, if it is there.
func (p *Path) Delete(k mux.Key) {
	if key, served := p.locals.key(k); served {
		p.routes.delete(key)
	}
}

// Counts reports the copies that this process's programs sent, and what they dropped.
func (p *Path) Counts() (c mux.Counts) {
	t := p.totals()
	c.Copies = t.Copies + t.Turned
	c.Drops[mux.DropSendFailed] = t.Failed
	c.Drops[mux.DropRepeat] = t.Repeats
	c.Drops[mux.DropNoListener] = t.NoListener
	c.Drops[mux.DropBlocked] = t.Blocked
	c.Drops[mux.DropRateLimited] = t.RateLimited
	c.Drops[mux.DropStrangerFlood] = t.StrangerFlood
	c.Drops[mux.DropPeerFlood] = t.PeerFlood
	return c
}

func (p *Path) totals() (sum bpfTotals) {
	var perCPU []bpfTotals
	if err := p.objects.Totals.Lookup(uint32(0), &perCPU); err != nil {
		return sum // closed
	}
	for _, t := range perCPU {
		sum.Copies += t.Copies
		sum.Turned += t.Turned
		sum.Failed += t.Failed
		sum.Repeats += t.Repeats
		sum.NoListener += t.NoListener
		sum.Blocked += t.Blocked
		sum.RateLimited += t.RateLimited
		sum.StrangerFlood += t.StrangerFlood
		sum.PeerFlood += t.PeerFlood
		sum.Untapped += t.Untapped
	}
	return sum
}

// Close lets go of the maps, the meters among them: close the Mux first. A path
// that is pinned and restored goes on forwarding until its lease runs out; any
// other is removed. Before Restored, an earlier process's path stays as it was.
func (p *Path) Close() error { return p.shutdown() }

func (p *Path) close() error {
	close(p.done)
	err := closeAll(p.readers)
	p.running.Wait()
	err = errors.Join(err, p.leave())
	slices.Reverse(p.held)
	return errors.Join(err, closeAll(p.held))
}

func closeAll[C io.Closer](all []C) (err error) {
	for _, c := range all {
		err = errors.Join(err, c.Close())
	}
	return err
}
