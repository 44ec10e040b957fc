// Package plane is the media plane: it owns calls and legs, turns SDP into
// routes, and relays or arbitrates the floor. It implements control.API.
//
// Each call has one lock, and all of its state changes through change.commit.
// The indexes that span calls are read without a lock or are sharded, and none
// of their locks is held while a call's is taken.
package plane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"mediaproxy/control"
	"mediaproxy/internal/state"
	"mediaproxy/mux"
)

// Config describes a Plane. A zero field takes its default.
type Config struct {
	Interfaces []Interface // at least one
	Low, High  uint16      // the port range: 20000 to 29999
	MaxLegs    int         // 100,000; also the most calls. Emergency calls may go 2% beyond it
	StreamRate uint32      // packets a second in one stream of speech: 2,000. Other media may send ten times that

	// DSCP marks the packets of normal calls, and EmergencyDSCP those of
	// emergency and imminent-peril calls. Zero is best effort.
	DSCP, EmergencyDSCP mux.DSCP

	OfferTimeout time.Duration // for an answer: 3 minutes
	IdleTimeout  time.Duration // of a call with no packet and no request: 4 hours
	T55, T56     time.Duration // between the repeats of Connect, and of Disconnect: 2 seconds

	Workers int         // one for each core
	Offload mux.Offload // none
	// Status reports these, and nothing depends on them.
	FastPath, FastPathReason, Version string

	Store    state.Store // none
	Observer Observer    // none
	Log      *slog.Logger
}

// Observer is told measurements as they are made, from many goroutines. It must not block.
type Observer interface {
	// FloorAccess is the time from reading a Floor Request to sending its Floor
	// Granted. A request that was queued is not counted.
	FloorAccess(role control.Role, took time.Duration)
	// Reception is a peer's RTCP report on the speech that it hears.
	Reception(fractionLost float64, jitter time.Duration)
}

// Plane is a running media plane.
type Plane struct {
	cfg    Config
	mux    *mux.Mux
	ifaces []*iface

	calls     *xsync.Map[control.CallID, *call]
	callCount atomic.Int64
	sessions  *xsync.Map[control.SessionID, *leg]
	ledgers   *ledgers
	legs      *legIndex
	owners    *xsync.Map[netip.AddrPort, *leg] // of the ports that are not shared
	book      *book
	expected  *expectedHosts
	speakers  *speakerIndex
	routes    *xsync.Map[mux.Key, *route]
	scheduler *scheduler
	events    hub
	works     sync.Pool

	started  moment
	draining atomic.Bool
	totals   *totals
	captures atomic.Int32

	life   sync.RWMutex // held to read by work that no caller waits for
	closed bool
}

var _ control.API = (*Plane)(nil)

// New binds the shared ports, restores what the Store holds, and starts the plane.
func New(cfg Config) (*Plane, error) {
	if cfg.Low == 0 && cfg.High == 0 {
		cfg.Low, cfg.High = 20000, 29999
	}
	cfg.MaxLegs = cmp.Or(cfg.MaxLegs, 100_000)
	cfg.StreamRate = min(cmp.Or(cfg.StreamRate, 2000), 100_000_000)
	cfg.OfferTimeout = cmp.Or(cfg.OfferTimeout, 3*time.Minute)
	cfg.IdleTimeout = cmp.Or(cfg.IdleTimeout, 4*time.Hour)
	cfg.T55, cfg.T56 = cmp.Or(cfg.T55, 2*time.Second), cmp.Or(cfg.T56, 2*time.Second)
	cfg.FastPath = cmp.Or(cfg.FastPath, "off")
	cfg.Log = cmp.Or(cfg.Log, slog.Default())

	var addrs []netip.Addr
	for _, i := range cfg.Interfaces {
		addrs = append(addrs, i.Addr)
	}
	p := &Plane{
		cfg:      cfg,
		calls:    xsync.NewMap[control.CallID, *call](),
		sessions: xsync.NewMap[control.SessionID, *leg](),
		legs:     newLegIndex(),
		totals:   newTotals(),
		started:  present(),
		owners:   xsync.NewMap[netip.AddrPort, *leg](),
		book:     newBook(),
		expected: newExpectedHosts(),
		speakers: new(speakerIndex),
		routes:   xsync.NewMap[mux.Key, *route](),
	}
	m, err := mux.New(mux.Config{
		Addrs: addrs, Low: cfg.Low, High: cfg.High, Workers: cfg.Workers, Offload: cfg.Offload, Tap: p.tapped, Log: cfg.Log,
	})
	if err != nil {
		return nil, err
	}
	p.mux = m
	p.works.New = func() any { return &work{plane: p, eager: true} }
	p.ledgers, p.scheduler = newLedgers(p), newScheduler()
	if err := p.open(); err != nil {
		m.Close()
		return nil, err
	}
	m.Restored()
	p.scheduler.start(p.tick)
	m.Start(func(out *mux.Batch) mux.Receiver { return &work{plane: p, out: out} })
	return p, nil
}

