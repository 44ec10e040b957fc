package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// attachXDP puts the program in a device's driver, or takes the place that an
// earlier process had there. Its error is a reason that an operator can act on.
func attachXDP(host *host, program *ebpf.Program, d device, mode Mode, earlier *predecessors) (attachment, error) {
	l, err := host.handle.LinkByIndex(d.index)
	if err != nil {
		return nil, err
	}
	if mode == Auto {
		if err := suitsXDP(host, l); err != nil {
			return nil, err
		}
		// Giving XDP up may reset the link, so a proxy that came later is no reason to.
		if earlier.count(d, hookXDP) == 0 && countTCPrograms(host, l) > earlier.count(d, hookTCX, hookFilter) {
			return nil, errors.New("speech would skip the device's TC filters")
		}
	} else if l.Type() == "veth" && farEndIsDeaf(d) {
		return nil, errors.New("the far end of this veth would lose every packet: turn GRO on there")
	}
	if a := earlier.take(d, hookXDP); a != nil {
		return a, nil
	}
	// A link never displaces another program. Generic XDP is not worth having: it
	// runs where TC does, after a copy.
	attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: d.index, Flags: link.XDPDriverMode})
	switch {
	case err == nil:
		return &linked{Link: attached, at: site{hookXDP, d.index}}, nil
	case l.Attrs().Xdp != nil && l.Attrs().Xdp.Attached:
		return nil, errors.New("the device has another XDP program")
	case errors.Is(err, unix.EOPNOTSUPP):
		return nil, errors.New("the driver does not support it, or not with the device's settings")
	}
	return nil, fmt.Errorf("the driver refuses it: %w", err)
}

// suitsXDP says why XDP should not be taken unasked, though it might attach.
func suitsXDP(host *host, l netlink.Link) error {
	switch l.Type() {
	case "veth":
		return errors.New("on a veth it loses packets whenever the far end has GRO off")
	case "bond":
		return errors.New("on a bond it sees only the members, and so forwards nothing")
	}
	qdiscs, err := host.handle.QdiscList(l)
	if err != nil {
		return fmt.Errorf("list the device's qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		// The qdiscs that a device gets by default have no handle.
		if q.Attrs().Handle != netlink.HANDLE_NONE && q.Attrs().Parent != netlink.HANDLE_INGRESS {
			return fmt.Errorf("speech would skip the device's %s qdisc", q.Type())
		}
	}
	return nil
}

func countTCPrograms(host *host, l netlink.Link) (n int) {
	for parent, hook := range map[uint32]ebpf.AttachType{
		netlink.HANDLE_MIN_INGRESS: ebpf.AttachTCXIngress,
		netlink.HANDLE_MIN_EGRESS:  ebpf.AttachTCXEgress,
	} {
		filters, _ := host.handle.FilterList(l, parent)
		n += len(filters)
		// This fails on a kernel without TCX.
		if tcx, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: hook}); err == nil {
			n += len(tcx.Programs)
		}
	}
	return n
}

// farEndIsDeaf reports whether a veth's far end is known to discard what XDP
// sends. Since Linux 6.3 the near end's features show it.
func farEndIsDeaf(d device) bool {
	const ( // linux/netdev.h
		getDevice, version       = 1, 1
		attrIndex, attrFeatures  = 1, 3
		featureBasic, featureOut = 1, 4
	)
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return false
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{getDevice, version, 0, 0})
	request.AddRawData(nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(d.index))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(replies) == 0 {
		return false
	}
	for kind, value := range attributes(replies[0][nl.SizeofGenlmsg:]) {
		if kind == attrFeatures {
			return binary.NativeEndian.Uint64(value)&(featureBasic|featureOut) == featureBasic
		}
	}
	return false
}
