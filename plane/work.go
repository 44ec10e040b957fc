package plane

import (
	"net/netip"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// work carries one goroutine's changes out to the network, always in one order:
// routes are set, messages leave, held speech follows, routes are offloaded.
//
// A worker puts that off to the end of its batch where it can, so that a Floor
// Taken for each of a trunk's listeners rebuilds their route once, not each time.
type work struct {
	plane *Plane
	out   *mux.Batch
	eager bool // carry out each change before its call is unlocked

	change change
	floor  floor.Output

	dirty      []*route
	letters    []letter
	paper      []byte           // the letters' bytes
	closing    []netip.AddrPort // ports to unbind
	neighbours []floor.SSRC     // legs of other calls whose routes may have to change
	answered   []*leg           // legs whose early messages are due
	homes      []*call          // new, and locked until the flush
	opened     opened           // the datagram at hand, if it is protected
	accesses   []access         // floor requests whose grants are among the letters
	arrived    moment           // when the datagram at hand was taken up

	journal journal              // scratch
	room    []byte               // scratch, for the journal
	draft   []byte               // scratch
	wishes  []wish               // scratch
	found   []*leg               // scratch
	seen    map[[2]endpoint]bool // scratch
}

// letter is a control message that waits for its routes.
type letter struct {
	to         mux.Target
	start, end int
}

// access is a floor request that has been granted.
type access struct {
	role  control.Role
	asked moment
}

// withWork lends f a work, and finishes what f left.
func (p *Plane) withWork(f func(*work)) {
	w := p.works.Get().(*work)
	p.mux.WithBatch(func(out *mux.Batch) {
		w.out = out
		f(w)
		w.Finish()
	})
	p.works.Put(w)
}

// unlock ends the work on a call. The messages of a floor that we run come from
// several goroutines, and keep their order only by leaving under its lock.
func (w *work) unlock(c *call) {
	defer c.mu.Unlock()
	if w.eager || !c.relays() || len(w.homes) > 0 {
		w.flush()
	}
	for _, home := range w.homes {
		home.mu.Unlock()
	}
	w.homes = nil
}

// Finish implements mux.Receiver. No call may be locked.
func (w *work) Finish() {
	for again := true; again; again = len(w.neighbours) > 0 {
		w.visitNeighbours()
		w.flush()
	}
}

func (w *work) visitNeighbours() {
	for i := 0; i < len(w.neighbours); i++ {
		if c := w.plane.legs.get(w.neighbours[i]).lock(); c != nil {
			_ = w.run(c, func(t *change) {
				t.stale = true
				t.commit()
			})
			w.unlock(c)
		}
	}
	w.neighbours = w.neighbours[:0]
}

func (w *work) flush() {
	for _, r := range w.dirty {
		r.rebuild(w)
	}
	for _, l := range w.letters {
		w.out.Send(l.to, w.paper[l.start:l.end])
	}
	if len(w.letters) > 0 {
		w.out.Flush()
	}
	if observer := w.plane.cfg.Observer; observer != nil {
		for _, a := range w.accesses {
			observer.FloorAccess(a.role, present().since(a.asked))
		}
	}
	w.accesses = w.accesses[:0]
	for _, r := range w.dirty {
		r.release(w.out)
	}
	for _, local := range w.closing {
		w.plane.mux.Unbind(local)
	}
	clear(w.dirty)
	w.dirty, w.letters, w.paper, w.closing = w.dirty[:0], w.letters[:0], w.paper[:0], w.closing[:0]
}

// send is the one way out for a control message. It gives it the SSRC (TS 24.380
// §4.3.3.1) and the protection of this hop, and reports whether the leg has anywhere to send it.
func (t *change) send(l *leg, dscp mux.DSCP, m floor.Message) bool {
	s := l.Agreed.find(forControl)
	if s == nil {
		return false
	}
	to, ok := l.target(s, mainSide, dscp)
	if !ok {
		return false
	}
	t.draft = append(t.draft[:0], m...)
	floor.Message(t.draft).SetSSRC(l.ownSSRC(l.Agreed))
	start := len(t.paper)
	if t.paper, ok = t.seal(t.paper, l, t.draft); !ok {
		return true // its drop is counted
	}
	t.letters = append(t.letters, letter{to, start, len(t.paper)})
	t.call.captures.sent(to, t.paper[start:])
	t.noteMessage(l, m.Type(), true)
	return true
}

// first reports whether t is new since forget. Its DSCP makes no difference.
func (w *work) first(t mux.Target) bool {
	key := [2]endpoint{endpointOf(t.Local), endpointOf(t.To)}
	if w.seen[key] {
		return false
	}
	if w.seen == nil {
		w.seen = map[[2]endpoint]bool{}
	}
	w.seen[key] = true
	return true
}

func (w *work) forget() { clear(w.seen) }
