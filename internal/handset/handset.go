// Package handset simulates an MCPTT client's media plane: its SDP, its side of
// floor control, and speech sent in real time. Its SRTP and SRTCP are those of
// pion/srtp, so that the server's own code meets a second implementation.
package handset

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/sdp"
)

// maxHeld bounds the messages that Hold keeps; the latest matter most.
const maxHeld = 16

// Handset is one client in one call. Its methods are safe for concurrent use.
type Handset struct {
	ports Ports // where its own sockets are
	line  *Line // or else whose it uses
	// Session is what it offers or answers. Set its Params before using its SDP.
	Session Session

	mu      sync.Mutex // guards the rest
	sockets *Sockets   // that it sends from
	spare   *Sockets   // nil until Spare
	watcher Watcher
	holding bool
	held    []floor.Message // from Hold until Connect
	proxy   Session
	machine *floor.Participant
	out     floor.Output
	timer   *time.Timer
	events  []floor.Event // not yet awaited
	news    chan struct{} // closed and replaced when events grows
	sendErr error         // the first failure to send a floor message
	closed  bool

	seq            uint16
	ssrc           floor.SSRC   // of its speech, unless a grant names one
	known          []floor.SSRC // of the call's latest bursts
	heard          [][]byte
	cipher         *cipher  // nil while speech is clear
	sealed         [][]byte // speech that came before its key
	said, received tally
	counts         Counts
}

// Watcher takes what a handset hears, which the handset then does not keep for
// Heard or Await. Its functions must not block or use the handset.
type Watcher struct {
	Speech func(packet []byte) // the bytes last only for the call
	Floor  func(floor.Event)
}

// New opens a multiplexing handset's ports at an address of a host.
func New(host *hosts.Host, ip netip.Addr, codec Codec) (*Handset, error) {
	return Ports{Host: host, IP: ip}.OpenHandset(codec, false)
}

// OpenHandset opens a multiplexing handset's ports. A secure one sends and hears
// nothing before Protect.
func (p Ports) OpenHandset(codec Codec, secure bool) (*Handset, error) {
	sockets, err := p.listen()
	if err != nil {
		return nil, err
	}
	h := newHandset(sockets, sockets.Session(codec))
	h.ports, h.Session.Secure = p, secure
	h.serve(sockets)
	return h, nil
}

func newHandset(sockets *Sockets, session Session) *Handset {
	h := &Handset{
		Session: session, sockets: sockets, machine: floor.NewParticipant(floor.ParticipantTimers{}),
		news: make(chan struct{}), seq: uint16(rand.Uint32()), ssrc: NewSSRC(),
	}
	h.timer = time.AfterFunc(time.Hour, func() { h.step(func(now time.Time) { h.machine.Tick(&h.out, now) }) })
	return h
}

func (h *Handset) serve(s *Sockets) { s.serve(receiver{h.onSpeech, h.onMessage, h.onReport}) }

// Close closes its ports, or frees its line.
func (h *Handset) Close() {
	h.mu.Lock()
	sockets, spare := h.sockets, h.spare
	h.closed = true
	h.timer.Stop()
	h.mu.Unlock()
	if h.line != nil {
		h.line.detach(h)
	} else if sockets.Close(); spare != nil {
		spare.Close()
	}
}

// Watch replaces the watcher. What it has no function for is kept.
func (h *Handset) Watch(w Watcher) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watcher = w
}

// Spare puts a session on the ports that it is not sending from, for a call
// that changes its priority (TS 24.379 §6.2.1). It listens on both sets from
// then on, so nothing is lost in the move.
func (h *Handset) Spare(s Session) (_ Session, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.spare == nil {
		if h.spare, err = h.ports.listen(); err != nil {
			return s, err
		}
		h.serve(h.spare)
	}
	return h.spare.place(s), nil
}

// Move makes it send from the ports that Spare returned.
func (h *Handset) Move() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sockets, h.spare = h.spare, h.sockets
}

// Hold keeps floor messages back until the next Connect. Those about an implicit
// request may overtake the answer that says whether it was taken.
func (h *Handset) Hold() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.holding = true
}

// Connect starts the call, with what the proxy said in its SDP. Call it again
// after each later offer and answer.
func (h *Handset) Connect(proxy Session) {
	h.step(func(now time.Time) {
		h.proxy = proxy
		ssrc, _ := proxy.Params.Number(sdp.AudioSSRC)
		granted := proxy.Params.Has(sdp.Granted)
		h.machine.Start(&h.out, now, floor.Answer{Accepted: granted || proxy.Params.Has(sdp.ImplicitRequest), Granted: granted, SSRC: floor.SSRC(ssrc)})
		for _, m := range h.held {
			_ = h.machine.Receive(&h.out, now, m) // as in onMessage
		}
		h.holding, h.held = false, nil
	})
}

// Press asks for the floor, or takes up a grant that came after a wait.
func (h *Handset) Press(p floor.Press) (err error) {
	h.step(func(now time.Time) { err = h.machine.Press(&h.out, now, p) })
	return err
}

// Release gives up the floor.
func (h *Handset) Release() { h.step(func(now time.Time) { h.machine.Release(&h.out, now) }) }

// Await returns the next event of a kind, and forgets those before it.
func (h *Handset) Await(ctx context.Context, kind floor.EventKind) (floor.Event, error) {
	for {
		h.mu.Lock()
		if i := slices.IndexFunc(h.events, func(e floor.Event) bool { return e.Kind == kind }); i >= 0 {
			event := h.events[i]
			h.events = h.events[i+1:]
			h.mu.Unlock()
			return event, nil
		}
		news, others, sendErr := h.news, h.events, h.sendErr
		h.mu.Unlock()
		if sendErr != nil {
			return floor.Event{}, sendErr
		}
		select {
		case <-news:
		case <-ctx.Done():
			return floor.Event{}, fmt.Errorf("no %q event among %+v: %w", kind, others, ctx.Err())
		}
	}
}

func (h *Handset) onMessage(m floor.Message) {
	h.step(func(now time.Time) {
		switch {
		case m.SSRC() != h.Session.FloorSSRC && h.proxy.FloorSSRC != 0: // a server that does not multiplex writes any
		case h.holding:
			h.held = append(h.held[max(0, len(h.held)-maxHeld+1):], slices.Clone(m))
		default:
			_ = h.machine.Receive(&h.out, now, m) // one with no procedure is ignored (§6.2.4.1)
		}
	})
}

// step runs f on the machine and carries out what it asked for.
func (h *Handset) step(f func(now time.Time)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return
	}
	f(time.Now())
	for _, event := range h.out.Events {
		if event.Kind == floor.EventTaken {
			h.remember(event.SSRC)
		}
	}
	to := h.proxy
	to.FloorSSRC = cmp.Or(to.FloorSSRC, h.ssrc)
	for _, p := range h.out.Packets {
		err := h.sockets.SendMessage(to, p.Message)
		if h.sendErr == nil {
			h.sendErr = err
		}
	}
	if h.watcher.Floor != nil {
		for _, event := range h.out.Events {
			h.watcher.Floor(event)
		}
	} else if len(h.out.Events) > 0 {
		h.events = append(h.events, h.out.Events...)
		close(h.news)
		h.news = make(chan struct{})
	}
	h.out.Reset()
	if at, ok := h.machine.Deadline(); ok {
		h.timer.Reset(time.Until(at))
	}
}
