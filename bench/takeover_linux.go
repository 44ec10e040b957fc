package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/failover"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

func (b *lab) measureTakeOver(ctx context.Context) (s sample, err error) {
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	err = b.onBothCPUs(func() error { return b.takeOver(ctx, &s) })
	return s, err
}

func (b *lab) takeOver(ctx context.Context, s *sample) error {
	site, err := failover.NewSite(ctx, launch.Config{Program: b.Program, FastPath: launch.Kernel})
	if err != nil {
		return err
	}
	defer site.Close()
	active, standby, err := site.Elect(ctx)
	if err != nil {
		return err
	}
	talking, err := failover.NewGroup(ctx, active.Client, "talking", site.Peers)
	if err != nil {
		return err
	}
	defer talking.Close()
	asker, err := newAsker(ctx, active.Client, site.Peers)
	if err != nil {
		return err
	}
	defer asker.close()
	if err := asker.awaitGrant(ctx); err != nil {
		return err
	}
	var silence time.Duration
	var speechErr error
	survived := make(chan struct{})
	go func() {
		defer close(survived)
		silence, speechErr = site.Gap(ctx, talking, active, standby)
	}()
	var longest time.Duration
	for over := false; !over && err == nil; {
		select {
		case <-survived:
			over = true // and the last grant is surely the standby's
		default:
		}
		last := asker.granted
		err = asker.awaitGrant(ctx)
		longest = max(longest, asker.granted.Sub(last))
	}
	<-survived
	s.set(speechGap, silence.Seconds()*1000)
	s.set(floorGap, longest.Seconds()*1000)
	return errors.Join(speechErr, err)
}

// asker is the first member of a silent group of two, who wants the floor again and again.
type asker struct {
	sockets []*socket // audio and control of each member
	proxy   handset.Session
	granted time.Time // last
}

func newAsker(ctx context.Context, api *control.Client, peers *hosts.End) (_ *asker, err error) {
	const call, members = "asking", 2
	a := new(asker)
	defer func() {
		if err != nil {
			a.close()
		}
	}()
	for range 2 * members {
		s, err := listenOn(peers.Host, peers.IP4)
		if err != nil {
			return nil, err
		}
		a.sockets = append(a.sockets, s)
	}
	_, err = api.PutCall(ctx, call, groupSettings(call, members))
	for i := members - 1; i >= 0 && err == nil; i-- { // the last answer is the first member's
		own := handset.Session{Audio: a.sockets[2*i].addr, Control: a.sockets[2*i+1].addr, FloorSSRC: handset.NewSSRC(), Codec: amrWB}
		a.proxy, err = handset.Negotiated(api.Offer(ctx, call, memberLeg(i), own.SDP(), ""))
	}
	return a, err
}

func (a *asker) close() {
	for _, s := range a.sockets {
		s.close()
	}
}

// awaitGrant releases and requests, as often as the speech has packets, until the floor is granted.
func (a *asker) awaitGrant(ctx context.Context) error {
	channel := a.sockets[1]
	for pause(ctx, time.Until(a.granted.Add(failover.FrameTime))) {
		for _, kind := range []floor.Type{floor.Release, floor.Request} {
			if err := channel.send(a.proxy.Control, floor.Build(nil, kind, a.proxy.FloorSSRC).Bytes()); err != nil {
				return err
			}
		}
		at, err := channel.await(time.Now().Add(failover.FrameTime), func(datagram []byte, _ time.Time) bool { return looksLike(datagram, floor.Granted) })
		if err != nil || !at.IsZero() {
			a.granted = at
			return err
		}
	}
	return fmt.Errorf("the floor was not granted: %w", ctx.Err())
}
