package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

// ports is how a leg is reached.
type ports bool

const (
	shared    ports = false
	dedicated ports = true // of its own, as rtpengine's always are
)

// peer is one end of a leg: what it said, and what the relay said to it.
type peer struct{ own, relay handset.Session }

// member describes a peer with floor control.
func (t *trial) member(audio, channel netip.AddrPort, p ports) handset.Session {
	s := handset.Session{Audio: audio, Control: channel, Codec: amrWB}
	if p == shared {
		s.FloorSSRC = t.newSSRC()
	}
	return s
}

func (t *trial) newListener(p ports) handset.Session {
	audio, channel := t.newPeer(true)
	return t.member(audio, channel, p)
}

// newParty is a peer of a relayed call. On dedicated ports that is plain audio.
func (t *trial) newParty(p ports) handset.Session {
	audio, channel := t.newPeer(false)
	if p == dedicated {
		channel = netip.AddrPort{}
	}
	return t.member(audio, channel, p)
}

// sdpOf gives the control channel an address of its own, where it has one.
func sdpOf(s handset.Session) string {
	const channel = " udp MCPTT\r\n"
	if !s.Control.IsValid() || s.Control.Addr() == s.Audio.Addr() {
		return s.SDP()
	}
	return strings.Replace(s.SDP(), channel, channel+"c=IN IP4 "+s.Control.Addr().String()+"\r\n", 1)
}

// connect makes a relayed call, and returns how long its requests took.
func (t *trial) connect(ctx context.Context, client, server *peer) (took time.Duration, err error) {
	call, offer, answer := t.newCall(), sdpOf(client.own), sdpOf(server.own)
	start := time.Now()
	if server.own.FloorSSRC != 0 && t.ng == nil {
		_, err = t.api.PutLeg(ctx, call, "server", control.LegSettings{Multiplex: true})
	}
	if err == nil {
		offer, err = t.Offer(ctx, call, "client", offer, "server")
	}
	if err == nil {
		answer, err = t.Answer(ctx, call, "server", answer)
	}
	took = time.Since(start)
	if server.relay, err = handset.Negotiated(offer, err); err == nil {
		client.relay, err = handset.Negotiated(answer, nil)
	}
	if err != nil {
		return 0, fmt.Errorf("set up a call: %w", err)
	}
	return took, nil
}

func (t *trial) streamBetween(talker, listener peer) *stream {
	return &stream{from: talker.own.Audio, to: talker.relay.Audio, ssrc: t.newSSRC(), listeners: []netip.AddrPort{listener.own.Audio}}
}

// direction is who talks in a relayed call.
type direction uint8

const (
	up   direction = 1 << iota // the client
	down                       // the server; on shared ports this way also looks for repeats
)

// call connects two peers and returns their streams. On shared ports the server
// announces each, as a multi-talker call's if there are two.
func (t *trial) call(ctx context.Context, clientSays, serverSays handset.Session, d direction) (streams []*stream, err error) {
	client, server := peer{own: clientSays}, peer{own: serverSays}
	if t.bare == nil {
		if _, err := t.connect(ctx, &client, &server); err != nil {
			return nil, err
		}
	}
	for _, way := range []struct {
		direction
		talker, listener peer
		announcement     floor.Type
	}{{up, client, server, floor.Granted}, {down, server, client, floor.Taken}} {
		if d&way.direction == 0 {
			continue
		}
		s := t.streamBetween(way.talker, way.listener)
		switch streams = append(streams, s); {
		case t.bare != nil:
			s.to, err = t.bare.add(s)
		case serverSays.FloorSSRC != 0:
			message := floor.Build(nil, way.announcement, server.relay.FloorSSRC).AudioSSRC(s.ssrc)
			if d == up|down {
				message = message.Indicator(floor.IndicatorMultiTalker)
			}
			err = t.tell(server.own.Control, server.relay.Control, message.Bytes())
		}
		if err != nil {
			return nil, err
		}
	}
	return streams, nil
}

