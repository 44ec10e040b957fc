// Package handset simulates an MCPTT client's media plane: its SDP, its side of
// floor control, and speech sent in real time.
package handset

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/sdp"
)

// maxHeld bounds the messages that Hold keeps; the latest matter most.
const maxHeld = 16

// Frame is one packet's worth of speech.
type Frame struct {
	At        time.Duration // when it is sent, from the first frame
	Timestamp uint32        // on the RTP clock, from the first frame
	Payload   []byte
}

// Handset is one client in one call. Its methods are safe for concurrent use.
type Handset struct {
	host *hosts.Host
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
	heard   [][]byte
	sendErr error // the first failure to send a floor message
	seq     uint16
	ssrc    floor.SSRC // of its speech, unless a grant names one
}

// Watcher takes what a handset hears, which the handset then does not keep for
// Heard or Await. Its functions must not block or use the handset.
type Watcher struct {
	Speech func(packet []byte) // the bytes last only for the call
	Floor  func(floor.Event)
}

// New opens a multiplexing handset's ports at an address of a host.
func New(host *hosts.Host, ip netip.Addr, codec Codec) (*Handset, error) {
	h := &Handset{host: host, machine: floor.NewParticipant(floor.ParticipantTimers{}), news: make(chan struct{}), seq: uint16(rand.Uint32()), ssrc: NewSSRC()}
	var err error
	if h.sockets, err = Listen(host, ip); err != nil {
		return nil, err
	}
	h.Session = h.sockets.Session(codec)
	h.timer = time.AfterFunc(time.Hour, func() { h.step(func(now time.Time) { h.machine.Tick(&h.out, now) }) })
	h.sockets.Serve(h.onSpeech, h.onMessage)
	return h, nil
}

// Close closes its ports.
func (h *Handset) Close() {
	h.mu.Lock()
	sockets, spare := h.sockets, h.spare
	h.mu.Unlock()
	if sockets.Close(); spare != nil {
		spare.Close()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.timer.Stop()
}

// Watch replaces the watcher. What it has no function for is kept.
func (h *Handset) Watch(w Watcher) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watcher = w
}

// Spare returns the ports that it is not sending from, for a call that changes
// its priority (TS 24.379 §6.2.1). It listens on both pairs from then on, so
// nothing is lost in the move.
func (h *Handset) Spare() (audio, control netip.AddrPort, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.spare == nil {
		if h.spare, err = Listen(h.host, h.Session.Audio.Addr()); err != nil {
			return audio, control, err
		}
		h.spare.Serve(h.onSpeech, h.onMessage)
	}
	s := h.spare.Session(h.Session.Codec)
	return s.Audio, s.Control, nil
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

// Talk sends speech in real time, until it ends or the floor is lost. A call
// without floor control needs no grant. Talk passes each packet to sent just
// before it leaves; sent must not use the handset.
func (h *Handset) Talk(ctx context.Context, speech []Frame, sent func(packet []byte)) error {
	start, origin := time.Now(), rand.Uint32()
	for i, frame := range speech {
		select {
		case <-time.After(time.Until(start.Add(frame.At))):
		case <-ctx.Done():
			return ctx.Err()
		}
		header := rtp.Header{Version: 2, Marker: i == 0, PayloadType: h.Session.Codec.Type, Timestamp: origin + frame.Timestamp}
		if talking, err := h.say(rtp.Packet{Header: header, Payload: frame.Payload}, sent); !talking {
			return err
		}
	}
	return nil
}

// say holds the lock while it sends, so that no speech follows Floor Release.
func (h *Handset) say(p rtp.Packet, sent func([]byte)) (talking bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	ssrc, talking := h.machine.Talking()
	if !talking && (h.proxy.Control.IsValid() || !h.proxy.Audio.IsValid()) {
		return false, nil
	}
	ssrc = cmp.Or(ssrc, h.ssrc) // an older server names none
	h.seq++
	p.SSRC, p.SequenceNumber = uint32(ssrc), h.seq
	packet, err := p.Marshal()
	if err == nil {
		sent(packet)
		err = h.sockets.SendSpeech(h.proxy, packet)
	}
	return err == nil, err
}

// Heard returns every packet that has reached its audio port.
func (h *Handset) Heard() [][]byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.heard)
}

func (h *Handset) onSpeech(packet []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watcher.Speech != nil {
		h.watcher.Speech(packet)
	} else {
		h.heard = append(h.heard, slices.Clone(packet))
	}
	var header rtp.Header
	if _, err := header.Unmarshal(packet); err == nil {
		now := time.Now()
		h.machine.Heard(floor.SSRC(header.SSRC), now, now)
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
	f(time.Now())
	to := h.proxy
	to.FloorSSRC = cmp.Or(to.FloorSSRC, h.ssrc)
	for _, p := range h.out.Packets {
		err := h.sockets.SendMessage(to, p.Message)
		if errors.Is(err, net.ErrClosed) {
			return
		}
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
