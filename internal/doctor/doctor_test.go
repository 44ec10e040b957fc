package doctor

import (
	"errors"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"mediaproxy/control"
)

// sound is a host with nothing to change.
func sound() *exam {
	addr := netip.MustParseAddr("192.0.2.1")
	e := &exam{
		Subject: Subject{Addrs: []netip.Addr{addr}, Low: 20000, High: 29999, FastPath: "auto"},
		root:    fstest.MapFS{}, cpus: 4,
		live: live{
			pins: pinPlace{path: "/sys/fs/bpf", onBPF: true, owner: "999"},
			devices: []device{{name: "eth0", driver: "ice", addr: addr, up: true, ethernet: true, queues: 4, mostQueues: 8, queueKind: "combined",
				qdiscs: []qdisc{{kind: "mq"}, {kind: "fq_codel", limit: 10240}}}},
		},
	}
	for _, file := range [][2]string{
		{"proc/sys/kernel/osrelease", "6.12.0-1-amd64"},
		{"proc/self/status", "Uid:\t999\t999\t999\t999\nCapEff:\t000000c000001000"},
		{"proc/self/uid_map", "0 0 4294967295"},
		{"proc/self/limits", "Max open files  1024  524288  files"},
		{"proc/sys/net/core/bpf_jit_enable", "1"},
		{"proc/sys/net/core/rmem_max", "16777216"},
		{"proc/sys/net/core/wmem_max", "16777216"},
		{"proc/sys/net/ipv4/ip_local_port_range", "32768\t60999"},
		{"proc/sys/net/ipv4/neigh/default/gc_thresh3", "1024"},
		{"proc/net/stat/arp_cache", "entries table_fulls\n00000200 00000000\n00000200 00000000"},
		{"proc/net/softnet_stat", "0000ffff 00000000\n0000ffff 00000000"},
		{"proc/sys/net/netfilter/nf_conntrack_max", "1000"},
		{"sys/devices/system/cpu/cpufreq/policy0/scaling_governor", "performance"},
	} {
		write(file[0], file[1])(e)
	}
	return e
}

type change func(*exam)

func write(path, text string) change {
	return func(e *exam) { e.root.(fstest.MapFS)[path] = &fstest.MapFile{Data: []byte(text + "\n")} }
}

func sysctl(name, value string) change {
	return write("proc/sys/"+strings.ReplaceAll(name, ".", "/"), value)
}

func running(edit func(*control.Status)) change {
	return func(e *exam) {
		e.Status = &control.Status{FastPath: "tc", MaxLegs: 100, Ports: 6, FreePorts: 9994, Drops: map[string]uint64{"keep_alive": 9, "send_failed": 0}}
		edit(e.Status)
	}
}

