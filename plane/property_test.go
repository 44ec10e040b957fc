package plane

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/mux"
)

// The seed is fixed so that a run can be repeated; -rapid.seed overrides it.
func init() {
	_ = flag.Set("rapid.seed", "24379")
	_ = flag.Set("rapid.checks", "300")
	_ = flag.Set("rapid.steps", "120")
}

// churn makes random requests and packets, from so few names, addresses and
// SSRCs that they keep running into each other.
type churn struct{ *rig }

func pick[T any](t *rapid.T, from ...T) T { return rapid.SampledFrom(from).Draw(t, "pick") }

func (churn) call(t *rapid.T) control.CallID { return pick[control.CallID](t, "x", "y", "z") }
func (churn) leg(t *rapid.T) control.LegID   { return pick[control.LegID](t, "a", "b", "c") }

func (c churn) sdp(t *rapid.T) string {
	base := pick(t, 4000, 4000, 5000, 6000)
	sections := []string{
		fmt.Sprintf("m=audio %d %s 8\n%s\n", pick(t, base, base, base, base, 0), pick(t, "RTP/AVP", "RTP/AVP", "RTP/AVP", "RTP/SAVP", "UDP/TLS/RTP/SAVP"),
			pick(t, "", "", "a=ssrc:1", "a=rtcp-mux", "a=sendonly", "a=recvonly", "a=rtcp:0", "c=IN IP4 0.0.0.0", "c=IN IP6 ::1")),
		fmt.Sprintf("m=application %d udp MCPTT\na=fmtp:MCPTT %s;%s\n", pick(t, base+2, base+2, base+2, base+1, 0),
			pick(t, "mc_floor_ssrc=5", "mc_floor_ssrc=5", ""), pick(t, "", "mc_queueing", "mc_implicit_request;mc_granted;mc_ssrc=2", "mc_no_floor_ctrl")),
		pick(t, "", "", "", "m=video 7000 RTP/AVP 96\n", "m=audio 7000 RTP/AVP 8\ni=speech\n", "m=application 7000 udp MCPTT\n", "m=x 0\n", "m=audio 7000 udptl t38\n"),
	}
	return "v=0\no=- 1 1 IN IP4 x\nc=IN IP4 " + pick(t, c.home.String(), c.home.String(), c.away.String(), "ue.example") + "\n" +
		strings.Join(rapid.Permutation(sections).Draw(t, "sections"), "")
}

// state is all that a request can change and no timer does.
func (c churn) state(name control.CallID) string {
	view, _ := c.plane.Call(c.ctx, name)
	s := c.status()
	text, _ := json.Marshal(view.Legs)
	return fmt.Sprint(view.Role, view.Priority, string(text), s.Calls, s.Legs, s.Ports)
}

// request checks that a refusal changes nothing.
func (c churn) request(do func(*rapid.T, control.CallID) error) func(*rapid.T) {
	return func(t *rapid.T) {
		name := c.call(t)
		before := c.state(name)
		if err := do(t, name); err != nil && c.state(name) != before {
			t.Fatalf("refused with %v, but\n%s\nbecame\n%s", err, before, c.state(name))
		}
	}
}

func (c churn) packet(t *rapid.T) {
	view, _ := c.plane.Call(c.ctx, c.call(t))
	l := view.Legs[c.leg(t)]
	if len(l.Streams) == 0 {
		return
	}
	s, ssrc := pick(t, l.Streams...), pick[floor.SSRC](t, 0, 1, 2)
	from, _ := netip.ParseAddrPort(s.Remote)
	p := mux.Packet{Local: netip.MustParseAddrPort(s.Local), From: from, Shared: s.Shared, SSRC: mux.SSRC(ssrc), PayloadType: 8}
	if !from.IsValid() || pick(t, false, false, false, true) {
		p.From = netip.AddrPortFrom(pick(t, c.home, c.away), 9000)
	}
	if p.From.Addr().Is4() != p.Local.Addr().Is4() {
		return
	}
	if p.Kind = pick(t, mux.KindRTP, mux.KindKeepAlive, mux.KindRTCP); p.Kind == mux.KindRTCP {
		p.Data = pick(t, senderReport(uint32(ssrc)), receiverReport(3, uint32(ssrc)))
	}
	if s.Media == "MCPTT" {
		kind := pick(t, floor.Request, floor.Request, floor.Granted, floor.Taken, floor.Release, floor.Idle, floor.Ack, floor.ReleaseMultiTalker)
		m := floor.Build(nil, kind, floor.SSRC(l.FloorSSRC)).Indicator(pick(t, 0, 0, floor.IndicatorDualFloor, floor.IndicatorMultiTalker))
		if pick(t, true, true, false) {
			m = m.AudioSSRC(ssrc)
		}
		p.Kind, p.Data = mux.KindControl, m.Message()
	}
	c.plane.withWork(func(w *work) { w.Receive(&p) })
}

func TestAnyOrderOfRequestsAndPacketsLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	c := churn{newRig(t, func(c *Config) { c.Interfaces = append(c.Interfaces, Interface{Addr: netip.IPv6Loopback()}) })}
	p, ctx := c.plane, c.ctx
	negotiate := func(t *rapid.T, call control.CallID) error {
		from, to := c.leg(t), pick(t, c.leg(t), "")
		if view, _ := p.Call(ctx, call); view.Role == control.Participating && to == "" {
			to = "b"
		}
		_, err := p.Offer(ctx, call, from, c.sdp(t), to)
		return err
	}
	answer := func(t *rapid.T, call control.CallID) error {
		_, err := p.Answer(ctx, call, c.leg(t), c.sdp(t))
		return err
	}
	actions := map[string]func(*rapid.T){
		"offer": c.request(negotiate), "offer again": c.request(negotiate),
		"answer": c.request(answer), "answer again": c.request(answer),
		"packet": c.packet, "another": c.packet, "a third": c.packet,
		"settings": c.request(func(t *rapid.T, call control.CallID) error {
			_, err := p.PutCall(ctx, call, control.CallSettings{
				Role: pick(t, "", "", control.Controlling, control.NonControlling), Priority: pick(t, "", control.Normal, control.Emergency),
				Floor: pick(t, nil, nil, &control.FloorPolicy{}, &control.FloorPolicy{MaxTalkers: 2}, &control.FloorPolicy{Ambient: true}),
				Legs: map[control.LegID]control.LegSettings{c.leg(t): {
					Multiplex: pick(t, true, false), SourceIP: pick(t, "", "", c.home.String()), Upstream: pick(t, false, false, true),
					Latch: pick(t, "", "", control.LatchRoam), Family: pick(t, "", "", "", control.IP6),
				}},
			})
			return err
		}),
		"other": c.request(func(t *rapid.T, call control.CallID) (err error) {
			switch leg := c.leg(t); rapid.IntRange(0, 5).Draw(t, "which") {
			case 0:
				err = p.Rollback(ctx, call, leg)
			case 1:
				err = p.DeleteLeg(ctx, call, leg)
			case 2:
				_, err = p.Floor(ctx, call, pick(t, control.FloorGrant, control.FloorRevoke), leg)
			default:
				_, err = p.Invite(ctx, call, leg)
			}
			return err
		}),
	}
	rapid.Check(t, func(t *rapid.T) {
		t.Repeat(actions)
		c.checkNothingLeaks()
	})
}
