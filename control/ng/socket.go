package ng

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// receiveBuffer takes a burst from every worker of several SIP servers.
const receiveBuffer = 4 << 20

// path is the two ends of a request.
type path struct {
	from netip.AddrPort
	to   netip.Addr
}

// socket is the listener. The modules connect their sockets, so on a wildcard
// address it must learn where each request went, and reply from there.
type socket struct {
	conn    *net.UDPConn
	addr    netip.AddrPort
	control []byte // for the reader; nil unless the address is a wildcard
}

func listen(at netip.AddrPort) (*socket, error) {
	at = netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
	network := "udp" // [::] takes both families
	if at.Addr().Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(at))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(receiveBuffer) // the system's own size works too
	s := &socket{conn: conn, addr: netip.AddrPortFrom(at.Addr(), uint16(conn.LocalAddr().(*net.UDPAddr).Port))}
	switch at.Addr() {
	case netip.IPv4Unspecified():
		s.control, err = ipv4.NewControlMessage(ipv4.FlagDst), ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	case netip.IPv6Unspecified():
		s.control, err = ipv6.NewControlMessage(ipv6.FlagDst), ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("this system needs an address, not the wildcard: %w", err), conn.Close())
	}
	return s, nil
}

func (s *socket) read(buffer []byte) (n int, p path, err error) {
	if s.control == nil {
		n, p.from, err = s.conn.ReadFromUDPAddrPort(buffer)
		return n, path{p.from, s.addr.Addr()}, err
	}
	n, size, _, from, err := s.conn.ReadMsgUDPAddrPort(buffer, s.control)
	var to net.IP
	if m4, m6 := new(ipv4.ControlMessage), new(ipv6.ControlMessage); s.addr.Addr().Is4() && m4.Parse(s.control[:size]) == nil {
		to = m4.Dst
	} else if m6.Parse(s.control[:size]) == nil {
		to = m6.Dst
	}
	p.to, _ = netip.AddrFromSlice(to)
	return n, path{from, p.to.Unmap()}, err
}

func (s *socket) write(reply []byte, p path) (err error) {
	switch {
	case s.control == nil:
		_, err = s.conn.WriteToUDPAddrPort(reply, p.from)
	case p.to.Is4():
		_, _, err = s.conn.WriteMsgUDPAddrPort(reply, (&ipv4.ControlMessage{Src: p.to.AsSlice()}).Marshal(), p.from)
	default:
		_, _, err = s.conn.WriteMsgUDPAddrPort(reply, (&ipv6.ControlMessage{Src: p.to.AsSlice()}).Marshal(), p.from)
	}
	return err
}

// gate decides who is answered, since the protocol has no authentication.
type gate struct {
	allow   []netip.Prefix // the operator's choice, if there is one
	subnets []netip.Prefix // the host's
	read    time.Time      // when they were
	// hostSubnets is asked again for a stranger, once a second at most: an
	// address may come after the start.
	hostSubnets func() []netip.Prefix
}

func (g *gate) admits(p path) bool {
	from, to := p.from.Addr().Unmap().WithZone(""), p.to.WithZone("")
	if len(g.allow) > 0 {
		return slices.ContainsFunc(g.allow, func(subnet netip.Prefix) bool { return subnet.Contains(from) })
	}
	both := func(subnet netip.Prefix) bool { return subnet.Contains(from) && subnet.Contains(to) }
	if from.IsLoopback() || slices.ContainsFunc(g.subnets, both) {
		return true
	}
	if time.Since(g.read) < time.Second {
		return false
	}
	g.subnets, g.read = g.hostSubnets(), time.Now()
	return slices.ContainsFunc(g.subnets, both)
}

func hostSubnets() (subnets []netip.Prefix) {
	addrs, _ := net.InterfaceAddrs() // without them, only loopback is answered
	for _, addr := range addrs {
		if subnet, err := netip.ParsePrefix(addr.String()); err == nil {
			subnets = append(subnets, subnet.Masked())
		}
	}
	return subnets
}
