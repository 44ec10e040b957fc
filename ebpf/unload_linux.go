package ebpf

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"sync"

	"mediaproxy/mux"
)

// Unload stops and removes the paths that are pinned in cfg.Pins.Dir, and returns
// their folders. Addresses or a port range, if cfg has them, pick among them. The
// path of a running proxy stays, and is an error.
func Unload(cfg Config) (removed []string, err error) {
	pins := cfg.Pins
	if _, err := os.Stat(pins.Dir); err != nil {
		return nil, unlessGone(err)
	}
	if err := checkPinDir(pins.Dir); err != nil {
		return nil, err
	}
	dir, err := lockDir(pins.Dir, 5*lockPatience)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	host, err := openHost()
	if err != nil {
		return nil, err
	}
	defer host.Close()
	folders, err := listFolders(pins.Dir)
	if err != nil {
		return nil, err
	}
	var (
		stopped  predecessors
		refusals error
		here     = newOwner(host, cfg).Namespace
	)
	for _, f := range folders {
		if len(cfg.Addrs) > 0 && !f.owner.hasAny(cfg.Addrs) || cfg.High != 0 && (f.owner.Low != cfg.Low || f.owner.High != cfg.High) {
			continue
		}
		// A proxy that is taking over has locked its predecessors too.
		if f.lock, err = lockDir(f.path, lockPatience); err == nil {
			stopped.add(host, f, here)
			removed = append(removed, f.path)
		} else if !errors.Is(err, fs.ErrNotExist) {
			refusals = errors.Join(refusals, err)
		}
	}
	if err := stopped.remove(); err != nil {
		return nil, errors.Join(refusals, err)
	}
	if pins.Shared {
		_ = os.Remove(pins.Dir) // if it is empty
	}
	return removed, refusals
}

// Leftovers are the pins of earlier processes, for a proxy that has no kernel
// path itself. As a mux.Offload they take no route, and forward until Restored.
type Leftovers struct {
	host *host
	log  *slog.Logger

	mu      sync.Mutex // guards what follows
	earlier *predecessors
	halted  bool
}

var _ mux.Offload = (*Leftovers)(nil)

// FindLeftovers returns nil if there are none.
func FindLeftovers(cfg Config) *Leftovers {
	host, err := openHost()
	if err != nil {
		return nil
	}
	cfg.Pins.Keep = false
	earlier, _, _ := claimPins(host, cfg.Pins, newOwner(host, cfg)) // what cannot be read cannot be removed
	if len(earlier.folders) == 0 {
		_ = host.Close()
		return nil
	}
	return &Leftovers{host: host, log: cmp.Or(cfg.Log, slog.Default()), earlier: earlier}
}

// Restored removes them.
func (l *Leftovers) Restored() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.earlier.remove(); err != nil {
		l.log.Warn(leftBehind, "cause", err)
	}
}

// Halt stops their forwarding at once, and has Close remove them.
func (l *Leftovers) Halt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.halted = true
	l.earlier.halt()
}

// Close leaves them for the next process, unless Restored or Halt came first.
func (l *Leftovers) Close() (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.halted {
		err = l.earlier.remove()
	}
	return errors.Join(err, l.earlier.Close(), l.host.Close())
}

// Put declines every route.
func (*Leftovers) Put(mux.Key, mux.Route, *mux.Meter) error { return mux.ErrDeclined }

// NewMeter returns a meter that only Go reaches.
func (*Leftovers) NewMeter() *mux.Meter { return new(mux.Meter) }

// Adopt finds no meter.
func (*Leftovers) Adopt(mux.Key) *mux.Meter { return nil }

// Counts are zero.
func (*Leftovers) Counts() mux.Counts { return mux.Counts{} }

// Start does nothing.
func (*Leftovers) Start(mux.Sender, mux.Tap) {}

// FreeMeter does nothing.
func (*Leftovers) FreeMeter(*mux.Meter) {}

// Delete does nothing.
func (*Leftovers) Delete(mux.Key) {}

// Know does nothing.
func (*Leftovers) Know(netip.Addr) {}

// Forget does nothing.
func (*Leftovers) Forget(netip.Addr) {}

// Bound does nothing.
func (*Leftovers) Bound(netip.AddrPort, bool) {}
