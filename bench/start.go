package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

// plan says what a trial needs.
type plan struct {
	relay  relay
	even   bool // no interrupt moderation: the relay wakes for each packet
	copies int  // of each packet
	legs   int  // the most that the proxy must hold; 0 for its default

	stored     bool // the proxy has a state folder and pins, as by default
	ng         bool // it is driven as rtpengine is
	streamRate int  // its limit on each stream; 0 for its default
}

// start gives a row a network and a relay of its own, so that no other relay's
// timers run beside it and no round inherits another's luck.
func (b *lab) start(ctx context.Context, p plan) (t *trial, err error) {
	if b.machine != nil {
		t, err = b.machine.start(ctx, b.Program, p)
	} else {
		t, err = b.startOutside(ctx, p)
	}
	if err == nil {
		t.patience = b.load.patience
	}
	return t, err
}

func (b *lab) startOutside(ctx context.Context, p plan) (*trial, error) {
	sub, local := &subject{relay: byTarget, stop: func() {}}, b.Local
	var err error
	if p.relay == byTarget {
		sub.api = b.targetClient()
		sub.negotiator = sub.api
	} else {
		local = loopback
		if sub, err = startOnLoopback(ctx, b.Program, p); err != nil {
			return nil, err
		}
	}
	peers, err := newPool(local)
	if err != nil {
		sub.stop()
		return nil, err
	}
	return newTrial(peers, sub), nil
}

// startOnLoopback tries again if another process takes the control port between
// our look and the relay's bind.
func startOnLoopback(ctx context.Context, program string, p plan) (sub *subject, err error) {
	for range 3 {
		listener, listenErr := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(loopback, 0)))
		if listenErr != nil {
			return nil, fmt.Errorf("find a free port: %w", listenErr)
		}
		port := listener.Addr().(*net.TCPAddr).AddrPort().Port()
		_ = listener.Close()
		// These media ports are below the system's ephemeral ones, where the peers are.
		cfg := launch.Config{Program: program, Host: new(hosts.Host), Media: loopback, Low: 10000, High: 29999, HTTPPort: port}
		if sub, err = startProcess(ctx, cfg, p); !errors.Is(err, launch.ErrExited) {
			break
		}
	}
	return sub, err
}

// startProcess starts the proxy, or rtpengine in its place.
func startProcess(ctx context.Context, cfg launch.Config, p plan) (*subject, error) {
	if p.relay == byRTPEngine {
		engine, err := startRTPEngine(ctx, cfg)
		if err != nil {
			return nil, err
		}
		return &subject{relay: p.relay, negotiator: engine, ng: engine.ngClient, engine: engine, pid: engine.PID(), stop: engine.Stop}, nil
	}
	if !p.stored {
		return startProxy(ctx, cfg, p)
	}
	dir, err := os.MkdirTemp("", "mediaproxy-bench-")
	if err != nil {
		return nil, err
	}
	cfg.State = dir
	sub, err := startProxy(ctx, cfg, p)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	sub.afterStop(func() { _ = os.RemoveAll(dir) })
	return sub, nil
}

func startProxy(ctx context.Context, cfg launch.Config, p plan) (*subject, error) {
	if cfg.FastPath, cfg.MaxLegs = launch.Go, p.legs; p.relay.inKernel() {
		cfg.FastPath = launch.FastPath(p.relay)
	}
	if p.streamRate > 0 {
		cfg.Flags = append(cfg.Flags, fmt.Sprint("--stream-rate=", p.streamRate))
	}
	if p.ng { // where rtpengine has it, and with the same delay
		cfg.Flags = append(cfg.Flags, "--ng="+ngAddress(cfg), "--ng-delete-delay=0s")
	}
	proxy, err := launch.Serve(ctx, cfg)
	if err != nil {
		return nil, err
	}
	sub := &subject{relay: p.relay, negotiator: proxy, api: proxy.Client, host: cfg.Host, proxy: proxy, state: cfg.State, pid: proxy.PID(), stop: proxy.Stop}
	if p.ng {
		if sub.ng, err = dialNG(ctx, cfg); err != nil {
			proxy.Stop()
			return nil, err
		}
		sub.negotiator = sub.ng
		sub.afterStop(sub.ng.close)
	}
	return sub, nil
}

// measuring makes a row's measure function from what it does with its trial.
func (b *lab) measuring(p plan, f func(context.Context, *trial, *sample) error) func(context.Context) (sample, error) {
	return func(ctx context.Context) (s sample, err error) {
		t, err := b.start(ctx, p)
		if err != nil {
			return s, err
		}
		err = f(ctx, t, &s)
		return s, errors.Join(err, t.close(ctx))
	}
}
