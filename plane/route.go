package plane

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// staleAfter is a silence that no burst survives, since T1 is at most 6 s. A
// call that still claims such a burst has missed its Floor Idle.
const staleAfter = 10 * time.Second

// wish is what one call wants done with the packets of one key.
type wish struct {
	key     mux.Key
	source  *leg
	targets []mux.Target
	terms
}

// terms are the comparable part of a wish.
type terms struct {
	ssrc           floor.SSRC // of its burst
	rewrite        bool
	trunk, opaque  bool
	blocked        bool
	rate           uint32 // most packets a second
	captures       *captures
	warrant        warrant
	talker         string // empty if withheld
	announced, end moment
}

// claim is a wish that is lodged with its route. The wish changes under both
// the call's lock and the route's.
type claim struct {
	wish
	route  *route
	wanted bool      // scratch, for reroute
	base   mux.Usage // of the route, when the claim was lodged

	// Guarded by the route's lock.
	fresh     bool // announced since the last rebuild
	evicted   bool
	withdrawn bool
}

// route merges the claims on one key. There are several when a trunk feeds the
// listeners of one talk group, each in a call of its own.
type route struct {
	key  mux.Key
	flow *mux.Flow
	taps atomic.Pointer[[]tap] // read where packets are, so under no lock

	mu      sync.Mutex
	claims  []*claim
	dirty   bool
	set     bool // but not yet released
	closed  bool
	burst   uint64
	targets map[mux.Target]bool // scratch
}

// lodge enters a new claim.
func (w *work) lodge(wanted wish) *claim {
	p := w.plane
	for {
		r, _ := p.routes.LoadOrCompute(wanted.key, func() (*route, bool) {
			return &route{key: wanted.key, flow: p.mux.Open(wanted.key)}, false
		})
		r.mu.Lock()
		if r.closed {
			r.mu.Unlock()
			continue
		}
		c := &claim{wish: wanted, route: r, base: r.flow.Usage(), fresh: true}
		r.claims = append(r.claims, c)
		w.touch(r)
		r.mu.Unlock()
		return c
	}
}

// amend changes a claim, if the wish has changed.
func (w *work) amend(c *claim, wanted wish) {
	if c.terms == wanted.terms && sameTargets(c.targets, wanted.targets) {
		return
	}
	c.route.mu.Lock()
	defer c.route.mu.Unlock()
	if wanted.announced != c.announced {
		c.fresh, c.evicted = true, false
	}
	// That a burst lingers matters only to the next announcement.
	c.end = wanted.end
	if c.terms != wanted.terms || !sameTargets(c.targets, wanted.targets) {
		c.wish = wanted
		w.touch(c.route)
	}
}

func sameTargets(a, b []mux.Target) bool {
	return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0] || slices.Equal(a, b))
}

func (w *work) withdraw(c *claim) {
	c.route.mu.Lock()
	defer c.route.mu.Unlock()
	c.withdrawn = true
	w.touch(c.route)
}

func (w *work) touch(r *route) {
	r.dirty = true
	if n := len(w.dirty); n == 0 || w.dirty[n-1] != r {
		w.dirty = append(w.dirty, r)
	}
}

// usage returns what the route has taken in since the claim was lodged.
func (c *claim) usage() (control.Traffic, mux.Usage) {
	u := c.route.flow.Usage()
	// A burst's last packets may be counted late, or not at all.
	return control.Traffic{Packets: max(u.Packets, c.base.Packets) - c.base.Packets, Bytes: max(u.Bytes, c.base.Bytes) - c.base.Bytes}, u
}

// rebuild hands mux the sum of the claims.
func (r *route) rebuild(w *work) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.dirty {
		return
	}
	r.dirty = false
	if r.claims = slices.DeleteFunc(r.claims, func(c *claim) bool { return c.withdrawn }); len(r.claims) == 0 {
		r.closed = true
		r.flow.Close()
		w.plane.routes.Delete(r.key)
		return
	}
	w.neighbours = r.admitAnnouncements(w.neighbours)
	merged, served := r.merge()
	merged.Tap = r.retap(merged, served)
	r.flow.Set(merged)
	r.set = true
}

