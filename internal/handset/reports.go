package handset

import (
	"strconv"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

// A stream is reported on once it is under way, and then at the least interval
// of RFC 3550 section 6.2. Silence is not reported on.
const (
	firstReportAfter = 5 // packets
	reportInterval   = 5 * time.Second
	ntpEra           = 2208988800 // seconds from 1900 to 1970
)

// tally counts one stream's packets, for RTCP.
type tally struct {
	ssrc            uint32
	packets, octets uint32
	reported        time.Time

	first, highest uint32 // extended sequence numbers
	timestamp      uint32 // of the latest packet
	arrival        time.Time
	jitter         float64 // in units of the RTP clock

	expectedBefore, packetsBefore uint32 // at the last report
}

// count books a packet, and says whether a report is due.
func (t *tally) count(now time.Time, h *rtp.Header, size int, rate uint32) bool {
	if t.packets == 0 || t.ssrc != h.SSRC {
		*t = tally{ssrc: h.SSRC, first: uint32(h.SequenceNumber), highest: uint32(h.SequenceNumber)}
	} else { // RFC 3550 section 6.4.1
		swing := now.Sub(t.arrival).Seconds()*float64(rate) - float64(int32(h.Timestamp-t.timestamp))
		t.jitter += (max(swing, -swing) - t.jitter) / 16
		t.highest += uint32(max(0, int16(h.SequenceNumber-uint16(t.highest))))
	}
	t.packets, t.octets, t.timestamp, t.arrival = t.packets+1, t.octets+uint32(size), h.Timestamp, now
	if t.packets < firstReportAfter || now.Sub(t.reported) < reportInterval {
		return false
	}
	t.reported = now
	return true
}

func (t *tally) senderReport() *rtcp.SenderReport {
	ntp := uint64(t.arrival.Unix()+ntpEra)<<32 | uint64(t.arrival.Nanosecond())<<32/uint64(time.Second)
	return &rtcp.SenderReport{SSRC: t.ssrc, NTPTime: ntp, RTPTime: t.timestamp, PacketCount: t.packets, OctetCount: t.octets}
}

func (t *tally) receiverReport(from uint32) *rtcp.ReceiverReport {
	expected := t.highest - t.first + 1
	block := rtcp.ReceptionReport{
		SSRC: t.ssrc, LastSequenceNumber: t.highest, Jitter: uint32(t.jitter), TotalLost: min(expected-min(expected, t.packets), 1<<23-1),
	}
	if due, came := expected-t.expectedBefore, t.packets-t.packetsBefore; came < due {
		block.FractionLost = uint8(uint64(due-came) << 8 / uint64(due))
	}
	t.expectedBefore, t.packetsBefore = expected, t.packets
	return &rtcp.ReceiverReport{SSRC: from, Reports: []rtcp.ReceptionReport{block}}
}

// sendReport is best effort: no call depends on RTCP. The CNAME names no user.
func (h *Handset) sendReport(from uint32, report rtcp.Packet) {
	if h.sockets.reports == nil || !h.proxy.Reports.IsValid() {
		return
	}
	name := rtcp.NewCNAMESourceDescription(from, strconv.FormatUint(uint64(h.ssrc), 16))
	if packet, err := rtcp.Marshal([]rtcp.Packet{report, name}); err == nil {
		_ = h.sockets.sendRTCP(h.sockets.reports, h.proxy.Reports, packet)
	}
}

func (h *Handset) onReport(packet []byte) {
	if _, err := rtcp.Unmarshal(packet); err == nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.counts.Reports++
	}
}
