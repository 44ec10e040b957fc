package hosts

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const wireBits = 30

// StartGuest runs cmd as a Guest.
func StartGuest(cmd *exec.Cmd) (*Guest, error) {
	wire, err := freeWire()
	if err != nil {
		return nil, err
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNET, AmbientCaps: []uintptr{unix.CAP_NET_ADMIN}}
	process, err := new(Host).Start(cmd)
	if err != nil {
		return nil, fmt.Errorf("%w inside a user namespace: %w", ErrUnavailable, err)
	}
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = wire.Device, wire.Device, netlink.NsPid(process.PID())
	if err := netlink.LinkAdd(veth); err != nil {
		process.Stop()
		return nil, fmt.Errorf("%w with a veth pair: %w", ErrUnavailable, err)
	}
	g := &Guest{Process: process, Wire: wire}
	if err := wire.raise(wire.HostIP); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

// freeWire draws a subnet of the benchmark range that no route of this machine leads into.
func freeWire() (Wire, error) {
	routes, err := netlink.RouteList(nil, netlink.FAMILY_V4)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return Wire{}, fmt.Errorf("list routes: %w", err)
	}
	for range 16 {
		n := rand.N(1<<14) << 2
		base := netip.AddrFrom4([4]byte{198, 19, byte(n >> 8), byte(n)})
		taken := slices.ContainsFunc(routes, func(r netlink.Route) bool {
			if r.Dst == nil {
				return false
			}
			bits, _ := r.Dst.Mask.Size()
			return bits >= 15 && r.Dst.Contains(base.AsSlice()) // a wider one is a way out, not a use
		})
		if !taken {
			return Wire{Device: fmt.Sprintf("mpguest%04x", n), HostIP: base.Next(), GuestIP: base.Next().Next()}, nil
		}
	}
	return Wire{}, fmt.Errorf("%w: this machine uses 198.19.0.0/16", ErrUnavailable)
}

// Close ends the child, and removes the link without waiting for the kernel to.
func (g *Guest) Close() {
	if link, err := netlink.LinkByName(g.Wire.Device); err == nil {
		_ = netlink.LinkDel(link) // fails only if it has gone meanwhile
	}
	g.Stop()
}

// Plug sets up the child's end. The child calls it.
func (w Wire) Plug() error {
	if err := prepare(); err != nil {
		return err
	}
	if err := w.raise(w.GuestIP); err != nil {
		return err
	}
	return (&End{Host: new(Host), Device: w.Device}).awaitCarrier()
}

func (w Wire) raise(ip netip.Addr) error {
	err := (&End{Host: new(Host), Device: w.Device}).Configure(func(link netlink.Link) error {
		addr := &netlink.Addr{IPNet: &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(wireBits, 32)}}
		return errors.Join(netlink.AddrAdd(link, addr), netlink.LinkSetUp(link))
	})
	if err != nil {
		return fmt.Errorf("set up %s: %w", w.Device, err)
	}
	return nil
}

// NeedsGuest reports whether this process may load the kernel path, but not make a Host.
func NeedsGuest() bool {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return false
	}
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	return has(unix.CAP_BPF) && has(unix.CAP_PERFMON) && has(unix.CAP_NET_ADMIN) && !has(unix.CAP_SYS_ADMIN)
}
