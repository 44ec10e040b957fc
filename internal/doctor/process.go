package doctor

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
)

// FindProcess returns the process of "serve" that listens at a TCP address of this
// host, with its arguments. The id is 0 if there is none, or no telling which.
func FindProcess(at netip.AddrPort) (pid int, args []string) {
	e := &exam{root: os.DirFS("/")}
	var sockets []string
	for line := range strings.Lines(e.text("proc/net/tcp") + "\n" + e.text("proc/net/tcp6")) {
		const listening = "0A"
		if f := strings.Fields(line); len(f) > 9 && f[3] == listening && covers(f[1], at) {
			sockets = append(sockets, "socket:["+f[9]+"]")
		}
	}
	if len(sockets) == 0 {
		return 0, nil
	}
	entries, _ := fs.ReadDir(e.root, "proc")
	closed := 0 // candidates whose descriptors this user may not see
	for _, entry := range entries {
		id, err := strconv.Atoi(entry.Name())
		dir := "proc/" + entry.Name()
		if err != nil {
			continue
		}
		words := strings.Split(strings.TrimSuffix(e.text(dir+"/cmdline"), "\x00"), "\x00")
		if len(words) < 2 || words[1] != "serve" || !strings.Contains(words[0], "mediaproxy") {
			continue
		}
		switch has, err := e.holds(dir, sockets); {
		case has:
			return id, words[1:]
		case err != nil:
			closed, pid, args = closed+1, id, words[1:]
		}
	}
	if closed != 1 {
		return 0, nil
	}
	return pid, args
}

// covers reads an address of /proc/net/tcp, which is in words of the host's byte order.
func covers(listener string, at netip.AddrPort) bool {
	words, port, _ := strings.Cut(listener, ":")
	raw, _ := hex.DecodeString(words)
	for word := range slices.Chunk(raw, 4) {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	ip, _ := netip.AddrFromSlice(raw)
	return port == fmt.Sprintf("%04X", at.Port()) && (ip.IsUnspecified() || ip.Unmap() == at.Addr().Unmap())
}

func (e *exam) holds(process string, sockets []string) (bool, error) {
	fds, err := fs.ReadDir(e.root, process+"/fd")
	for _, fd := range fds {
		target, err := fs.ReadLink(e.root, process+"/fd/"+fd.Name())
		if os.IsPermission(err) {
			return false, err
		}
		if slices.Contains(sockets, target) {
			return true, nil
		}
	}
	return false, err
}

// process returns whose limits count: the proxy's if it is found, else our own,
// which one started from here would inherit.
func (e *exam) process() (dir, name string) {
	if e.PID == 0 {
		return "proc/self", "this user"
	}
	return "proc/" + strconv.Itoa(e.PID), "the proxy"
}

// field returns the words that follow a label in a file of that process.
func (e *exam) field(file, label string) []string {
	dir, _ := e.process()
	for line := range strings.Lines(e.text(dir + "/" + file)) {
		if rest, ok := strings.CutPrefix(line, label); ok {
			return strings.Fields(rest)
		}
	}
	return nil
}

// capability is a number from linux/capability.h.
type capability uint

const (
	capDACOverride capability = 1
	capNetAdmin    capability = 12
	capSysAdmin    capability = 21
	capPerfmon     capability = 38
	capBPF         capability = 39
)

func (e *exam) has(c capability) bool {
	set, _ := strconv.ParseUint(strings.Join(e.field("status", "CapEff:"), ""), 16, 64)
	return set&(1<<c) != 0
}

// inUserNamespace reports whether the process's capabilities count only inside a container.
func (e *exam) inUserNamespace() bool {
	ids := e.field("uid_map", "")
	return len(ids) == 3 && ids[2] != "4294967295"
}
