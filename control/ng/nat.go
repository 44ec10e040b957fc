package ng

import (
	"net/netip"
	"strings"
)

// carrierNAT is the shared address space of RFC 6598.
var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

func isPublic(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !a.IsPrivate() && !carrierNAT.Contains(a) && !serviceContinuity.Contains(a)
}

// serviceContinuity is what a phone calls itself on an IPv6-only network (RFC 7335).
var serviceContinuity = netip.MustParsePrefix("192.0.0.0/29")

// locate decides whether the SIP message's source may send the party's media,
// and returns its SDP to match. That source is often a SIP proxy, which must
// not; so it takes the script's word, or an SDP address that cannot be the one.
func (r *request) locate(p *party, text string) string {
	if !r.receivedFrom.IsValid() {
		return text
	}
	host := connectionAddress(text)
	signalled, err := netip.ParseAddr(host)
	switch known, _ := netip.ParseAddr(p.Settings.SourceIP); {
	case signalled.IsUnspecified(): // on hold, and where it was
		return text
	case signalled == r.receivedFrom:
		p.Settings.SourceIP = ""
		return text
	case r.sourceAddress, known == r.receivedFrom, err != nil && host != "", err == nil && !isPublic(signalled) && isPublic(r.receivedFrom):
		p.Settings.SourceIP = r.receivedFrom.String()
	default:
		p.Settings.SourceIP = ""
	}
	// A peer that may get the shared ports keeps its address, which tells the plane of the NAT.
	if r.sourceAddress && (err != nil || signalled.Is4() == r.receivedFrom.Is4()) &&
		!p.Settings.Multiplex && !strings.Contains(text, "mc_floor_ssrc") {
		return moveTo(text, r.receivedFrom)
	}
	return text
}

// connectionAddress returns the address in force for the first media section, as it is written.
func connectionAddress(text string) string {
	address, sections := "", 0
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "m=") {
			if sections++; sections > 1 && address != "" {
				break
			}
		} else if strings.HasPrefix(line, "c=") {
			line = strings.TrimSpace(line)
			address = strings.Trim(line[strings.LastIndexByte(line, ' ')+1:], "[]")
		}
	}
	return address
}
