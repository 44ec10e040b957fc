package sdp

import (
	"math/big"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

func connection(addr netip.Addr) string {
	if addr.Is4() {
		return "IN IP4 " + addr.String()
	}
	return "IN IP6 " + addr.String()
}

// Anchor moves sections to our addresses, and changes no other line. A section
// that has no entry in to stays where it was: one over TCP, say.
func (d *Description) Anchor(to map[*Media]netip.AddrPort) {
	var before, after string
	if i := d.Session.index('c'); i >= 0 {
		before, after = d.Session[i], d.Session[i]
		if first := slices.IndexFunc(d.Media, func(m *Media) bool { return to[m].IsValid() }); first >= 0 {
			after = "c=" + connection(to[d.Media[first]].Addr())
			d.Session = d.Session.replace(isConnection, after)
		}
	}
	for _, m := range d.Media {
		at, moves := to[m]
		own := m.index('c') >= 0
		switch {
		case moves:
			if line := "c=" + connection(at.Addr()); own || line != after {
				m.setConnection(line)
			}
			m.setPort(at.Port())
			m.moveRTCP(at)
		case m.Port != 0 && !own && before != after:
			m.setConnection(before)
		}
	}
}

// Reject turns the section down (RFC 3264 §6).
func (m *Media) Reject() { m.setPort(0) }

func (m *Media) setPort(port uint16) {
	fields := strings.Fields(m.Lines[0][2:])
	fields[1] = strconv.Itoa(int(port))
	if m.IsControl() { // some servers know no other spelling
		fields[2], fields[3] = "udp", "MCPTT"
	}
	m.Port, m.Lines[0] = port, "m="+strings.Join(fields, " ")
}

func isConnection(line string) bool { return line[0] == 'c' }

func (m *Media) setConnection(line string) {
	if m.index('c') >= 0 {
		m.Lines = m.replace(isConnection, line)
		return
	}
	at := 1
	if len(m.Lines) > 1 && m.Lines[1][0] == 'i' {
		at = 2
	}
	m.Lines = slices.Insert(m.Lines, at, line)
}

// moveRTCP rewrites a=rtcp, or removes it where there is no RTCP port.
func (m *Media) moveRTCP(rtp netip.AddrPort) {
	value, found := m.Attribute("rtcp")
	if !found {
		return
	}
	line := ""
	if m.HasRTCP() {
		line = "a=rtcp:" + strconv.Itoa(int(rtp.Port())+1)
		if len(strings.Fields(value)) > 1 {
			line += " " + connection(rtp.Addr())
		}
	}
	m.Lines = m.replace(func(l string) bool {
		name, _, _ := CutAttribute(l)
		return strings.EqualFold(name, "rtcp")
	}, line)
}

// SetParams rewrites the control channel's a=fmtp line.
func (m *Media) SetParams(p Params) {
	line := ""
	if len(p) > 0 {
		line = "a=fmtp:MCPTT " + p.String()
	}
	m.Params = p
	m.Lines = m.replace(func(l string) bool {
		name, value, _ := CutAttribute(l)
		_, control := cutControlFormat(value)
		return control && strings.EqualFold(name, "fmtp")
	}, line)
}

// replace puts line where the first match was, or last, and drops the other
// matches. An empty line only drops.
func (l Lines) replace(match func(string) bool, line string) Lines {
	at := slices.IndexFunc(l, match)
	if at < 0 {
		at = len(l)
	}
	if l = slices.DeleteFunc(l, match); line == "" {
		return l
	}
	return slices.Insert(l, at, line)
}

// RaiseVersion adds to the session version in o=, for a description that the
// relay changed while its author did not (RFC 3264 §8).
func (d *Description) RaiseVersion(by uint32) {
	i := d.Session.index('o')
	if by == 0 || i < 0 {
		return
	}
	const maxDigits = 40 // versions overflow 64 bits in the field
	fields := strings.Fields(d.Session[i])
	if len(fields) < 3 || len(fields[2]) > maxDigits {
		return
	}
	if version, ok := new(big.Int).SetString(fields[2], 10); ok {
		fields[2] = version.Add(version, big.NewInt(int64(by))).String()
		d.Session[i] = strings.Join(fields, " ")
	}
}
