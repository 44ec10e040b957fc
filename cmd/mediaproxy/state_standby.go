package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"

	"mediaproxy/internal/state"
	"mediaproxy/internal/state/standby"
	"mediaproxy/internal/state/vip"
)

// serveInTurns serves whenever this host has the media address, and follows Redis otherwise.
func (s *serveCmd) serveInTurns(ctx context.Context, web *web, log *slog.Logger) error {
	if err := s.readSIPFiles(); err != nil {
		return err
	}
	addrs := s.movingAddresses()
	address, err := vip.Watch(ctx, addrs)
	if err != nil {
		return err
	}
	node, err := standby.New(standby.Config{
		URL: string(s.State), Name: s.stateName(), Seat: seat(web), Address: address, Log: log,
		Report: func(phase standby.Phase) { web.wait(string(phase)) },
	})
	if err != nil {
		return fmt.Errorf("--state: %w", err)
	}
	log.Info("keeping state", "in", node.String())
	if held, _ := address.Held(); !held {
		s.dropPins(log)
		log.Info("standing by until this host has its addresses", "addresses", fmt.Sprint(addrs))
	}
	for {
		term, err := node.Await(ctx)
		if errors.Is(err, context.Canceled) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("--state: %w", err)
		}
		err = s.serve(ctx, web, log, term, term.Ended())
		term.Close()
		held, _ := address.Held()
		switch {
		case ctx.Err() != nil || err != nil && held:
			return err
		case errors.Is(term.Health(), state.ErrDeposed):
			log.Warn("standing by: another proxy has taken the calls over")
		default:
			log.Warn("standing by: the media address has left this host")
		}
		if err != nil { // the address left during the takeover
			s.dropPins(log)
		}
		web.wait(string(standby.Following))
	}
}

// readSIPFiles finds now the faults that would otherwise wait for the takeover.
func (s *serveCmd) readSIPFiles() error {
	if !s.Signalling.Addr.IsValid() {
		return nil
	}
	if s.Config == "" {
		return errors.New("--sip needs a --config file with an mcptt section")
	}
	_, tlsErr := s.Signalling.tlsConfig()
	_, err := readService(s.Config)
	return errors.Join(tlsErr, err)
}

// movingAddresses are those that must be on this host before it can serve.
func (s *serveCmd) movingAddresses() (addrs []netip.Addr) {
	for _, i := range s.Interface {
		addrs = append(addrs, i.Addr)
	}
	for _, l := range []listenAddr{s.Signalling.Addr, s.Signalling.TLSAddr, s.NG.Addr} {
		if addr := l.Addr().Unmap().WithZone(""); l.IsValid() && !addr.IsUnspecified() && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// seat names the HTTP listener, which no two processes can hold at once.
func seat(web *web) string {
	host, _ := os.Hostname()
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	network, _ := os.Readlink("/proc/self/ns/net")
	return fmt.Sprintf("%s %s %s %.8s", host, web.address(), network, boot)
}

// dropPins removes the kernel path of an earlier process, whose calls are now another host's.
func (s *serveCmd) dropPins(log *slog.Logger) {
	kernel, cfg := kernelFlags{Fastpath: "off", PinDir: s.Kernel.PinDir}, s.planeConfig(log)
	if unplug, err := kernel.plug(&cfg); err == nil {
		kernel.halt()
		unplug()
	}
}
