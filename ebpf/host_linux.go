package ebpf

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ifindex names a network device.
type ifindex int32

type macAddress [6]byte

func (m macAddress) words() (w [3]uint16) {
	for i := range w {
		w[i] = binary.NativeEndian.Uint16(m[2*i:])
	}
	return w
}

// neighbour is a host on one of our links.
type neighbour struct {
	device ifindex
	addr   netip.Addr
}

// exit is where the host routes a destination. It is zero for whatever is not
// plain unicast to another host.
type exit struct {
	neighbour
	mtu uint32 // 0 if the route sets none
}

// neighbourEntry is what the host's ARP or ND table says of a neighbour.
type neighbourEntry struct {
	neighbour
	mac      macAddress
	exists   bool
	resolved bool
	wanting  bool // a packet of the host's own would set off a probe
}

// linkState has an MTU of zero unless the device is Ethernet, and up.
type linkState struct {
	mac macAddress
	mtu uint32
}

// host answers questions about the network namespace that it was opened in.
// Apart from handle, it is not for concurrent use.
type host struct {
	handle *netlink.Handle
	query  *querySocket
	// Asking about a link can wait for any other program's change to the network.
	links map[ifindex]linkState
}

func openHost() (*host, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	query, err := openQuerySocket()
	if err != nil {
		handle.Close()
		return nil, err
	}
	return &host{handle: handle, query: query, links: map[ifindex]linkState{}}, nil
}

func (h *host) Close() error {
	h.handle.Close()
	return h.query.Close()
}

func (h *host) link(device ifindex) linkState {
	state, ok := h.links[device]
	if ok {
		return state
	}
	const up = unix.IFF_UP | unix.IFF_LOWER_UP
	if l, err := h.handle.LinkByIndex(int(device)); err == nil && isEthernet(l) && l.Attrs().RawFlags&up == up {
		copy(state.mac[:], l.Attrs().HardwareAddr)
		state.mtu = uint32(l.Attrs().MTU)
	}
	h.links[device] = state
	return state
}

// forgetLinks reports whether it knew any of the links that changed.
func (h *host) forgetLinks(changed func(ifindex) bool) bool {
	before := len(h.links)
	maps.DeleteFunc(h.links, func(device ifindex, _ linkState) bool { return changed(device) })
	return len(h.links) < before
}

func isEthernet(l netlink.Link) bool { return l.Attrs().EncapType == "ether" }

// routes returns an exit for each destination, even with an error.
func (h *host) routes(destinations []destination) ([]exit, error) {
	exits := make([]exit, len(destinations))
	for _, d := range destinations {
		bits := uint8(d.to.BitLen())
		header := nl.RtMsg{RtMsg: unix.RtMsg{Family: family(d.to), Dst_len: bits, Src_len: bits, Tos: uint8(d.dscp) << 2}}
		h.query.add(unix.RTM_GETROUTE, 0, header.Serialize(),
			attribute{unix.RTA_DST, d.to.AsSlice()},
			attribute{unix.RTA_SRC, d.from.AsSlice()},
			attribute{unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP}},
		)
	}
	return exits, h.query.exchange(func(i int, reply []byte) {
		if d := destinations[i]; d.from.Is4() == d.to.Is4() && d.to.Zone() == "" {
			exits[i] = parseExit(reply, d.to)
		}
	})
}

func parseExit(reply []byte, to netip.Addr) exit {
	if len(reply) < unix.SizeofRtMsg || nl.DeserializeRtMsg(reply).Type != unix.RTN_UNICAST {
		return exit{}
	}
	e := exit{neighbour: neighbour{addr: to}}
	for kind, value := range attributes(reply[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_OIF:
			e.device = ifindex(binary.NativeEndian.Uint32(value))
		case unix.RTA_GATEWAY:
			e.addr, _ = netip.AddrFromSlice(value)
		case unix.RTA_VIA: // a gateway of the other family, after that family's number
			e.addr, _ = netip.AddrFromSlice(value[2:])
		case unix.RTA_METRICS:
			for metric, value := range attributes(value) {
				if metric == unix.RTAX_MTU {
					e.mtu = binary.NativeEndian.Uint32(value)
				}
			}
		case unix.RTA_ENCAP:
			return exit{}
		}
	}
	return e
}

// neighbours returns an entry for each neighbour, even with an error.
func (h *host) neighbours(neighbours []neighbour) ([]neighbourEntry, error) {
	entries := make([]neighbourEntry, len(neighbours))
	for i, n := range neighbours {
		entries[i] = neighbourEntry{neighbour: n, wanting: true}
		h.addNeighbourRequest(unix.RTM_GETNEIGH, 0, n, 0)
	}
	return entries, h.query.exchange(func(i int, reply []byte) { entries[i] = parseNeighbour(reply) })
}

// solicit has the host act as if it had sent a packet to each neighbour.
func (h *host) solicit(entries []neighbourEntry) {
	for _, e := range entries {
		flags := uint16(unix.NLM_F_ACK)
		if !e.exists {
			flags |= unix.NLM_F_CREATE | unix.NLM_F_EXCL
		}
		h.addNeighbourRequest(unix.RTM_NEWNEIGH, flags, e.neighbour, netlink.NTF_USE)
	}
	_ = h.query.exchange(func(int, []byte) {}) // those still wanting are tried again
}

func (h *host) addNeighbourRequest(kind, flags uint16, n neighbour, entryFlags uint8) {
	header := netlink.Ndmsg{Family: family(n.addr), Index: uint32(n.device), Flags: entryFlags}
	h.query.add(kind, flags, header.Serialize(), attribute{unix.NDA_DST, n.addr.AsSlice()})
}

func parseNeighbour(message []byte) neighbourEntry {
	const (
		valid = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
		calm  = valid&^unix.NUD_STALE | unix.NUD_INCOMPLETE
	)
	n, err := netlink.NeighDeserialize(message)
	if err != nil {
		return neighbourEntry{}
	}
	addr, _ := netip.AddrFromSlice(n.IP)
	e := neighbourEntry{neighbour: neighbour{ifindex(n.LinkIndex), addr}, exists: true}
	e.resolved = n.State&valid != 0 && copy(e.mac[:], n.HardwareAddr) == len(e.mac)
	// Soliciting would strip these flags from an entry that someone else looks after.
	theirs := n.Flags&netlink.NTF_EXT_LEARNED != 0 || n.FlagsExt != 0
	e.wanting = n.State&calm == 0 && !theirs
	return e
}

func family(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
