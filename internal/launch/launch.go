// Package launch runs a media proxy as a child process, for the demo and the
// benchmark: ours, or another that is ready when it answers a request.
package launch

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
)

const (
	startLimit = 20 * time.Second
	askLimit   = 500 * time.Millisecond
	logLimit   = 2048 // bytes of a child's output that an error quotes
)

// ErrExited means that the child ended before it was ready.
var ErrExited = errors.New("ended at its start")

// FastPath is a value of serve's --fastpath flag.
type FastPath string

// The paths.
const (
	Go     FastPath = "off"
	Kernel FastPath = "tc"
)

// Config describes a proxy to start.
type Config struct {
	Program   string // the mediaproxy binary
	Host      *hosts.Host
	CPUs      []int // none means any
	Media     netip.Addr
	Low, High uint16     // media ports
	HTTPIP    netip.Addr // zero for the host's loopback
	HTTPPort  uint16
	FastPath  FastPath
	MaxLegs   int    // 0 leaves the default
	Lab       *Lab   // if set, it is served over SIP
	SIPPort   uint16 // at the media address
}

// SIP returns where the lab is served.
func (cfg Config) SIP() netip.AddrPort { return netip.AddrPortFrom(cfg.Media, cfg.SIPPort) }

// Proxy is a running `mediaproxy serve`, and a client of it.
type Proxy struct {
	*control.Client
	*hosts.Process
}

// Serve starts a proxy and waits until it answers.
func Serve(ctx context.Context, cfg Config) (*Proxy, error) {
	address := netip.AddrPortFrom(cmp.Or(cfg.HTTPIP, netip.AddrFrom4([4]byte{127, 0, 0, 1})), cfg.HTTPPort).String()
	client := &control.Client{URL: "http://" + address, Token: rand.Text(), HTTP: cfg.Host.HTTPClient()}
	cmd := exec.Command(cfg.Program, "serve", "--interface", cfg.Media.String(), "--http", address,
		"--fastpath", string(cfg.FastPath), "--ports", fmt.Sprintf("%d-%d", cfg.Low, cfg.High))
	if cfg.MaxLegs > 0 {
		cmd.Args = append(cmd.Args, fmt.Sprint("--max-legs=", cfg.MaxLegs))
	}
	if cfg.Lab != nil {
		cmd.Args = append(cmd.Args, "--config", cfg.Lab.configFile(), "--sip", cfg.SIP().String())
	}
	// The user's settings are for their own proxy. The token stays out of the
	// arguments, which every user can read.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MEDIAPROXY_") })
	cmd.Env = append(cmd.Env, "MEDIAPROXY_TOKEN="+client.Token)
	// Status needs the token, so another proxy on that port cannot pass for ours.
	process, err := Until(ctx, cfg.Host, cmd, cfg.CPUs, func(ctx context.Context) error {
		_, err := client.Status(ctx)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("the proxy %w", err)
	}
	return &Proxy{Client: client, Process: process}, nil
}

// Stop ends the proxy.
func (p *Proxy) Stop() {
	p.HTTP.CloseIdleConnections()
	p.Process.Stop()
}

// Until starts cmd and waits until ready succeeds. The error reads on from the
// program's name, and quotes the end of its output.
func Until(ctx context.Context, host *hosts.Host, cmd *exec.Cmd, cpus []int, ready func(context.Context) error) (*hosts.Process, error) {
	var log tail
	cmd.Stdout, cmd.Stderr = &log, &log
	process, err := host.Start(cmd, cpus...)
	if err != nil {
		return nil, fmt.Errorf("cannot be run: %w", err)
	}
	for deadline := time.Now().Add(startLimit); time.Now().Before(deadline); {
		ask, cancel := context.WithTimeout(ctx, askLimit)
		err = ready(ask)
		cancel()
		if err == nil {
			return process, nil
		}
		select {
		case <-process.Done():
			return nil, fmt.Errorf("%w: %s", ErrExited, &log)
		case <-ctx.Done():
			process.Stop()
			return nil, fmt.Errorf("was not waited for: %w", ctx.Err())
		case <-time.After(10 * time.Millisecond):
		}
	}
	process.Stop()
	return nil, fmt.Errorf("did not answer in %v (%w): %s", startLimit, err, &log)
}

// tail keeps the end of a child's output. Read it only once the child is gone.
type tail struct{ text []byte }

func (t *tail) Write(p []byte) (int, error) {
	t.text = append(t.text, p...)
	t.text = slices.Delete(t.text, 0, max(0, len(t.text)-logLimit))
	return len(p), nil
}

func (t *tail) String() string { return strings.TrimSpace(string(t.text)) }
