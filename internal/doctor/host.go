package doctor

import (
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
)

const (
	wantedBuffer = 16 << 20 // what mux asks for a shared socket
	spareFiles   = 1024     // for connections, maps and the store
)

func (e *exam) checkBuffers() {
	const check = "socket buffers"
	if _, who := e.process(); e.has(capNetAdmin) && !e.inUserNamespace() {
		e.ok(check, "with CAP_NET_ADMIN, %s may set its own", who)
		return
	}
	read, known := e.sysctl("net.core.rmem_max")
	write, _ := e.sysctl("net.core.wmem_max")
	switch least := min(read, write); {
	case !known:
		e.add(check, Note, "run doctor outside any container", "net.core.rmem_max cannot be read")
	case least < wantedBuffer:
		e.add(check, Warn, fmt.Sprintf("sysctl -w net.core.rmem_max=%d net.core.wmem_max=%d", max(read, wantedBuffer), max(write, wantedBuffer)),
			"capped at %d KiB, so a burst on a shared port overflows", least>>10)
	default:
		e.ok(check, "up to %d MiB", least>>20)
	}
}

func (e *exam) checkFiles() {
	const check = "open files"
	limits := e.field("limits", "Max open files")
	if len(limits) < 2 {
		return
	}
	most, err := strconv.Atoi(limits[1]) // Go raises the soft limit to the hard one
	ports := (int(e.High) - int(e.Low) + 1) * len(e.Addrs)
	if _, who := e.process(); err == nil && most < ports+spareFiles {
		e.add(check, Warn, fmt.Sprintf("raise it to %d or more: LimitNOFILE= in a unit, ulimit -n in a shell", ports+spareFiles),
			"%s may open %d, which runs out before the %d media ports do", who, most, ports)
		return
	}
	e.ok(check, "%s, for %d media ports", limits[1], ports)
}

func (e *exam) checkPorts() {
	const check = "port range"
	var low, high int
	if _, err := fmt.Sscan(e.setting("net.ipv4.ip_local_port_range"), &low, &high); err != nil {
		return
	}
	reserved := e.setting("net.ipv4.ip_local_reserved_ports")
	exposed := make([]bool, 1<<16)
	for port := max(low, int(e.Low)); port <= min(high, int(e.High)); port++ {
		exposed[port] = true
	}
	for part := range strings.SplitSeq(reserved, ",") {
		var first, last int
		if n, _ := fmt.Sscanf(part, "%d-%d", &first, &last); n > 0 {
			clear(exposed[first : max(first, last)+1])
		}
	}
	if n := len(slices.DeleteFunc(exposed, func(is bool) bool { return !is })); n > 0 {
		// Setting the list replaces it, so the fix keeps what is there.
		list := strings.TrimPrefix(fmt.Sprintf("%s,%d-%d", reserved, e.Low, e.High), ",")
		e.add(check, Warn, "move --ports, or sysctl -w net.ipv4.ip_local_reserved_ports="+list,
			"%d ports of %d-%d are also ephemeral (%d-%d), so other programs may take them", n, e.Low, e.High, low, high)
		return
	}
	e.ok(check, "%d-%d is clear of the ephemeral ports", e.Low, e.High)
}

// perCPU reads a column of a table that has a heading, and a row of hex numbers for each CPU.
func (e *exam) perCPU(path, column string) (first, sum uint64) {
	heading, rows, _ := strings.Cut(e.text(path), "\n")
	return hexColumn(rows, slices.Index(strings.Fields(heading), column))
}

func hexColumn(rows string, column int) (first, sum uint64) {
	for i, row := range strings.Split(rows, "\n") {
		if fields := strings.Fields(row); column >= 0 && column < len(fields) {
			n, _ := strconv.ParseUint(fields[column], 16, 64)
			if sum += n; i == 0 {
				first = n
			}
		}
	}
	return first, sum
}