// open binds the shared ports, and puts what was stored back in force.
func (p *Plane) open() error {
	stored, err := p.load()
	if err != nil {
		return err
	}
	if len(stored.legs) == 0 {
		clear(stored.ports)
	}
	for _, i := range p.cfg.Interfaces {
		if err := p.addInterface(i, stored.ports[i.Addr]); errors.Is(err, mux.ErrNoPorts) {
			return fmt.Errorf("%w: the shared ports alone need six, two pairs among them", err)
		} else if err != nil {
			return err
		}
	}
	return stored.restore()
}

// Close stops the plane and closes its ports. It ends no call. No request may be under way.
func (p *Plane) Close() {
	p.life.Lock()
	p.closed = true
	p.life.Unlock()
	p.scheduler.stop()
	p.mux.Close()
}

// whileOpen runs f unless the plane is closed, and makes Close wait for it.
func (p *Plane) whileOpen(f func()) {
	p.life.RLock()
	defer p.life.RUnlock()
	if !p.closed {
		f()
	}
}

// Status implements control.API.
func (p *Plane) Status(context.Context) (control.Status, error) {
	stats := p.mux.Stats()
	s := control.Status{
		FastPath: p.cfg.FastPath, FastPathReason: p.cfg.FastPathReason,
		Calls: int(p.callCount.Load()), Legs: p.legs.count(), Sessions: p.sessions.Size(),
		MaxLegs: p.cfg.MaxLegs, Draining: p.draining.Load(), Totals: p.totals.view(),
		Version: p.cfg.Version, Started: p.started.time(), PortRange: fmt.Sprintf("%d-%d", p.cfg.Low, p.cfg.High),
		Ports: stats.Ports, FreePorts: stats.FreePorts,
		Routes: stats.Routes, KernelRoutes: stats.Offloaded,
		Packets: control.Packets{Kernel: stats.Kernel.Copies, User: stats.User.Copies},
		Drops:   make(map[string]uint64, len(stats.User.Drops)),
	}
	if p.cfg.Store != nil {
		if err := p.cfg.Store.Health(); err != nil {
			s.Trouble = err.Error()
		}
	}
	for reason, n := range stats.User.Drops {
		s.Drops[mux.Drop(reason).String()] = n + stats.Kernel.Drops[reason]
	}
	for _, i := range p.ifaces {
		s.Interfaces = append(s.Interfaces, control.Interface{
			Name: i.Name, Address: i.Addr.String(), Advertised: i.Advertised.String(),
			Device: i.Device, ReceiveQueues: i.ReceiveQueues,
		})
	}
	return s, nil
}

func refuse(kind control.Kind, format string, args ...any) error {
	return &control.Error{Kind: kind, Detail: fmt.Sprintf(format, args...)}
}

// invalid turns a fault in SDP or settings into a refusal.
func invalid(err error) error { return &control.Error{Kind: control.ErrInvalid, Detail: err.Error()} }
