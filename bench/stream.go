package bench

import (
	"encoding/binary"
	"net/netip"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

var amrWB = handset.Codec{Type: 96, Name: "AMR-WB", Rate: 16000}

// Offsets in an RTP packet.
const (
	payloadTypeOffset = 1
	sequenceOffset    = 2
	timestampOffset   = 4
	ssrcOffset        = 8
	speechOffset      = 12
)

// stream is one talker's speech, and where it must arrive.
type stream struct {
	from, to  netip.AddrPort
	ssrc      floor.SSRC
	listeners []netip.AddrPort
	timed     bool // its packets carry the time of their sending

	packet []byte // the latest
	frame  []byte // the same with its headers, where the generator writes those itself
}

// next returns the stream's next packet, in place of the last. Its speech is its
// SSRC over and over, so that no two streams sound alike.
func (s *stream) next() []byte {
	be := binary.BigEndian
	if s.packet == nil {
		s.packet = []byte{2 << 6, amrWB.Type, ssrcOffset - 1: 0}
		for len(s.packet) < rtpSize {
			s.packet = be.AppendUint32(s.packet, uint32(s.ssrc))
		}
		s.packet = s.packet[:rtpSize]
	}
	be.PutUint16(s.packet[sequenceOffset:], be.Uint16(s.packet[sequenceOffset:])+1)
	be.PutUint32(s.packet[timestampOffset:], be.Uint32(s.packet[timestampOffset:])+amrWB.Rate/streamRate)
	if s.timed {
		be.PutUint64(s.packet[speechOffset:], uint64(time.Now().UnixNano()))
	}
	return s.packet
}

// sentAt reads the time from a packet of a timed stream.
func sentAt(packet []byte) time.Time {
	return time.Unix(0, int64(binary.BigEndian.Uint64(packet[speechOffset:])))
}

func ssrcOf(packet []byte) floor.SSRC {
	return floor.SSRC(binary.BigEndian.Uint32(packet[ssrcOffset:]))
}

const (
	// maxLag is how much a generator makes up after a delay. It forgoes the
	// rest: a longer burst would overflow a queue, and be blamed on the relay.
	maxLag = 4 * time.Millisecond
	// minPace is the share of the intended rate below which the generator, and
	// not the relay, has set the load.
	minPace = 0.98
)

// schedule is a load: the streams' packets in turn, evenly spaced.
type schedule struct {
	streams  []*stream
	rate     float64 // packets a second, of all of them together
	duration time.Duration
	timed    []*stream // sent besides, at timedRate
	junk     []*stream // likewise, at junkFactor times the rate; only on the isolated machine
}

// timedRate gives a step of half a second enough packets for a 99.9th
// percentile, and stays a small part of any load.
func (s *schedule) timedRate() float64 { return min(4000, s.rate/10, 20_000/s.duration.Seconds()) }

// offered is what a generator has sent, in the copies that it should become.
type offered struct {
	owed    uint64
	refused uint64  // those of them whose packet met a full queue on its way in
	junk    uint64  // packets, besides
	pace    float64 // as a share of the intended rate
}

// pacer counts the packets that fall due at a steady rate.
type pacer struct {
	rate          float64
	sent, forgone int
}

// take returns how many packets to send now, and counts them as sent.
func (p *pacer) take(elapsed time.Duration, limit int) int {
	due := int(elapsed.Seconds()*p.rate) - p.sent - p.forgone
	if excess := due - 1 - int(maxLag.Seconds()*p.rate); excess > 0 {
		p.forgone, due = p.forgone+excess, due-excess
	}
	n := min(due, limit)
	p.sent += n
	return n
}

// pace is the share of the packets of that time that were sent.
func (p *pacer) pace(d time.Duration) float64 {
	return float64(p.sent) / float64(max(1, int(d.Seconds()*p.rate)))
}
