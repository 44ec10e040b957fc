package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"

	"mediaproxy/ebpf"
	"mediaproxy/plane"
)

type kernelFlags struct {
	Fastpath string `default:"auto" enum:"auto,off,tc,xdp" help:"Forward in the kernel: auto, off, tc or xdp. auto takes the best that loads and is safe."`
	PinDir   pinDir `placeholder:"DIR|off" help:"Folder of a BPF file system where the kernel path outlives the process. Default: one for each media address and port range, in /sys/fs/bpf/mediaproxy."`

	plugged atomic.Pointer[func()] // halts what was plugged last
}

// pinDir is a folder, "off", or empty for the one that proxies share.
type pinDir string

const pinsOff pinDir = "off"

func (d pinDir) pins() (ebpf.Pins, error) {
	if d == "" || d == pinsOff { // even then, what an earlier process left there must go
		return ebpf.Pins{Dir: ebpf.DefaultPinDir, Shared: true}, nil
	}
	dir, err := filepath.Abs(string(d))
	if err != nil {
		return ebpf.Pins{}, fmt.Errorf("--pin-dir %s: %w", d, err)
	}
	return ebpf.Pins{Dir: dir, Shared: dir == ebpf.DefaultPinDir}, nil
}

// plug puts the kernel path into cfg, or notes why there is none. What an earlier
// process has pinned forwards until the plane has restored its calls.
func (f *kernelFlags) plug(cfg *plane.Config) (unplug func(), err error) {
	pins, err := f.PinDir.pins()
	if err != nil {
		return nil, err
	}
	// Without stored calls, the next process would know none of the routes.
	pins.Keep = cfg.Store != nil && f.PinDir != pinsOff
	// A leg has at most a burst and the tail of the last, or speech and video.
	kernel := ebpf.Config{Low: cfg.Low, High: cfg.High, MaxRoutes: 2 * cfg.MaxLegs, Mode: ebpf.Mode(f.Fastpath), Pins: pins, Log: cfg.Log}
	for _, i := range cfg.Interfaces {
		kernel.Addrs = append(kernel.Addrs, i.Addr)
	}
	cfg.Offload, cfg.FastPath, cfg.FastPathReason = nil, "off", "--fastpath is off"
	if f.Fastpath != "off" {
		path, err := ebpf.Load(kernel)
		switch {
		case err == nil:
			cfg.Offload, cfg.FastPath, cfg.FastPathReason = path, string(path.Mode()), path.Describe()
			return f.hold(path, cfg), nil
		case f.Fastpath != "auto":
			return nil, fmt.Errorf("--fastpath %s cannot load: %w", f.Fastpath, err)
		}
		cfg.FastPathReason = "the kernel path cannot load, so Go forwards: " + err.Error()
	}
	if leftovers := ebpf.FindLeftovers(kernel); leftovers != nil {
		cfg.Offload = leftovers
		return f.hold(leftovers, cfg), nil
	}
	return func() {}, nil
}

// kernelPath is what forwards in the kernel: this process's path, or an earlier one's.
type kernelPath interface {
	Halt()
	Close() error
}

func (f *kernelFlags) hold(path kernelPath, cfg *plane.Config) (unplug func()) {
	f.plugged.Store(new(path.Halt))
	log := cmp.Or(cfg.Log, slog.Default())
	return func() {
		if err := path.Close(); err != nil {
			log.Warn("the kernel path did not close cleanly", "cause", err)
		}
	}
}

// halt stops the kernel's forwarding at once, and has unplug remove the pins. Any
// goroutine may call it, at any time.
func (f *kernelFlags) halt() {
	if halt := f.plugged.Load(); halt != nil {
		(*halt)()
	}
}
