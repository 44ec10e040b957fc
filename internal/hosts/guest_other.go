//go:build !linux

package hosts

import "os/exec"

// StartGuest fails: only Linux has guests.
func StartGuest(*exec.Cmd) (*Guest, error) { return nil, errNotLinux }

// Close ends the child.
func (g *Guest) Close() { g.Stop() }

// Plug fails: only Linux has guests.
func (Wire) Plug() error { return errNotLinux }

// NeedsGuest is false: only Linux has guests.
func NeedsGuest() bool { return false }
