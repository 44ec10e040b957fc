package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/puzpuzpuz/xsync/v4"

	"mediaproxy/mux"
)

const defaultMaxRoutes = 200_000

// Load loads the programs, and attaches them to each Ethernet device that has a
// media address. Where an earlier process has left its own, those go on until
// Restored. Load works in the network namespace of the calling thread. Its error
// says, for an operator, why there can be no kernel path.
func Load(cfg Config) (*Path, error) { return load(cfg, attachBest) }

func load(cfg Config, attach attacher) (*Path, error) {
	p := &Path{log: cmp.Or(cfg.Log, slog.Default()), earlier: new(predecessors), restored: make(chan struct{}), done: make(chan struct{})}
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
	spec, err := newSpec(cfg, shape)
	if err != nil {
		return err
	}

	me := newOwner(host, cfg)
	var unpinned error
	p.earlier, p.folder, unpinned = claimPins(host, cfg.Pins, me)
	old, err := readLegacy(p.earlier, me, p.locals, spec.Maps)
	if err != nil {
		p.log.Info("the kernel's maps are built afresh from the stored calls", "cause", err)
	}
	defer old.Close()
	if err := p.loadObjects(spec, old); err != nil {
		return err
	}
	if p.folder != nil {
		unpinned = p.pinMaps()
	}
	if err := p.mapArrays(host, shape); err != nil {
		return err
	}
	if err := p.openTables(spec.Maps, shape, cfg.MaxRoutes, old); err != nil {
		return err
	}
	if err := p.openFeeds(); err != nil {
		return err
	}
	p.lease.renew()
	p.running.Go(func() { every(leaseRenewal, p.done, p.lease.renew) })
	if behind := old.behind; len(behind) > 0 {
		p.running.Go(func() { p.adoptHops(behind) })
	}
	if err := p.attach(host, devices, cfg.Mode, attach); err != nil {
		return err
	}
	if p.folder != nil {
		p.description += "; pinned in " + cfg.Pins.Dir
	} else if cfg.Pins.Keep && unpinned != nil {
		p.description += "; not pinned: " + unpinned.Error()
		p.log.Warn("the kernel path is not pinned, so a restart will interrupt speech", "cause", unpinned)
	}
	return nil
}

func (p *Path) loadObjects(spec *ebpf.CollectionSpec, old *legacy) error {
	var options ebpf.CollectionOptions
	if p.backlog = old.handovers != nil; p.backlog {
		options.MapReplacements = map[string]*ebpf.Map{bpfMapHandovers: old.handovers}
	}
	if err := spec.LoadAndAssign(&p.objects, &options); err != nil {
		return fmt.Errorf("the kernel refused the BPF program: %w", err)
	}
	p.held = append(p.held, &p.objects)
	return nil
}

// pinMaps pins what the next process will read; the programs hold the rest. If it
// fails, the Path has no folder.
func (p *Path) pinMaps() error {
	f, o := p.folder, &p.objects
	err := cmp.Or(f.pin(bpfMapLease, o.Lease), f.pin(bpfMapBuckets, o.Buckets), f.pin(bpfMapHandovers, o.Handovers))
	if err != nil {
		_, _ = f.remove(), f.Close() // the first error is the one to show
		p.folder = nil
	}
	return err
}

// mapArrays opens the arrays of fixed size that Go writes for the programs.
func (p *Path) mapArrays(host *host, shape indexShape) (err error) {
	if p.lease, err = openLease(p.objects.Lease); err != nil {
		return err
	}
	p.held = append(p.held, p.lease)
	if p.hops, err = newHopTable(p.objects.Hops, host); err != nil {
		return err
	}
	p.held = append(p.held, p.hops)
	if p.ports, err = mapArray[atomic.Uint64](p.objects.Ports); err != nil {
		return err
	}
	p.held = append(p.held, p.ports)
	p.roster.seed = shape.seed
	if p.roster.sharedArray, err = mapArray[roll](p.objects.Roster); err != nil {
		return err
	}
	p.held = append(p.held, &p.roster)
	return nil
}

// openTables opens the routes and their meters, with room for those of old.
func (p *Path) openTables(specs map[string]*ebpf.MapSpec, shape indexShape, maxRoutes int, old *legacy) error {
	meters := openSegmented[mux.Meter](p, p.objects.Meters, specs, bpfMapMeters)
	records := openSegmented[bpfRoute](p, p.objects.Routes, specs, bpfMapRoutes)
	chunks := openSegmented[bpfChunk](p, p.objects.Chunks, specs, bpfMapChunks)
	fit := min(len(old.meters), int(p.objects.Meters.MaxEntries()))
	shared := old.meters[:fit]
	old.meters = old.meters[fit:]

	var (
		growing sync.WaitGroup
		errs    [3]error
	)
	growing.Go(func() { errs[0] = cmp.Or(meters.add(shared), meters.growTo(0)) })
	growing.Go(func() { errs[1] = records.growTo(min(old.lastRoute, records.capacity()-1)) })
	growing.Go(func() { errs[2] = chunks.growTo(min(old.lastChunk, chunks.capacity()-1)) })
	growing.Wait()
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	index, err := newRouteIndex(p.objects.Buckets, shape)
	if err != nil {
		return err
	}
	p.held = append(p.held, index)
	p.meters = newMeterTable(meters, uint32(maxRoutes), old.meterOf)
	p.routes = &routeTable{
		records: newPool(records, "routes"), index: index, lists: listTable{newPool(chunks, "target lists")},
		installed: xsync.NewMap[bpfKey, *installed](), locals: p.locals, hops: p.hops, log: p.log,
	}
	p.running.Go(func() { p.routes.records.reap(p.done) })
	p.running.Go(func() { p.routes.lists.chunks.reap(p.done) })
	return nil
}

func openSegmented[T any](p *Path, outer *ebpf.Map, specs map[string]*ebpf.MapSpec, name string) *segmented[T] {
	s := newSegmented[T](outer, specs[name].InnerMap, func(n int, segment *ebpf.Map) {
		if p.folder == nil {
			return
		}
		if err := p.folder.pin(segmentName(name, n), segment); err != nil {
			p.log.Warn("a restart will lose the counts of some routes", "cause", err)
		}
	})
	p.held = append(p.held, s)
	p.running.Go(func() { s.growAhead(p.done) })
	return s
}

// openFeeds opens what Go reads: packets from the program, and the host's events.
func (p *Path) openFeeds() (err error) {
	for ring, reader := range map[*ebpf.Map]**ringbuf.Reader{p.objects.Handovers: &p.handovers, p.objects.Taps: &p.taps} {
		if *reader, err = ringbuf.NewReader(ring); err != nil {
			return fmt.Errorf("open a BPF ring buffer: %w", err)
		}
		p.readers = append(p.readers, *reader)
	}
	if p.watcher, err = newWatcher(p.hops, p.routes.followMoves, p.log); err != nil {
		return err
	}
	p.readers = append(p.readers, p.watcher)
	p.watcher.start(&p.running, p.done)
	return nil
}
