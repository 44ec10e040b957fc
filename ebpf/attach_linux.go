package ebpf

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	filterName = "mediaproxy"
	// filterPriority puts the filter behind those that tc numbers by itself, as
	// TCX puts the program behind those already there.
	filterPriority = 0xc100
)

// attachment is the program's place on one device.
type attachment struct {
	io.Closer
	hook string
}

// attacher puts the program on a device's ingress.
type attacher func(*host, *ebpf.Program, device) (attachment, error)

func (p *Path) attach(host *host, devices []device, mode Mode, attach attacher) error {
	var places []string
	p.mode = TC
	for _, d := range devices {
		removeOrphans(host, d)
		// XDP goes first, while any TC program on the device is somebody else's.
		before, after := "", ""
		if mode != TC {
			switch l, err := attachXDP(host, p.objects.MediaproxyXdp, d, mode); {
			case err == nil:
				p.held, p.mode, before = append(p.held, l), XDP, "XDP and "
			case mode == XDP:
				return fmt.Errorf("no XDP on %s: %w", d.name, err)
			default:
				after = ", without XDP: " + err.Error()
			}
		}
		a, err := attach(host, p.objects.MediaproxyTc, d)
		if err != nil {
			return fmt.Errorf("attach the BPF program to %s: %w", d.name, err)
		}
		p.held = append(p.held, a)
		places = append(places, fmt.Sprintf("%s%s on %s%s", before, a.hook, d, after))
	}
	p.description = strings.Join(places, "; ")
	return nil
}

// attachBest takes TCX (Linux 6.6), whose link goes with the process.
func attachBest(host *host, program *ebpf.Program, d device) (attachment, error) {
	l, err := link.AttachTCX(link.TCXOptions{Interface: d.index, Program: program, Attach: ebpf.AttachTCXIngress})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return attachFilter(host, program, d)
	}
	return attachment{l, "TCX"}, err
}

// filter is the program as a clsact filter, which outlives a killed process.
// So that the next one can tell such an orphan from the filter of a proxy that
// is running, its owner holds a claim.
type filter struct {
	host   *host
	filter *netlink.BpfFilter
	claim  io.Closer
}

// claimFilter binds an abstract socket, which belongs to the network namespace
// and goes with the process. It fails while another process has the claim.
func claimFilter(d device, handle uint32) (io.Closer, error) {
	return net.ListenUnixgram("unixgram", &net.UnixAddr{Name: fmt.Sprintf("@%s/filter/%d/%d", filterName, d.index, handle)})
}

func attachFilter(host *host, program *ebpf.Program, d device) (attachment, error) {
	info, err := program.Info()
	if err != nil {
		return attachment{}, err
	}
	id, _ := info.ID() // no other filter has it for a handle
	f := &filter{host: host, filter: &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: d.index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: uint32(id),
			Priority: filterPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: program.FD(), Name: filterName, DirectAction: true,
	}}
	// The qdisc stays afterwards: others may have come to use it.
	err = host.handle.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: d.index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return attachment{}, fmt.Errorf("this kernel has no TCX, and refuses a clsact qdisc: %w", err)
	}
	if f.claim, err = claimFilter(d, f.filter.Handle); err != nil {
		return attachment{}, err
	}
	if err := host.handle.FilterAdd(f.filter); err != nil {
		_ = f.claim.Close()
		return attachment{}, fmt.Errorf("this kernel has no TCX, and refuses a BPF filter: %w", err)
	}
	return attachment{f, "clsact"}, nil
}

func (f *filter) Close() error {
	err := f.host.handle.FilterDel(f.filter)
	if errors.Is(err, unix.ENODEV) {
		err = nil // it went with its device
	}
	return errors.Join(err, f.claim.Close())
}

// removeOrphans deletes the filters of proxies that have died. One that it
// misses does no lasting harm, since its lease runs out.
func removeOrphans(host *host, d device) {
	filters, _ := host.handle.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.index}}, netlink.HANDLE_MIN_INGRESS)
	for _, candidate := range filters {
		f, ok := candidate.(*netlink.BpfFilter)
		if !ok || f.Name != filterName || f.Priority != filterPriority {
			continue
		}
		if claim, err := claimFilter(d, f.Handle); err == nil {
			_ = (&filter{host, f, claim}).Close()
		}
	}
}
