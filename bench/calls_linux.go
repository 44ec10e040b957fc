package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

// The media ports of every relay.
const lowPort, highPort = 20000, 29999

// negotiator is the part of control.API that rtpengine has too.
type negotiator interface {
	Offer(ctx context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error)
	Answer(ctx context.Context, call control.CallID, leg control.LegID, sdp string) (string, error)
}

// caller sets up calls between simulated peers.
type caller struct {
	link     *link
	wire     *wire
	lastPeer netip.Addr
}

// peer is one end of a leg: what it said, and what the relay said to it.
type peer struct{ own, relay handset.Session }

func (c *caller) newPeer(multiplex bool) handset.Session {
	c.lastPeer = c.lastPeer.Next()
	if !multiplex {
		return handset.Session{Audio: netip.AddrPortFrom(c.lastPeer, 10000), Codec: amrWB}
	}
	return multiplexing(netip.AddrPortFrom(c.lastPeer, 10000), netip.AddrPortFrom(c.lastPeer, 10002))
}

func multiplexing(audio, channel netip.AddrPort) handset.Session {
	return handset.Session{Audio: audio, Control: channel, FloorSSRC: handset.NewSSRC(), Codec: amrWB}
}

func streamBetween(talker, listener peer) *stream {
	return &stream{from: talker.own.Audio, to: talker.relay.Audio, ssrc: handset.NewSSRC(), listeners: []netip.AddrPort{listener.own.Audio}}
}

func (c *caller) connect(ctx context.Context, n negotiator, call control.CallID, multiplex bool) (client, server peer, err error) {
	client.own, server.own = c.newPeer(multiplex), c.newPeer(multiplex)
	if server.relay, err = handset.Negotiated(n.Offer(ctx, call, "client", client.own.SDP(), "server")); err == nil {
		client.relay, err = handset.Negotiated(n.Answer(ctx, call, "server", server.own.SDP()))
	}
	return client, server, err
}

// dedicatedCall is plain audio, which gets ports of its own from any relay.
func (c *caller) dedicatedCall(ctx context.Context, n negotiator, call control.CallID) (*stream, error) {
	client, server, err := c.connect(ctx, n, call, false)
	return streamBetween(client, server), err
}

// sharedCall is on the shared ports, with a burst that the server announces:
// up from the client or down to it. The way down also looks for repeats.
func (c *caller) sharedCall(ctx context.Context, api control.API, call control.CallID, up bool) (*stream, error) {
	if _, err := api.PutLeg(ctx, call, "server", control.LegSettings{Multiplex: true}); err != nil {
		return nil, err
	}
	client, server, err := c.connect(ctx, api, call, true)
	if err != nil {
		return nil, err
	}
	s, announcement := streamBetween(server, client), floor.Taken
	if up {
		s, announcement = streamBetween(client, server), floor.Granted
	}
	message := floor.Build(nil, announcement, server.relay.FloorSSRC).AudioSSRC(s.ssrc).Bytes()
	frame, err := c.link.frame(server.own.Control, server.relay.Control, message)
	if err == nil {
		_, err = c.wire.send(frame)
	}
	return s, err
}

// group makes a controlling call, and returns the proxy's end of the first
// member's leg. No member is asked for Floor Ack, since none is there to send it.
func group(ctx context.Context, api control.API, call control.CallID, members []handset.Session) (first handset.Session, err error) {
	settings := control.CallSettings{
		Role:  control.Controlling,
		Floor: &control.FloorPolicy{T1: 6000, T2: control.Millis(2 * maxDuration / time.Millisecond), MessageRate: 1000},
		Legs:  map[control.LegID]control.LegSettings{},
	}
	for i := range members {
		settings.Legs[memberLeg(i)] = control.LegSettings{User: fmt.Sprintf("sip:%d@%s.example", i, call), Acks: new(false)}
	}
	if _, err := api.PutCall(ctx, call, settings); err != nil {
		return first, err
	}
	for i, member := range members {
		answer, err := handset.Negotiated(api.Offer(ctx, call, memberLeg(i), member.SDP(), ""))
		if err != nil {
			return first, err
		}
		if i == 0 {
			first = answer
		}
	}
	return first, nil
}

func memberLeg(i int) control.LegID { return control.LegID(fmt.Sprint("member", i)) }

func callName(i int) control.CallID { return control.CallID(fmt.Sprint("call", i)) }

// talkGroups makes the groups, then grants each one's floor to its first member.
func (c *caller) talkGroups(ctx context.Context, api control.API, l load) ([]*stream, error) {
	streams := make([]*stream, l.groups)
	for i := range streams {
		members := []handset.Session{c.newPeer(true)}
		s := &stream{from: members[0].Audio}
		for range l.listeners {
			listener := c.newPeer(true)
			members, s.listeners = append(members, listener), append(s.listeners, listener.Audio)
		}
		proxy, err := group(ctx, api, callName(i), members)
		if err != nil {
			return nil, err
		}
		s.to, streams[i] = proxy.Audio, s
	}
	for i, s := range streams { // last, because T1 runs from the grant
		state, err := api.Floor(ctx, callName(i), control.FloorGrant, memberLeg(0))
		if err != nil {
			return nil, err
		}
		if len(state.Talkers) != 1 {
			return nil, errors.New("a grant left the floor without a talker")
		}
		s.ssrc = floor.SSRC(state.Talkers[0].SSRC)
	}
	return streams, nil
}

// setUp makes a row's calls. The streams come in no order, as a network's would.
func (c *caller) setUp(ctx context.Context, r row, l load, sub *subject) (streams []*stream, err error) {
	if r.work != relaying {
		streams, err = c.talkGroups(ctx, sub.api, l)
	}
	for i := 0; r.work == relaying && i < l.streams && err == nil; i++ {
		var s *stream
		if r.dedicated {
			s, err = c.dedicatedCall(ctx, sub, callName(i))
		} else {
			s, err = c.sharedCall(ctx, sub.api, callName(i), i%2 == 0)
		}
		streams = append(streams, s)
	}
	for i := 0; i < len(streams) && err == nil; i++ {
		err = streams[i].prepare(c.link)
	}
	if err != nil {
		return nil, fmt.Errorf("set up calls: %w", err)
	}
	rand.Shuffle(len(streams), func(i, j int) { streams[i], streams[j] = streams[j], streams[i] })
	return streams, nil
}
