package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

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
	lists       *listTable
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
	if err := loadProgram(cfg, &p.objects); err != nil {
		return err
	}
	p.held = append(p.held, &p.objects)
	if err := p.openTables(host); err != nil {
		return err
	}
	p.renewLease()
	p.running.Go(func() { every(leaseRenewal, p.done, p.renewLease) })
	return p.attach(host, devices, cfg.Mode, attach)
}

func (p *Path) openTables(host *host) (err error) {
	if p.meters, err = newMeterTable(p.objects.Meters); err != nil {
		return err
	}
	p.held = append(p.held, p.meters)
	if p.hops, err = newHopTable(p.objects.Hops, host); err != nil {
		return err
	}
	p.held = append(p.held, p.hops)
	if p.lists, err = newListTable(p.objects.Chunks); err != nil {
		return err
	}
	p.held = append(p.held, p.lists)
	if p.handovers, err = newHandoverQueue(p.objects.Handovers, p.locals); err != nil {
		return err
	}
	p.readers = append(p.readers, p.handovers)
	p.routes = newRouteTable(p.objects.Routes, p.locals, p.hops, p.lists, p.log)
	if p.watcher, err = newWatcher(p.hops, p.routes.followMoves, p.log); err != nil {
		return err
	}
	p.readers = append(p.readers, p.watcher)
	p.watcher.start(&p.running, p.done)
	p.running.Go(func() { p.lists.reap(p.done) })
	return nil
}

// Mode is XDP if any device has the XDP program, and otherwise TC.
func (p *Path) Mode() Mode { return p.mode }

// Describe says how and where the programs are attached, such as "XDP and TCX
// on eth0 (4 receive queues)", and why Auto left XDP out.
func (p *Path) Describe() string { return p.description }

// Start hands s the copies that the kernel cannot send.
func (p *Path) Start(s mux.Sender) {
	p.running.Go(func() {
		if err := p.handovers.serve(s); err != nil {
			p.log.Error("the kernel path can no longer hand copies to user space", "cause", err)
		}
	})
}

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
	meter, ok := p.meters.index(m)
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

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