func (r *route) release(out *mux.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.set {
		r.set = false
		r.flow.Release(out)
	}
}

// admitAnnouncements evicts the claims that a new announcement has outdated:
// the SSRC may now be another group's. If none is left, a new burst has begun.
// It appends the legs of live bursts that it evicts, whose records must say so.
func (r *route) admitAnnouncements(evicted []floor.SSRC) []floor.SSRC {
	var newest *claim
	for _, c := range r.claims {
		if c.fresh && (newest == nil || c.announced > newest.announced) {
			newest = c
		}
	}
	if newest == nil {
		return evicted
	}
	stale := newest.announced.add(-staleAfter)
	silent, continues := momentOf(r.flow.Usage().Last) < stale, false
	for _, c := range r.claims {
		lingers := c.end != 0 && c.end <= newest.announced
		if c != newest && !c.evicted && (lingers || silent && c.announced < stale) {
			if c.evicted = true; !lingers {
				evicted = append(evicted, c.source.id)
			}
		}
		continues = continues || !c.evicted && !c.fresh
		c.fresh = false
	}
	if !continues {
		r.burst++
	}
	return evicted
}

func (c *claim) isEvicted() bool {
	c.route.mu.Lock()
	defer c.route.mu.Unlock()
	return c.evicted
}

// merge joins the targets of the best-warranted claims. If those could mean
// different talkers there are none: speech must never reach the wrong call.
func (r *route) merge() (_ mux.Route, best []*claim) {
	for _, c := range r.claims {
		switch {
		case c.evicted, len(best) > 0 && c.warrant < best[0].warrant:
		case len(best) > 0 && c.warrant > best[0].warrant:
			best = append(best[:0], c)
		default:
			best = append(best, c)
		}
	}
	if len(best) == 0 || !oneTalker(best) {
		return mux.Route{Burst: r.burst}, nil
	}
	first := best[0]
	merged := mux.Route{Targets: first.targets, Trunk: first.trunk, Opaque: first.opaque, Burst: r.burst, MaxRate: first.rate}
	if first.rewrite {
		merged.SSRC, merged.Rewrite = mux.SSRC(first.ssrc), true
	}
	if len(best) > 1 {
		merged.Targets, merged.Trunk = r.union(best), true
	}
	merged.Blocked = first.blocked && len(merged.Targets) == 0
	return merged, best
}

// oneTalker reports whether the claims are all for the same speech. Only a
// floor server can say so, by telling each call of the same SSRC.
func oneTalker(claims []*claim) bool {
	if claims[0].warrant != byTaken {
		return len(claims) == 1
	}
	named := ""
	for _, c := range claims {
		if named = cmp.Or(named, c.talker); c.talker != "" && c.talker != named {
			return false
		}
	}
	return true
}

// union gives each destination one copy.
func (r *route) union(claims []*claim) []mux.Target {
	if r.targets == nil {
		r.targets = map[mux.Target]bool{}
	}
	clear(r.targets)
	targets := make([]mux.Target, 0, len(claims))
	for _, c := range claims {
		for _, t := range c.targets {
			if key := (mux.Target{Local: t.Local, To: t.To}); !r.targets[key] {
				r.targets[key] = true
				targets = append(targets, t)
			}
		}
	}
	return groupByPort(targets)
}

// groupByPort puts the targets of one port together, as they leave in one batch.
func groupByPort(targets []mux.Target) []mux.Target {
	byPort := func(a, b mux.Target) int { return a.Local.Compare(b.Local) }
	if !slices.IsSortedFunc(targets, byPort) {
		slices.SortStableFunc(targets, byPort)
	}
	return targets
}
