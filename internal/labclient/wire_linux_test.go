package labclient_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"sync"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
)

// datagram is one that crossed the link.
type datagram struct {
	fromProxy bool
	sip       bool
	payload   []byte
}

// tap records all UDP on the peers' end of a link.
type tap struct {
	file *os.File
	mu   sync.Mutex
	seen []datagram
}

func openTap(t *testing.T, pair *hosts.Pair, sip netip.AddrPort) *tap {
	var fd int
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	check(t, pair.Peers.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		return err
	}))
	check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20))
	check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: pair.Peers.Index, Protocol: all}))
	w := &tap{file: os.NewFile(uintptr(fd), "tap")}
	var reader sync.WaitGroup
	reader.Go(func() { w.read(sip) })
	t.Cleanup(func() { _ = w.file.Close(); reader.Wait() })
	return w
}

// read puts fragments together, which on a veth come in order.
func (w *tap) read(sip netip.AddrPort) {
	partial := map[string][]byte{}
	for buffer := make([]byte, 1<<16); ; {
		n, err := w.file.Read(buffer)
		if err != nil {
			return
		}
		var (
			ip  layers.IPv4
			udp layers.UDP
		)
		if n == 0 || buffer[0]>>4 != 4 || ip.DecodeFromBytes(buffer[:n], gopacket.NilDecodeFeedback) != nil || ip.Protocol != layers.IPProtocolUDP {
			continue
		}
		id := fmt.Sprint(ip.SrcIP, ip.Id)
		whole := slices.Concat(partial[id], ip.Payload)
		if partial[id] = whole; ip.Flags&layers.IPv4MoreFragments != 0 {
			continue
		}
		if delete(partial, id); udp.DecodeFromBytes(whole, gopacket.NilDecodeFeedback) == nil {
			w.mu.Lock()
			w.seen = append(w.seen, datagram{
				fromProxy: ip.SrcIP.Equal(sip.Addr().AsSlice()), payload: udp.Payload,
				sip: uint16(udp.SrcPort) == sip.Port() || uint16(udp.DstPort) == sip.Port(),
			})
			w.mu.Unlock()
		}
	}
}

// findings are what an eavesdropper makes of the link.
type findings struct {
	clear, repeats, altered []string

	xml, control, reports int // protected values and datagrams
	spoken, forwarded     int // SRTP packets
	keys                  map[string]bool
}

// sealedXML finds an encrypted element's value, or a URI and its IV (TS 24.379 clause 6.6.2.3).
var sealedXML = regexp.MustCompile(`CipherValue>([A-Za-z0-9+/=]{16})([^<]*)<|sip:([^;"<> ]+);iv=([^;]+);`)

func (w *tap) examine(secrets ...[]byte) (f findings) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f.keys = map[string]bool{}
	nonces, spoken := map[string]string{}, map[string]bool{}
	use := func(nonce, text string, mayRetransmit bool) {
		if before, used := nonces[nonce]; used && (before != text || !mayRetransmit) {
			f.repeats = append(f.repeats, nonce)
		}
		nonces[nonce] = text
	}
	for _, d := range w.seen {
		p := d.payload
		for _, secret := range secrets {
			if bytes.Contains(p, secret) || len(secret) > 30 && bytes.Contains(p, base64.StdEncoding.AppendEncode(nil, secret[:30])) {
				f.clear = append(f.clear, fmt.Sprintf("%.20q in %.900q", secret, p))
			}
		}
		switch end := len(p); {
		case d.sip:
			for _, m := range sealedXML.FindAllSubmatch(p, -1) {
				f.xml++
				use(fmt.Sprintf("XML IV %s%s", m[1], m[4]), string(m[2])+string(m[3]), true)
			}
		case end < 32 || bytes.Contains(p[8:12], []byte("MCP")) || p[1] >= 200 && p[1] <= 206 && (p[end-8]&0x80 == 0 || p[end-4]>>4 != 2):
			f.clear = append(f.clear, fmt.Sprintf("no SRTCP under a client-server key: %x", p))
		case p[1] >= 200 && p[1] <= 206:
			if p[1] == 204 {
				f.control++
			} else {
				f.reports++
			}
			f.keys[string(p[end-4:])] = true
			use(fmt.Sprintf("SRTCP with MKI %x, SSRC %x, index %x", p[end-4:], p[4:8], p[end-8:end-4]), "", false)
		case !d.fromProxy:
			f.spoken++
			spoken[string(p)] = true
			use(fmt.Sprintf("SRTP with MKI and ROC %x, SSRC %x, number %x", p[end-12:], p[8:12], p[2:4]), "", false)
		case spoken[string(p)]:
			f.forwarded++
		default:
			f.altered = append(f.altered, fmt.Sprintf("%x", p))
		}
	}
	return f
}
