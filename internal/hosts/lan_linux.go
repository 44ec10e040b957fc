package hosts

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// LAN is several hosts on one switch, in 192.0.2.0/24.
type LAN struct {
	Peers   *End   // 192.0.2.100. It is the switch too
	Servers []*End // 192.0.2.1 and up, each on its eth0
}

// NewLAN makes the hosts, and returns once they can reach each other.
func NewLAN(servers int) (*LAN, error) {
	peers, err := New()
	if err != nil {
		return nil, err
	}
	l := &LAN{Peers: &End{Host: peers, Device: "switch0", IP4: netip.AddrFrom4([4]byte{192, 0, 2, 100})}}
	if err := l.build(servers); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *LAN) build(servers int) error {
	// Without an address of its own, a bridge changes it with its ports.
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name, bridge.HardwareAddr = l.Peers.Device, net.HardwareAddr{2, 0, 192, 0, 2, 100}
	if err := l.Peers.Do(func() error { return netlink.LinkAdd(bridge) }); err != nil {
		return fmt.Errorf("%w with a bridge: %w", ErrUnavailable, err)
	}
	if err := l.Peers.raise(); err != nil {
		return err
	}
	for i := range servers {
		host, err := New()
		if err != nil {
			return err
		}
		server := &End{Host: host, Device: "eth0", IP4: netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)})}
		l.Servers = append(l.Servers, server)
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.Index, veth.MasterIndex = l.port(server).Device, proxyIndex+i, l.Peers.Index
		veth.PeerName, veth.PeerNamespace = server.Device, netlink.NsFd(host.ns.handle)
		if err := l.Peers.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
			return fmt.Errorf("%w with a veth pair: %w", ErrUnavailable, err)
		}
		if err := errors.Join(l.port(server).raise(), server.raise()); err != nil {
			return err
		}
	}
	for _, e := range append(slices.Clone(l.Servers), l.Peers) {
		if err := errors.Join(e.awaitCarrier(), l.SetAddress(e, e.IP4, true)); err != nil {
			return fmt.Errorf("set up %s: %w", e.Device, err)
		}
	}
	return nil
}

// port is the switch's end of a server's cable.
func (l *LAN) port(server *End) *End {
	return &End{Host: l.Peers.Host, Device: fmt.Sprint("port", slices.Index(l.Servers, server))}
}

// SetAddress gives a host an address of the LAN, or takes it away.
func (l *LAN) SetAddress(e *End, ip netip.Addr, held bool) error {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(24, 32)}}
	return e.Configure(func(link netlink.Link) error {
		if held {
			return netlink.AddrAdd(link, addr)
		}
		return netlink.AddrDel(link, addr)
	})
}

// SetReachable cuts a server off, or ends that. It keeps its carrier, so
// nobody is told: the others only hear no more of it.
func (l *LAN) SetReachable(server *End, reachable bool) error {
	return l.port(server).Configure(func(link netlink.Link) error {
		if reachable {
			return netlink.LinkSetMasterByIndex(link, l.Peers.Index)
		}
		return netlink.LinkSetNoMaster(link)
	})
}

// Close lets go of all the hosts.
func (l *LAN) Close() error {
	err := l.Peers.Close()
	for _, server := range l.Servers {
		err = errors.Join(err, server.Close())
	}
	return err
}