func TestEachFaultIsNamedWithItsFixAndNothingElseIs(t *testing.T) {
	noCapabilities, oneQueue := write("proc/self/status", "CapEff:\t0"), func(e *exam) { e.devices[0].queues = 1 }
	for name, c := range map[string]struct {
		changes []change
		want    string // the warnings and failures, as "level check: detail -> fix"
	}{
		"sound":          {nil, ""},
		"sound, running": {[]change{running(func(*control.Status) {})}, ""},
		"old kernel":     {[]change{sysctl("kernel.osrelease", "5.15.0")}, `warn kernel: .*5.15.0 is too old.* -> upgrade.*`},
		"Debian 12":      {[]change{sysctl("kernel.osrelease", "6.1.0-18")}, ""},
		"named path":     {[]change{noCapabilities, func(e *exam) { e.FastPath = "xdp" }}, `fail capabilities: .*`},
		"one capability": {[]change{write("proc/self/status", "CapEff:\t0000008000001000")}, `warn capabilities: this user lacks CAP_PERFMON, so.*`},
		"the proxy's capabilities": {[]change{write("proc/7/status", "CapEff:\t000000c000000000"), func(e *exam) { e.PID = 7 }},
			`warn capabilities: the proxy lacks CAP_NET_ADMIN, so.*`},
		"rootless":       {[]change{write("proc/self/uid_map", "0 1000 1")}, `warn capabilities: .*user namespace.*`},
		"seccomp":        {[]change{func(e *exam) { e.probeErr = errors.New("not permitted") }}, `warn capabilities: .*not permitted -> .*seccomp.*`},
		"no JIT":         {[]change{sysctl("net.core.bpf_jit_enable", "0")}, `warn BPF JIT: .*bpf_jit_enable=1`},
		"timed programs": {[]change{sysctl("kernel.bpf_stats_enabled", "1")}, `warn BPF JIT: .*bpf_stats_enabled=0`},
		"no bpffs":       {[]change{func(e *exam) { e.pins.onBPF = false }}, `warn BPF file system: .* -> mount -t bpf bpf /sys/fs/bpf`},
		"root's bpffs":   {[]change{func(e *exam) { e.pins.owner = "0" }}, `warn BPF file system: .*may not write.*--pin-dir`},
		"no address":     {[]change{func(e *exam) { e.devices, e.homeless = nil, e.Addrs }}, `fail device: no device has .*192.0.2.1.*`},
		"tunnel":         {[]change{func(e *exam) { e.devices[0].ethernet = false }}, `warn device: eth0 is not Ethernet.*`},
		"unused queues":  {[]change{oneQueue}, `warn receive queues: .* -> ethtool -L eth0 combined 4`},
		"one queue":      {[]change{oneQueue, func(e *exam) { e.devices[0].mostQueues = 1 }}, `warn receive queues: .* -> echo f > /sys/class/net/eth0/queues/rx-0/rps_cpus`},
		"RPS":            {[]change{oneQueue, write("sys/class/net/eth0/queues/rx-0/rps_cpus", "00,0e")}, ""},
		"short queue":    {[]change{func(e *exam) { e.devices[0].qdiscs = []qdisc{{kind: "pfifo_fast", limit: 100}} }}, `warn egress queue: .*100 packets.*txqueuelen 4096`},
		"small buffers": {[]change{noCapabilities, sysctl("net.core.wmem_max", "212992")},
			`warn capabilities: .*\nwarn socket buffers: capped at 208 KiB.*wmem_max=16777216`},
		"forced buffers": {[]change{sysctl("net.core.wmem_max", "212992")}, ""},
		"few files":      {[]change{write("proc/self/limits", "Max open files  1024  4096  files")}, `warn open files: .*4096.* -> raise it to 11024.*`},
		"ephemeral ports": {[]change{sysctl("net.ipv4.ip_local_port_range", "29000\t60999"), sysctl("net.ipv4.ip_local_reserved_ports", "29000,29100-29198")},
			`warn port range: 900 ports.*reserved_ports=29000,29100-29198,20000-29999`},
		"reserved ports":   {[]change{sysctl("net.ipv4.ip_local_port_range", "1024\t65535"), sysctl("net.ipv4.ip_local_reserved_ports", "20000-29999")}, ""},
		"many neighbours":  {[]change{sysctl("net.ipv4.neigh.default.gc_thresh3", "600")}, `warn neighbours: .*512 of 600.*gc_thresh3=9600`},
		"ARP overflow":     {[]change{write("proc/net/stat/arp_cache", "entries table_fulls\n1 0000000a\n1 00000001")}, `warn neighbours: .*overflowed 11 times.*`},
		"conntrack":        {[]change{sysctl("net.netfilter.nf_conntrack_count", "990")}, `warn conntrack: 990 of 1000.*udp dport 20000-29999 notrack.*`},
		"backlog":          {[]change{write("proc/net/softnet_stat", "1 00000010\n1 00000001")}, `warn backlog: .*17 packets.*netdev_max_backlog.*`},
		"governor":         {[]change{write("sys/devices/system/cpu/cpufreq/policy1/scaling_governor", "powersave")}, `warn CPU: .*powersave.*-g performance`},
		"clock":            {[]change{write("sys/devices/system/clocksource/clocksource0/current_clocksource", "hpet")}, `warn CPU: .*hpet.*`},
		"path off":         {[]change{running(func(s *control.Status) { s.FastPath, s.FastPathReason = "off", "because" })}, `warn fast path: off: because.*`},
		"pinned elsewhere": {[]change{running(func(s *control.Status) { s.FastPathReason = "TCX; pinned in /x" }), func(e *exam) { e.pins.onBPF = false }}, ""},
		"not pinned":       {[]change{running(func(s *control.Status) { s.FastPathReason = "TCX; not pinned: why" })}, `warn BPF file system: .*could not pin.*`},
		"mostly Go":        {[]change{running(func(s *control.Status) { s.Packets.User = 5000 })}, `warn fast path: Go has sent 5000.*`},
		"drops":            {[]change{running(func(s *control.Status) { s.Drops["receive_queue_full"] = 3 })}, `warn drops: 3 as receive_queue_full.*`},
		"nearly full":      {[]change{running(func(s *control.Status) { s.Legs = 90 })}, `warn capacity: 90 of 100.*--max-legs`},
		"no store":         {[]change{running(func(s *control.Status) { s.Trouble = "disk full" })}, `fail state: disk full.*`},
	} {
		e := sound()
		for _, change := range c.changes {
			change(e)
		}
		e.checkProxy()
		e.checkLinux()
		var lines []string
		for _, f := range e.findings {
			if f.Level == Warn || f.Level == Fail {
				lines = append(lines, string(f.Level)+" "+f.Check+": "+f.Detail+" -> "+f.Fix)
			}
		}
		if got := strings.Join(lines, "\n"); !regexp.MustCompile("^" + c.want + "$").MatchString(got) {
			t.Errorf("%s: got\n%s\nwant\n%s", name, got, c.want)
		}
	}
}
