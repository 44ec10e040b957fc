package doctor

import (
	"fmt"
	"runtime"
	"strings"
)

// defaultPinPlace holds the default --pin-dir.
const defaultPinPlace = "/sys/fs/bpf"

// pinPlace is --pin-dir, or the nearest folder above it that exists.
type pinPlace struct {
	path   string
	hidden bool // this user may not look
	onBPF  bool
	owner  string // user id
	shared bool   // users other than the owner may write
}

// obstacle is the level of something that keeps the kernel path from loading.
func (e *exam) obstacle() Level {
	switch {
	case e.FastPath == "off":
		return Note
	case e.FastPath == "auto" || e.Status != nil:
		return Warn
	}
	return Fail
}

func (e *exam) kernelPathRuns() bool { return e.Status != nil && e.Status.FastPath != "off" }

func (e *exam) checkKernel() {
	if e.FastPath == "off" && e.Status == nil {
		e.add("fast path", Warn, "set --fastpath auto, unless firewall rules must apply to speech", "off: --fastpath is off")
	}
	release, least := e.setting("kernel.osrelease"), 17
	if runtime.GOARCH == "arm64" {
		least = 18
	}
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor)
	switch version := 1000*major + minor; {
	case version >= 6006:
		e.ok("kernel", "Linux %s", release)
	case version >= 5000+least || e.kernelPathRuns():
		e.ok("kernel", "Linux %s; before 6.6 the fast path attaches as a clsact filter", release)
	default:
		e.add("kernel", e.obstacle(), fmt.Sprintf("upgrade to Linux 5.%d or later", least), "Linux %s is too old for the fast path", release)
	}
}

func (e *exam) checkPrivilege() {
	const check = "capabilities"
	var missing []string
	for _, c := range []struct {
		name string
		held bool
	}{
		{"CAP_BPF", e.has(capBPF) || e.has(capSysAdmin)},
		{"CAP_PERFMON", e.has(capPerfmon) || e.has(capSysAdmin)},
		{"CAP_NET_ADMIN", e.has(capNetAdmin)},
	} {
		if !c.held {
			missing = append(missing, c.name)
		}
	}
	switch _, who := e.process(); {
	case e.kernelPathRuns():
		e.ok(check, "the proxy has what the fast path needs")
	case len(missing) > 0:
		e.add(check, e.obstacle(), "run it as the packaged service, or grant them: AmbientCapabilities= in a unit, --cap-add for a container",
			"%s lacks %s, so the fast path cannot load", who, strings.Join(missing, ", "))
	case e.inUserNamespace():
		e.add(check, e.obstacle(), "run it outside the user namespace: a rootless container will not do",
			"%s is in a user namespace, where the fast path cannot load", who)
	case e.PID == 0 && e.probeErr != nil:
		e.add(check, e.obstacle(), "look for a seccomp filter, a security module, or a kernel built without BPF for TC",
			"%s has them, yet a trivial BPF program does not load: %v", who, e.probeErr)
	default:
		e.ok(check, "%s has CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", who)
	}
}

func (e *exam) checkJIT() {
	const check = "BPF JIT"
	switch on, known := e.sysctl("net.core.bpf_jit_enable"); {
	case !known:
		e.add(check, Note, "run doctor outside any container", "net.core.bpf_jit_enable cannot be read")
	case on == 0:
		e.add(check, e.obstacle(), "sysctl -w net.core.bpf_jit_enable=1", "off, and the fast path needs it")
	default:
		e.ok(check, "on")
	}
	if harden, _ := e.sysctl("net.core.bpf_jit_harden"); harden == 2 {
		e.add(check, Note, "sysctl -w net.core.bpf_jit_harden=1", "constants are blinded for privileged programs too, which slows them")
	}
	if timed, _ := e.sysctl("kernel.bpf_stats_enabled"); timed != 0 {
		e.add(check, Warn, "sysctl -w kernel.bpf_stats_enabled=0", "the kernel times every run of a BPF program")
	}
}

func (e *exam) checkPins() {
	const (
		check = "BPF file system"
		loss  = "so speech pauses while the proxy restarts"
	)
	level := Warn
	if e.FastPath == "off" {
		level = Note
	}
	ids := e.field("status", "Uid:")
	switch _, who := e.process(); {
	case e.kernelPathRuns() && strings.Contains(e.Status.FastPathReason, "; pinned in "):
		e.ok(check, "the fast path is pinned, and outlives the process")
	case e.kernelPathRuns() && strings.Contains(e.Status.FastPathReason, "; not pinned: "):
		e.add(check, Warn, "name a folder of the proxy's user on a BPF file system with --pin-dir", "the proxy could not pin its fast path, %s", loss)
	case e.PinDir == "off":
		e.add(check, Note, "", "--pin-dir is off, %s", loss)
	case e.kernelPathRuns():
		e.add(check, Note, "keep state with --state", "nothing is pinned, %s", loss)
	case e.pins.hidden:
		e.add(check, Note, "run doctor as root", "this user may not look into %s", e.pins.path)
	case !e.pins.onBPF && e.PinDir == "":
		e.add(check, level, "mount -t bpf bpf "+defaultPinPlace, "none is mounted at %s, %s", defaultPinPlace, loss)
	case !e.pins.onBPF:
		e.add(check, level, "mount one there; for the packaged service, systemctl start run-mediaproxy-bpf.mount", "%s is not on one, %s", e.PinDir, loss)
	case !e.pins.shared && !e.has(capDACOverride) && len(ids) > 1 && ids[1] != e.pins.owner:
		e.add(check, level, "name a folder of that user's on a BPF file system with --pin-dir", "%s may not write to %s, %s", who, e.pins.path, loss)
	default:
		e.ok(check, "%s can hold the pins", e.pins.path)
	}
}
