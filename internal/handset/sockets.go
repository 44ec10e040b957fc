package handset

import (
	"errors"
	"net"
	"net/netip"
	"sync"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
)

const (
	receiveBuffer = 4 << 20 // lets a trunk's socket ride out a pause of its reader
	maxDatagram   = 8 << 10 // a Connect may carry an I_MESSAGE
)

// Ports says where and how sockets are opened.
type Ports struct {
	Host    *hosts.Host
	IP      netip.Addr
	Reports bool   // a third port, for the RTCP of the speech
	Guard   *Guard // protects control messages and RTCP; nil leaves them clear
}

// Sockets are a peer's media ports: a handset's, or those of the far end of a
// trunk, which many legs share.
type Sockets struct {
	audio, control *net.UDPConn
	reports        *net.UDPConn // nil if there is none
	guard          *Guard
	readers        sync.WaitGroup
}

// Listen opens an audio port and a control port at an address of a host.
func Listen(host *hosts.Host, ip netip.Addr) (*Sockets, error) {
	return Ports{Host: host, IP: ip}.listen()
}

func (p Ports) listen() (*Sockets, error) {
	s := &Sockets{guard: p.Guard}
	wanted := []**net.UDPConn{&s.audio, &s.control}
	if p.Reports {
		wanted = append(wanted, &s.reports)
	}
	err := p.Host.Do(func() (err error) { // once for all: entering a host costs as much as a socket
		for _, conn := range wanted {
			if *conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(p.IP, 0))); err != nil {
				return err
			}
			_ = (*conn).SetReadBuffer(receiveBuffer) // where the system allows less, its default will do
		}
		return nil
	})
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Session describes a new leg on these ports, with a floor SSRC of its own.
func (s *Sockets) Session(codec Codec) Session {
	session := s.place(Session{FloorSSRC: NewSSRC(), Codec: codec})
	s.guard.expect(session.FloorSSRC)
	return session
}

// place returns the session as it would be on these ports.
func (s *Sockets) place(session Session) Session {
	local := func(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }
	if session.Audio, session.Control = local(s.audio), local(s.control); s.reports != nil {
		session.Reports = local(s.reports)
	}
	return session
}

// receiver takes what arrives at Sockets. The bytes last only for the call.
type receiver struct {
	speech  func(packet []byte, from netip.AddrPort)
	message func(floor.Message)
	report  func(packet []byte)
}

// Serve hands on what arrives, until Close. The bytes last only for the call.
func (s *Sockets) Serve(onSpeech func(packet []byte), onMessage func(floor.Message)) {
	s.serve(receiver{func(packet []byte, _ netip.AddrPort) { onSpeech(packet) }, onMessage, func([]byte) {}})
}

func (s *Sockets) serve(r receiver) {
	s.readers.Go(func() { read(s.audio, r.speech) })
	s.readers.Go(func() {
		read(s.control, func(datagram []byte, _ netip.AddrPort) {
			for datagram = s.guard.open(datagram); len(datagram) > 0; {
				m, rest, err := floor.Split(datagram)
				if datagram = rest; err == nil {
					r.message(m)
				}
			}
		})
	})
	if s.reports != nil {
		s.readers.Go(func() {
			read(s.reports, func(datagram []byte, _ netip.AddrPort) {
				if datagram = s.guard.open(datagram); len(datagram) > 0 {
					r.report(datagram)
				}
			})
		})
	}
}

func read(conn *net.UDPConn, handle func([]byte, netip.AddrPort)) {
	buffer := make([]byte, maxDatagram)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil { // Windows reports an earlier send's ICMP error here
			handle(buffer[:n], from)
		}
	}
}

// SendSpeech sends an RTP packet on a leg.
func (s *Sockets) SendSpeech(to Session, packet []byte) error {
	_, err := s.audio.WriteToUDPAddrPort(packet, to.Audio)
	return err
}

// SendMessage sends a floor message on a leg, under the SSRC that its far end chose.
func (s *Sockets) SendMessage(to Session, m floor.Message) error {
	m.SetSSRC(to.FloorSSRC)
	return s.sendRTCP(s.control, to.Control, m)
}

func (s *Sockets) sendRTCP(conn *net.UDPConn, to netip.AddrPort, packet []byte) error {
	packet, err := s.guard.seal(packet)
	if err == nil {
		_, err = conn.WriteToUDPAddrPort(packet, to)
	}
	return err
}

// Close closes the ports, and waits until nothing more is handed on.
func (s *Sockets) Close() {
	for _, conn := range []*net.UDPConn{s.audio, s.control, s.reports} {
		if conn != nil {
			_ = conn.Close()
		}
	}
	s.readers.Wait()
}
