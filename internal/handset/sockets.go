package handset

import (
	"errors"
	"net"
	"net/netip"
	"sync"

	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
)

// receiveBuffer lets a trunk's socket ride out a pause of its reader.
const receiveBuffer = 4 << 20

// Sockets are a peer's audio port and control port: a handset's, or those of
// the far end of a trunk, which many legs share.
type Sockets struct {
	audio, control *net.UDPConn
	readers        sync.WaitGroup
}

// Listen opens two free ports at an address of a host.
func Listen(host *hosts.Host, ip netip.Addr) (*Sockets, error) {
	var audio, control *net.UDPConn
	free := net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 0))
	err := host.Do(func() (err error) { // once for both: entering a host costs as much as a socket
		if audio, err = net.ListenUDP("udp", free); err != nil {
			return err
		}
		if control, err = net.ListenUDP("udp", free); err != nil {
			return errors.Join(err, audio.Close())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	// Where the system allows less, its default will do.
	_, _ = audio.SetReadBuffer(receiveBuffer), control.SetReadBuffer(receiveBuffer)
	return &Sockets{audio: audio, control: control}, nil
}

// Session describes a new leg on these ports, with a floor SSRC of its own.
func (s *Sockets) Session(codec Codec) Session {
	local := func(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }
	return Session{Audio: local(s.audio), Control: local(s.control), FloorSSRC: NewSSRC(), Codec: codec}
}

// Serve hands on what arrives, until Close. The bytes last only for the call.
func (s *Sockets) Serve(onSpeech func(packet []byte), onMessage func(floor.Message)) {
	s.readers.Go(func() { read(s.audio, onSpeech) })
	s.readers.Go(func() {
		read(s.control, func(datagram []byte) {
			for len(datagram) > 0 {
				m, rest, err := floor.Split(datagram)
				if datagram = rest; err == nil {
					onMessage(m)
				}
			}
		})
	})
}

func read(conn *net.UDPConn, handle func([]byte)) {
	buffer := make([]byte, 2048)
	for {
		n, err := conn.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil { // Windows reports an earlier send's ICMP error here
			handle(buffer[:n])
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
	_, err := s.control.WriteToUDPAddrPort(m, to.Control)
	return err
}

// Close closes the ports, and waits until nothing more is handed on.
func (s *Sockets) Close() {
	_, _ = s.audio.Close(), s.control.Close()
	s.readers.Wait()
}
