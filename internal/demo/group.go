package demo

import (
	"context"
	"fmt"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/speech"
)

const (
	groupName = "fire-crew"
	beat      = 400 * time.Millisecond // between the turns of the story
)

// talkGroup is the story of one call whose signalling and floor the proxy controls.
type talkGroup struct {
	*show
	ann, bob, chief, dan *user

	onAir  *burst
	finish func() error // waits until onAir's talker is silent
}

func (s *show) talkGroup(ctx context.Context) error {
	s.scene("1. A talk group over SIP, with the proxy as its MCPTT server")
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

func (g *talkGroup) gather(ctx context.Context) (err error) {
	var phones [3]*phone
	for i, name := range []string{"ann", "bob", "chief"} {
		if phones[i], err = g.login(ctx, name, labclient.Keys{}); err != nil {
			return err
		}
	}
	g.tell("ann, bob and chief log in with their access tokens, which affiliates them to %s", groupName)
	if _, err := phones[0].Dial(labclient.Request{Type: mcxml.Prearranged, To: []string{launch.ID(groupName)}}); err != nil {
		return fmt.Errorf("ann cannot call: %w", err)
	}
	g.tell("ann calls the group: the proxy invites the others, whose handsets answer by themselves")
	for i, u := range []**user{&g.ann, &g.bob, &g.chief} {
		if *u, err = g.join(ctx, phones[i]); err != nil {
			return err
		}
	}
	return nil
}

func (g *talkGroup) grant(ctx context.Context) (err error) {
	if g.onAir, err = g.seize(ctx, g.ann, g.bob, g.chief); err != nil {
		return err
	}
	g.tell("ann presses her button: Floor Granted, with SSRC %08x; the others get Floor Taken", g.onAir.ssrc)
	g.finish = g.onAir.talk(ctx, g.voice(g.ann.pitch).Frames)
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
	g.finish = g.onAir.talk(ctx, g.voice(g.bob.pitch).Lasting(speech.MaxLength))
	return nil
}

func (g *talkGroup) joinLate(ctx context.Context) error {
	time.Sleep(beat)
	late, err := g.login(ctx, "dan", labclient.Keys{})
	if err != nil {
		return err
	}
	g.tell("dan logs in, and is invited to the call in progress")
	if g.dan, err = g.join(ctx, late); err != nil {
		return err
	}
	missed, err := g.listen(ctx, g.dan, g.onAir)
	if err != nil {
		return err
	}
	g.tell("dan is %d packets late: Floor Taken tells him that bob is talking, and he hears the rest", missed)
	return nil
}

func (g *talkGroup) preempt(ctx context.Context) error {
	time.Sleep(beat)
	limited, cancel := context.WithTimeout(ctx, g.patience)
	defer cancel()
	if err := g.chief.call.Change(limited, labclient.Change{Emergency: true, Talk: true}); err != nil {
		return fmt.Errorf("chief cannot raise an emergency: %w", err)
	}
	g.tell("chief presses the emergency button: a re-INVITE upgrades the call, and asks for the floor")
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
	if _, err := g.await(ctx, floor.EventOffered, g.chief); err != nil { // he waited at the head of the queue
		return err
	}
	if g.onAir, err = g.seize(ctx, g.chief, g.ann, g.bob, g.dan); err != nil {
		return err
	}
	g.tell("chief is granted the floor, with SSRC %08x", g.onAir.ssrc)
	if err := g.onAir.talk(ctx, g.voice(g.chief.pitch).Lasting(2*beat))(); err != nil {
		return err
	}
	ports := g.chief.call.State()
	for _, u := range []*user{g.ann, g.bob, g.dan} {
		if _, err := u.phone.await(ctx, labclient.PriorityChanged); err != nil {
			return err
		}
		if s := u.call.State(); s.Priority != control.Emergency || s.Audio != ports.Audio {
			return fmt.Errorf("%s's call is %s, at %s and not on the emergency port %s", u.name, s.Priority, s.Audio, ports.Audio)
		}
	}
	g.tell("all four have moved to the emergency ports, %d and %d", ports.Audio.Port(), ports.Control.Port())
	g.chief.Release()
	if _, err := g.await(ctx, floor.EventIdle, g.ann, g.bob, g.dan); err != nil {
		return err
	}
	g.tell("chief releases after %d packets: Floor Idle", len(g.onAir.sent()))
	return nil
}
