// Package mux owns the media ports. It reads datagrams in batches, finds their
// route by address and SSRC, and sends the copies. It knows routes, not calls:
// whatever has no route goes to a Receiver.
package mux

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// Config describes a Mux.
type Config struct {
	Addrs     []netip.Addr // the media addresses; the host must have them
	Low, High uint16       // the port range, on each address
	Workers   int          // 0 means one for each core
	Offload   Offload      // nil forwards everything in Go
	Tap       Tap          // for the routes that ask for it
	Log       *slog.Logger
}

// Mux is a set of ports and the routes between them.
type Mux struct {
	pools   []*pool
	table   *xsync.Map[tableKey, *entry] // readers take no lock
	hold    *hold
	poller  *poller
	offload Offload
	tap     Tap
	log     *slog.Logger

	adoption adoption
	restored atomic.Bool
	closed   atomic.Bool
	bindWait atomic.Int64 // time spent waiting for named ports

	offloaded  atomic.Int64 // routes that the offload has
	lastWarned atomic.Int64 // instant of the last complaint about it
	flows      atomic.Uint64
	batches    sync.Pool

	common  counters // of everything but the workers
	workers []counters
}

// New checks the addresses and returns a Mux with no port bound. Nothing is
// read until Start.
func New(cfg Config) (*Mux, error) {
	if cfg.Low == 0 || cfg.High < cfg.Low {
		return nil, fmt.Errorf("%d-%d is not a port range", cfg.Low, cfg.High)
	}
	if len(cfg.Addrs) == 0 {
		return nil, errors.New("no media address")
	}
	m := &Mux{
		table:   xsync.NewMap[tableKey, *entry](),
		offload: cfg.Offload,
		tap:     cfg.Tap,
		log:     cmp.Or(cfg.Log, slog.Default()),
	}
	for i, addr := range cfg.Addrs {
		if slices.Contains(cfg.Addrs[:i], addr) {
			return nil, fmt.Errorf("media address %s is given twice", addr)
		}
		if err := checkAddr(addr); err != nil {
			return nil, err
		}
		m.pools = append(m.pools, newPool(uint16(i), addr, cfg.Low, cfg.High, cfg.Offload))
	}
	m.hold = newHold(&m.common)
	m.batches.New = func() any { return m.newBatch(&m.common, 0) }
	var err error
	if m.poller, err = newPoller(m, cmp.Or(cfg.Workers, runtime.GOMAXPROCS(0))); err != nil {
		return nil, err
	}
	if m.offload != nil {
		m.offload.Start(m.newBatch(&m.common, 0), m.tap)
	}
	return m, nil
}

// Start begins to read. Each worker gets a Receiver of its own, which answers
// through the worker's Batch.
func (m *Mux) Start(newReceiver func(*Batch) Receiver) { m.poller.start(newReceiver) }

// WithBatch lends f a Batch, and sends what f left in it.
func (m *Mux) WithBatch(f func(*Batch)) {
	b := m.batches.Get().(*Batch)
	f(b)
	b.Flush()
	m.batches.Put(b)
}

// Drain waits briefly until the workers have read what has already arrived, so
// that a route can go without losing the last packets of a burst. It
// reports false if they were too busy.
func (m *Mux) Drain() bool {
	for deadline := time.Now().Add(20 * time.Millisecond); !m.poller.idle(); time.Sleep(50 * time.Microsecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Know notes that a leg expects packets from host. An offload lets only a
// trickle through from other hosts. Calls are counted: each needs its own
// Forget. Neither makes a system call.
func (m *Mux) Know(host netip.Addr) {
	if m.offload != nil && !m.closed.Load() {
		m.offload.Know(host)
	}
}

// Forget undoes one Know.
func (m *Mux) Forget(host netip.Addr) {
	if m.offload != nil && !m.closed.Load() {
		m.offload.Forget(host)
	}
}

// Stats are the totals of a Mux.
type Stats struct {
	Ports, FreePorts  int
	Routes, Offloaded int
	User, Kernel      Counts
}

// Stats reports the totals.
func (m *Mux) Stats() Stats {
	s := Stats{Routes: m.table.Size(), Offloaded: int(m.offloaded.Load())}
	for _, p := range m.pools {
		bound := int(p.bound.Load())
		s.Ports += bound
		s.FreePorts += len(p.ports) - bound
	}
	m.common.addTo(&s.User)
	for i := range m.workers {
		m.workers[i].addTo(&s.User)
	}
	if m.offload != nil {
		s.Kernel = m.offload.Counts()
	}
	return s
}

// Close stops the workers and closes every port. The offload keeps its routes;
// it is the caller's to close, afterwards.
func (m *Mux) Close() {
	m.closed.Store(true)
	for _, p := range m.pools {
		for i := range p.ports {
			p.release(p.low+uint16(i), 0)
		}
	}
	m.poller.close()
	m.hold.close()
	m.table.Range(func(_ tableKey, e *entry) bool {
		e.flow.detach()
		return true
	})
}

// warnOffload complains at most every ten seconds: a full map fails every route.
func (m *Mux) warnOffload(err error) {
	now, last := clock(), m.lastWarned.Load()
	if (last == 0 || now > instant(last).add(10*time.Second)) && m.lastWarned.CompareAndSwap(last, int64(now)) {
		m.log.Warn("a route stays in user space", "cause", err)
	}
}
