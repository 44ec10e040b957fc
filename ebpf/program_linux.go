package ebpf

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"mediaproxy/mux"
)

const (
	maxLocals = 64 // MAX_LOCALS in bpf/maps.h
	// routeLimit leaves ids for the routes that wait to be freed.
	routeLimit  = 1 << (idBits - 1)
	spareRoutes = 1 << 16
	// However few the routes, the largest group can be replaced many times
	// before its old lists are freed.
	minChunks = 16 * mux.MaxTargets / chunkTargets
)

// newSpec sizes the maps and configures the programs.
func newSpec(cfg Config, shape indexShape) (*ebpf.CollectionSpec, error) {
	switch {
	case len(cfg.Addrs) > maxLocals:
		return nil, fmt.Errorf("the kernel path takes at most %d media addresses, not %d", maxLocals, len(cfg.Addrs))
	case cfg.MaxRoutes < 0 || cfg.MaxRoutes > routeLimit:
		return nil, fmt.Errorf("the kernel path holds 1 to %d routes, not %d", routeLimit, cfg.MaxRoutes)
	}
	if err := checkKernel(); err != nil {
		return nil, err
	}
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	for name, items := range map[string]int{
		bpfMapRoutes: cfg.MaxRoutes + spareRoutes, bpfMapMeters: cfg.MaxRoutes, bpfMapChunks: max(cfg.MaxRoutes/2, minChunks),
	} {
		m := spec.Maps[name]
		m.MaxEntries = (uint32(items) + m.InnerMap.MaxEntries - 1) / m.InnerMap.MaxEntries
	}
	spec.Maps[bpfMapBuckets].MaxEntries = shape.buckets()
	spec.Maps[bpfMapPorts].MaxEntries = uint32(len(cfg.Addrs)) * portWords
	spec.Maps[bpfMapRoster].MaxEntries = rosterSize(cfg.MaxRoutes)
	var addrs [maxLocals]bpfAddress
	for i, addr := range cfg.Addrs {
		addrs[i] = wireAddress(addr)
	}
	err = errors.Join(
		spec.Variables[bpfVarLocals].Set(addrs),
		spec.Variables[bpfVarLocalCount].Set(uint32(len(cfg.Addrs))),
		spec.Variables[bpfVarTiers].Set(shape.tiers),
		spec.Variables[bpfVarHashSeed].Set(shape.seed),
		spec.Variables[bpfVarRosterSize].Set(rosterSize(cfg.MaxRoutes)),
		spec.Variables[bpfVarLowPort].Set(cfg.Low),
		spec.Variables[bpfVarHighPort].Set(cfg.High),
	)
	if err != nil {
		return nil, fmt.Errorf("configure the BPF program: %w", err)
	}
	// Frames in several pieces came with this helper, in Linux 5.18.
	if features.HaveProgramHelper(ebpf.XDP, asm.FnXdpGetBuffLen) != nil {
		spec.Programs[bpfProgMediaproxyXdp].Flags &^= unix.BPF_F_XDP_HAS_FRAGS
	}
	return spec, nil
}

// checkKernel names the usual obstacles, which the loader would report obscurely.
func checkKernel() error {
	if missing := missingCapabilities(); len(missing) > 0 {
		return fmt.Errorf("no privilege to load BPF programs: run as root, or grant %s", strings.Join(missing, ", "))
	}
	switch err := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnLoop); {
	case errors.Is(err, os.ErrPermission):
		return errors.New("no privilege to load BPF programs: a user namespace, a seccomp filter or a security module forbids it")
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS):
		return errors.New("this kernel is too old or lacks BPF: the kernel path needs Linux 5.17 or later")
	}
	return nil
}

func missingCapabilities() (names []string) {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return nil // the kernel will judge
	}
	has := func(c uint) bool { return sets[c/32].Effective&(1<<(c%32)) != 0 }
	if !has(unix.CAP_BPF) && !has(unix.CAP_SYS_ADMIN) {
		names = append(names, "CAP_BPF")
	}
	if !has(unix.CAP_PERFMON) && !has(unix.CAP_SYS_ADMIN) {
		names = append(names, "CAP_PERFMON")
	}
	if !has(unix.CAP_NET_ADMIN) {
		names = append(names, "CAP_NET_ADMIN")
	}
	return names
}

// sharedArray is an array map in the process's own address space.
type sharedArray[T any] struct {
	items  []T
	memory []byte
}

func mapArray[T any](m *ebpf.Map) (sharedArray[T], error) {
	var item T
	if uintptr(m.ValueSize()) != unsafe.Sizeof(item) {
		return sharedArray[T]{}, fmt.Errorf("the values of %v are not the size of a %T", m, item)
	}
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries())*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return sharedArray[T]{}, fmt.Errorf("map %v into memory: %w", m, err)
	}
	return sharedArray[T]{unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), m.MaxEntries()), memory}, nil
}

func (a sharedArray[T]) Close() error { return unix.Munmap(a.memory) }
