// Package hosts makes throwaway network hosts for tests, the demo and the
// benchmark. A host is a Linux network namespace without a name: only file
// descriptors and child processes hold it, so it goes when this process does,
// however that ends. The machine's own interfaces are never touched.
package hosts

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
)

// ErrUnavailable means that this system or this user cannot make hosts.
var ErrUnavailable = errors.New("cannot make a network namespace")

// Host is a network stack. The zero Host is the one that the process runs in,
// and works on every system.
type Host struct {
	ns *namespace
}

// New makes a host that has a loopback interface and nothing else.
func New() (*Host, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	return &Host{ns: ns}, nil
}

// Close lets go of the host. It lasts until its sockets and processes are gone.
func (h *Host) Close() error {
	if h.ns == nil {
		return nil
	}
	return h.ns.close()
}

// Do runs f inside the host, on the caller's goroutine. Sockets that f opens,
// netlink ones too, stay in the host; goroutines that it starts are outside.
func (h *Host) Do(f func() error) error {
	if h.ns == nil {
		return f()
	}
	return h.ns.do(f)
}

// ListenUDP opens a UDP socket in the host. Port 0 takes a free one.
func (h *Host) ListenUDP(addr netip.AddrPort) (conn *net.UDPConn, err error) {
	err = h.Do(func() error {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		return err
	})
	return conn, err
}

// DialContext connects from the host. The address must be a literal one, since
// a name would be resolved and dialled on other goroutines.
func (h *Host) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, &net.AddrError{Err: "not a literal address and port", Addr: address}
	}
	err = h.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// HTTPClient returns a client that connects from the host, and ignores the
// environment's HTTP proxy.
func (h *Host) HTTPClient() *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: h.DialContext}}
}
