package main

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"mediaproxy/internal/nic"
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
	Config        string          `placeholder:"FILE" help:"YAML file with these flags as keys, and the mcptt section. Flags and environment come first."`

	Web        webFlags    `embed:""`
	Logging    logFlags    `embed:""`
	Kernel     kernelFlags `embed:""`
	NG         ngFlags     `embed:""`
	Signalling sipFlags    `embed:""`
}

// Run serves until ctx ends.
func (s *serveCmd) Run(ctx context.Context) error {
	log := s.Logging.logger()
	web, err := s.Web.listen(ctx, log)
	if err != nil {
		return err
	}
	defer web.close()

	cfg := s.planeConfig(log)
	cfg.Observer = web.observer()
	unplug, err := s.Kernel.plug(&cfg)
	if err != nil {
		return err
	}
	defer unplug()
	media, err := plane.New(cfg)
	if err != nil {
		return err
	}
	defer media.Close()
	log.Info("fast path", "path", cfg.FastPath, "why", cfg.FastPathReason)
	defer recordCalls(media, log)()

	parts := parts{media: media, store: cfg.Store, metrics: web.registerer(), log: log}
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
	case err = <-web.failed:
	case <-ctx.Done():
	}
	return err
}

func (s *serveCmd) planeConfig(log *slog.Logger) plane.Config {
	cfg := plane.Config{
		Low: s.Ports.low, High: s.Ports.high, MaxLegs: int(s.MaxLegs),
		DSCP: mux.DSCP(s.DSCP), EmergencyDSCP: mux.DSCP(s.EmergencyDSCP),
		OfferTimeout: time.Duration(s.OfferTimeout), IdleTimeout: time.Duration(s.IdleTimeout), Log: log,
	}
	for _, i := range s.Interface {
		i.Device, i.ReceiveQueues = nic.Find(i.Addr)
		cfg.Interfaces = append(cfg.Interfaces, plane.Interface(i))
	}
	return cfg
}
