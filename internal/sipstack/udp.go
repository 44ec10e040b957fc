package sipstack

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"
)

func (s *Stack) readUDP() {
	buffer := make([]byte, MaxMessage)
	for {
		n, from, err := s.udp.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			s.receive(buffer[:n], hopAt(UDP, from), from.Addr().Unmap(), nil)
		}
	}
}

// write sends a message without waiting. failed, if not nil, is called from
// another goroutine when it cannot be delivered.
func (s *Stack) write(hop Hop, data []byte, failed func()) {
	send := s.writeStream
	if hop.Transport == UDP {
		send = s.writeUDP
	}
	if err := send(hop, data, failed); err != nil {
		s.undelivered(hop, err, failed)
	}
}

func (s *Stack) undelivered(hop Hop, err error, failed func()) {
	s.options.Log.Debug("a SIP message was not sent", "to", hop.String(), "error", err)
	if failed != nil {
		s.after(0, failed)
	}
}

func (s *Stack) writeUDP(hop Hop, data []byte, failed func()) error {
	ip, err := netip.ParseAddr(hop.Host)
	if err != nil {
		return s.resolve(hop.Host, func(ip netip.Addr, err error) {
			if err != nil {
				s.undelivered(hop, err, failed)
			} else {
				s.write(hopAt(UDP, netip.AddrPortFrom(ip, hop.Port)), data, failed)
			}
		})
	}
	_, err = s.udp.WriteToUDPAddrPort(data, netip.AddrPortFrom(ip, hop.Port))
	return err
}

// Limits on looking up host names.
const (
	maxNames     = 1024
	maxWaiting   = 4096 // messages that wait for one name
	nameLifetime = time.Minute
	dialTimeout  = 5 * time.Second
)

// names remembers addresses, under Stack.mu.
type names map[string]*name

type name struct {
	ip      netip.Addr
	expires time.Time
	waiting []func(netip.Addr, error) // not empty while a look-up runs
}

// resolve calls then with a host's address: at once if it is known, and else
// in the order of the calls.
func (s *Stack) resolve(host string, then func(netip.Addr, error)) error {
	s.mu.Lock()
	n := s.names[host]
	if n != nil && len(n.waiting) == 0 && time.Now().Before(n.expires) {
		ip := n.ip
		s.mu.Unlock()
		then(ip, nil)
		return nil
	}
	defer s.mu.Unlock()
	if n == nil {
		if len(s.names) >= maxNames || s.names == nil {
			s.names = names{}
		}
		n = &name{}
		s.names[host] = n
	}
	if len(n.waiting) >= maxWaiting {
		return errors.New("too many messages wait for a name")
	}
	if n.waiting = append(n.waiting, then); len(n.waiting) == 1 {
		s.start(func() { s.lookUp(host, n) })
	}
	return nil
}

func (s *Stack) lookUp(host string, n *name) {
	ctx, cancel := context.WithTimeout(s.ctx, dialTimeout)
	defer cancel()
	network := "ip6"
	if s.options.Addr.Addr().Is4() {
		network = "ip4"
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
	s.mu.Lock()
	if err == nil {
		n.ip, n.expires = ips[0], time.Now().Add(nameLifetime)
	}
	ip, waiting := n.ip, n.waiting
	n.waiting = nil
	s.mu.Unlock()
	for _, then := range waiting {
		then(ip, err)
	}
}
