// Package handset simulates an MCPTT client's media plane: its SDP, its side of
// floor control, and speech sent in real time.
package handset

import (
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
)

// Frame is one packet's worth of speech.
type Frame struct {
	At        time.Duration // when it is sent, from the first frame
	Timestamp uint32        // on the RTP clock, from the first frame
	Payload   []byte
}

// Handset is one client in one call. Its methods are safe for concurrent use.
type Handset struct {
	sockets *Sockets
	// Session is what it offers or answers. Set its Params before using its SDP.
	Session Session

	mu      sync.Mutex // guards the rest
	proxy   Session
	machine *floor.Participant
	out     floor.Output
	timer   *time.Timer
	events  []floor.Event // not yet awaited
	news    chan struct{} // closed and replaced when events grows
	heard   [][]byte
	sendErr error // the first failure to send a floor message
	seq     uint16
}

// New opens a multiplexing handset's ports at an address of a host.
func New(host *hosts.Host, ip netip.Addr, codec Codec) (*Handset, error) {
	h := &Handset{machine: floor.NewParticipant(floor.ParticipantTimers{}), news: make(chan struct{}), seq: uint16(rand.Uint32())}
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
	h.sockets.Close()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.timer.Stop()
}

// Connect starts the call, with what the proxy said in its SDP.
func (h *Handset) Connect(proxy Session) {
	h.step(func(now time.Time) {
		h.proxy = proxy
		h.machine.Start(&h.out, now, floor.Answer{})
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

// Talk sends speech in real time, until it ends or the floor is lost. It passes
// each packet to sent just before it leaves; sent must not use the handset.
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
	if !talking {
		return false, nil
	}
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
	h.heard = append(h.heard, slices.Clone(packet))
	var header rtp.Header
	if _, err := header.Unmarshal(packet); err == nil {
		now := time.Now()
		h.machine.Heard(floor.SSRC(header.SSRC), now, now)
	}
}

func (h *Handset) onMessage(m floor.Message) {
	if m.SSRC() == h.Session.FloorSSRC {
		// A message with no procedure is ignored, as §6.2.4.1 has it.
		h.step(func(now time.Time) { _ = h.machine.Receive(&h.out, now, m) })
	}
}

// step runs f on the machine and carries out what it asked for.
func (h *Handset) step(f func(now time.Time)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f(time.Now())
	for _, p := range h.out.Packets {
		err := h.sockets.SendMessage(h.proxy, p.Message)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if h.sendErr == nil {
			h.sendErr = err
		}
	}
	if len(h.out.Events) > 0 {
		h.events = append(h.events, h.out.Events...)
		close(h.news)
		h.news = make(chan struct{})
	}
	h.out.Reset()
	if at, ok := h.machine.Deadline(); ok {
		h.timer.Reset(time.Until(at))
	}
}
