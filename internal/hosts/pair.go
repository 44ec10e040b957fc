package hosts

import (
	"errors"
	"net"
	"net/netip"
)

// Pair is two hosts joined by a veth pair.
type Pair struct {
	Proxy *End // 198.18.0.1/15 and 2001:db8::1/64
	Peers *End // 198.18.0.2/15 and 2001:db8::2/64
}

// End is a host and its end of the link.
type End struct {
	*Host
	Device   string
	Index    int
	MAC      net.HardwareAddr
	IP4, IP6 netip.Addr
}

// Offload is a feature of a device that `ethtool -K` would switch.
type Offload string

// The offloads.
const (
	RxChecksum Offload = "rx"
	TxChecksum Offload = "tx"
	TSO        Offload = "tso"
	GRO        Offload = "gro"
)

// NewPair makes two hosts, and returns once they can reach each other. The
// addresses are from the ranges set aside for benchmarks and documentation.
func NewPair() (*Pair, error) { return NewNamedPair("media0") }

// NewNamedPair is NewPair with a name for the proxy's device. The kernel names
// a device's threads after it, and those are seen from every namespace.
func NewNamedPair(device string) (*Pair, error) {
	proxy, err := New()
	if err != nil {
		return nil, err
	}
	peers, err := New()
	if err != nil {
		return nil, errors.Join(err, proxy.Close())
	}
	p := &Pair{
		Proxy: &End{Host: proxy, Device: device, IP4: netip.MustParseAddr("198.18.0.1"), IP6: netip.MustParseAddr("2001:db8::1")},
		Peers: &End{Host: peers, Device: "peers0", IP4: netip.MustParseAddr("198.18.0.2"), IP6: netip.MustParseAddr("2001:db8::2")},
	}
	if err := p.connect(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Close lets go of both hosts.
func (p *Pair) Close() error { return errors.Join(p.Proxy.Close(), p.Peers.Close()) }
