package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

// With the capabilities of the packaged service and no more, the demo splits in
// two. The show goes on in a hosts.Guest. This process keeps its privileges, and
// runs the proxy at the guest's request. They talk in JSON over two pipes.

// GuestCommand is the subcommand of Options.Program that must call RunGuest.
const GuestCommand = "demo-guest"

// reachLimit is how long the guest tries to reach the proxy, which a firewall may prevent.
const reachLimit = 10 * time.Second

// briefing is the first message to the guest.
type briefing struct {
	Options Options
	Wire    hosts.Wire
}

// proxyOrder asks for a proxy. An outcome follows it, or comes in its place.
type proxyOrder struct {
	Config launch.Config
	LabDir string
}

type proxyAccess struct{ URL, Token string }

type outcome struct {
	Began bool // the show did, so there is no falling back
	Error string
}

type guestMessage struct {
	Order   *proxyOrder
	Outcome *outcome
}

// runSplit reports whether the show began. If not, the error says why.
func runSplit(ctx context.Context, o Options) (began bool, err error) {
	theirIn, out, err := os.Pipe()
	if err != nil {
		return false, err
	}
	defer out.Close()
	in, theirOut, err := os.Pipe()
	if err != nil {
		return false, errors.Join(err, theirIn.Close())
	}
	defer in.Close()
	cmd := exec.Command(o.Program, GuestCommand)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdin, o.Out, os.Stderr, []*os.File{theirIn, theirOut}
	guest, err := hosts.StartGuest(cmd)
	_, _ = theirIn.Close(), theirOut.Close()
	if err != nil {
		return false, err
	}
	defer guest.Close()
	defer context.AfterFunc(ctx, guest.Stop)()

	send, receive := json.NewEncoder(out), json.NewDecoder(in)
	_ = send.Encode(briefing{o, guest.Wire}) // if the guest has died, reading says so
	for {
		var m guestMessage
		if err := receive.Decode(&m); err != nil {
			return true, fmt.Errorf("the process of the handsets ended early: %w", errors.Join(err, guest.Wait()))
		}
		if m.Outcome != nil {
			if m.Outcome.Error != "" {
				return m.Outcome.Began, errors.New(m.Outcome.Error)
			}
			return true, nil
		}
		cfg := m.Order.Config
		cfg.Program, cfg.Host, cfg.Lab = o.Program, new(hosts.Host), launch.LabIn(m.Order.LabDir)
		defer cfg.Lab.Close()
		if err := findFree(cfg.Media, &cfg.HTTPPort); err != nil {
			return false, err
		}
		proxy, err := launch.Serve(ctx, cfg)
		if err != nil {
			return false, err
		}
		defer proxy.Stop()
		_ = send.Encode(proxyAccess{proxy.URL, proxy.Token})
	}
}

// RunGuest is the show's half of a split demo.
func RunGuest(ctx context.Context, out io.Writer) error {
	receive, send := json.NewDecoder(os.NewFile(3, "orders")), json.NewEncoder(os.NewFile(4, "replies"))
	var b briefing
	if err := receive.Decode(&b); err != nil {
		return fmt.Errorf("only the demo runs this command: %w", err)
	}
	order := func(ctx context.Context, cfg launch.Config) (*launch.Proxy, error) {
		request, access := proxyOrder{Config: cfg, LabDir: cfg.Lab.Dir()}, proxyAccess{}
		request.Config.Lab = nil
		if err := errors.Join(send.Encode(guestMessage{Order: &request}), receive.Decode(&access)); err != nil {
			return nil, err
		}
		client := &control.Client{URL: access.URL, Token: access.Token, HTTP: new(hosts.Host).HTTPClient()}
		ctx, cancel := context.WithTimeout(ctx, reachLimit)
		defer cancel()
		if _, err := client.Status(ctx); err != nil {
			return nil, fmt.Errorf("the proxy cannot be reached over %s, perhaps for a firewall: %w", b.Wire.Device, err)
		}
		return &launch.Proxy{Client: client}, nil
	}
	result := outcome{Began: true}
	b.Options.Out = out
	err := perform(ctx, b.Options, func(service sip.Config) (*stage, error) {
		st, err := asGuest(ctx, b.Wire, service, order)
		result.Began = err == nil
		return st, err
	})
	if err != nil {
		result.Error = err.Error()
	}
	_ = send.Encode(guestMessage{Outcome: &result}) // unread only if the parent has given up
	return nil
}

func asGuest(ctx context.Context, wire hosts.Wire, service sip.Config, start starter) (*stage, error) {
	if err := wire.Plug(); err != nil {
		return nil, err
	}
	st := &stage{peers: new(hosts.Host), peersIP: wire.GuestIP, kernel: true, start: start,
		description: fmt.Sprintf("on the temporary device %s, forwarding in the kernel", wire.Device)}
	// The usual SIP port may be taken on every address of the machine.
	const sipPort = 9060
	return st, st.serve(ctx, launch.Config{Media: wire.HostIP, HTTPIP: wire.HostIP, SIPPort: sipPort, FastPath: launch.Kernel}, service)
}
