//go:build !linux

package hosts

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
)

var errNotLinux = fmt.Errorf("%w (it takes Linux)", ErrUnavailable)

type namespace struct{}

func newNamespace() (*namespace, error)  { return nil, errNotLinux }
func (*namespace) close() error          { return errNotLinux }
func (*namespace) do(func() error) error { return errNotLinux }
func (*Pair) connect() error             { return errNotLinux }

// AddAddress fails: only Linux has hosts.
func (*End) AddAddress(netip.Addr) error { return errNotLinux }

// SetOffload fails: only Linux has hosts.
func (*End) SetOffload(Offload, bool) error { return errNotLinux }

func launch(cmd *exec.Cmd, cpus []int) error {
	if len(cpus) > 0 {
		return fmt.Errorf("pin a process: %w", errors.ErrUnsupported)
	}
	return cmd.Start()
}
