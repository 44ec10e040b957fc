package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"

	"mediaproxy/control/httpapi"
	"mediaproxy/ebpf"
	"mediaproxy/internal/nic"
	"mediaproxy/mux"
	"mediaproxy/plane"
)

type serveCmd struct {
	Interface     []interfaceFlag `default:"127.0.0.1" placeholder:"[NAME/]IP[!ADVERTISED]" help:"Media address; repeatable. Default: ${default}."`
	Ports         portRange       `default:"20000-29999" help:"Every media port comes from here."`
	MaxLegs       legLimit        `default:"100000" help:"Most legs at once. Sizes the kernel maps."`
	HTTP          listenAddr      `name:"http" default:"127.0.0.1:7380" help:"Where the control API listens."`
	Token         string          `placeholder:"TEXT" help:"Bearer token of the control API. Required unless --http is loopback."`
	Fastpath      string          `default:"auto" enum:"auto,off,tc,xdp" help:"Forward in the kernel: auto, off, tc or xdp. auto takes the best that loads and is safe."`
	DSCP          dscpFlag        `name:"dscp" default:"46" help:"DSCP of normal calls."`
	EmergencyDSCP dscpFlag        `name:"emergency-dscp" default:"44" help:"DSCP of emergency and imminent-peril calls."`
	OfferTimeout  timeout         `default:"3m" help:"How long an offer waits for its answer."`
	IdleTimeout   timeout         `default:"4h" help:"How long a call lasts with no packet and no request."`
	Config        string          `placeholder:"FILE" help:"YAML file with these flags as keys, and the mcptt section. Flags and environment come first."`

	Signalling sipFlags `embed:""`
}

// Run serves until ctx ends.
func (s *serveCmd) Run(ctx context.Context) error {
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	if s.Token == "" && !s.HTTP.Addr().IsLoopback() {
		return fmt.Errorf("--http %s is not a loopback address, so it needs --token", s.HTTP)
	}
	listener, err := net.Listen("tcp", s.HTTP.String())
	if err != nil {
		return fmt.Errorf("--http: %w", err)
	}
	defer listener.Close()

	cfg := s.planeConfig(log)
	kernel, err := s.loadFastPath(&cfg)
	if err != nil {
		return err
	}
	if kernel != nil {
		defer kernel.Close()
	}
	media, err := plane.New(cfg)
	if err != nil {
		return err
	}
	defer media.Close()
	log.Info("fast path", "path", cfg.FastPath, "why", cfg.FastPathReason)

	stopSIP, err := s.Signalling.start(media, s.Config, log)
	if err != nil {
		return err
	}
	defer stopSIP()

	server := &http.Server{
		Handler:           httpapi.NewHandler(media, s.Token),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	log.Info("ready", "http", listener.Addr().String(), "ports", fmt.Sprintf("%d-%d", cfg.Low, cfg.High))
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close()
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

// loadFastPath plugs the kernel path into cfg, or notes why there is none.
func (s *serveCmd) loadFastPath(cfg *plane.Config) (*ebpf.Path, error) {
	cfg.FastPath, cfg.FastPathReason = "off", "--fastpath is off"
	if s.Fastpath == "off" {
		return nil, nil
	}
	var addrs []netip.Addr
	for _, i := range cfg.Interfaces {
		addrs = append(addrs, i.Addr)
	}
	// A leg has at most a burst and the tail of the last, or speech and video.
	path, err := ebpf.Load(ebpf.Config{
		Addrs: addrs, Low: cfg.Low, High: cfg.High, MaxRoutes: 2 * cfg.MaxLegs, Mode: ebpf.Mode(s.Fastpath), Log: cfg.Log,
	})
	switch {
	case err == nil:
		cfg.Offload, cfg.FastPath, cfg.FastPathReason = path, string(path.Mode()), path.Describe()
		return path, nil
	case s.Fastpath != "auto":
		return nil, fmt.Errorf("--fastpath %s cannot load: %w", s.Fastpath, err)
	}
	cfg.FastPathReason = "the kernel path cannot load, so Go forwards: " + err.Error()
	return nil, nil
}