// relayedStreams makes calls until there are n streams, taking the directions in turn.
func (t *trial) relayedStreams(ctx context.Context, n int, p ports, directions ...direction) ([]*stream, error) {
	var streams []*stream
	for i := 0; len(streams) < n; i++ {
		more, err := t.call(ctx, t.newParty(p), t.newParty(p), directions[i%len(directions)])
		if err != nil {
			return nil, err
		}
		streams = append(streams, more...)
	}
	return shuffled(streams), nil
}

// shuffled puts streams in no order, as a network's would be.
func shuffled(streams []*stream) []*stream {
	rand.Shuffle(len(streams), func(i, j int) { streams[i], streams[j] = streams[j], streams[i] })
	return streams
}

func memberLeg(i int) control.LegID { return control.LegID(fmt.Sprint("member", i)) }

// memberSettings ask for no Floor Ack, since a counted peer cannot send it.
func memberSettings(call control.CallID, i int) control.LegSettings {
	return control.LegSettings{User: fmt.Sprintf("sip:%d@%s.example", i, call), Acks: new(false)}
}

func groupSettings(call control.CallID, members int) control.CallSettings {
	settings := control.CallSettings{
		Role:  control.Controlling,
		Floor: &control.FloorPolicy{T1: 6000, T2: 60_000, MessageRate: 1000},
		Legs:  map[control.LegID]control.LegSettings{},
	}
	for i := range members {
		settings.Legs[memberLeg(i)] = memberSettings(call, i)
	}
	return settings
}

// group is a controlling call. Its first member talks.
type group struct {
	call      control.CallID
	talker    peer
	listeners []netip.AddrPort
}

func (t *trial) newGroup(ctx context.Context, talker handset.Session, listeners int, p ports) (*group, error) {
	g := &group{call: t.newCall(), talker: peer{own: talker}}
	members := []handset.Session{talker}
	for range listeners {
		members = append(members, t.newListener(p))
		g.listeners = append(g.listeners, members[len(members)-1].Audio)
	}
	var err error
	switch {
	case t.engine != nil:
		g.talker.relay, err = t.engine.broadcast(ctx, g.call, members)
	case t.api != nil:
		_, err = t.api.PutCall(ctx, g.call, groupSettings(g.call, len(members)))
		for i := len(members) - 1; i >= 0 && err == nil; i-- { // the last answer is the talker's
			g.talker.relay, err = handset.Negotiated(t.Offer(ctx, g.call, memberLeg(i), sdpOf(members[i]), ""))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("set up a group: %w", err)
	}
	return g, nil
}

// groupStreams makes groups, and then grants each one's floor: T1 runs from the grant.
func (t *trial) groupStreams(ctx context.Context, n, listeners int, p ports) (streams []*stream, err error) {
	groups := make([]*group, n)
	for i := range groups {
		if groups[i], err = t.newGroup(ctx, t.newListener(p), listeners, p); err != nil {
			return nil, err
		}
	}
	for _, g := range groups {
		s := &stream{from: g.talker.own.Audio, to: g.talker.relay.Audio, ssrc: t.newSSRC(), listeners: g.listeners}
		switch streams = append(streams, s); {
		case t.bare != nil:
			s.to, err = t.bare.add(s)
		case t.api != nil:
			s.ssrc, err = t.grant(ctx, g.call)
		default:
			s.next()[payloadTypeOffset] = publishedCodec.Type
		}
		if err != nil {
			return nil, err
		}
	}
	return shuffled(streams), nil
}

func (t *trial) grant(ctx context.Context, call control.CallID) (floor.SSRC, error) {
	state, err := t.api.Floor(ctx, call, control.FloorGrant, memberLeg(0))
	if err != nil {
		return 0, fmt.Errorf("grant a floor: %w", err)
	}
	if len(state.Talkers) != 1 {
		return 0, errors.New("a grant left the floor without a talker")
	}
	return floor.SSRC(state.Talkers[0].SSRC), nil
}
