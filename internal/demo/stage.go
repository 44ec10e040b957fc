package demo

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime"

	"mediaproxy/control/sip"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

const (
	portWindow = 100 // media ports that the proxy may choose from
	startTries = 5
)

var loopback = netip.MustParseAddr("127.0.0.1")

// stage is a running proxy, and the place where its peers live.
type stage struct {
	proxy       *launch.Proxy
	lab         *launch.Lab
	sip         netip.AddrPort
	pair        *hosts.Pair // nil on loopback
	peers       *hosts.Host
	peersIP     netip.Addr
	kernel      bool
	description string
	start       starter
}

// starter runs a proxy. One that another process runs for us has no Process.
type starter func(context.Context, launch.Config) (*launch.Proxy, error)

// openStage takes the kernel path if it can be had, and loopback otherwise.
func openStage(ctx context.Context, program string, service sip.Config) (*stage, error) {
	st, whyNot := inNamespaces(ctx, program, service)
	if whyNot == nil {
		return st, nil
	}
	return fallBack(ctx, program, service, whyNot)
}

func fallBack(ctx context.Context, program string, service sip.Config, whyNot error) (*stage, error) {
	st, err := onLoopback(ctx, program, service)
	if err != nil {
		return nil, err
	}
	st.description = fmt.Sprintf("on loopback, forwarding in Go (no kernel path: %v)", whyNot)
	return st, nil
}

func inNamespaces(ctx context.Context, program string, service sip.Config) (*stage, error) {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return nil, errors.New("it takes root on Linux, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
	}
	pair, err := hosts.NewPair()
	if err != nil {
		return nil, err
	}
	st := &stage{pair: pair, peers: pair.Peers.Host, peersIP: pair.Peers.IP4, kernel: true, start: launch.Serve,
		description: "in a network namespace of its own, forwarding in the kernel"}
	cfg := launch.Config{Program: program, Host: pair.Proxy.Host, Media: pair.Proxy.IP4, HTTPPort: 7380, SIPPort: 5060, FastPath: launch.Kernel}
	if err := st.serve(ctx, cfg, service); err != nil {
		return nil, errors.Join(err, pair.Close())
	}
	return st, nil
}

// onLoopback tries again if the proxy will not start, since another program
// may take a port between our look and its bind.
func onLoopback(ctx context.Context, program string, service sip.Config) (*stage, error) {
	st := &stage{peers: new(hosts.Host), peersIP: loopback, start: launch.Serve}
	for try := 1; ; try++ {
		cfg := launch.Config{Program: program, Host: st.peers, Media: loopback, FastPath: launch.Go}
		if err := findFree(loopback, &cfg.HTTPPort, &cfg.SIPPort); err != nil {
			return nil, fmt.Errorf("find a free port: %w", err)
		}
		err := st.serve(ctx, cfg, service)
		if err == nil {
			return st, nil
		}
		if try == startTries || !errors.Is(err, launch.ErrExited) {
			return nil, err
		}
	}
}

func findFree(ip netip.Addr, ports ...*uint16) error {
	for _, port := range ports {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(ip, 0)))
		if err != nil {
			return err
		}
		defer listener.Close() // only once all are found, so that they differ
		*port = listener.Addr().(*net.TCPAddr).AddrPort().Port()
	}
	return nil
}

// serve draws media ports below a real proxy's default range and the system's
// ephemeral one.
func (st *stage) serve(ctx context.Context, cfg launch.Config, service sip.Config) (err error) {
	service.Trusted = []string{st.peersIP.String()}
	if st.lab, err = launch.NewLab(service); err != nil {
		return fmt.Errorf("write the proxy's users and key: %w", err)
	}
	defer st.lab.Close()
	cfg.Low = 10000 + portWindow*rand.N[uint16](10000/portWindow)
	cfg.High, cfg.Lab, st.sip = cfg.Low+portWindow-1, st.lab, cfg.SIP()
	st.proxy, err = st.start(ctx, cfg)
	return err
}

func (st *stage) close() {
	if st.proxy.Process != nil {
		st.proxy.Stop()
	}
	if st.pair != nil {
		_ = st.pair.Close()
	}
}
