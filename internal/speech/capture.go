package speech

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/pion/rtp"

	"mediaproxy/internal/handset"
)

// Limits on a capture.
const (
	maxPause   = time.Second      // longer ones are cut to this, or the floor would go idle
	minPause   = time.Millisecond // shorter ones are stretched, so that no capture is a flood
	maxPayload = 1400             // so that a packet fits an Ethernet frame
)

var linkTypes = []layers.LinkType{
	layers.LinkTypeEthernet, layers.LinkTypeLinuxSLL, layers.LinkTypeLinuxSLL2, layers.LinkTypeNull, layers.LinkTypeLoop, layers.LinkTypeRaw,
}

// capture is one RTP stream out of a file.
type capture struct {
	Clip

	// score counts packets that follow on from the one before. Other traffic
	// can look like RTP, but not like that.
	score  int
	origin uint32 // the first timestamp
	seq    uint16
	last   time.Time
}

type streamKey struct {
	hosts, ports gopacket.Flow
	ssrc         uint32
	payloadType  uint8
}

// parseCapture returns the RTP stream with the most packets in a pcap or pcapng file.
func parseCapture(data []byte) (*Clip, error) {
	if bytes.HasPrefix(data, []byte("\x1f\x8b")) { // pcapgo would unpack it, to a size that nothing limits
		return nil, errors.New("the file is compressed; gunzip it first")
	}
	next, err := openPackets(data)
	if err != nil {
		return nil, fmt.Errorf("not a WAV, pcap or pcapng file: %w", err)
	}
	streams, best := map[streamKey]*capture{}, new(capture)
	for count := 0; ; count++ {
		packet, err := next()
		switch {
		case errors.Is(err, io.EOF) && best.score > 0:
			return &best.Clip, nil
		case errors.Is(err, io.EOF):
			return nil, fmt.Errorf("no RTP stream among its %d packets (it must be over UDP, captured whole, with payloads of at most %d bytes)", count, maxPayload)
		case err != nil:
			return nil, fmt.Errorf("packet %d cannot be read: %w", count+1, err)
		}
		key, p, ok := asRTP(packet)
		if !ok {
			continue
		}
		if streams[key] == nil {
			codec := cmp.Or(staticCodecs[p.PayloadType], handset.Codec{Type: p.PayloadType})
			streams[key] = &capture{Clip: Clip{Codec: codec}, origin: p.Timestamp}
		}
		c := streams[key]
		if c.add(p, packet.Metadata().Timestamp); c.score > best.score {
			best = c
		}
	}
}

// openPackets returns a function that decodes the file's packets in turn.
func openPackets(data []byte) (func() (gopacket.Packet, error), error) {
	var source gopacket.PacketDataSource
	var linkType func(gopacket.CaptureInfo) layers.LinkType
	var err error
	if bytes.HasPrefix(data, []byte("\n\r\r\n")) { // a pcapng section header
		source, err = pcapgo.NewNgReader(bytes.NewReader(data), pcapgo.NgReaderOptions{WantMixedLinkType: true})
		linkType = func(info gopacket.CaptureInfo) layers.LinkType { return info.AncillaryData[0].(layers.LinkType) }
	} else {
		var reader *pcapgo.Reader
		reader, err = pcapgo.NewReader(bytes.NewReader(data))
		source, linkType = reader, func(gopacket.CaptureInfo) layers.LinkType { return reader.LinkType() }
	}
	return func() (gopacket.Packet, error) {
		frame, info, err := source.ReadPacketData()
		if err != nil {
			return nil, err
		}
		link := linkType(info)
		if link == layers.LinkTypeIPv4 || link == layers.LinkTypeIPv6 {
			link = layers.LinkTypeRaw
		}
		if !slices.Contains(linkTypes, link) {
			return nil, fmt.Errorf("link type %d is none of %v", link, linkTypes)
		}
		packet := gopacket.NewPacket(frame, link, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
		packet.Metadata().CaptureInfo = info
		return packet, nil
	}, err
}

func asRTP(packet gopacket.Packet) (key streamKey, p rtp.Packet, ok bool) {
	udp, ok := packet.TransportLayer().(*layers.UDP)
	if !ok || packet.NetworkLayer() == nil || packet.Metadata().Truncated || p.Unmarshal(udp.Payload) != nil {
		return key, p, false
	}
	isRTCP := p.PayloadType >= 64 && p.PayloadType <= 95 // RFC 5761 section 4
	ok = p.Version == 2 && !isRTCP && len(p.Payload) > 0 && len(p.Payload) <= maxPayload
	return streamKey{packet.NetworkLayer().NetworkFlow(), udp.TransportFlow(), p.SSRC, p.PayloadType}, p, ok
}

func (c *capture) add(p rtp.Packet, at time.Time) {
	frame := handset.Frame{Timestamp: p.Timestamp - c.origin, Payload: p.Payload}
	if n := len(c.Frames); n > 0 {
		switch p.SequenceNumber {
		case c.seq:
			return // captured twice, as on the way in and on the way out
		case c.seq + 1:
			c.score++
		}
		frame.At = c.Frames[n-1].At + min(max(at.Sub(c.last), minPause), maxPause)
	}
	c.seq, c.last = p.SequenceNumber, at
	if c.Cut = c.Cut || frame.At >= MaxLength; !c.Cut {
		c.Frames = append(c.Frames, frame)
	}
}
