package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

func sippVersion(ctx context.Context) string {
	out, err := exec.CommandContext(ctx, "sipp", "-v").CombinedOutput() // its status says nothing
	if errors.Is(err, exec.ErrNotFound) {
		return ""
	}
	if m := regexp.MustCompile(`SIPp v([\d.]+\d)`).FindSubmatch(out); m != nil {
		return string(m[1])
	}
	return "of unknown version"
}

// runSIPp lets SIPp's built-in caller call its built-in callee over the same
// link, as fast as the two can.
func (b *lab) runSIPp(ctx context.Context, pair *hosts.Pair) (s signalling, err error) {
	cpus, at := []int{b.loadCPU, b.relayCPU}, netip.AddrPortFrom(pair.Proxy.IP4, 5060)
	sipp := func(scenario string, ip netip.Addr, args ...string) *exec.Cmd {
		cmd := exec.Command("sipp", "-sn", scenario, "-i", ip.String(), "-p", "5060", "-nostdin", "-buff_size", "4194304")
		cmd.Args = append(cmd.Args, args...)
		return cmd
	}
	callee, err := launch.Until(ctx, pair.Proxy.Host, sipp("uas", at.Addr()), cpus, func(context.Context) error {
		return pair.Proxy.Do(func() error { return isBound(at.Port()) })
	})
	if err != nil {
		return s, fmt.Errorf("SIPp %w", err)
	}
	defer callee.Stop()
	before, err := runTime(callee.PID())
	if err != nil {
		return s, err
	}
	var out bytes.Buffer
	cmd := sipp("uac", pair.Peers.IP4, "-r", "1000000", "-l", strconv.Itoa(sippCalls), at.String())
	cmd.Stdout, cmd.Stderr = &out, &out
	caller, err := pair.Peers.Start(cmd, cpus...)
	if err != nil {
		return s, err
	}
	start := time.Now()
	select {
	case <-time.After(b.duration):
	case <-ctx.Done():
	}
	s.elapsed = time.Since(start)
	caller.Stop() // it prints its counts as it ends
	after, err := runTime(callee.PID())
	s.cpu = after - before
	return s, errors.Join(err, s.readSIPp(out.String()))
}

// isBound looks for a UDP port in the calling thread's namespace.
func isBound(port uint16) error {
	table, err := os.ReadFile("/proc/thread-self/net/udp")
	if err == nil && !bytes.Contains(table, fmt.Appendf(nil, ":%04X ", port)) {
		err = errors.New("its port is not bound")
	}
	return err
}

var sippCounts = regexp.MustCompile(`Successful call *\| *\d+ *\| *(\d+)\s+Failed call *\| *\d+ *\| *(\d+)`)

func (s *signalling) readSIPp(output string) error {
	m := sippCounts.FindStringSubmatch(output)
	if m == nil {
		return fmt.Errorf("SIPp printed no counts: %.500s", strings.TrimSpace(output))
	}
	calls, callsErr := strconv.Atoi(m[1])
	failed, failedErr := strconv.Atoi(m[2])
	if s.calls = calls; failed > 0 {
		s.failures = map[string]int{"by SIPp's own count": failed}
	}
	return errors.Join(callsErr, failedErr)
}
