package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"

	"mediaproxy/mux"
)

const (
	defaultMaxRoutes = 200_000

	// leaseTime is how long routes outlive a process that has died or stopped.
	leaseTime    = 30 * time.Second
	leaseRenewal = time.Second
)

// Path is a loaded and attached kernel path. It is a mux.Offload.
type Path struct {
	log         *slog.Logger
	objects     bpfObjects
	locals      locals
	meters      *meterTable
	hops        *hopTable
	routes      *routeTable
	handovers   *handoverQueue
	watcher     *watcher
	mode        Mode
	description string

	done     chan struct{}
	running  sync.WaitGroup
	readers  []io.Closer // closing these ends the goroutines that wait on them
	held     []io.Closer // closed in reverse, once the goroutines have ended
	shutdown func() error
}

// Load loads the program, and attaches it to each Ethernet device that has a
// media address. It works in the network namespace of the calling thread. Its
// error says, for an operator, why there can be no kernel path.
func Load(cfg Config) (*Path, error) { return load(cfg, attachBest) }

func load(cfg Config, attach attacher) (*Path, error) {
	p := &Path{log: cmp.Or(cfg.Log, slog.Default()), done: make(chan struct{})}
	p.shutdown = sync.OnceValue(p.close)
	cfg.MaxRoutes = cmp.Or(cfg.MaxRoutes, defaultMaxRoutes)
	cfg.Mode = cmp.Or(cfg.Mode, Auto)
	if err := p.open(cfg, attach); err != nil {
		_ = p.Close() // the first error is the one to show
		return nil, err
	}
	return p, nil
}

func (p *Path) open(cfg Config, attach attacher) error {
	if cfg.Mode != Auto && cfg.Mode != TC && cfg.Mode != XDP {
		return fmt.Errorf("the kernel path has no mode %q", cfg.Mode)
	}
	host, err := openHost()
	if err != nil {
		return err
	}
	p.held = append(p.held, host)
	var devices []device
	if p.locals, devices, err = findDevices(host, cfg.Addrs, p.log); err != nil {
		return err
	}
	shape := newIndexShape(cfg.MaxRoutes)
	specs, err := loadProgram(cfg, shape, &p.objects)
	if err != nil {
		return err
	}
	p.held = append(p.held, &p.objects)
	if p.hops, err = newHopTable(p.objects.Hops, host); err != nil {
		return err
	}
	p.held = append(p.held, p.hops)
	if err := p.openTables(specs, shape, cfg.MaxRoutes); err != nil {
		return err
	}
	if err := p.openFeeds(); err != nil {
		return err
	}
	p.renewLease()
	p.running.Go(func() { every(leaseRenewal, p.done, p.renewLease) })
	return p.attach(host, devices, cfg.Mode, attach)
}

// openTables opens what Go writes for the programs.
func (p *Path) openTables(specs map[string]*ebpf.MapSpec, shape indexShape, maxRoutes int) error {
	meters, err := openSegmented[mux.Meter](p, p.objects.Meters, specs[bpfMapMeters])
	if err != nil {
		return err
	}
	records, err := openSegmented[bpfRoute](p, p.objects.Routes, specs[bpfMapRoutes])
	if err != nil {
		return err
	}
	chunks, err := openSegmented[bpfChunk](p, p.objects.Chunks, specs[bpfMapChunks])
	if err != nil {
		return err
	}
	index, err := newRouteIndex(p.objects.Buckets, shape)
	if err != nil {
		return err
	}
	p.held = append(p.held, index)
	p.meters = &meterTable{segmented: meters, slots: slots{end: uint32(maxRoutes)}}
	p.routes = &routeTable{
		records: newPool(records, "routes"), index: index, lists: listTable{newPool(chunks, "target lists")},
		installed: xsync.NewMap[bpfKey, *installed](), locals: p.locals, hops: p.hops, log: p.log,
	}
	p.running.Go(func() { p.routes.records.reap(p.done) })
	p.running.Go(func() { p.routes.lists.chunks.reap(p.done) })
	return nil
}

func openSegmented[T any](p *Path, outer *ebpf.Map, spec *ebpf.MapSpec) (*segmented[T], error) {
	s, err := newSegmented[T](outer, spec.InnerMap)
	if err != nil {
		return nil, err
	}
	p.held = append(p.held, s)
	p.running.Go(func() { s.growAhead(p.done) })
	return s, nil
}

