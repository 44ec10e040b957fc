package vip

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// pollInterval only makes up for a list that could not be read.
const pollInterval = time.Second

// subscribe signals whenever an address of the host comes or goes.
func subscribe(ctx context.Context) (<-chan struct{}, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch the host's addresses: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR}); err != nil {
		return nil, fmt.Errorf("watch the host's addresses: %w", errors.Join(err, unix.Close(fd)))
	}
	socket, news := os.NewFile(uintptr(fd), "netlink"), make(chan struct{}, 1)
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	go func() {
		for message := make([]byte, 64); ; {
			if _, err := socket.Read(message); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			select {
			case news <- struct{}{}:
			default:
			}
		}
	}()
	return news, nil
}

// usable lists the addresses that a socket can be bound to.
func usable() (own []netip.Addr, err error) {
	list, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		list, err = netlink.AddrList(nil, netlink.FAMILY_ALL)
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	for _, a := range list {
		if addr, ok := netip.AddrFromSlice(a.IP); ok && a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
			own = append(own, addr.Unmap())
		}
	}
	return own, nil
}

// Freebind is a net.ListenConfig's Control that lets it bind an address which the host does not have yet.
func Freebind(_, _ string, socket syscall.RawConn) (err error) {
	closed := socket.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
	return errors.Join(closed, err)
}
