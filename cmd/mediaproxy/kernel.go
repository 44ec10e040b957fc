package main

import (
	"fmt"
	"net/netip"

	"mediaproxy/ebpf"
	"mediaproxy/plane"
)

type kernelFlags struct {
	Fastpath string `default:"auto" enum:"auto,off,tc,xdp" help:"Forward in the kernel: auto, off, tc or xdp. auto takes the best that loads and is safe."`
}

// kernelCommands are the commands that concern the kernel path.
type kernelCommands struct{}

// plug puts the kernel path into cfg, or notes why there is none.
func (f *kernelFlags) plug(cfg *plane.Config) (unplug func(), err error) {
	cfg.FastPath, cfg.FastPathReason = "off", "--fastpath is off"
	if f.Fastpath == "off" {
		return func() {}, nil
	}
	var addrs []netip.Addr
	for _, i := range cfg.Interfaces {
		addrs = append(addrs, i.Addr)
	}
	// A leg has at most a burst and the tail of the last, or speech and video.
	path, err := ebpf.Load(ebpf.Config{
		Addrs: addrs, Low: cfg.Low, High: cfg.High, MaxRoutes: 2 * cfg.MaxLegs, Mode: ebpf.Mode(f.Fastpath), Log: cfg.Log,
	})
	switch {
	case err == nil:
		cfg.Offload, cfg.FastPath, cfg.FastPathReason = path, string(path.Mode()), path.Describe()
		return func() { _ = path.Close() }, nil
	case f.Fastpath != "auto":
		return nil, fmt.Errorf("--fastpath %s cannot load: %w", f.Fastpath, err)
	}
	cfg.FastPathReason = "the kernel path cannot load, so Go forwards: " + err.Error()
	return func() {}, nil
}
