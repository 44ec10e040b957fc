package bench

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os/exec"
	"runtime"

	"mediaproxy/control"
)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

const (
	noRTPEngine = "rtpengine is not on the PATH (Debian has it in rtpengine-daemon)"
	onlyOutside = "a target is measured alone, and from outside"
)

// lab is where rows are measured: on an isolated machine, or with ordinary
// sockets against a target or against a relay on loopback.
type lab struct {
	Options
	load    load
	spurts  spurts
	setting setting

	machine    *machine // nil unless it is isolated
	notInside  string   // why it is not
	notRunning map[relay]string
}

// mode is the kind of lab.
type mode string

const (
	isolatedMode mode = "isolated"
	loopbackMode mode = "loopback"
	targetMode   mode = "target"
)

// setting is where and how a run took place.
type setting struct {
	Mode      mode    `json:"mode"`
	Machine   string  `json:"machine"`
	Target    string  `json:"target,omitempty"`
	RTPEngine string  `json:"rtpengine,omitempty"` // its version
	SIPp      string  `json:"sipp,omitempty"`
	Rounds    int     `json:"rounds"`
	Seconds   float64 `json:"seconds"`
	Spurts    string  `json:"spurts"`
}

func newLab(o Options, l load) (b *lab, err error) {
	b = &lab{Options: o, load: l, notRunning: map[relay]string{}}
	if o.Spurts != "" {
		if b.spurts, err = readSpurts(o.Spurts); err != nil {
			return nil, fmt.Errorf("spurts: %w", err)
		}
	}
	b.setting = setting{
		Machine: fmt.Sprintf("%s/%s, %d CPUs", runtime.GOOS, runtime.GOARCH, runtime.NumCPU()),
		Rounds:  o.Rounds, Seconds: o.Duration.Seconds(), Spurts: b.spurts.String(),
	}
	return b, nil
}

// open finds out what can be measured of the given rows.
func (b *lab) open(ctx context.Context, results []*result) (err error) {
	if b.Target != "" {
		b.setting.Mode, b.notInside, b.notRunning[byRTPEngine] = targetMode, onlyOutside, onlyOutside
		return b.findTarget(ctx)
	}
	if b.setting.RTPEngine = rtpengineVersion(ctx); b.setting.RTPEngine == "" {
		b.notRunning[byRTPEngine] = noRTPEngine
	}
	b.setting.SIPp = sippVersion(ctx)
	if b.machine, err = isolate(); err != nil {
		b.setting.Mode, b.notInside = loopbackMode, err.Error()
	} else {
		b.setting.Mode, b.setting.Machine = isolatedMode, b.machine.String()
		b.tryHooks(ctx, results)
	}
	return nil
}

// tryHooks starts each relay in the kernel once. A kernel may lack its hook,
// which is no fault of a row.
func (b *lab) tryHooks(ctx context.Context, results []*result) {
	tried := map[relay]bool{byGo: true, byBareGo: true, byRTPEngine: true, bySIPp: true}
	for _, r := range results {
		if !tried[r.relay] {
			tried[r.relay] = true
			if t, err := b.start(ctx, plan{relay: r.relay, copies: 1}); err != nil {
				b.notRunning[r.relay] = fmt.Sprintf("%s does not start here: %v", r.relay, err)
			} else {
				_ = t.close(ctx) // only a target's can fail
			}
		}
	}
}

func (b *lab) close() {
	if b.machine != nil {
		b.machine.release()
	}
}

// lacks says why a row cannot run, or returns "".
func (b *lab) lacks(r row) string {
	if b.machine == nil && (r.inside || r.relay.isBare() || r.relay.inKernel()) {
		return b.notInside
	}
	if r.sipp && b.setting.SIPp == "" {
		return noSIPp
	}
	for _, program := range r.programs {
		if _, err := exec.LookPath(program); err != nil {
			return program + " is not on the PATH"
		}
	}
	return b.notRunning[r.relay]
}

// paths are the ways in which the proxy is measured.
func (b *lab) paths() []relay {
	if b.Target != "" {
		return []relay{byTarget}
	}
	return []relay{byXDP, byTC, byGo}
}

func (b *lab) targetClient() *control.Client {
	return &control.Client{URL: b.Target, Token: b.Token}
}

// findTarget checks that the target answers, and settles the peers' address.
func (b *lab) findTarget(ctx context.Context) error {
	u, err := url.Parse(b.Target)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return fmt.Errorf("the target must be a URL such as http://192.0.2.1:7380, not %q", b.Target)
	}
	ctx, cancel := context.WithTimeout(ctx, requestLimit)
	defer cancel()
	status, err := b.targetClient().Status(ctx)
	if err != nil {
		return fmt.Errorf("ask the target for its status: %w", err)
	}
	if !b.Local.IsValid() {
		// Connecting a UDP socket chooses a source address, and sends nothing.
		conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(u.Hostname(), "9"))
		if err != nil {
			return fmt.Errorf("find a local address: %w", err)
		}
		defer conn.Close()
		b.Local = conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	}
	if b.Local.IsUnspecified() || b.Local.IsMulticast() {
		return fmt.Errorf("the local address must be one of this host's, not %s", b.Local)
	}
	b.setting.Target = fmt.Sprintf("%s, fast path %s, %d other calls; peers at %s", u.Redacted(), status.FastPath, status.Calls, b.Local)
	return nil
}
