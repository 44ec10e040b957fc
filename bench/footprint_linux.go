package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// footprint asks the system, and takes the relay's word for nothing.
func (in *insider) footprint() (f footprint, err error) {
	dir := fmt.Sprint("/proc/", in.pid)
	var files unix.Rlimit
	status, statusErr := os.ReadFile(dir + "/status")
	sockets, socketsErr := os.ReadFile(dir + "/net/udp")
	descriptors, dirErr := os.ReadDir(dir + "/fd")
	if err := errors.Join(statusErr, socketsErr, dirErr, unix.Prlimit(in.pid, unix.RLIMIT_NOFILE, nil, &files)); err != nil {
		return f, fmt.Errorf("look at the relay: %w", err)
	}
	f = footprint{rss: field(status, "VmRSS:") << 10, ports: mediaPorts(string(sockets)), files: int(min(files.Cur, highPort-lowPort+1))}
	maps := map[uint64]uint64{}
	for _, d := range descriptors {
		// One that has been closed meanwhile is rightly left out.
		switch target, _ := os.Readlink(filepath.Join(dir, "fd", d.Name())); {
		case strings.HasPrefix(target, "socket:"):
			f.sockets++
		case target == "anon_inode:bpf-map":
			info, _ := os.ReadFile(filepath.Join(dir, "fdinfo", d.Name()))
			maps[field(info, "map_id:")] = field(info, "memlock:")
		}
	}
	for _, size := range maps {
		f.maps += size
	}
	return f, nil
}

// field returns the number that follows a name, or 0.
func field(text []byte, name string) (n uint64) {
	if _, rest, ok := strings.Cut(string(text), name); ok {
		_, _ = fmt.Sscan(rest, &n)
	}
	return n
}

// mediaPorts counts those that have an unconnected socket in a /proc/net/udp.
func mediaPorts(table string) int {
	ports := map[uint64]bool{}
	for line := range strings.Lines(table) {
		if fields := strings.Fields(line); len(fields) > 2 && strings.HasSuffix(fields[2], ":0000") {
			_, hex, _ := strings.Cut(fields[1], ":")
			if port, _ := strconv.ParseUint(hex, 16, 16); port >= lowPort && port <= highPort {
				ports[port] = true
			}
		}
	}
	return len(ports)
}
