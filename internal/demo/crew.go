package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/speech"
)

const (
	emergencyPriority = 15
	maxEvents         = 32 // more than a phone has in the whole story
)

var floorPriorities = map[string]uint8{"ann": 1, "bob": 1, "chief": emergencyPriority, "dan": 1}

// fireCrew is the service of the talk group, in which only chief may raise an emergency.
func fireCrew(codec handset.Codec) sip.Config {
	group := sip.Group{ID: launch.ID(groupName), Type: string(mcxml.Prearranged), Floor: &control.FloorPolicy{
		PreemptPriority: emergencyPriority,
		T2:              control.Millis(2 * speech.MaxLength / time.Millisecond),
		T4:              control.Millis(time.Hour / time.Millisecond), // the call lasts until the summary
	}}
	service := sip.Config{Codecs: []string{codec.Name}}
	for name, priority := range floorPriorities {
		profile := sip.Profile{ImplicitAffiliations: []string{group.ID}, MaxPriority: &priority}
		if priority == emergencyPriority {
			profile.Allow = []string{"emergency-group-call"}
		}
		service.Users = append(service.Users, sip.User{ID: launch.ID(name), Profile: profile})
		group.Members = append(group.Members, launch.ID(name))
	}
	service.Groups = []sip.Group{group}
	return service
}

// phone is a lab client that is logged in.
type phone struct {
	*labclient.Client
	name     string
	events   chan labclient.Event
	patience time.Duration
}

func (s *show) login(ctx context.Context, name string, keys labclient.Keys) (*phone, error) {
	cfg, err := s.lab.Client(name, s.sip)
	if err != nil {
		return nil, err
	}
	p := &phone{name: name, events: make(chan labclient.Event, maxEvents), patience: s.patience}
	cfg.Host, cfg.Codec, cfg.AutoAnswer, cfg.Profile.Priority = s.peers, s.codec, true, floorPriorities[name]
	cfg.SessionPSI, cfg.Keys = s.lab.Service.PreEstablishedPSI, keys
	cfg.Notify = func(e labclient.Event) {
		select {
		case p.events <- e:
		default:
		}
	}
	if p.Client, err = labclient.New(cfg); err != nil {
		return nil, fmt.Errorf("open %s's handset: %w", name, err)
	}
	s.closers = append(s.closers, p.Close)
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	if err := p.Login(ctx); err != nil {
		return nil, fmt.Errorf("%s cannot %w", name, err)
	}
	return p, nil
}

// await returns the call of the phone's next event of a kind.
func (p *phone) await(ctx context.Context, kind labclient.EventKind) (*labclient.Call, error) {
	ctx, cancel := context.WithTimeout(ctx, p.patience)
	defer cancel()
	for {
		select {
		case e := <-p.events:
			switch e.Kind {
			case kind:
				return e.Call, nil
			case labclient.Ended:
				return nil, fmt.Errorf("%s's call ended early: %w", p.name, cmp.Or(e.Err, errors.New("the proxy hung up")))
			}
		case <-ctx.Done():
			return nil, fmt.Errorf("%s got no %q event: %w", p.name, kind, ctx.Err())
		}
	}
}

// join waits until a phone's call is connected.
func (s *show) join(ctx context.Context, p *phone) (*user, error) {
	call, err := p.await(ctx, labclient.Connected)
	if err != nil {
		return nil, err
	}
	u, state := s.cast(p.name, call.Handset), call.State()
	u.phone, u.call = p, call
	s.tell("%s joins: speech on port %d, floor control on port %d", p.name, state.Audio.Port(), state.Control.Port())
	return u, nil
}
