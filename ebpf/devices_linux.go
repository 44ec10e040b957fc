package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// device is a network device that has a media address.
type device struct {
	index  int
	name   string
	queues int // for receiving
}

func (d device) String() string {
	if d.queues == 1 {
		return d.name + " (1 receive queue)"
	}
	return fmt.Sprintf("%s (%d receive queues)", d.name, d.queues)
}

// findDevices sorts the media addresses into those that the program can serve,
// on the devices returned, and those left to Go. It fails if none is served.
func findDevices(host *host, addrs []netip.Addr, log *slog.Logger) (locals, []device, error) {
	if len(addrs) == 0 {
		return nil, nil, errors.New("no media address")
	}
	assigned, err := listAddresses(host)
	if err != nil {
		return nil, nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	var (
		ls      locals
		devices []device
		reasons []string
	)
	for _, addr := range addrs {
		d, err := deviceOf(host, assigned, addr)
		ls = append(ls, local{addr: addr, served: err == nil})
		if err != nil {
			reasons = append(reasons, err.Error())
		} else if !slices.Contains(devices, d) {
			devices = append(devices, d)
		}
	}
	if len(devices) == 0 {
		return nil, nil, fmt.Errorf("the kernel path needs a media address on an Ethernet device: %s", strings.Join(reasons, "; "))
	}
	for _, reason := range reasons {
		log.Info("a media address is served in user space", "cause", reason)
	}
	return ls, devices, nil
}

func listAddresses(host *host) (assigned []netlink.Addr, err error) {
	for range 5 { // a change to any address interrupts the listing
		if assigned, err = host.handle.AddrList(nil, netlink.FAMILY_ALL); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return assigned, err
}

func deviceOf(host *host, assigned []netlink.Addr, addr netip.Addr) (device, error) {
	if addr.IsLoopback() {
		return device{}, fmt.Errorf("%s is a loopback address", addr)
	}
	i := slices.IndexFunc(assigned, func(a netlink.Addr) bool { return a.IP.Equal(addr.AsSlice()) })
	if i < 0 {
		return device{}, fmt.Errorf("no device has %s", addr)
	}
	l, err := host.handle.LinkByIndex(assigned[i].LinkIndex)
	switch {
	case err != nil:
		return device{}, fmt.Errorf("read the device of %s: %w", addr, err)
	case l.Attrs().RawFlags&unix.IFF_LOOPBACK != 0:
		return device{}, fmt.Errorf("%s is on the loopback device", addr)
	case !isEthernet(l):
		return device{}, fmt.Errorf("%s is on %s, which is not Ethernet", addr, l.Attrs().Name)
	}
	return device{index: l.Attrs().Index, name: l.Attrs().Name, queues: receiveQueues(host, l.Attrs())}, nil
}

// receiveQueues asks the driver, since the link's own figure is only its maximum.
func receiveQueues(host *host, l *netlink.LinkAttrs) int {
	channels := struct { // struct ethtool_channels
		command                 uint32
		_                       [4]uint32
		rx, tx, other, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [24]byte
	}{data: unsafe.Pointer(&channels)}
	copy(request.name[:], l.Name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(host.query.fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if n := int(channels.rx + channels.combined); errno == 0 && n > 0 {
		return n
	}
	return max(l.NumRxQueues, 1)
}
