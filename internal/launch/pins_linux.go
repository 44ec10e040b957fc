package launch

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Pins is a throwaway BPF file system. It is mounted nowhere: only this process
// holds it, so it goes when that does, with all that was pinned in it.
type Pins struct{ root *os.File }

// MountPins makes one. It takes root.
func MountPins() (*Pins, error) {
	context, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make a BPF file system: %w", err)
	}
	defer func() { _ = unix.Close(context) }()
	created := unix.FsconfigCreate(context)
	root, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("make a BPF file system: %w", errors.Join(created, err))
	}
	return &Pins{root: os.NewFile(uintptr(root), "bpf")}, nil
}

// Dir is the Config's PinDir.
func (p *Pins) Dir() string { return fmt.Sprintf("/proc/%d/fd/%d/pins", os.Getpid(), p.root.Fd()) }

// Close removes the file system.
func (p *Pins) Close() error { return p.root.Close() }