func (e *exam) checkNeighbours() {
	const check = "neighbours"
	for _, table := range []struct {
		name, family, file string
		is6                bool
	}{{"ARP", "ipv4", "arp_cache", false}, {"ND", "ipv6", "ndisc_cache", true}} {
		prefix := "net." + table.family + ".neigh.default.gc_thresh"
		most, known := e.sysctl(prefix + "3")
		if !known || !e.uses(table.is6) {
			continue
		}
		entries, _ := e.perCPU("proc/net/stat/"+table.file, "entries")
		_, overflows := e.perCPU("proc/net/stat/"+table.file, "table_fulls")
		fix := fmt.Sprintf("sysctl -w %s2=%d %s3=%d", prefix, 8*most, prefix, 16*most)
		switch {
		case overflows > 0:
			e.add(check, Warn, fix, "the %s table of %d has overflowed %d times, and peers that do not fit get nothing", table.name, most, overflows)
		case 10*int(entries) >= 8*most:
			e.add(check, Warn, fix, "the %s table has %d of %d, and peers that do not fit get nothing", table.name, entries, most)
		default:
			e.ok(check, "the %s table has %d of %d; each peer on a local subnet takes one", table.name, entries, most)
		}
	}
}

func (e *exam) uses(is6 bool) bool {
	for _, addr := range e.Addrs {
		if addr.Is6() == is6 {
			return true
		}
	}
	return false
}

func (e *exam) checkConntrack() {
	const check = "conntrack"
	flows, _ := e.sysctl("net.netfilter.nf_conntrack_count")
	most, _ := e.sysctl("net.netfilter.nf_conntrack_max")
	exempt := fmt.Sprintf("exempt the media ports with the nft rules \"udp dport %[1]d-%[2]d notrack\" in prerouting and \"udp sport %[1]d-%[2]d notrack\" in output, at priority raw, and accept them", e.Low, e.High)
	switch {
	case flows == 0:
		e.ok(check, "no flows are tracked")
	case most > 0 && 10*flows >= 8*most:
		e.add(check, Warn, fmt.Sprintf("sysctl -w net.netfilter.nf_conntrack_max=%d, or %s", 4*most, exempt), "%d of %d flows, and a full table drops new ones", flows, most)
	default:
		e.add(check, Note, exempt, "%d of %d flows; it costs time on floor messages, and on speech that Go forwards", flows, most)
	}
}

func (e *exam) checkBacklog() {
	if _, dropped := hexColumn(e.text("proc/net/softnet_stat"), 1); dropped > 0 {
		length, _ := e.sysctl("net.core.netdev_max_backlog")
		e.add("backlog", Warn, fmt.Sprintf("sysctl -w net.core.netdev_max_backlog=%d", max(4*length, 16384)), "the kernel's input queues have dropped %d packets since boot", dropped)
	}
}

func (e *exam) checkCPU() {
	const check = "CPU"
	policies, _ := fs.Glob(e.root, "sys/devices/system/cpu/cpufreq/policy*/scaling_governor")
	switch slow := slices.IndexFunc(policies, func(path string) bool { return e.text(path) != "performance" }); {
	case len(policies) == 0:
		e.ok(check, "%d cores, with no frequency governor", e.cpus)
	case slow < 0:
		e.ok(check, "%d cores, with the governor performance", e.cpus)
	default:
		e.add(check, Warn, "cpupower frequency-set -g performance", "the governor %s slows the cores between bursts of speech", e.text(policies[slow]))
	}
	if source := e.text("sys/devices/system/clocksource/clocksource0/current_clocksource"); slices.Contains([]string{"hpet", "acpi_pm", "jiffies"}, source) {
		e.add(check, Warn, "find in dmesg why the TSC was given up", "the clock source %s is slow or coarse, and the clock is read for every packet", source)
	}
	if off, _ := e.sysctl("kernel.io_uring_disabled"); off != 0 {
		e.add("io_uring", Note, "sysctl -w kernel.io_uring_disabled=0", "restricted, so Go makes a system call for each packet on a port of a leg's own")
	}
}
