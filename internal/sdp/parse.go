package sdp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// maxSSRCs is the most a=ssrc values that are read from one section.
const maxSSRCs = 8

// Parse reads a description. It takes either line end, blank lines, and lines
// in any order within their section. Sections that are not Active go unchecked.
func Parse(text string) (*Description, error) {
	d := &Description{}
	most := strings.Count(text, "\n") + 1
	lines, numbers, starts := make(Lines, 0, most), make([]int, 0, most), make([]int, 0, MaxMedia+1)
	number := 0
	for line := range strings.Lines(strings.TrimRight(strings.TrimPrefix(text, "\ufeff"), "\x00")) {
		number++
		line = strings.TrimLeft(strings.TrimRight(line, "\r\n"), " \t")
		if line == "" {
			continue
		}
		if problem := checkLine(line, len(lines) == 0); problem != "" {
			return nil, &Error{number, line, problem}
		}
		if line[0] == 'm' {
			if starts = append(starts, len(lines)); len(starts) > MaxMedia {
				return nil, &Error{number, line, fmt.Sprintf("more than %d media sections", MaxMedia)}
			}
		}
		lines, numbers = append(lines, line), append(numbers, number)
	}
	if len(lines) == 0 {
		return nil, errors.New("the SDP is empty")
	}
	if len(starts) == 0 {
		return nil, errors.New("the SDP has no m= line")
	}
	starts = append(starts, len(lines))
	session := section{slices.Clip(lines[:starts[0]]), numbers}
	d.Session = session.lines
	for i, start := range starts[:len(starts)-1] {
		m, err := parseMedia(section{slices.Clip(lines[start:starts[i+1]]), numbers[start:]}, session)
		if err != nil {
			return nil, err
		}
		d.Media = append(d.Media, m)
	}
	return d, nil
}

func checkLine(line string, first bool) (problem string) {
	switch {
	case first && strings.TrimSpace(line) != "v=0":
		return "a description begins with v=0"
	case len(line) < 2 || line[1] != '=' || line[0] < 'a' || line[0] > 'z':
		return "not of the form type=value"
	case strings.ContainsAny(line, "\r\x00"): // the next reader might see a line that we did not
		return "holds a carriage return or NUL"
	case !first && line[0] == 'v':
		return "a second description"
	}
	return ""
}

// section is lines with their numbers in the input.
type section struct {
	lines   Lines
	numbers []int
}

func (s section) fault(i int, err error) error { return &Error{s.numbers[i], s.lines[i], err.Error()} }

func parseMedia(s, session section) (*Media, error) {
	m := &Media{Lines: s.lines, Line: s.numbers[0], Direction: SendRecv}
	if err := m.readMediaLine(); err != nil {
		return nil, s.fault(0, err)
	}
	if !m.Active() {
		return m, nil
	}
	connection := s
	if s.lines.index('c') < 0 {
		connection = session
	}
	i := connection.lines.index('c')
	if i < 0 {
		return nil, m.Errorf("no c= line applies to it")
	}
	var err error
	if m.Addr, m.Host, err = parseAddress(strings.Fields(connection.lines[i][2:])); err != nil {
		return nil, connection.fault(i, err)
	}
	m.RTCP = netip.AddrPortFrom(m.Addr, m.Port+1)
	for _, line := range session.lines {
		if name, _, ok := CutAttribute(line); ok {
			m.readDirection(name)
		}
	}
	for i, line := range s.lines {
		if name, value, ok := CutAttribute(line); ok {
			if err := m.readAttribute(strings.ToLower(name), value); err != nil {
				return nil, s.fault(i, err)
			}
		}
	}
	return m, nil
}

