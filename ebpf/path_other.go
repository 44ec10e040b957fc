//go:build !linux

package ebpf

import (
	"fmt"
	"runtime"

	"mediaproxy/mux"
)

// Path is the kernel path, which only Linux has.
type Path struct{ mux.Offload }

// Load always fails on this system.
func Load(Config) (*Path, error) {
	return nil, fmt.Errorf("the kernel path needs Linux, and this is %s", runtime.GOOS)
}

// Describe says how and where the program is attached: here, nowhere.
func (*Path) Describe() string { return "not attached" }

// Mode is empty, since no program forwards.
func (*Path) Mode() Mode { return "" }

// Close has nothing to release.
func (*Path) Close() error { return nil }

// Halt has nothing to stop.
func (*Path) Halt() {}

// Leftovers are the pins of earlier processes, which only Linux has.
type Leftovers = Path

// FindLeftovers finds none on this system.
func FindLeftovers(Config) *Leftovers { return nil }

// Unload finds nothing to remove on this system.
func Unload(Config) (removed []string, err error) { return nil, nil }
