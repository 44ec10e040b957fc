package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

const (
	conversations = 60 // of two handsets, each with a relayed call of its own
	turnLength    = 600 * time.Millisecond
)

// manyCalls relays many handsets' calls to a floor control server behind one
// trunk, so that only the SSRC tells their packets apart.
func (s *show) manyCalls(ctx context.Context) error {
	s.scene("4. Many calls on the same ports, with the proxy relaying them to a floor control server")
	server, err := newTrunk(s.peers, s.peersIP)
	if err != nil {
		return fmt.Errorf("open the floor control server's ports: %w", err)
	}
	s.closers = append(s.closers, server.close)
	users := make([]*user, 2*conversations)
	ports := map[netip.AddrPort]bool{}
	for i := range users {
		if users[i], err = s.newUser(fmt.Sprint("unit", i+1)); err != nil {
			return err
		}
		if err := s.relay(ctx, users[i], server, i/2, ports); err != nil {
			return fmt.Errorf("set up %s's call: %w", users[i].name, err)
		}
	}
	s.tell("%d handsets call the server, in %d conversations of two", len(users), conversations)
	s.tell("all %d legs use the same %d ports of the proxy, and the server has one trunk for them all", 2*len(users), len(ports))
	for turn, line := range []string{"%d handsets took the floor and talked at once", "their %d partners answered"} {
		all, ctx := errgroup.WithContext(ctx)
		for i := turn; i < len(users); i += 2 {
			all.Go(func() error { return s.takeTurn(ctx, users[i], users[i^1]) })
		}
		if err := errors.Join(all.Wait(), server.failure()); err != nil {
			return err
		}
		s.tell(line, conversations)
	}
	s.settle(users)
	s.tell("each listened to its partner alone: %s", auditAll(users))
	return nil
}

// relay does what a SIP participating function would, and notes the proxy's ports.
func (s *show) relay(ctx context.Context, u *user, server *trunk, conversation int, ports map[netip.AddrPort]bool) error {
	call := control.CallID(u.name)
	if _, err := s.proxy.PutLeg(ctx, call, "server", control.LegSettings{Multiplex: true}); err != nil {
		return err
	}
	offer, err := handset.Negotiated(s.proxy.Offer(ctx, call, "handset", u.Session.SDP(), "server"))
	if err != nil {
		return err
	}
	own := server.sockets.Session(s.codec)
	answer, err := handset.Negotiated(s.proxy.Answer(ctx, call, "server", own.SDP()))
	if err != nil {
		return err
	}
	u.Connect(answer)
	for _, port := range []netip.AddrPort{offer.Audio, offer.Control, answer.Audio, answer.Control} {
		ports[port] = true
	}
	return server.join(conversation, u.id(), own.FloorSSRC, offer)
}

func (s *show) takeTurn(ctx context.Context, talker, listener *user) error {
	b, err := s.seize(ctx, talker, listener)
	if err != nil {
		return err
	}
	if err := b.talk(ctx, s.voice(talker.pitch).Lasting(turnLength))(); err != nil {
		return err
	}
	// The simulated server stops forwarding at Floor Release, which could
	// overtake speech. So the talker lets go a moment after the last word.
	s.settle([]*user{listener})
	talker.Release()
	_, err = s.await(ctx, floor.EventIdle, listener)
	return err
}
