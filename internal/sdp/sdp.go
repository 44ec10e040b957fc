// Package sdp edits session descriptions that are relayed. It reads only what
// an anchor needs, and writes every other line back as it came. pion/sdp cannot
// do this job: it refuses "udp MCPTT" and much ordinary SDP.
package sdp

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// MaxMedia is the most media sections that a description may have.
const MaxMedia = 16

// Description is a parsed session description.
type Description struct {
	Session Lines
	Media   []*Media
}

// Lines are the lines of one section, without their line ends.
type Lines []string

// Media is one media section. Its other fields are read from Lines by Parse,
// and only for a section that is Active.
type Media struct {
	Lines
	Line    int // of its m= line in the input, from 1
	Kind    string
	Port    uint16
	Proto   string
	Formats []string
	layers  layer // of Proto

	// Addr is that of the c= line in force. It is invalid if the line has a
	// host name, which is then in Host.
	Addr      netip.Addr
	Host      string
	RTCP      netip.AddrPort // by RFC 3605, or the next port
	RTCPMux   bool
	Direction Direction
	SSRCs     []uint32 // of its a=ssrc lines
	Params    Params   // of a control channel
}

// Direction is what the author of a section does with its media.
type Direction string

// The directions of RFC 3264.
const (
	SendRecv Direction = "sendrecv"
	SendOnly Direction = "sendonly"
	RecvOnly Direction = "recvonly"
	Inactive Direction = "inactive"
)

// Sends reports whether the author sends.
func (d Direction) Sends() bool { return d == SendRecv || d == SendOnly }

// Receives reports whether the author wants to be sent to.
func (d Direction) Receives() bool { return d == SendRecv || d == RecvOnly }

// Reverse returns the direction that answers d.
func (d Direction) Reverse() Direction {
	switch d {
	case SendOnly:
		return RecvOnly
	case RecvOnly:
		return SendOnly
	}
	return d
}

// Error is a fault in one line of a description.
type Error struct {
	Line    int
	Text    string
	Problem string
}

func (e *Error) Error() string {
	// Attributes may hold keys, and errors end up in logs.
	text := e.Text
	if strings.HasPrefix(text, "a=") || strings.HasPrefix(text, "k=") {
		text, _, _ = strings.Cut(text, ":")
	}
	return fmt.Sprintf("SDP line %d (%.60q): %s", e.Line, text, e.Problem)
}

// Errorf reports a fault of the section as a whole.
func (m *Media) Errorf(format string, args ...any) error {
	return &Error{Line: m.Line, Text: m.Lines[0], Problem: fmt.Sprintf(format, args...)}
}

// layer is a set of the parts of a transport protocol such as UDP/TLS/RTP/SAVP.
type layer uint8

const (
	layerUDP layer = 1 << iota
	layerTCP
	layerTLS
	layerRTP
	layerSRTP
)

func readLayers(proto string) (set layer) {
	for part := range strings.SplitSeq(proto, "/") {
		switch strings.ToUpper(part) {
		case "UDP", "UDPTL":
			set |= layerUDP
		case "TCP":
			set |= layerTCP
		case "TLS", "DTLS":
			set |= layerTLS
		case "RTP":
			set |= layerRTP
		case "SAVP", "SAVPF":
			set |= layerSRTP
		}
	}
	return set
}

// Active reports whether the section is in use and carried by UDP.
func (m *Media) Active() bool {
	return m.Port != 0 && m.layers&(layerRTP|layerUDP) != 0 && m.layers&layerTCP == 0
}

// IsRTP reports whether the section carries nothing but RTP and RTCP, which
// is not so with DTLS.
func (m *Media) IsRTP() bool { return m.layers&(layerRTP|layerTLS|layerTCP) == layerRTP }

// HasRTCP reports whether the section takes a pair of ports.
func (m *Media) HasRTCP() bool { return m.layers&layerRTP != 0 }

// IsSecure reports whether the profile is SRTP.
func (m *Media) IsSecure() bool { return m.layers&layerSRTP != 0 }

// IsControl reports whether this is a media plane control channel
// (TS 24.380 §4.3.3.1).
func (m *Media) IsControl() bool {
	return m.Kind == "application" && strings.EqualFold(m.Proto, "udp") &&
		len(m.Formats) > 0 && strings.EqualFold(m.Formats[0], "MCPTT")
}

// Speech returns the section of MCPTT speech: the audio that is titled so, or
// else the first. It is nil if there is none.
func (d *Description) Speech() *Media {
	var first *Media
	for _, m := range d.Media {
		if m.Kind != "audio" || !m.Active() || !m.IsRTP() {
			continue
		}
		if slices.Contains(m.Lines, "i=speech") {
			return m
		}
		if first == nil {
			first = m
		}
	}
	return first
}

// Control returns the media plane control channel, or nil.
func (d *Description) Control() *Media {
	for _, m := range d.Media {
		if m.Active() && m.IsControl() {
			return m
		}
	}
	return nil
}

// Attribute returns the value of the first a= line with that name.
func (l Lines) Attribute(name string) (value string, found bool) {
	for _, line := range l {
		if n, v, ok := CutAttribute(line); ok && strings.EqualFold(n, name) {
			return v, true
		}
	}
	return "", false
}

// CutAttribute splits an a= line into its name and value.
func CutAttribute(line string) (name, value string, ok bool) {
	if line, ok = strings.CutPrefix(line, "a="); !ok {
		return "", "", false
	}
	name, value, _ = strings.Cut(line, ":")
	return strings.TrimSpace(name), strings.TrimSpace(value), true
}

// String writes the description, with CRLF after every line.
func (d *Description) String() string {
	size := d.Session.size()
	for _, m := range d.Media {
		size += m.size()
	}
	var b strings.Builder
	b.Grow(size)
	d.Session.writeTo(&b)
	for _, m := range d.Media {
		m.writeTo(&b)
	}
	return b.String()
}

func (l Lines) size() (n int) {
	for _, line := range l {
		n += len(line) + len("\r\n")
	}
	return n
}

func (l Lines) writeTo(b *strings.Builder) {
	for _, line := range l {
		b.WriteString(line)
		b.WriteString("\r\n")
	}
}
