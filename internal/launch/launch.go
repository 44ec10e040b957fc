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
	"sync"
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
	NGPort    uint16 // at the media address; 0 for none

	// A proxy leaves nothing behind unless these are set.
	State  string // a folder or a Redis URL
	PinDir string // a folder of a BPF file system: see MountPins

	Flags []string // any others, such as "--stream-rate=100000"
}

// SIP returns where the lab is served.
func (cfg Config) SIP() netip.AddrPort { return netip.AddrPortFrom(cfg.Media, cfg.SIPPort) }

// NG returns where the ng protocol is served.
func (cfg Config) NG() netip.AddrPort { return netip.AddrPortFrom(cfg.Media, cfg.NGPort) }

func (cfg Config) http() netip.AddrPort {
	return netip.AddrPortFrom(cmp.Or(cfg.HTTPIP, netip.AddrFrom4([4]byte{127, 0, 0, 1})), cfg.HTTPPort)
}

func (cfg Config) command(token string) *exec.Cmd {
	cmd := exec.Command(cfg.Program, "serve", "--interface", cfg.Media.String(), "--http", cfg.http().String(),
		"--fastpath", string(cfg.FastPath), "--ports", fmt.Sprintf("%d-%d", cfg.Low, cfg.High),
		"--state", cmp.Or(cfg.State, "off"), "--pin-dir", cmp.Or(cfg.PinDir, "off"))
	if cfg.MaxLegs > 0 {
		cmd.Args = append(cmd.Args, fmt.Sprint("--max-legs=", cfg.MaxLegs))
	}
	if cfg.Lab != nil {
		cmd.Args = append(cmd.Args, "--config", cfg.Lab.configFile(), "--sip", cfg.SIP().String())
	}
	if cfg.NGPort != 0 {
		cmd.Args = append(cmd.Args, "--ng", cfg.NG().String())
	}
	cmd.Args = append(cmd.Args, cfg.Flags...)
	// The user's settings are for their own proxy. The token stays out of the
	// arguments, which every user can read.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MEDIAPROXY_") })
	cmd.Env = append(cmd.Env, "MEDIAPROXY_TOKEN="+token)
	return cmd
}

// Proxy is a running `mediaproxy serve`, and a client of it.
type Proxy struct {
	*control.Client
	*hosts.Process
	cfg Config
	log *tail
}

// Serve starts a proxy and waits until it serves.
func Serve(ctx context.Context, cfg Config) (*Proxy, error) {
	p := newProxy(cfg)
	if err := p.Start(ctx); err != nil {
		return nil, err
	}
	return p, nil
}

// Standby starts a proxy whose State is in Redis, and waits until it is ready to take over.
func Standby(ctx context.Context, cfg Config) (*Proxy, error) {
	p := newProxy(cfg)
	if err := p.start(ctx, p.StandsBy); err != nil {
		return nil, err
	}
	return p, nil
}

func newProxy(cfg Config) *Proxy {
	return &Proxy{Client: &control.Client{URL: "http://" + cfg.http().String(), Token: rand.Text(), HTTP: cfg.Host.HTTPClient()}, cfg: cfg, log: new(tail)}
}

// Start runs a proxy that has been stopped or killed again, and waits until it
// serves. Its Client stays good throughout.
func (p *Proxy) Start(ctx context.Context) error { return p.start(ctx, p.Serves) }

// Spawn is Start without the wait.
func (p *Proxy) Spawn(ctx context.Context) error {
	return p.start(ctx, func(context.Context) error { return nil })
}

func (p *Proxy) start(ctx context.Context, ready func(context.Context) error) error {
	process, err := until(ctx, p.cfg.Host, p.cfg.command(p.Token), p.cfg.CPUs, p.log, ready)
	if err != nil {
		return fmt.Errorf("the proxy %w", err)
	}
	p.Process = process
	return nil
}

// Serves says why the proxy does not serve, if it does not.
func (p *Proxy) Serves(ctx context.Context) error {
	_, err := p.Status(ctx) // it needs the token, so another proxy on that port cannot pass for ours
	return err
}

// StandsBy says why the proxy is not a standby, if it is not.
func (p *Proxy) StandsBy(ctx context.Context) error {
	switch err := p.Serves(ctx); {
	case err == nil:
		return errors.New("it serves")
	case !strings.Contains(err.Error(), "standby"):
		return err
	}
	return nil
}

// Log returns the end of the proxy's output.
func (p *Proxy) Log() string { return p.log.String() }

// Stop ends the proxy.
func (p *Proxy) Stop() {
	p.HTTP.CloseIdleConnections()
	p.Process.Stop()
}

// Kill ends the proxy as a crash would.
func (p *Proxy) Kill() {
	p.Process.Kill()
	p.HTTP.CloseIdleConnections()
}

// Until starts cmd and waits until ready succeeds. The error reads on from the
// program's name, and quotes the end of its output.
func Until(ctx context.Context, host *hosts.Host, cmd *exec.Cmd, cpus []int, ready func(context.Context) error) (*hosts.Process, error) {
	return until(ctx, host, cmd, cpus, new(tail), ready)
}

func until(ctx context.Context, host *hosts.Host, cmd *exec.Cmd, cpus []int, log *tail, ready func(context.Context) error) (*hosts.Process, error) {
	cmd.Stdout, cmd.Stderr = log, log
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
			return nil, fmt.Errorf("%w: %s", ErrExited, log)
		case <-ctx.Done():
			process.Stop()
			return nil, fmt.Errorf("was not waited for: %w", ctx.Err())
		case <-time.After(10 * time.Millisecond):
		}
	}
	process.Stop()
	return nil, fmt.Errorf("did not answer in %v (%w): %s", startLimit, err, log)
}

// tail keeps the end of a child's output.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	t.text = slices.Delete(t.text, 0, max(0, len(t.text)-logLimit))
	return len(p), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.TrimSpace(string(t.text))
}
