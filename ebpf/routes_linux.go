package ebpf

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/puzpuzpuz/xsync/v4"

	"mediaproxy/mux"
)

// routeTable writes routes to the kernel, and remembers them so that they can
// follow a change of next hop.
type routeTable struct {
	records   *pool[bpfRoute]
	index     *routeIndex
	installed *xsync.Map[bpfKey, *installed]
	locals    locals
	hops      *hopTable
	lists     listTable
	log       *slog.Logger
}

// installed is a route that the kernel has. Calls for one key come in turn, so
// mu only keeps out followMoves.
type installed struct {
	mu     sync.Mutex
	route  mux.Route
	meter  uint32
	ways   []*way // one for each target
	list   list
	record uint32
	place  place
}

func (t *routeTable) put(key bpfKey, r mux.Route, meter uint32) error {
	in, _ := t.installed.LoadOrCompute(key, func() (*installed, bool) { return new(installed), false })
	in.mu.Lock()
	in.route, in.meter = r, meter
	err := t.write(key, in)
	in.mu.Unlock()
	if err != nil {
		t.delete(key)
	}
	return err
}

func (t *routeTable) delete(key bpfKey) {
	if in, ok := t.installed.LoadAndDelete(key); ok {
		in.mu.Lock()
		defer in.mu.Unlock()
		t.erase(key, in)
	}
}

// followMoves rewrites the routes that have a target whose next hop has changed.
func (t *routeTable) followMoves() {
	t.installed.Range(func(key bpfKey, in *installed) bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		if !slices.ContainsFunc(in.ways, (*way).isOutdated) {
			return true
		}
		if err := t.write(key, in); err != nil {
			t.erase(key, in)
			t.log.Warn("a route goes back to user space", "cause", err)
		}
		return true
	})
}

// write replaces the kernel's route with in's. If it fails, the old one stays.
func (t *routeTable) write(key bpfKey, in *installed) error {
	if err := t.check(in.route.Targets); err != nil {
		return err
	}
	value := bpfRoute{Key: key, Flags: uint32(routeFlags(in.route)) | in.meter, Ssrc: wire32(uint32(in.route.SSRC))}
	if in.route.MaxRate <= mux.RateCeiling {
		value.Key.Scope |= in.route.MaxRate << scopeBits
	}
	ways := t.hops.acquire(in.route.Targets)
	targets := make([]bpfTarget, len(ways))
	for i, target := range in.route.Targets {
		targets[i] = wireTarget(target, t.locals.find(target.Local.Addr()), ways[i].hopID())
	}
	if last := len(targets) - 1; last >= 0 {
		targets, value.Last = targets[:last], targets[last]
	}
	l, err := t.lists.write(targets)
	if err != nil {
		t.hops.release(ways)
		return err
	}
	value.List = l.first()
	if err = t.publish(&value, in); err == nil {
		in.ways, ways = ways, in.ways
		in.list, l = l, in.list
	}
	t.hops.release(ways)
	t.lists.retire(l)
	return err
}

// publish makes value what the programs find, in one step.
func (t *routeTable) publish(value *bpfRoute, in *installed) error {
	id, err := t.records.take()
	if err != nil {
		return err
	}
	*t.records.at(id) = *value
	if in.record != 0 {
		in.place.repoint(id)
		t.records.retire(in.record)
	} else if in.place, err = t.index.insert(new(value.key()), id); err != nil {
		t.records.retire(id)
		return err
	}
	in.record = id
	return nil
}

func (t *routeTable) erase(key bpfKey, in *installed) {
	if in.record != 0 {
		t.index.remove(&key, in.place)
		t.records.retire(in.record)
	}
	t.hops.release(in.ways)
	t.lists.retire(in.list)
	in.ways, in.list, in.record = nil, nil, 0
}

func (t *routeTable) check(targets []mux.Target) error {
	if len(targets) > mux.MaxTargets {
		return fmt.Errorf("a route has %d targets, and the kernel takes %d", len(targets), mux.MaxTargets)
	}
	for _, target := range targets {
		if t.locals.find(target.Local.Addr()) < 0 {
			return fmt.Errorf("a copy would leave from %s, which is not a media address", target.Local.Addr())
		}
	}
	return nil
}

func routeFlags(r mux.Route) (flags bpfRouteFlag) {
	if r.Rewrite {
		flags |= bpfRouteFlagROUTE_REWRITE
	}
	if r.Trunk {
		flags |= bpfRouteFlagROUTE_TRUNK
	}
	if r.Opaque {
		flags |= bpfRouteFlagROUTE_OPAQUE
	}
	if r.Blocked {
		flags |= bpfRouteFlagROUTE_BLOCKED
	}
	if r.Tap {
		flags |= bpfRouteFlagROUTE_TAP
	}
	if len(r.Targets) == 0 {
		flags |= bpfRouteFlagROUTE_SILENT
	}
	return flags
}
