package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
)

var (
	// Simulated peers have an address each, behind a router whose MAC address
	// nobody has. The far end counts their packets and drops them at once: its
	// receive path runs on the sender's core, and must not add to the bill.
	peerNet   = netip.MustParsePrefix("100.64.0.0/10")
	routerIP  = netip.MustParseAddr("198.18.0.254")
	routerMAC = net.HardwareAddr{0x02, 0, 0, 0, 0, 0xfe}

	// bystanderIP has the far end's true MAC address but no host. What is sent
	// to it is dropped a step later, and stays out of the count.
	bystanderIP = netip.MustParseAddr("198.18.0.3")
)

// link is the veth pair of one measurement. Its receiving side works in a
// thread of its own on the relay's core, as a NIC's would. By default veth
// receives on the sender's time, and forwarding in the kernel would look free.
type link struct {
	*hosts.Pair
	relayCPU int
	wire     *wire
	lastPeer netip.Addr
	peers    int
}

const (
	// queueLength stands for a NIC's ring, and holds the copies of the largest group.
	queueLength = 4096
	// backlog is how many packets a veth without a ring takes at once, by default.
	backlog = 1000
)

func newLink(relayCPU int, p plan) (*link, error) {
	pair, err := hosts.NewNamedPair("mp" + rand.Text()[:6]) // the thread's name may be cut at 15 bytes
	if err != nil {
		return nil, err
	}
	l := &link{Pair: pair, relayCPU: relayCPU, lastPeer: peerNet.Addr()}
	if err = errors.Join(l.route(), l.shape(p), l.moderate(!p.even)); err == nil {
		l.wire, err = l.openWire(0)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up the link: %w", err), pair.Close())
	}
	return l, nil
}

func (l *link) close() {
	l.wire.close()
	_ = l.Close()
}

func (l *link) newPeer(listener bool) (audio, channel netip.AddrPort) {
	l.lastPeer, l.peers = l.lastPeer.Next(), l.peers+1
	if channel = netip.AddrPortFrom(l.lastPeer, 10002); listener {
		channel = netip.AddrPortFrom(bystanderIP, uint16(10000+l.peers%50000))
	}
	return netip.AddrPortFrom(l.lastPeer, 10000), channel
}

func (l *link) listen() (*socket, error) { return listenOn(l.Peers.Host, l.Peers.IP4) }

// route fixes every next hop and turns IPv6 off, so that the link carries
// nothing of its own.
func (l *link) route() error {
	neighbour := func(ip netip.Addr, mac net.HardwareAddr, from *hosts.End) error {
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: from.Index, State: netlink.NUD_PERMANENT, IP: ip.AsSlice(), HardwareAddr: mac})
	}
	noIPv6 := func() error {
		if err := os.WriteFile("/proc/sys/net/ipv6/conf/all/disable_ipv6", []byte("1"), 0); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	return errors.Join(
		l.Peers.Do(func() error { return errors.Join(noIPv6(), neighbour(l.Proxy.IP4, l.Proxy.MAC, l.Peers)) }),
		l.Proxy.Do(func() error {
			peers := &net.IPNet{IP: peerNet.Addr().AsSlice(), Mask: net.CIDRMask(peerNet.Bits(), 32)}
			return errors.Join(noIPv6(),
				neighbour(l.Peers.IP4, l.Peers.MAC, l.Proxy),
				neighbour(bystanderIP, l.Peers.MAC, l.Proxy),
				neighbour(routerIP, routerMAC, l.Proxy),
				netlink.RouteAdd(&netlink.Route{LinkIndex: l.Proxy.Index, Dst: peers, Gw: routerIP.AsSlice()}))
		}))
}

// shape makes the veth pair as like a NIC as it can be.
func (l *link) shape(p plan) error {
	// A veth queues a packet for NAPI only if GRO could do something with it.
	err := errors.Join(l.Proxy.SetOffload(hosts.GRO, true), l.Peers.SetOffload(hosts.TSO, false), addQueue(l.Peers),
		l.Peers.SetOffload(hosts.TxChecksum, false), // a wire carries no unfinished checksums
		l.Peers.SetOffload(hosts.GRO, true))         // or it would not take what XDP sends
	if p.copies > backlog {
		err = errors.Join(err, l.Proxy.SetOffload(hosts.TSO, false), addQueue(l.Proxy))
	}
	return errors.Join(err, l.configure(map[string]string{"threaded": "1"}))
}

func addQueue(e *hosts.End) error {
	return e.Configure(func(device netlink.Link) error {
		// A pfifo takes its limit from the device.
		attrs := netlink.QdiscAttrs{LinkIndex: e.Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT}
		return errors.Join(netlink.LinkSetTxQLen(device, queueLength), netlink.QdiscAdd(&netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "pfifo"}))
	})
}

// moderate gathers arrivals each millisecond, or has each one wake the core.
func (l *link) moderate(on bool) error {
	if on {
		return l.configure(map[string]string{"gro_flush_timeout": "1000000", "napi_defer_hard_irqs": "2"})
	}
	return l.configure(map[string]string{"gro_flush_timeout": "0", "napi_defer_hard_irqs": "0"})
}

func (l *link) configure(settings map[string]string) error {
	return l.Proxy.Do(func() error { return writeSysfs(l.Proxy.Device, settings) })
}

// pinReceiver moves the receiving thread to the relay's core, and returns its id.
func (l *link) pinReceiver() (int, error) {
	napi, err := kernelThread("napi/" + l.Proxy.Device + "-")
	if err != nil {
		return 0, err
	}
	return napi, hosts.Pin(napi, l.relayCPU)
}

// writeSysfs sets attributes of a device in the calling thread's namespace.
// /sys shows the machine's devices, so it uses a sysfs that is mounted nowhere.
func writeSysfs(device string, settings map[string]string) error {
	config, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return fmt.Errorf("open sysfs: %w", err)
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return fmt.Errorf("create sysfs: %w", err)
	}
	root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("mount sysfs: %w", err)
	}
	defer unix.Close(root)
	for name, value := range settings {
		if err := os.WriteFile(fmt.Sprintf("/proc/self/fd/%d/class/net/%s/%s", root, device, name), []byte(value), 0); err != nil {
			return fmt.Errorf("set %s, which takes Linux 5.12: %w", name, err)
		}
	}
	return nil
}

// count takes the frames that the far end received, less those that its IP
// layer took as meant for itself. No socket is in their way.
func (l *link) count() (delivered, overflow uint64, err error) {
	err = l.Peers.Configure(func(device netlink.Link) error {
		own, err := ipReceives()
		delivered = max(device.Attrs().Statistics.RxPackets, own) - own
		return err
	})
	return delivered, 0, err
}

func ipReceives() (uint64, error) {
	snmp, err := os.ReadFile("/proc/thread-self/net/snmp")
	if err != nil {
		return 0, err
	}
	// The first line names IP's counters, and the second has their values.
	names, rest, _ := strings.Cut(string(snmp), "\n")
	values := strings.Fields(rest)
	for i, name := range strings.Fields(names) {
		if name == "InReceives" && i < len(values) {
			return strconv.ParseUint(values[i], 10, 64)
		}
	}
	return 0, errors.New("/proc/net/snmp has no InReceives")
}
