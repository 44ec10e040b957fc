// Package nic describes the network device that has an address.
package nic

import (
	"net"
	"net/netip"
)

// Find returns the name of the device with that address, and how many receive
// queues it uses. Either is zero if the system does not say.
func Find(addr netip.Addr) (device string, receiveQueues int) {
	devices, _ := net.Interfaces()
	for _, d := range devices {
		addrs, _ := d.Addrs()
		for _, a := range addrs {
			if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr() == addr {
				if d.Flags&net.FlagLoopback != 0 {
					return d.Name, 0
				}
				used, _, _ := Queues(d.Name)
				return d.Name, used
			}
		}
	}
	return "", 0
}
