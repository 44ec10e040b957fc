package doctor

import (
	"cmp"
	"fmt"
	"io/fs"
	"net/netip"
	"strings"
)

// shortQueue is the usual default. A shorter one was somebody's choice, or a virtual device's.
const shortQueue = 1000

// device has a media address.
type device struct {
	name, driver       string
	addr               netip.Addr
	up                 bool
	loopback, ethernet bool
	queues, mostQueues int
	queueKind          string // as ethtool -L names it
	missed             uint64 // for want of room in the receive ring
	qdiscs             []qdisc
}

type qdisc struct {
	kind  string
	limit int // packets; 0 if it has none, or none that we can read
	drops uint64
}

func (e *exam) checkDevices() {
	for _, addr := range e.homeless {
		e.add("device", Fail, "name an address of this host in --interface; behind NAT, write LOCAL!PUBLIC", "no device has the media address %s", addr)
	}
	for _, d := range e.devices {
		switch {
		case d.loopback:
			e.add("device", e.noEthernet(), "give --interface an address of an Ethernet device", "%s is on loopback, where Go forwards and the fast path does not", d.addr)
			continue
		case !d.up:
			e.add("device", Fail, "ip link set "+d.name+" up, and check its cable", "%s has no link", d.name)
		case !d.ethernet:
			e.add("device", e.noEthernet(), "give --interface an address of an Ethernet device", "%s is not Ethernet, so Go forwards for %s", d.name, d.addr)
		default:
			e.ok("device", "%s is Ethernet, with the driver %s", d.name, cmp.Or(d.driver, "unnamed"))
		}
		e.checkReceiving(d)
		e.checkSending(d)
	}
}

// noEthernet is the level of a device that Go serves. It is no obstacle while another is Ethernet.
func (e *exam) noEthernet() Level {
	for _, d := range e.devices {
		if d.ethernet {
			return Note
		}
	}
	return e.obstacle()
}

func (e *exam) checkReceiving(d device) {
	const check = "receive queues"
	switch possible := min(d.mostQueues, e.cpus); {
	case d.queues > 1 || e.cpus == 1:
		e.ok(check, "%s has %d, for %d cores", d.name, d.queues, e.cpus)
	case e.steers(d.name):
		e.ok(check, "%s has 1, which RPS spreads over cores", d.name)
	case possible > 1:
		e.add(check, Warn, fmt.Sprintf("ethtool -L %s %s %d", d.name, d.queueKind, possible), "%s uses 1 of %d, so one core of %d forwards everything", d.name, d.mostQueues, e.cpus)
	default:
		e.add(check, Warn, fmt.Sprintf("echo %x > /sys/class/net/%s/queues/rx-0/rps_cpus", uint64(1)<<min(e.cpus, 32)-1, d.name),
			"%s has 1, so one core of %d forwards everything", d.name, e.cpus)
	}
	if d.missed > 0 {
		e.add(check, Warn, fmt.Sprintf("enlarge the ring with ethtool -G %s rx N; ethtool -g gives the most", d.name), "%s has missed %d packets for want of room", d.name, d.missed)
	}
}

func (e *exam) steers(device string) bool {
	masks, _ := fs.Glob(e.root, "sys/class/net/"+device+"/queues/rx-*/rps_cpus")
	return len(masks) > 0 && strings.Trim(e.text(masks[0]), "0,") != ""
}

func (e *exam) checkSending(d device) {
	const check = "egress queue"
	var shortest qdisc
	var drops uint64
	for _, q := range d.qdiscs {
		if q.limit > 0 && (shortest.limit == 0 || q.limit < shortest.limit) {
			shortest = q
		}
		drops = max(drops, q.drops) // a parent counts those of its children
	}
	lengthen := fmt.Sprintf("tc qdisc replace dev %s root pfifo limit 4096", d.name)
	if shortest.kind == "pfifo_fast" {
		lengthen = fmt.Sprintf("ip link set %s txqueuelen 4096", d.name)
	}
	switch {
	case drops > 0:
		e.add(check, Warn, "lengthen it: tc -s qdisc show dev "+d.name+" says which", "the queue of %s has dropped %d packets", d.name, drops)
	case len(d.qdiscs) == 0 && d.driver == "veth":
		e.add(check, Note, lengthen, "%s has none, so a group of more than 256 listeners may overflow its far end", d.name)
	case len(d.qdiscs) == 0:
		e.ok(check, "%s has none of its own", d.name)
	case shortest.limit == 0:
		e.add(check, Note, "see that it holds a packet for each listener of the largest group", "%s has %s, whose length is not known", d.name, d.qdiscs[0].kind)
	case shortest.limit < shortQueue:
		e.add(check, Warn, lengthen, "%s on %s holds %d packets, so a larger group loses speech", shortest.kind, d.name, shortest.limit)
	default:
		e.ok(check, "%s on %s is long enough for a group of %d", shortest.kind, d.name, shortest.limit)
	}
}
