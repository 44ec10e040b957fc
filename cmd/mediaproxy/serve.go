package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"mediaproxy/internal/nic"
	"mediaproxy/internal/state"
	"mediaproxy/internal/state/vip"
	"mediaproxy/mux"
	"mediaproxy/plane"
)

type serveCmd struct {
	Interface     []interfaceFlag `default:"127.0.0.1" placeholder:"[NAME/]IP[!ADVERTISED]" help:"Media address; repeatable. Default: ${default}."`
	Ports         portRange       `default:"20000-29999" help:"Every media port comes from here."`
	MaxLegs       legLimit        `default:"100000" help:"Most legs at once. Sizes the kernel maps."`
	DSCP          dscpFlag        `name:"dscp" default:"46" help:"DSCP of normal calls."`
	EmergencyDSCP dscpFlag        `name:"emergency-dscp" default:"44" help:"DSCP of emergency and imminent-peril calls."`
	OfferTimeout  timeout         `default:"3m" help:"How long an offer waits for its answer."`
	IdleTimeout   timeout         `default:"4h" help:"How long a call lasts with no packet and no request."`
	T55           timeout         `name:"t55" default:"2s" help:"Between repeats of Connect, in a pre-established session."`
	T56           timeout         `name:"t56" default:"2s" help:"Between repeats of Disconnect."`
	StreamRate    packetRate      `default:"2000" help:"Most packets a second in one stream of speech. Other media may send ten times that."`
	State         statePlace      `placeholder:"DIR|redis://...|off" help:"Where calls are kept across restarts. With Redis, a second proxy can stand by. Default: a folder for each media address and port range, in ~/.local/state/mediaproxy."`
	Config        string          `placeholder:"FILE" help:"YAML file with these flags as keys, and the mcptt section. Flags and environment come first."`

	Web        webFlags    `embed:""`
	Logging    logFlags    `embed:""`
	Kernel     kernelFlags `embed:""`
	NG         ngFlags     `embed:""`
	Signalling sipFlags    `embed:""`
}

type packetRate uint32

func (r *packetRate) UnmarshalText(text []byte) error {
	n, err := number(text, 1, 100_000_000)
	*r = packetRate(n)
	return err
}

// Run serves until ctx ends.
func (s *serveCmd) Run(ctx context.Context) error {
	log := s.Logging.logger()
	defer s.Logging.flush()
	if s.State.inRedis() {
		s.Web.bind.Control = vip.Freebind // --http may be on the address that moves
	}
	web, err := s.Web.listen(ctx, log)
	if err != nil {
		return err
	}
	defer web.close()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case err := <-web.failed:
			cancel(webFailure{err})
		case <-ctx.Done():
		}
	}()

	if s.State.inRedis() {
		err = s.serveInTurns(ctx, web, log)
	} else {
		err = s.serveAlone(ctx, web, log)
	}
	if failure, failed := errors.AsType[webFailure](context.Cause(ctx)); failed {
		return failure.error
	}
	return err
}

// webFailure tells a broken listener from a signal, as the cause of the end.
type webFailure struct{ error }

// serve runs the media plane and its front ends on a store that is this process's
// alone. It keeps the calls when ctx ends. When ousted is closed, they are
// another host's, and the kernel stops forwarding too.
func (s *serveCmd) serve(ctx context.Context, web *web, log *slog.Logger, store state.Store, ousted <-chan struct{}) error {
	web.wait("restoring state")
	cfg := s.planeConfig(log)
	cfg.Store, cfg.Observer = store, web.observer()
	unplug, err := s.Kernel.plug(&cfg)
	if err != nil {
		return err
	}
	defer unplug()
	media, err := restorePlane(cfg)
	if err != nil {
		return err
	}
	defer media.Close()
	log.Info("fast path", "path", cfg.FastPath, "why", cfg.FastPathReason)
	defer recordCalls(media, log)()

	parts := parts{media: media, store: store, metrics: web.registerer(), log: log}
	stopSIP, err := s.Signalling.start(parts, s.Config)
	if err != nil {
		return err
	}
	defer stopSIP()
	stopNG, err := s.NG.start(parts)
	if err != nil {
		return err
	}
	defer stopNG()

	defer web.open(media)()
	log.Info("ready", "http", web.address(), "ports", fmt.Sprintf("%d-%d", cfg.Low, cfg.High))
	select {
	case <-ousted:
		s.Kernel.halt()
	case <-ctx.Done():
	}
	return nil
}

// restorePlane collects less garbage while the calls come back: nearly all that
// is allocated then stays, and floor control is waiting.
func restorePlane(cfg plane.Config) (*plane.Plane, error) {
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	return plane.New(cfg)
}

func (s *serveCmd) planeConfig(log *slog.Logger) plane.Config {
	cfg := plane.Config{
		Low: s.Ports.low, High: s.Ports.high, MaxLegs: int(s.MaxLegs),
		DSCP: mux.DSCP(s.DSCP), EmergencyDSCP: mux.DSCP(s.EmergencyDSCP),
		OfferTimeout: time.Duration(s.OfferTimeout), IdleTimeout: time.Duration(s.IdleTimeout), Log: log,
		T55: time.Duration(s.T55), T56: time.Duration(s.T56), StreamRate: uint32(s.StreamRate), Version: buildVersion(),
	}
	for _, i := range s.Interface {
		i.Device, i.ReceiveQueues = nic.Find(i.Addr)
		cfg.Interfaces = append(cfg.Interfaces, plane.Interface(i))
	}
	return cfg
}
