package doctor

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/nic"
)

func gather(s Subject) live {
	// The probe loads a program that it attaches nowhere, and drops it again.
	l := live{probeErr: features.HaveProgramType(ebpf.SchedCLS), pins: findPinPlace(cmp.Or(s.PinDir, defaultPinPlace))}
	for _, addr := range s.Addrs {
		name, _ := nic.Find(addr)
		if name == "" && addr.IsLoopback() {
			name = "lo" // which answers for all of 127.0.0.0/8
		}
		link, err := netlink.LinkByName(name)
		if name == "" || err != nil {
			l.homeless = append(l.homeless, addr)
			continue
		}
		if slices.ContainsFunc(l.devices, func(d device) bool { return d.name == name }) {
			continue
		}
		attrs := link.Attrs()
		d := device{
			name: name, addr: addr, driver: nic.Driver(name), up: attrs.RawFlags&unix.IFF_LOWER_UP != 0,
			loopback: attrs.Flags&net.FlagLoopback != 0, ethernet: attrs.EncapType == "ether", qdiscs: egressQdiscs(attrs),
		}
		d.queues, d.mostQueues, d.queueKind = nic.Queues(name)
		if stats := attrs.Statistics; stats != nil {
			d.missed = stats.RxMissedErrors + stats.RxFifoErrors
		}
		l.devices = append(l.devices, d)
	}
	return l
}

func findPinPlace(path string) pinPlace {
	var file unix.Stat_t
	var system unix.Statfs_t
	switch err := errors.Join(unix.Stat(path, &file), unix.Statfs(path, &system)); {
	case err == nil:
		return pinPlace{path: path, onBPF: uint32(system.Type) == unix.BPF_FS_MAGIC, owner: strconv.Itoa(int(file.Uid)), shared: file.Mode&0o022 != 0}
	case errors.Is(err, unix.EACCES) || filepath.Dir(path) == path:
		return pinPlace{path: path, hidden: true}
	}
	return findPinPlace(filepath.Dir(path))
}

// egressQdiscs reads the messages itself, as the netlink package drops the limit of a pfifo.
func egressQdiscs(link *netlink.LinkAttrs) (all []qdisc) {
	request := nl.NewNetlinkRequest(unix.RTM_GETQDISC, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Ifindex: int32(link.Index)})
	messages, _ := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWQDISC)
	for _, m := range messages {
		header, attrs := nl.DeserializeTcMsg(m), attributes(m[nl.SizeofTcMsg:])
		q := qdisc{kind: unix.ByteSliceToString(attrs[nl.TCA_KIND])}
		if int(header.Ifindex) != link.Index || header.Parent == netlink.HANDLE_CLSACT || q.kind == "noqueue" {
			continue
		}
		switch options := attrs[nl.TCA_OPTIONS]; q.kind {
		case "pfifo_fast":
			q.limit = link.TxQLen
		case "pfifo", "pfifo_head_drop":
			q.limit = word(options, 0)
		case "netem":
			q.limit = word(options, 1)
		case "fq_codel":
			q.limit = word(attributes(options)[nl.TCA_FQ_CODEL_LIMIT], 0)
		case "fq":
			q.limit = word(attributes(options)[nl.TCA_FQ_PLIMIT], 0)
		}
		q.drops = uint64(word(attrs[nl.TCA_STATS], 3)) // struct tc_stats: 64 bits of bytes, packets, drops
		all = append(all, q)
	}
	return all
}

func attributes(data []byte) map[uint16][]byte {
	list, _ := nl.ParseRouteAttr(data)
	byType := map[uint16][]byte{}
	for _, a := range list {
		byType[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return byType
}

func word(data []byte, index int) int {
	if len(data) < 4*(index+1) {
		return 0
	}
	return int(binary.NativeEndian.Uint32(data[4*index:]))
}
