package failover

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"mediaproxy/deploy/keepalived"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

// Media is the address that the shipped keepalived configuration moves.
var Media = netip.MustParseAddr("192.0.2.10")

// Site is two servers that share a media address, and a third host with Redis and the handsets.
type Site struct {
	*hosts.LAN
	Nodes [2]*Node
	Redis *hosts.Process
	dir   string
}

// Node is one of the servers.
type Node struct {
	*launch.Proxy
	End        *hosts.End
	keepalived *hosts.Process
	pins       *launch.Pins
}

// NewSite starts Redis and two proxies, which both stand by until one gets the
// address. Of cfg it takes the program, the fast path, and whatever it does not
// set itself. If a program is not installed, the error is exec.ErrNotFound.
func NewSite(ctx context.Context, cfg launch.Config) (_ *Site, err error) {
	s := new(Site)
	if s.LAN, err = hosts.NewLAN(len(s.Nodes)); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if s.dir, err = os.MkdirTemp("", "mediaproxy-site-"); err != nil {
		return nil, err
	}
	if err := s.StartRedis(ctx); err != nil {
		return nil, err
	}
	cfg.Media, cfg.HTTPPort, cfg.State = Media, 7380, "redis://"+s.redisAddress()
	if cfg.Low == 0 {
		cfg.Low, cfg.High = 20000, 29999
	}
	for i, end := range s.Servers {
		n := &Node{End: end}
		s.Nodes[i] = n
		if cfg.FastPath != launch.Go {
			if n.pins, err = launch.MountPins(); err != nil {
				return nil, err
			}
			cfg.PinDir = n.pins.Dir()
		}
		cfg.Host = end.Host
		if n.Proxy, err = launch.Standby(ctx, cfg); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Site) redisAddress() string { return netip.AddrPortFrom(s.Peers.IP4, 6379).String() }

// StartRedis starts an empty Redis, after the last has been killed.
func (s *Site) StartRedis(ctx context.Context) error {
	cmd := exec.Command("redis-server", "--bind", s.Peers.IP4.String(), "--protected-mode", "no", "--save", "", "--dir", s.dir)
	process, err := launch.Until(ctx, s.Peers.Host, cmd, nil, func(ctx context.Context) error {
		conn, err := s.Peers.DialContext(ctx, "tcp", s.redisAddress())
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		return fmt.Errorf("redis-server %w", err)
	}
	s.Redis = process
	return nil
}

// Elect runs keepalived on both servers with the shipped configuration, and
// waits until one proxy serves and the other stands by.
func (s *Site) Elect(ctx context.Context) (active, standby *Node, err error) {
	if _, err := exec.LookPath("curl"); err != nil {
		return nil, nil, err
	}
	config := filepath.Join(s.dir, "keepalived.conf")
	if err := os.WriteFile(config, []byte(keepalived.Config), 0o600); err != nil {
		return nil, nil, err
	}
	for i, n := range s.Nodes {
		pid := filepath.Join(s.dir, fmt.Sprint(i))
		cmd := exec.Command("keepalived", "--dont-fork", "--dont-respawn", "--vrrp", "--no-syslog", "--use-file", config, "--pid", pid+".pid", "--vrrp_pid", pid+"-vrrp.pid")
		// The first has the address before the second starts, so the two never contend.
		ready := n.StandsBy
		if i == 0 {
			ready = n.Serves
		}
		if n.keepalived, err = launch.Until(ctx, n.End.Host, cmd, nil, ready); err != nil {
			return nil, nil, fmt.Errorf("keepalived %w", err)
		}
	}
	// The second is of use once it listens for the first's advertisements.
	err = Await(ctx, func(context.Context) error { return s.Nodes[1].listens() })
	return s.Nodes[0], s.Nodes[1], err
}

// listens says whether the host has joined VRRP's group, 224.0.0.18.
func (n *Node) listens() error {
	return n.End.Do(func() error {
		groups, err := os.ReadFile("/proc/thread-self/net/igmp")
		if err == nil && !bytes.Contains(groups, fmt.Appendf(nil, "%08X", binary.NativeEndian.Uint32([]byte{224, 0, 0, 18}))) {
			return errors.New("keepalived does not listen yet")
		}
		return err
	})
}

// Crash makes a server fall silent at once, as in a power cut.
func (s *Site) Crash(n *Node) error {
	err := s.SetReachable(n.End, false)
	n.Kill()
	if n.keepalived != nil {
		n.keepalived.Kill()
	}
	return err
}

// Close ends all the site's processes.
func (s *Site) Close() {
	for _, n := range s.Nodes {
		if n == nil {
			continue
		}
		if n.Proxy != nil {
			n.Kill()
		}
		if n.keepalived != nil {
			n.keepalived.Kill()
		}
		if n.pins != nil {
			_ = n.pins.Close()
		}
	}
	if s.Redis != nil {
		s.Redis.Kill()
	}
	_ = s.LAN.Close()
	_ = os.RemoveAll(s.dir)
}

// Await asks until there is no error, or ctx ends.
func Await(ctx context.Context, ask func(context.Context) error) error {
	for {
		err := ask(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}
