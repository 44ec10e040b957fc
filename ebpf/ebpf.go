// Package ebpf is the kernel path: a TC program that mirrors the routes of a
// mux.Mux and forwards their packets without waking the process. Whatever the
// program cannot handle goes on to the Mux's sockets. docs/kernel-path.md is
// the manual.
package ebpf

import (
	"log/slog"
	"net/netip"

	"mediaproxy/mux"
)

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -tags linux -type target -type handover -type route_flag bpf bpf/tc.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

// Config describes a Path.
type Config struct {
	Addrs     []netip.Addr // the media addresses, as the Mux has them
	Low, High uint16       // the port range
	MaxRoutes int          // sizes the maps; 0 means 200,000
	Log       *slog.Logger
}

var _ mux.Offload = (*Path)(nil)
