package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"mediaproxy/control/ng"
)

type ngFlags struct {
	Addr        listenAddr  `name:"ng" placeholder:"IP:PORT" help:"Serve rtpengine's ng protocol on UDP, for Kamailio and OpenSIPS."`
	Allow       []ngSubnet  `name:"ng-allow" placeholder:"IP[/BITS]" help:"Who may use --ng, which has no authentication; repeatable. Default: loopback and the listener's own subnets."`
	DeleteDelay deleteDelay `name:"ng-delete-delay" default:"30s" placeholder:"TIME" help:"How long a call outlives an ng delete that names no delay. Default: ${default}."`
}

// start runs the ng listener, if it is wanted.
func (f *ngFlags) start(on parts) (stop func(), err error) {
	if !f.Addr.IsValid() {
		if len(f.Allow) > 0 {
			return nil, errors.New("--ng-allow needs --ng")
		}
		return func() {}, nil
	}
	options := ng.Options{Addr: f.Addr.AddrPort, DeleteDelay: time.Duration(f.DeleteDelay), Store: on.store, Metrics: on.metrics, Log: on.log}
	for _, subnet := range f.Allow {
		options.Allow = append(options.Allow, subnet.Prefix)
	}
	server, err := ng.Start(on.media, options)
	if err != nil {
		return nil, fmt.Errorf("--ng: %w", err)
	}
	on.log.Info("serving ng", "address", server.Addr())
	return server.Close, nil
}

// ngSubnet is IP or IP/BITS.
type ngSubnet struct{ netip.Prefix }

func (s *ngSubnet) UnmarshalText(text []byte) error {
	subnet, err := netip.ParsePrefix(strings.TrimSpace(string(text)))
	if addr, plain := netip.ParseAddr(strings.Trim(string(text), " []")); plain == nil {
		subnet, err = addr.Prefix(addr.BitLen())
	}
	if err != nil || subnet.Addr().Is4In6() {
		return fmt.Errorf("%q is not an address or a subnet, such as 10.0.0.7 or 10.0.0.0/24", text)
	}
	s.Prefix = subnet.Masked()
	return nil
}

// deleteDelay is a time, or a number of seconds as rtpengine takes it.
type deleteDelay time.Duration

func (d *deleteDelay) UnmarshalText(text []byte) error {
	delay, err := time.ParseDuration(string(text))
	if seconds, plain := strconv.ParseUint(string(text), 10, 31); plain == nil {
		delay, err = time.Duration(seconds)*time.Second, nil
	}
	if err != nil || delay < 0 || delay > 24*time.Hour {
		return fmt.Errorf("%q is not a time from 0 to 24h, such as 30s", text)
	}
	*d = deleteDelay(delay)
	return nil
}
