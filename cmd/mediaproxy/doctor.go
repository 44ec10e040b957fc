package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptrace"
	"net/netip"
	"os"
	"slices"

	"mediaproxy/internal/doctor"
	"mediaproxy/internal/nic"
	"mediaproxy/internal/operator"
	"mediaproxy/internal/terminal"
)

type doctorCmd struct {
	Interface []interfaceFlag `placeholder:"IP" help:"Examine this media address; repeatable. Default: the proxy's, or as configured."`
	Ports     portRange       `placeholder:"LOW-HIGH" help:"Examine this port range. Default: likewise."`
	Strict    bool            `help:"Fail on warnings too."`
	Query     queryFlags      `embed:""`
}

func (c *doctorCmd) Run(ctx context.Context) error {
	proxy, err := c.Query.Remote.find()
	if err != nil {
		return err
	}
	findings := doctor.Examine(c.subject(ctx, proxy))
	if c.Query.JSON {
		err = terminal.JSON(os.Stdout, map[string][]doctor.Finding{"findings": findings})
	} else {
		err = doctor.Print(os.Stdout, findings)
	}
	failures, warnings := doctor.Count(findings, doctor.Fail), doctor.Count(findings, doctor.Warn)
	if err == nil && (failures > 0 || c.Strict && warnings > 0) {
		return fmt.Errorf("failures: %d; warnings: %d", failures, warnings)
	}
	return err
}

// subject takes each setting from the best source there is: doctor's own flags,
// the running proxy, its command line, the configuration, the defaults.
func (c *doctorCmd) subject(ctx context.Context, proxy *operator.Proxy) doctor.Subject {
	s := doctor.Subject{URL: proxy.URL}
	var reached netip.AddrPort
	status, err := proxy.Status(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		reached, _ = netip.ParseAddrPort(info.Conn.RemoteAddr().String())
	}}))
	if dial, _ := errors.AsType[*net.OpError](err); err == nil {
		s.Status = &status
	} else if dial == nil || dial.Op != "dial" {
		s.StatusErr = proxy.Explain(err)
	}
	if s.ConfigErr = readSettings(&s, "serve", "--config="+proxy.Config.Path); s.ConfigErr != nil {
		_ = readSettings(&s, "serve", "--config=") // fails again only for the environment's fault
	}
	if isLocal(reached.Addr()) {
		var args []string
		if s.PID, args = doctor.FindProcess(reached); s.PID != 0 {
			_ = readSettings(&s, slices.Insert(args, 1, "--config="+proxy.Config.Path)...) // its files may be closed to this user
		}
	}
	if s.Status != nil {
		var ports portRange
		if ports.UnmarshalText([]byte(status.PortRange)) == nil {
			s.Low, s.High = ports.low, ports.high
		}
		s.Addrs = nil
		for _, i := range status.Interfaces {
			if addr, err := netip.ParseAddr(i.Address); err == nil {
				s.Addrs = append(s.Addrs, addr)
			}
		}
	}
	if len(c.Interface) > 0 {
		s.Addrs = addresses(c.Interface)
	}
	if c.Ports.low != 0 {
		s.Low, s.High = c.Ports.low, c.Ports.high
	}
	return s
}

// readSettings reads a command line of serve as serve itself would.
func readSettings(s *doctor.Subject, args ...string) error {
	commands, _, err := parse(args)
	if err != nil {
		return err
	}
	serve := &commands.Serve
	s.Addrs, s.Low, s.High = addresses(serve.Interface), serve.Ports.low, serve.Ports.high
	s.FastPath, s.PinDir = serve.Kernel.Fastpath, string(serve.Kernel.PinDir)
	return nil
}

func addresses(interfaces []interfaceFlag) (all []netip.Addr) {
	for _, i := range interfaces {
		all = append(all, i.Addr)
	}
	return all
}

// isLocal reports whether an address is this host's.
func isLocal(ip netip.Addr) bool {
	device, _ := nic.Find(ip.Unmap())
	return ip.IsLoopback() || device != ""
}
