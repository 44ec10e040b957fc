package bench

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"
)

const (
	verifyCopies = 100  // in flight at once, which no queue on the way overflows with
	verifyWait   = 2000 // milliseconds for a copy that is owed
	strayWait    = 20   // milliseconds for one that is not
)

// verify sends one more packet of every stream, and checks that exactly its
// listeners get exactly its bytes. A capture would add to the relay's bill, so
// this is apart from the measurement, which only counts.
func (l *link) verify(streams []*stream) error {
	w, err := l.openWire(unix.ETH_P_IP)
	if err != nil {
		return err
	}
	defer w.close()
	for some := range slices.Chunk(streams, max(1, verifyCopies/len(streams[0].listeners))) {
		owed := map[netip.AddrPort]string{}
		for _, s := range some {
			if _, err := w.send(s.next()); err != nil {
				return err
			}
			for _, listener := range s.listeners {
				owed[listener] = string(s.frame[payloadOffset:])
			}
		}
		for len(owed) > 0 {
			if more, err := w.collect(owed, verifyWait); err != nil {
				return err
			} else if !more {
				return fmt.Errorf("%d listeners did not hear their talker", len(owed))
			}
		}
	}
	for more := true; more && err == nil; {
		more, err = w.collect(nil, strayWait)
	}
	return err
}

// collect takes the next frame, if one comes, and strikes it off what is owed.
func (w *wire) collect(owed map[netip.AddrPort]string, milliseconds int) (more bool, err error) {
	frame, err := w.receive(milliseconds)
	if len(frame) == 0 {
		return false, err
	}
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	udp, ok := packet.TransportLayer().(*layers.UDP)
	if !ok {
		return false, fmt.Errorf("the relay sent a frame that is not UDP: %x", frame)
	}
	ip, _ := netip.AddrFromSlice(packet.NetworkLayer().NetworkFlow().Dst().Raw())
	if !peerNet.Contains(ip) {
		return true, nil // a floor message for the probe's group
	}
	to := netip.AddrPortFrom(ip, uint16(udp.DstPort))
	if want, ok := owed[to]; !ok || want != string(udp.Payload) {
		return false, fmt.Errorf("listener %s got a packet that was not its due: %x", to, udp.Payload)
	}
	delete(owed, to)
	return true, nil
}
