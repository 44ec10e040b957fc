//go:build !linux

package nic

// Queues is zero: only Linux says.
func Queues(string) (used, most int, kind string) { return 0, 0, "" }
