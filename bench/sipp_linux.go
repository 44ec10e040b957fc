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
	"mediaproxy/internal/sipp"
)

// sippAlone lets SIPp's built-in caller call its built-in callee, over the same
// kind of link.
func (b *lab) sippAlone(ctx context.Context, pair *hosts.Pair) (signalling, error) {
	builtIn := func(scenario string, ip netip.Addr, args ...string) *exec.Cmd {
		return exec.Command("sipp", append([]string{"-sn", scenario, "-i", ip.String(), "-p", strconv.Itoa(sipPort), "-nostdin"}, args...)...)
	}
	callee, err := b.startCallee(ctx, pair.Proxy.Host, builtIn("uas", pair.Proxy.IP4), sipPort)
	if err != nil {
		return signalling{}, err
	}
	defer callee.Stop()
	caller := builtIn("uac", pair.Peers.IP4, netip.AddrPortFrom(pair.Proxy.IP4, sipPort).String())
	return b.runCaller(ctx, pair.Peers.Host, caller, sippCalls, callee.PID())
}

// sippThroughProxy lets one SIPp make private calls to another.
func (b *lab) sippThroughProxy(ctx context.Context, pair *hosts.Pair) (s signalling, err error) {
	names := []string{"ann", "bob"}
	proxy, clients, err := b.serveSIP(ctx, pair, names...)
	if err != nil {
		return s, err
	}
	defer proxy.Stop()
	dir, err := os.MkdirTemp("", "mediaproxy-sipp-")
	if err != nil {
		return s, err
	}
	defer os.RemoveAll(dir)
	if err := sipp.Install(dir); err != nil {
		return s, err
	}
	var phones [2]sipp.Phone
	for i, name := range names {
		phones[i] = sipp.Phone{
			Dir: dir, User: name,
			At: netip.AddrPortFrom(pair.Peers.IP4, uint16(6000+100*i)), Server: netip.AddrPortFrom(pair.Proxy.IP4, sipPort),
		}
		login, err := pair.Peers.Start(phones[i].Command(sipp.Login, "-m", "1", "-r", "100", "-timeout", callPatience.String(), "-timeout_error", "-key", "token", clients[i].Token))
		if err == nil {
			err = login.Wait()
		}
		if err != nil {
			return s, fmt.Errorf("SIPp cannot log in: %w", err)
		}
	}
	callee, err := b.startCallee(ctx, pair.Peers.Host, phones[1].Command(sipp.Callee), phones[1].At.Port())
	if err != nil {
		return s, err
	}
	defer callee.Stop()
	return b.runCaller(ctx, pair.Peers.Host, phones[0].Command(sipp.Caller), b.load.callers, proxy.PID())
}

const sippBuffer = "4194304" // bytes, for each socket

func (b *lab) startCallee(ctx context.Context, host *hosts.Host, cmd *exec.Cmd, port uint16) (*hosts.Process, error) {
	cmd.Args = append(cmd.Args, "-buff_size", sippBuffer)
	callee, err := launch.Until(ctx, host, cmd, b.bothCPUs(), func(context.Context) error {
		return host.Do(func() error { return isBound(port) })
	})
	if err != nil {
		return nil, fmt.Errorf("SIPp %w", err)
	}
	return callee, nil
}

// runCaller lets SIPp start a call whenever fewer than so many are open.
func (b *lab) runCaller(ctx context.Context, host *hosts.Host, cmd *exec.Cmd, open, serverPID int) (s signalling, err error) {
	before, err := runTime(processClock(serverPID))
	if err != nil {
		return s, err
	}
	var out bytes.Buffer
	cmd.Args = append(cmd.Args, "-buff_size", sippBuffer, "-r", "1000000", "-l", strconv.Itoa(open))
	cmd.Stdout, cmd.Stderr = &out, &out
	caller, err := host.Start(cmd, b.bothCPUs()...)
	if err != nil {
		return s, err
	}
	start := time.Now()
	select {
	case <-time.After(b.Duration):
	case <-ctx.Done():
	}
	s.elapsed = time.Since(start)
	caller.Stop() // it prints its counts as it ends
	after, err := runTime(processClock(serverPID))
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