// openFeeds opens what Go reads: copies from the program, and the host's events.
func (p *Path) openFeeds() (err error) {
	if p.handovers, err = newHandoverQueue(p.objects.Handovers, p.locals); err != nil {
		return err
	}
	p.readers = append(p.readers, p.handovers)
	if p.watcher, err = newWatcher(p.hops, p.routes.followMoves, p.log); err != nil {
		return err
	}
	p.readers = append(p.readers, p.watcher)
	p.watcher.start(&p.running, p.done)
	return nil
}

// Mode is XDP if any device has the XDP program, and otherwise TC.
func (p *Path) Mode() Mode { return p.mode }

// Describe says how and where the programs are attached, such as "XDP and TCX
// on eth0 (4 receive queues)", and why Auto left XDP out.
func (p *Path) Describe() string { return p.description }

// Start hands s the copies that the kernel cannot send.
func (p *Path) Start(s mux.Sender, _ mux.Tap) {
	p.running.Go(func() {
		if err := p.handovers.serve(s); err != nil {
			p.log.Error("the kernel path can no longer hand copies to user space", "cause", err)
		}
	})
}

// Adopt finds nothing: routes end with their process.
func (*Path) Adopt(mux.Key) *mux.Meter { return nil }

// Restored has nothing to remove.
func (*Path) Restored() {}

// Know does nothing: every host's packets go up.
func (*Path) Know(netip.Addr) {}

// Forget undoes Know.
func (*Path) Forget(netip.Addr) {}

// NewMeter returns a zeroed meter in memory that the kernel shares, or nil if
// there is none left.
func (p *Path) NewMeter() *mux.Meter { return p.meters.take() }

// FreeMeter gives a meter back. It rests before it is used again.
func (p *Path) FreeMeter(m *mux.Meter) { p.meters.give(m) }

// Put installs or replaces a route in one step; m must come from NewMeter. If
// Put fails, the kernel has no route for k. A route for an address that the
// program does not serve is left to Go without an error.
func (p *Path) Put(k mux.Key, r mux.Route, m *mux.Meter) error {
	key, served := p.locals.key(k)
	if !served {
		return nil
	}
	meter, ok := p.meters.id(m)
	if !ok {
		p.routes.delete(key)
		return errors.New("the route's meter is not in the kernel")
	}
	return p.routes.put(key, r, meter)
}

// Delete removes a route, if it is there.
func (p *Path) Delete(k mux.Key) {
	if key, served := p.locals.key(k); served {
		p.routes.delete(key)
	}
}

// Counts reports the copies that the kernel sent, and what it dropped.
func (p *Path) Counts() (c mux.Counts) {
	var perCPU []bpfTotals
	if err := p.objects.Totals.Lookup(uint32(0), &perCPU); err != nil {
		return c // closed
	}
	for _, t := range perCPU {
		c.Copies += t.Copies + t.Turned
		c.Drops[mux.DropSendFailed] += t.Failed
		c.Drops[mux.DropRepeat] += t.Repeats
		c.Drops[mux.DropNoListener] += t.NoListener
	}
	return c
}

// Close detaches the program and frees its maps, the meters among them: close
// the Mux first.
func (p *Path) Close() error { return p.shutdown() }

func (p *Path) close() (err error) {
	close(p.done)
	for _, c := range p.readers {
		err = errors.Join(err, c.Close())
	}
	p.running.Wait()
	for _, c := range slices.Backward(p.held) {
		err = errors.Join(err, c.Close())
	}
	return err
}

func (p *Path) renewLease() {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // cannot fail for this clock
	if err := p.objects.LeaseEnd.Set(uint64(now.Nano() + int64(leaseTime))); err != nil {
		p.log.Error("the kernel path will stop forwarding", "cause", fmt.Errorf("renew its lease: %w", err))
	}
}

// every calls f at intervals until done is closed.
func every(interval time.Duration, done <-chan struct{}, f func()) {
	for sleep(interval, done) {
		f()
	}
}

// sleep reports false if done is closed first.
func sleep(d time.Duration, done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	case <-time.After(d):
		return true
	}
}

// signal wakes the one goroutine that waits on it. Wake-ups do not pile up.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

// await reports false if done is closed first.
func (s signal) await(done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	case <-s:
		return true
	}
}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
