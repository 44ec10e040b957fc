// Package ebpf is the kernel path: a TC program, and an XDP program ahead of it,
// that mirror the routes of a mux.Mux and forward their packets without waking
// the process. Whatever they cannot handle goes on to the Mux's sockets.
// docs/kernel-path.md is the manual.
package ebpf

import (
	"log/slog"
	"net/netip"

	"mediaproxy/mux"
)

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -tags linux -type target -type key -type route -type chunk -type handover -type tapped -type route_flag bpf bpf/programs.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

// Mode says which programs forward.
type Mode string

const (
	// Auto adds XDP on the devices where that is safe.
	Auto Mode = "auto"
	// TC forwards everything in the TC program.
	TC Mode = "tc"
	// XDP forwards routes with one target in the driver, and the rest by TC.
	XDP Mode = "xdp"
)

// Config describes a Path.
type Config struct {
	Addrs     []netip.Addr // the media addresses, as the Mux has them
	Low, High uint16       // the port range
	MaxRoutes int          // sizes the maps; 0 means 200,000
	Mode      Mode         // empty means Auto
	Pins      Pins
	Log       *slog.Logger
}

// DefaultPinDir is the folder that the proxies of a host share.
const DefaultPinDir = "/sys/fs/bpf/mediaproxy"

// Pins says where a kernel path outlives its process.
type Pins struct {
	// Dir is a folder of a BPF file system, or empty for none. What earlier
	// processes left there forwards until Restored, and then goes.
	Dir string
	// Shared means that other proxies use Dir too. Their pins stay, unless they
	// claim the same ports or their lease has run out.
	Shared bool
	// Keep leaves this process's own path there, for the next one.
	Keep bool
}

var _ mux.Offload = (*Path)(nil)
