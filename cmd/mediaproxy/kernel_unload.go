package main

import (
	"fmt"
	"net/netip"

	"mediaproxy/ebpf"
)

// kernelCommands are the commands that concern the kernel path.
type kernelCommands struct {
	Unload unloadCmd `cmd:"" help:"Stop and remove the kernel paths that stopped proxies have left pinned."`
}

type unloadCmd struct {
	PinDir    pinDir          `env:"MEDIAPROXY_PIN_DIR" placeholder:"DIR" help:"The proxy's --pin-dir. Default: /sys/fs/bpf/mediaproxy."`
	Interface []interfaceFlag `placeholder:"IP" help:"Only the proxy that has this media address."`
	Ports     portRange       `placeholder:"LOW-HIGH" help:"Only the proxy that has this port range."`
}

// Run removes the pins, and names their folders.
func (u *unloadCmd) Run() error {
	if u.PinDir == pinsOff {
		fmt.Println("nothing is pinned with --pin-dir off")
		return nil
	}
	pins, err := u.PinDir.pins()
	if err != nil {
		return err
	}
	var addrs []netip.Addr
	for _, i := range u.Interface {
		addrs = append(addrs, i.Addr)
	}
	removed, err := ebpf.Unload(ebpf.Config{Addrs: addrs, Low: u.Ports.low, High: u.Ports.high, Pins: pins})
	for _, folder := range removed {
		fmt.Println("removed", folder)
	}
	if err != nil {
		return fmt.Errorf("cannot unload: %w", err)
	}
	if len(removed) == 0 {
		fmt.Println("nothing is pinned in", pins.Dir)
	}
	return nil
}
