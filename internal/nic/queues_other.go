//go:build !linux

package nic

func queues(string) int { return 0 }
