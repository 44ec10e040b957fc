package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/pion/rtp"
	"github.com/rogpeppe/go-internal/testscript"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// The commands in this file are what scripts do as handsets, or as a SIP server.

func (w *scriptWorld) newMember(ts *testscript.TestScript) (m *member, offer string) {
	listen := func() (*net.UDPConn, int) {
		conn, err := w.peers.ListenUDP(netip.AddrPortFrom(w.peersIP, 0))
		ts.Check(err)
		ts.Defer(func() { _ = conn.Close() })
		return conn, conn.LocalAddr().(*net.UDPAddr).Port
	}
	audio, audioPort := listen()
	channel, channelPort := listen()
	return &member{audio: audio, channel: channel}, fmt.Sprintf(
		"v=0\nc=IN IP4 %s\nm=audio %d RTP/AVP 8\nm=application %d udp MCPTT\na=fmtp:MCPTT mc_queueing;mc_floor_ssrc=1", w.peersIP, audioPort, channelPort)
}

func sendAs(ts *testscript.TestScript, conn *net.UDPConn, to *sdp.Media, data []byte) {
	_, err := conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(to.Addr, to.Port))
	ts.Check(err)
}

func hear(ts *testscript.TestScript, conn *net.UDPConn) {
	ts.Check(conn.SetReadDeadline(time.Now().Add(time.Minute)))
	_, err := conn.Read(make([]byte, 2048))
	ts.Check(err)
}

// join CALL LEG USER ALIAS adds a member to a talk group.
func (w *scriptWorld) join(ts *testscript.TestScript, args []string) {
	ctx, call, leg := context.Background(), control.CallID(args[0]), control.LegID(args[1])
	_, err := w.proxy.PutCall(ctx, call, control.CallSettings{Role: control.Controlling, Floor: &control.FloorPolicy{T1: 6000, T2: 600_000},
		Legs: map[control.LegID]control.LegSettings{leg: {User: args[2], Alias: args[3]}}})
	ts.Check(err)
	m, offer := w.newMember(ts)
	answer, err := w.proxy.Offer(ctx, call, leg, offer, "")
	ts.Check(err)
	m.proxy, err = sdp.Parse(answer)
	ts.Check(err)
	hear(ts, m.channel) // Floor Idle: the host has resolved the peer
	w.members[args[1]] = m
}

// press LEG [silently] asks for the floor. Once that is granted, the member hums to keep it.
func (w *scriptWorld) press(ts *testscript.TestScript, args []string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	feed, err := w.proxy.Events(ctx, control.FeedOptions{Types: []control.EventType{control.FloorGranted, control.FloorQueued}})
	ts.Check(err)
	m := w.members[args[0]]
	id, _ := m.proxy.Control().Params.Number(sdp.FloorSSRC)
	request := floor.Build(nil, floor.Request, floor.SSRC(id)).Message()
	sendAs(ts, m.channel, m.proxy.Control(), request)
	event, err := feed.Next()
	ts.Check(err)
	if event.Type != control.FloorGranted {
		return
	}
	ts.Setenv("SSRC", fmt.Sprintf("0x%08x", uint32(event.SSRC)))
	if len(args) > 1 {
		return
	}
	// Speech holds off T1, however slowly the script goes.
	to, hum := m.proxy.Speech(), speechPacket(ts, 0, "hum")
	go func() {
		for range time.Tick(time.Second) {
			if _, err := m.audio.WriteToUDPAddrPort(hum, netip.AddrPortFrom(to.Addr, to.Port)); err != nil {
				return // the script is over
			}
		}
	}()
}

func speechPacket(ts *testscript.TestScript, sequence int, payload string) []byte {
	ssrc, err := strconv.ParseUint(ts.Getenv("SSRC"), 0, 32)
	ts.Check(err)
	header := rtp.Header{Version: 2, PayloadType: 8, SequenceNumber: uint16(sequence), SSRC: uint32(ssrc)}
	packet, err := (&rtp.Packet{Header: header, Payload: []byte(payload)}).Marshal()
	ts.Check(err)
	return packet
}

// talk TALKER LISTENER N sends packets 1 to N, each when the last has been heard.
func (w *scriptWorld) talk(ts *testscript.TestScript, args []string) {
	talker := w.members[args[0]]
	n, err := strconv.Atoi(args[2])
	ts.Check(err)
	for i := range n {
		sendAs(ts, talker.audio, talker.proxy.Speech(), speechPacket(ts, i+1, "speech"))
		hear(ts, w.members[args[1]].audio)
	}
}

// session NAME USER makes a pre-established session.
func (w *scriptWorld) session(ts *testscript.TestScript, args []string) {
	_, offer := w.newMember(ts)
	_, err := w.proxy.PutSession(context.Background(), control.SessionID(args[0]), control.LegSettings{User: args[1]})
	ts.Check(err)
	_, err = w.proxy.OfferSession(context.Background(), control.SessionID(args[0]), offer)
	ts.Check(err)
}

// create NAME... makes empty calls.
func (w *scriptWorld) create(ts *testscript.TestScript, args []string) {
	for _, name := range args {
		_, err := w.proxy.PutCall(context.Background(), control.CallID(name), control.CallSettings{})
		ts.Check(err)
	}
}

// end CALL deletes it.
func (w *scriptWorld) end(ts *testscript.TestScript, args []string) {
	ts.Check(w.proxy.DeleteCall(context.Background(), control.CallID(args[0])))
}
