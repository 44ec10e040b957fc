// Package doctor examines a host, and the proxy on it if one runs, and says
// what to change. It only reads. Gathering facts is apart from judging them, so
// that the judgements can be tested on hosts that we do not have.
package doctor

import (
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"mediaproxy/control"
	"mediaproxy/internal/terminal"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Note Level = "note" // worth knowing
	Warn Level = "warn" // it costs speed, or will lose packets under load
	Fail Level = "fail" // the proxy cannot start, or cannot do its work
)

// Finding is the outcome of a check.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

// Subject is the proxy to examine: one that runs, or one that is to.
type Subject struct {
	Addrs     []netip.Addr
	Low, High uint16
	FastPath  string // as --fastpath
	PinDir    string // empty for the default
	ConfigErr error  // why serve would refuse its settings

	URL       string
	Status    *control.Status // nil if it did not answer
	StatusErr error           // nil if there is simply no proxy
	PID       int             // 0 if it does not run, or cannot be found
}

// exam is the facts, and the findings so far.
type exam struct {
	Subject
	root fs.FS // has proc and sys
	cpus int
	live
	findings []Finding
}

// live is what takes more than reading a file.
type live struct {
	devices  []device
	homeless []netip.Addr // no device has them
	probeErr error        // why a trivial BPF program does not load for this process
	pins     pinPlace
}

// Examine runs every check that this system allows.
func Examine(s Subject) []Finding {
	e := &exam{Subject: s, root: os.DirFS("/"), cpus: runtime.NumCPU(), live: gather(s)}
	e.checkProxy()
	switch {
	case s.Status != nil && s.PID == 0 && len(e.homeless) > 0:
		e.add("host", Note, "run doctor on the proxy's host, in its container if it has one", "the proxy is elsewhere: this host lacks its address %s", e.homeless[0])
	case runtime.GOOS != "linux":
		e.add("kernel", Warn, "run it on Linux", "%s has no kernel path and no batched sockets", runtime.GOOS)
	default:
		e.checkLinux()
	}
	return e.findings
}

func (e *exam) checkLinux() {
	for _, check := range []func(){
		e.checkKernel, e.checkPrivilege, e.checkJIT, e.checkPins, e.checkDevices, e.checkBuffers, e.checkFiles,
		e.checkPorts, e.checkNeighbours, e.checkConntrack, e.checkBacklog, e.checkCPU,
	} {
		check()
	}
}

func (e *exam) add(check string, level Level, fix, format string, args ...any) {
	e.findings = append(e.findings, Finding{check, level, fmt.Sprintf(format, args...), fix})
}

func (e *exam) ok(check, format string, args ...any) { e.add(check, OK, "", format, args...) }

// text is empty for a file that this kernel or this user does not have.
func (e *exam) text(path string) string {
	data, _ := fs.ReadFile(e.root, path)
	return strings.TrimSpace(string(data))
}

func (e *exam) setting(name string) string {
	return e.text("proc/sys/" + strings.ReplaceAll(name, ".", "/"))
}

func (e *exam) sysctl(name string) (value int, exists bool) {
	value, err := strconv.Atoi(e.setting(name))
	return value, err == nil
}

// Count returns how many findings have a level.
func Count(findings []Finding, level Level) int {
	return len(slices.DeleteFunc(slices.Clone(findings), func(f Finding) bool { return f.Level != level }))
}

// Print writes findings for people.
func Print(out io.Writer, findings []Finding) error {
	table := new(terminal.Table)
	for _, f := range findings {
		table.Add(string(f.Level), f.Check, f.Detail)
		if f.Fix != "" {
			table.Add(" ", " ", "-> "+f.Fix)
		}
	}
	return terminal.Print(out, table)
}
