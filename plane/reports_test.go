package plane

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pion/rtcp"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

func senderReport(from uint32) []byte {
	data, _ := rtcp.Marshal([]rtcp.Packet{&rtcp.SenderReport{SSRC: from, PacketCount: 50}, rtcp.NewCNAMESourceDescription(from, "ann")})
	return data
}

func receiverReport(from, about uint32) []byte {
	report := rtcp.ReceiverReport{SSRC: from, Reports: []rtcp.ReceptionReport{{SSRC: about, FractionLost: 64, TotalLost: 3, Jitter: 80}}}
	data, _ := report.Marshal()
	return data
}

func (e *end) report(data ...[]byte) { e.rtcp.send(nextPort(e.audioPort()), data...) }

func TestReportsOnASharedPortGoByTheAnnouncedSSRC(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	var clients, servers [4]*end
	for i := range clients {
		clients[i], servers[i] = r.relay(control.CallID(fmt.Sprint(i)), r.peer().end(), trunk.end())
	}
	taken(clients[0], servers[0], 0xa1, "ann")
	taken(clients[1], servers[1], 0xa1, "ann")
	grant(clients[2], servers[2], 0xc1)

	servers[0].report(senderReport(0xa1))
	clients[0].rtcp.gets(senderReport(0xa1))
	clients[1].rtcp.gets(senderReport(0xa1))
	servers[0].report(receiverReport(5, 0xc1))
	clients[2].rtcp.gets(receiverReport(5, 0xc1))
	clients[0].report(receiverReport(6, 0xa1))
	trunk.rtcp.gets(receiverReport(6, 0xa1))

	servers[0].report(senderReport(0xbad), receiverReport(5, 0xbad))
	clients[3].report(senderReport(0xa1))
	r.dropped(mux.DropUnannounced, 3)
	clients[3].rtcp.gets()

	want := control.Report{FractionLost: 0.25, Lost: 3, Jitter: 80}
	if got := must(r.plane.Call(r.ctx, "0"))(t).Legs["a"].Report; got == nil || *got != want {
		t.Errorf("the leg's report is %+v", got)
	}
}

func TestATrunksRepeatedReportIsPassedOnOnce(t *testing.T) {
	t.Parallel()
	promptly(t, func(r *rig, begin func(), inTime func() bool) {
		a, b, _, _ := twoOnATrunk(r)
		taken(a, b, 0xa1, "ann")
		begin()
		b.report(senderReport(0xa1), senderReport(0xa1))
		if r.drain(); inTime() {
			a.rtcp.gets(senderReport(0xa1))
		}
	})
}

func TestReportsFollowARewrittenSSRC(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.relay("c", r.peer().older(), r.peer().end())
	grant(a, b, 0xa1)
	a.report(senderReport(7))
	b.rtcp.gets(senderReport(0xa1))
	b.report(receiverReport(5, 0xa1))
	a.rtcp.gets(receiverReport(5, 7))
}

func TestReportsUseTheNegotiatedPort(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.peer().older(), r.peer().older()
	r.exchange("mux", a, withAudio(a.sdp(), "a=rtcp-mux"), b, withAudio(b.sdp(), "a=rtcp-mux"))
	a.audio.send(a.audioPort(), senderReport(7))
	b.audio.gets(senderReport(7))

	a, b = r.peer().older(), r.peer().older()
	elsewhere := r.socket(r.home)
	r.exchange("attribute", a, withAudio(a.sdp(), "a=rtcp-mux"), b, withAudio(b.sdp(), fmt.Sprint("a=rtcp:", elsewhere.addr.Port())))
	a.report(senderReport(7))
	elsewhere.gets(senderReport(7))
}

func TestAControlChannelWhereRTCPWouldBeGetsOnlyFloorMessages(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	odd := r.peer()
	odd.floor = odd.rtcp
	a, b := r.relay("c", odd.older(), r.peer().older())
	b.report(senderReport(7))
	r.dropped(mux.DropNoListener, 1)
	a.say(a.message(floor.Request))
	b.expect(floor.Request)
	grant(a, b, 1)

	a.report(a.message(floor.Request).Message()) // it would arrive with its SSRC unchanged
	r.dropped(mux.DropUnexpected, 1)
}

func TestOnlyProtectedReportsMayBeUnreadable(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	sealed := append(receiverReport(5, 6), "index and tag"...)
	a, _ := r.relay("clear", r.peer().older(), r.peer().older())
	a.report(sealed)
	r.dropped(mux.DropMalformed, 1)

	a, b := r.peer().older(), r.peer().older()
	secure := strings.NewReplacer("RTP/AVP", "RTP/SAVP").Replace
	r.exchange("protected", a, secure(a.sdp()), b, secure(b.sdp()))
	a.report(sealed)
	b.rtcp.gets(sealed)
	if got := must(r.plane.Call(r.ctx, "protected"))(t).Legs["a"].Report; got != nil {
		t.Errorf("ciphertext was read as %+v", got)
	}
}
