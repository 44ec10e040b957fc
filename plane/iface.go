package plane

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"mediaproxy/control"
	"mediaproxy/mux"
)

// Interface is a media address.
type Interface struct {
	Name       string // several may share one: an IPv4 and an IPv6 address, say
	Addr       netip.Addr
	Advertised netip.Addr // written into SDP; Addr if it is zero
	// Device and ReceiveQueues are only reported.
	Device        string
	ReceiveQueues int
}

// class chooses a set of shared ports and a DSCP.
type class uint8

const (
	classNormal class = iota
	classEmergency
	classes
)

func classOf(p control.Priority) class {
	if p == control.Normal {
		return classNormal
	}
	return classEmergency
}

func (p *Plane) dscp(c class) mux.DSCP {
	if c == classNormal {
		return p.cfg.DSCP
	}
	return p.cfg.EmergencyDSCP
}

const maxInterfaces = 64

// iface is an Interface with its shared ports.
type iface struct {
	Interface
	index uint8
	sharedSet
	owned atomic.Int32 // ports that legs have to themselves
}

// sharedPorts is how many an interface has: a pair and a control port for each class.
const sharedPorts = 3 * int(classes)

// addInterface binds the shared ports: those that it had, if any, or else the lowest.
func (p *Plane) addInterface(cfg Interface, had sharedSet) error {
	if !cfg.Advertised.IsValid() {
		cfg.Advertised = cfg.Addr
	}
	if cfg.Advertised.Is4() != cfg.Addr.Is4() {
		return fmt.Errorf("media address %s cannot be advertised as %s, of another IP version", cfg.Addr, cfg.Advertised)
	}
	if len(p.ifaces) == maxInterfaces {
		return fmt.Errorf("there are more than %d media addresses", maxInterfaces)
	}
	i := &iface{Interface: cfg, index: uint8(len(p.ifaces))}
	if !slices.ContainsFunc(slices.Concat(had.speech[:], had.control[:]), func(a netip.AddrPort) bool {
		return a.Port() < p.cfg.Low || a.Port() > p.cfg.High
	}) {
		i.sharedSet = had
	}
	for _, set := range []struct {
		ports *[classes]netip.AddrPort
		use   mux.Use
	}{{&i.speech, mux.UseRTP}, {&i.control, mux.UseControl}} {
		for c := range classes {
			var err error
			if set.ports[c], err = p.mux.Bind(mux.Binding{Addr: cfg.Addr, Port: set.ports[c].Port(), Use: set.use, Shared: true, DSCP: p.dscp(c)}); err != nil {
				return err
			}
		}
	}
	p.ifaces = append(p.ifaces, i)
	return nil
}

// iface returns the interface with that address, or nil.
func (p *Plane) iface(addr netip.Addr) *iface {
	for _, i := range p.ifaces {
		if i.Addr == addr {
			return i
		}
	}
	return nil
}

// advertised is a port of ours as a peer is told it.
func (p *Plane) advertised(local netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(p.iface(local.Addr()).Advertised, local.Port())
}

func (i *iface) isCalled(name string) bool {
	addr, _ := netip.ParseAddr(name)
	return name == i.Name || addr == i.Addr || addr == i.Advertised
}

func familyOf(addr netip.Addr) control.Family {
	switch {
	case !addr.IsValid() || addr.IsUnspecified():
		return ""
	case addr.Is4():
		return control.IP4
	}
	return control.IP6
}

// pickInterface chooses among the interfaces with that name and family, either
// of which may be empty. It takes the one most like the hints, of which the
// first counts most: the same address, else the same name, else the same family.
func (p *Plane) pickInterface(name string, family control.Family, hints ...netip.Addr) (*iface, error) {
	var best *iface
	bestScore := -1
	for _, i := range p.ifaces {
		if name != "" && !i.isCalled(name) || family != "" && familyOf(i.Addr) != family {
			continue
		}
		score := 0
		for _, hint := range hints {
			score *= 4
			switch like := p.iface(hint); {
			case like == i:
				score += 3
			case like != nil && like.Name == i.Name:
				score += 2
			case familyOf(hint) == familyOf(i.Addr):
				score++
			}
		}
		if score > bestScore {
			best, bestScore = i, score
		}
	}
	switch {
	case best != nil:
		return best, nil
	case name == "":
		return nil, fmt.Errorf("the proxy has no %s interface", family)
	case family == "":
		return nil, fmt.Errorf("the proxy has no interface %q", name)
	}
	return nil, fmt.Errorf("the proxy has no %s interface %q", family, name)
}
