package demo

import (
	"context"
	"fmt"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/sdp"
)

const (
	groupCall         = "fire-crew"
	emergencyPriority = 15
	beat              = 400 * time.Millisecond // between the turns of the story
)

// talkGroup is the story of one call whose floor the proxy controls.
type talkGroup struct {
	*show
	ann, bob, chief, dan *user

	onAir  *burst
	finish func() error // waits until onAir's talker is silent
}

func (s *show) talkGroup(ctx context.Context) error {
	s.scene("1. A talk group, with the proxy as its floor control server")
	g := &talkGroup{show: s}
	for _, act := range []func(context.Context) error{g.gather, g.grant, g.queue, g.joinLate, g.preempt} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	members := []*user{g.ann, g.bob, g.chief, g.dan}
	s.settle(members)
	for _, u := range members {
		var talkers []string
		for _, sh := range u.due {
			talkers = append(talkers, sh.talker.name)
		}
		s.tell("%s listened to %s: %s", u.name, strings.Join(talkers, " and "), u.audit())
	}
	return nil
}

func (g *talkGroup) join(ctx context.Context, name string, priority uint8, entitlement control.Priority) (*user, error) {
	u, err := g.newUser(name)
	if err != nil {
		return nil, err
	}
	u.Session.Params = sdp.Params{}.WithNumber(sdp.Priority, uint32(priority))
	if entitlement != control.Emergency { // from a queue, the chief would have to press a second time
		u.Session.Params = u.Session.Params.With(sdp.Queueing)
	}
	leg := control.LegID(name)
	if _, err := g.api.PutLeg(ctx, groupCall, leg, control.LegSettings{User: u.id(), MaxPriority: &priority, Entitlement: entitlement}); err != nil {
		return nil, fmt.Errorf("add %s: %w", name, err)
	}
	proxy, err := handset.Negotiated(g.api.Offer(ctx, groupCall, leg, u.Session.SDP(), ""))
	if err != nil {
		return nil, fmt.Errorf("%s's offer: %w", name, err)
	}
	u.Connect(proxy)
	g.tell("%s joins: speech on port %d, floor control on port %d", name, proxy.Audio.Port(), proxy.Control.Port())
	return u, nil
}

func (g *talkGroup) gather(ctx context.Context) (err error) {
	policy := &control.FloorPolicy{PreemptPriority: emergencyPriority, T2: control.Millis(2 * maxSpeech / time.Millisecond)}
	if _, err := g.api.PutCall(ctx, groupCall, control.CallSettings{Role: control.Controlling, Floor: policy}); err != nil {
		return fmt.Errorf("create the group: %w", err)
	}
	if g.ann, err = g.join(ctx, "ann", 1, control.Normal); err != nil {
		return err
	}
	if g.bob, err = g.join(ctx, "bob", 1, control.Normal); err != nil {
		return err
	}
	g.chief, err = g.join(ctx, "chief", emergencyPriority, control.Emergency)
	return err
}

func (g *talkGroup) grant(ctx context.Context) (err error) {
	if g.onAir, err = g.seize(ctx, g.ann, g.bob, g.chief); err != nil {
		return err
	}
	g.tell("ann presses her button: Floor Granted, with SSRC %08x; the others get Floor Taken", g.onAir.ssrc)
	g.finish = g.onAir.talk(ctx, g.voice.whole(g.ann.pitch))
	return nil
}

func (g *talkGroup) queue(ctx context.Context) error {
	time.Sleep(beat)
	if err := g.bob.Press(floor.Press{}); err != nil {
		return fmt.Errorf("bob cannot ask for the floor: %w", err)
	}
	queued, err := g.await(ctx, floor.EventQueued, g.bob)
	if err != nil {
		return err
	}
	g.tell("bob presses while she has the floor: queued, at position %d", queued.Position)
	if err := g.finish(); err != nil {
		return err
	}
	g.ann.Release()
	g.tell("ann releases after %d packets", len(g.onAir.sent()))
	if _, err := g.await(ctx, floor.EventOffered, g.bob); err != nil {
		return err
	}
	if g.onAir, err = g.seize(ctx, g.bob, g.ann, g.chief); err != nil {
		return err
	}
	g.tell("bob is granted the floor from the queue, with SSRC %08x, and talks on and on", g.onAir.ssrc)
	g.finish = g.onAir.talk(ctx, g.voice.lasting(g.bob.pitch, maxSpeech))
	return nil
}

func (g *talkGroup) joinLate(ctx context.Context) (err error) {
	time.Sleep(beat)
	if g.dan, err = g.join(ctx, "dan", 1, control.Normal); err != nil {
		return err
	}
	missed := len(g.onAir.sent())
	if err := g.listen(ctx, g.dan, g.onAir, missed); err != nil {
		return err
	}
	g.tell("dan is %d packets late: Floor Taken tells him that bob is talking, and he hears the rest", missed)
	return nil
}

func (g *talkGroup) preempt(ctx context.Context) error {
	time.Sleep(beat)
	if err := g.chief.Press(floor.Press{Priority: emergencyPriority, Indicator: floor.IndicatorEmergency, Preemptive: true}); err != nil {
		return fmt.Errorf("chief cannot ask for the floor: %w", err)
	}
	g.tell("chief presses the emergency button")
	revoked, err := g.await(ctx, floor.EventRevoked, g.bob)
	if err != nil {
		return err
	}
	if revoked.Cause != floor.RevokePreempted {
		return fmt.Errorf("bob's floor was revoked with cause %d, not as pre-empted", revoked.Cause)
	}
	if err := g.finish(); err != nil {
		return err
	}
	g.tell("bob gets Floor Revoke (pre-empted), and stops after %d packets", len(g.onAir.sent()))
	if g.onAir, err = g.granted(ctx, g.chief, g.ann, g.bob, g.dan); err != nil {
		return err
	}
	g.tell("chief is granted the floor, with SSRC %08x", g.onAir.ssrc)
	if err := g.onAir.talk(ctx, g.voice.lasting(g.chief.pitch, 2*beat))(); err != nil {
		return err
	}
	g.chief.Release()
	if _, err := g.await(ctx, floor.EventIdle, g.ann, g.bob, g.dan); err != nil {
		return err
	}
	g.tell("chief releases after %d packets: Floor Idle", len(g.onAir.sent()))
	return nil
}
