//go:build !linux

package vip

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"
)

const pollInterval = 100 * time.Millisecond

func subscribe(context.Context) (<-chan struct{}, error) { return nil, nil }

func usable() (own []netip.Addr, err error) {
	list, err := net.InterfaceAddrs()
	for _, a := range list {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, prefix.Addr().Unmap())
		}
	}
	return own, err
}

// Freebind does nothing: only Linux binds an address that the host does not have.
func Freebind(_, _ string, _ syscall.RawConn) error { return nil }
