package hosts

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// proxyIndex keeps the two ends' indexes apart. With equal ones the kernel
// takes the link for a physical one, and reports its carrier a second late.
const proxyIndex = 101

func (p *Pair) connect() error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.Index = p.Proxy.Device, proxyIndex
	veth.PeerName, veth.PeerNamespace = p.Peers.Device, netlink.NsFd(p.Peers.ns.handle)
	if err := p.Proxy.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("%w with a veth pair: %w", ErrUnavailable, err)
	}
	for _, step := range []func(*End) error{(*End).raise, (*End).awaitCarrier, (*End).addOwnAddresses} {
		for _, e := range []*End{p.Proxy, p.Peers} {
			if err := step(e); err != nil {
				return fmt.Errorf("set up %s: %w", e.Device, err)
			}
		}
	}
	return nil
}

// Configure runs f inside the host with its end of the link, for whatever else
// the netlink package can do to it.
func (e *End) Configure(f func(netlink.Link) error) error {
	return e.Do(func() error {
		link, err := netlink.LinkByName(e.Device)
		if err != nil {
			return err
		}
		return f(link)
	})
}

func (e *End) raise() error {
	return e.Configure(func(link netlink.Link) error {
		e.Index, e.MAC = link.Attrs().Index, link.Attrs().HardwareAddr
		return netlink.LinkSetUp(link)
	})
}

func (e *End) awaitCarrier() error {
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		up := false
		err := e.Configure(func(link netlink.Link) error {
			up = link.Attrs().OperState == netlink.OperUp
			return nil
		})
		if up || err != nil {
			return err
		}
	}
	return errors.New("no carrier")
}

func (e *End) addOwnAddresses() error {
	if err := e.AddAddress(e.IP4); err != nil {
		return err
	}
	// A kernel without IPv6 still serves those who need IPv4 alone.
	err := e.AddAddress(e.IP6)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EACCES) {
		return nil
	}
	return err
}

// AddAddress gives the end one more address, in a /15 or a /64.
func (e *End) AddAddress(ip netip.Addr) error {
	addr := &netlink.Addr{IPNet: &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(15, 32)}}
	if ip.Is6() {
		addr.Mask, addr.Flags = net.CIDRMask(64, 128), unix.IFA_F_NODAD
	}
	if err := e.Configure(func(link netlink.Link) error { return netlink.AddrAdd(link, addr) }); err != nil {
		return fmt.Errorf("add address %s: %w", ip, err)
	}
	return nil
}

var ethtoolCommands = map[Offload]struct{ get, set uint32 }{
	RxChecksum: {unix.ETHTOOL_GRXCSUM, unix.ETHTOOL_SRXCSUM},
	TxChecksum: {unix.ETHTOOL_GTXCSUM, unix.ETHTOOL_STXCSUM},
	TSO:        {unix.ETHTOOL_GTSO, unix.ETHTOOL_STSO},
	GRO:        {unix.ETHTOOL_GGRO, unix.ETHTOOL_SGRO},
}

// SetOffload switches a feature of the end's device.
func (e *End) SetOffload(o Offload, on bool) error {
	value := ethtoolValue{command: ethtoolCommands[o].set}
	if on {
		value.data = 1
	}
	return e.ethtool(o, &value)
}

// Offloads reports whether a feature of the end's device is on.
func (e *End) Offloads(o Offload) (bool, error) {
	value := ethtoolValue{command: ethtoolCommands[o].get}
	err := e.ethtool(o, &value)
	return value.data != 0, err
}

// ethtoolValue is struct ethtool_value.
type ethtoolValue struct{ command, data uint32 }

func (e *End) ethtool(o Offload, value *ethtoolValue) error {
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data *ethtoolValue
		_    [24]byte
	}{data: value}
	copy(request.name[:], e.Device)
	return e.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return fmt.Errorf("offload %q of %s: %w", o, e.Device, errno)
		}
		return nil
	})
}
