package main

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"mediaproxy/plane"
)

// The flag types in this file check their own values.

// interfaceFlag is [NAME/]IP[!ADVERTISED].
type interfaceFlag plane.Interface

func (f *interfaceFlag) UnmarshalText(text []byte) error {
	rest := strings.TrimSpace(string(text))
	if name, addr, named := strings.Cut(rest, "/"); named {
		if _, err := netip.ParseAddr(name); err == nil || name == "" {
			return fmt.Errorf("%q is not of the form [NAME/]IP[!ADVERTISED]; give the address without a prefix length", text)
		}
		f.Name, rest = name, addr
	}
	addr, advertised, differs := strings.Cut(rest, "!")
	var err error
	if f.Addr, err = unicast(addr); err == nil && differs {
		f.Advertised, err = unicast(advertised)
	}
	return err
}

func unicast(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	switch addr = addr.Unmap(); {
	case err != nil:
		return addr, fmt.Errorf("%q is not an IP address", text)
	case addr.IsUnspecified() || addr.IsMulticast() || addr.Zone() != "":
		return addr, fmt.Errorf("%s cannot go into SDP: name one unicast address", text)
	}
	return addr, nil
}

// portRange is LOW-HIGH.
type portRange struct{ low, high uint16 }

func (r *portRange) UnmarshalText(text []byte) error {
	first, last, _ := strings.Cut(string(text), "-")
	low, lowErr := strconv.ParseUint(strings.TrimSpace(first), 10, 16)
	high, highErr := strconv.ParseUint(strings.TrimSpace(last), 10, 16)
	if lowErr != nil || highErr != nil || low == 0 || high < low {
		return fmt.Errorf("%q is not a range LOW-HIGH of ports from 1 to 65535", text)
	}
	*r = portRange{uint16(low), uint16(high)}
	return nil
}

func number(text []byte, least, most int) (int, error) {
	n, err := strconv.Atoi(string(text))
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("%q is not a number from %d to %d", text, least, most)
	}
	return n, nil
}

type legLimit int

func (l *legLimit) UnmarshalText(text []byte) error {
	n, err := number(text, 1, 16_000_000)
	*l = legLimit(n)
	return err
}

type dscpFlag uint8

func (d *dscpFlag) UnmarshalText(text []byte) error {
	n, err := number(text, 0, 63)
	*d = dscpFlag(n)
	return err
}

type timeout time.Duration

func (t *timeout) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if err != nil || d <= 0 {
		return fmt.Errorf("%q is not a time above zero, such as 90s or 4h", text)
	}
	*t = timeout(d)
	return nil
}

// listenAddr is IP:PORT.
type listenAddr struct{ netip.AddrPort }

func (a *listenAddr) UnmarshalText(text []byte) (err error) {
	if a.AddrPort, err = netip.ParseAddrPort(string(text)); err != nil {
		return fmt.Errorf("%q is not of the form IP:PORT, such as 127.0.0.1:7380 or [::1]:7380", text)
	}
	return nil
}

// quantity is a count of things to show; its zero means all.
type quantity int

func (q *quantity) UnmarshalText(text []byte) error {
	n, err := number(text, 1, math.MaxInt32)
	*q = quantity(n)
	return err
}

// callName cannot be empty, which in a URL would name the list of calls.
type callName string

func (n *callName) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return errors.New("a call's name is not empty")
	}
	*n = callName(text)
	return nil
}
