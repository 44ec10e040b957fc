package failover

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
)

// FrameTime lies between two packets of a Group's speech. A gap is known to within it.
const FrameTime = 5 * time.Millisecond

var pcma = handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}

// Group is a group call of three handsets, whose floor the proxy controls.
type Group struct {
	Members [3]*handset.Handset

	mu    sync.Mutex
	heard [3]hearing
}

// hearing is what has reached one member.
type hearing struct {
	packets int
	last    time.Time
	gap     time.Duration // the longest
}

// NewGroup sets up the call, with its handsets on a host.
func NewGroup(ctx context.Context, api control.API, call control.CallID, peers *hosts.End) (_ *Group, err error) {
	// A burst lasts as long as its user wants.
	policy := &control.FloorPolicy{T1: 6000, T2: 3_600_000}
	if _, err := api.PutCall(ctx, call, control.CallSettings{Role: control.Controlling, Floor: policy}); err != nil {
		return nil, err
	}
	g := new(Group)
	for i := range g.Members {
		if err := g.join(ctx, api, call, peers, i); err != nil {
			g.Close()
			return nil, err
		}
	}
	return g, nil
}

func (g *Group) join(ctx context.Context, api control.API, call control.CallID, peers *hosts.End, i int) error {
	h, err := handset.New(peers.Host, peers.IP4, pcma)
	if err != nil {
		return err
	}
	g.Members[i] = h
	h.Watch(handset.Watcher{Speech: func([]byte) { g.hear(i) }})
	proxy, err := handset.Negotiated(api.Offer(ctx, call, control.LegID(fmt.Sprint(i)), h.Session.SDP(), ""))
	if err == nil {
		h.Connect(proxy)
	}
	return err
}

func (g *Group) hear(member int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	h, now := &g.heard[member], time.Now()
	if h.packets > 0 {
		h.gap = max(h.gap, now.Sub(h.last))
	}
	h.packets, h.last = h.packets+1, now
}

// Heard returns how many packets have reached a member, and the longest time between two.
func (g *Group) Heard(member int) (packets int, gap time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.heard[member].packets, g.heard[member].gap
}

// AwaitHeard waits until so many packets in all have reached a member.
func (g *Group) AwaitHeard(ctx context.Context, member, packets int) error {
	return Await(ctx, func(context.Context) error {
		if got, _ := g.Heard(member); got < packets {
			return fmt.Errorf("member %d has heard %d packets of %d", member, got, packets)
		}
		return nil
	})
}

// Press has a member ask for the floor, and waits for an answer of that kind.
func (g *Group) Press(ctx context.Context, member int, answer floor.EventKind) error {
	if err := g.Members[member].Press(floor.Press{}); err != nil {
		return err
	}
	_, err := g.Members[member].Await(ctx, answer)
	return err
}

// Say has a member who has the floor send some packets.
func (g *Group) Say(ctx context.Context, member, packets int) error {
	speech, sent := make([]handset.Frame, packets), 0
	for i := range speech {
		speech[i] = handset.Frame{At: time.Duration(i+1) * FrameTime, Timestamp: uint32(40 * i), Payload: make([]byte, 40)}
	}
	if err := g.Members[member].Talk(ctx, speech, func([]byte) { sent++ }); err != nil || sent == packets {
		return err
	}
	return errors.New("the talker has lost the floor")
}

// Close closes the handsets.
func (g *Group) Close() {
	for _, h := range g.Members {
		if h != nil {
			h.Close()
		}
	}
}