func (m *Media) readMediaLine() error {
	fields := strings.Fields(m.Lines[0][2:])
	if len(fields) < 2 {
		return errors.New("needs a media type, a port, a protocol and a format")
	}
	digits, count, ranged := strings.Cut(fields[1], "/")
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return errors.New("the port must be a number from 0 to 65535")
	}
	m.Kind, m.Port = strings.ToLower(fields[0]), uint16(port)
	if len(fields) > 2 {
		m.Proto, m.layers, m.Formats = fields[2], readLayers(fields[2]), fields[3:]
	}
	switch {
	case port != 0 && len(m.Formats) == 0:
		return errors.New("needs a protocol and a format")
	case !m.Active():
		return nil
	case ranged && count != "1":
		return errors.New("a range of ports cannot be relayed")
	case m.IsRTP():
		for _, format := range m.Formats {
			if _, err := strconv.ParseUint(format, 10, 7); err != nil {
				return fmt.Errorf("payload type %.20q must be a number from 0 to 127", format)
			}
		}
	}
	return nil
}

func (m *Media) readDirection(name string) {
	switch d := Direction(strings.ToLower(name)); d {
	case SendRecv, SendOnly, RecvOnly, Inactive:
		m.Direction = d
	}
}

func (m *Media) readAttribute(name, value string) (err error) {
	switch {
	case name == "rtcp":
		m.RTCP, err = parseRTCP(strings.Fields(value), m.Addr)
	case name == "rtcp-mux":
		m.RTCPMux = true
	case name == "ssrc" && m.IsRTP():
		digits, _, _ := strings.Cut(value, " ")
		ssrc, err := parseSSRC("the SSRC", digits)
		if err == nil && len(m.SSRCs) < maxSSRCs && !slices.Contains(m.SSRCs, ssrc) {
			m.SSRCs = append(m.SSRCs, ssrc)
		}
		return err
	case name == "fmtp" && m.IsControl():
		if list, ok := cutControlFormat(value); ok {
			m.Params, err = m.Params.parse(list)
		}
	default:
		m.readDirection(name)
	}
	return err
}

func parseRTCP(fields []string, addr netip.Addr) (netip.AddrPort, error) {
	if len(fields) == 0 {
		return netip.AddrPort{}, errors.New("needs a port")
	}
	port, err := strconv.ParseUint(fields[0], 10, 16)
	if err != nil {
		return netip.AddrPort{}, errors.New("the port must be a number from 0 to 65535")
	}
	if len(fields) > 1 {
		own, _, err := parseAddress(fields[1:])
		if err != nil {
			return netip.AddrPort{}, err
		}
		if !own.IsUnspecified() || port != 9 { // 9 and no address is ICE's placeholder
			addr = own
		}
	}
	return netip.AddrPortFrom(addr, uint16(port)), nil
}

func parseSSRC(what, digits string) (uint32, error) {
	n, err := strconv.ParseUint(digits, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%s must be a number from 0 to 4294967295", what)
	}
	return uint32(n), nil
}

// parseAddress reads "IN IP4 address". It returns an address or a host name.
func parseAddress(fields []string) (addr netip.Addr, host string, err error) {
	if len(fields) != 3 || !strings.EqualFold(fields[0], "IN") {
		return addr, "", errors.New("must be IN, then IP4 or IP6, then an address")
	}
	family := strings.ToUpper(fields[1])
	if family != "IP4" && family != "IP6" {
		return addr, "", errors.New("the address type must be IP4 or IP6")
	}
	text, _, _ := strings.Cut(strings.Trim(fields[2], "[]"), "/")
	addr, err = netip.ParseAddr(text)
	switch {
	case err != nil && isHostName(text):
		return netip.Addr{}, text, nil
	case err != nil:
		return addr, "", errors.New("not an IP address")
	case addr.IsUnspecified(): // a call on hold, in whichever family's spelling
		return addr, "", nil
	case addr.Is4() != (family == "IP4") || addr.Is4In6():
		return addr, "", fmt.Errorf("not an %s address", family)
	case addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return addr, "", errors.New("only a unicast address can be anchored")
	case addr.Zone() != "":
		return addr, "", errors.New("an address with a zone cannot be anchored")
	}
	return addr, "", nil
}

func isHostName(text string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	return strings.ContainsAny(text, letters) && strings.Trim(text, letters+"0123456789.-") == ""
}

// index finds the first line of a type.
func (l Lines) index(kind byte) int {
	return slices.IndexFunc(l, func(line string) bool { return line[0] == kind })
}
