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
	pair        *hosts.Pair // nil on loopback
	peers       *hosts.Host
	peersIP     netip.Addr
	kernel      bool
	description string
}

// openStage takes the kernel path if it can be had, and loopback otherwise.
func openStage(ctx context.Context, program string) (*stage, error) {
	st, whyNot := inNamespaces(ctx, program)
	if whyNot == nil {
		return st, nil
	}
	st, err := onLoopback(ctx, program)
	if err != nil {
		return nil, err
	}
	st.description = fmt.Sprintf("on loopback, forwarding in Go (no kernel path: %v)", whyNot)
	return st, nil
}

func inNamespaces(ctx context.Context, program string) (*stage, error) {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return nil, errors.New("it takes root on Linux")
	}
	pair, err := hosts.NewPair()
	if err != nil {
		return nil, err
	}
	proxy, err := launch.Serve(ctx, config(program, pair.Proxy.Host, pair.Proxy.IP4, 7380, launch.Kernel))
	if err != nil {
		return nil, errors.Join(err, pair.Close())
	}
	return &stage{proxy: proxy, pair: pair, peers: pair.Peers.Host, peersIP: pair.Peers.IP4, kernel: true,
		description: "in a network namespace of its own, forwarding in the kernel"}, nil
}

// onLoopback tries again if the proxy will not start, since another program
// may take a port between our look and its bind.
func onLoopback(ctx context.Context, program string) (*stage, error) {
	here := new(hosts.Host)
	for try := 1; ; try++ {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(loopback, 0)))
		if err != nil {
			return nil, fmt.Errorf("find a free port: %w", err)
		}
		port := listener.Addr().(*net.TCPAddr).AddrPort().Port()
		_ = listener.Close()
		proxy, err := launch.Serve(ctx, config(program, here, loopback, port, launch.Go))
		if err == nil {
			return &stage{proxy: proxy, peers: here, peersIP: loopback}, nil
		}
		if try == startTries || !errors.Is(err, launch.ErrExited) {
			return nil, err
		}
	}
}

// config draws media ports below a real proxy's default range and the system's
// ephemeral one.
func config(program string, host *hosts.Host, ip netip.Addr, httpPort uint16, path launch.FastPath) launch.Config {
	low := 10000 + portWindow*rand.N[uint16](10000/portWindow)
	return launch.Config{Program: program, Host: host, Media: ip, Low: low, High: low + portWindow - 1, HTTPPort: httpPort, FastPath: path}
}

func (st *stage) close() {
	st.proxy.Stop()
	if st.pair != nil {
		_ = st.pair.Close()
	}
}
