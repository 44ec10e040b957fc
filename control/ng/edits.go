package ng

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"mediaproxy/internal/sdp"
)

// Media passes as it came, so whatever would alter it is refused. To ignore it
// would give a silent call, or a clear one that was meant to be encrypted.
const (
	noTranscoding = "mediaproxy does not transcode"
	noEncryption  = "mediaproxy does not terminate SRTP or DTLS, and passes encrypted media untouched"
	noICE         = "mediaproxy does not terminate ICE"
	noRecording   = "mediaproxy does not record or copy media"
	noPlaying     = "mediaproxy does not generate or alter media"
)

func unsupported(what, why string) error { return fmt.Errorf("%s is not supported: %s", what, why) }

// edits are what a request wants changed in SDP, besides our ports.
type edits struct {
	origin, loopProtect      bool
	removeICE, removeRTCPMux bool
	wantsRTCPMux             bool
	noSDES, noDTLS           bool
	security, feedback       wish // of the RTP profile
	dtls                     wish
	mediaAddress             netip.Addr
	codecs                   codecFilter
}

// wish says whether a part of the RTP profile is to be there.
type wish int8

const (
	indifferent wish = iota
	with
	without
)

func wishFor(present bool) wish {
	if present {
		return with
	}
	return without
}

func (w wish) against(present bool) bool { return w != indifferent && w != wishFor(present) }

func (e *edits) set(key, value string) error {
	switch choice := normal(value); key {
	case "replace":
		e.origin = e.origin || choice == "origin" || choice == "origin-full"
	case "loop-protect":
		e.loopProtect = isOn(value)
	case "media-address":
		var ok bool
		if e.mediaAddress, ok = parseAddr(value); !ok {
			return fmt.Errorf("media-address must be a unicast IP address, not %.60q", value)
		}
	case "ice":
		if e.removeICE = choice == "remove"; strings.HasPrefix(choice, "force") {
			return unsupported("ICE=force", noICE)
		}
	case "rtcp-mux":
		e.removeRTCPMux = e.removeRTCPMux || choice == "demux" || choice == "reject"
		e.wantsRTCPMux = e.wantsRTCPMux || choice == "require"
	case "transport-protocol":
		e.setProfile(choice)
	case "rtp", "srtp":
		e.security = wishFor(key == "srtp")
	case "avp", "avpf":
		e.feedback = wishFor(key == "avpf")
	case "sdes":
		e.noSDES = e.noSDES || choice == "off" || choice == "no" || choice == "disable" || choice == "disabled"
	case "dtls":
		if e.noDTLS = choice == "off" || choice == "no" || choice == "disable" || choice == "disabled"; choice == "" {
			e.security, e.dtls = with, with
		}
	case "osrtp":
		if strings.HasPrefix(choice, "offer") {
			return unsupported("OSRTP=offer", noEncryption)
		}
	case "t.38", "t38":
		if choice == "decode" || choice == "force" {
			return unsupported("a T.38 gateway", noTranscoding)
		}
	case "record-call":
		if isOn(value) {
			return unsupported(key, noRecording)
		}
	case "media-echo":
		if isOn(value) && choice != "none" {
			return unsupported(key, noPlaying)
		}
	case "always-transcode", "force-transcoding":
		return unsupported(key, noTranscoding)
	default:
		if value == "" {
			e.setProfile(key)
		}
		e.codecs.set(key, choice)
	}
	return nil
}

func (e *edits) setProfile(name string) {
	if strings.Contains(name, "rtp/") && strings.Contains(name, "avp") {
		e.security, e.feedback = wishFor(strings.Contains(name, "savp")), wishFor(strings.HasSuffix(name, "f"))
		e.dtls = wishFor(strings.Contains(name, "tls"))
	}
}

// iceAttributes would let the peers go round us, or wait for checks that we do
// not answer.
var iceAttributes = []string{
	"candidate", "remote-candidates", "end-of-candidates", "ice-ufrag", "ice-pwd", "ice-options", "ice-lite", "ice-mismatch", "ice-pacing",
}

// prepare returns a peer's SDP as the plane is to see it.
func (r *request) prepare(offer bool) (string, error) {
	ice := strings.Contains(r.sdp, "a=ice-") || strings.Contains(r.sdp, "a=candidate")
	bundle := strings.Contains(r.sdp, "a=group:BUNDLE")
	if !ice && !bundle && !r.removeRTCPMux && !r.wantsRTCPMux && !r.noSDES && !r.noDTLS && !r.codecs.used() &&
		r.security == indifferent && r.feedback == indifferent {
		return r.sdp, nil
	}
	d, err := sdp.Parse(r.sdp)
	if err != nil {
		return "", err
	}
	if ice && bundle && !r.removeICE && strings.Contains(r.sdp, "a=fingerprint") {
		return "", unsupported("WebRTC", noICE)
	}
	d.Session = r.strip(d.Session)
	for _, m := range d.Media {
		if m.Active() && ice && m.Port == 9 && m.Addr.IsUnspecified() {
			return "", unsupported("SDP whose address is left to ICE", noICE)
		}
		if m.Active() && m.HasRTCP() {
			if err := r.checkProfile(m); err != nil {
				return "", err
			}
			if offer && r.codecs.used() {
				if err := r.codecs.apply(m); err != nil {
					return "", err
				}
			}
		}
		m.Lines = r.strip(m.Lines)
	}
	return d.String(), nil
}

func (r *request) checkProfile(m *sdp.Media) error {
	_, sdes := m.Attribute("crypto")
	_, muxOnly := m.Attribute("rtcp-mux-only")
	switch dtls := !m.IsRTP(); {
	case r.security.against(m.IsSecure()) || r.dtls.against(dtls):
		return unsupported(fmt.Sprintf("a change of profile from %.40q", m.Proto), noEncryption)
	case r.noSDES && sdes && m.IsSecure() && !dtls, r.noDTLS && dtls:
		return unsupported("a change of key exchange", noEncryption)
	case r.removeRTCPMux && muxOnly:
		return errors.New("rtcp-mux cannot be removed from SDP with a=rtcp-mux-only: both sides multiplex RTCP, or neither")
	case r.feedback.against(strings.HasSuffix(strings.ToUpper(m.Proto), "F")):
		r.warning = "the RTP profile was left as it came"
	case r.wantsRTCPMux && !m.RTCPMux:
		r.warning = "rtcp-mux was left to the endpoints"
	}
	return nil
}

func (e *edits) strip(lines sdp.Lines) sdp.Lines {
	return slices.DeleteFunc(lines, func(line string) bool {
		switch name, value, _ := sdp.CutAttribute(line); strings.ToLower(name) {
		case "group": // each section gets ports of its own
			return strings.HasPrefix(value, "BUNDLE")
		case "rtcp-mux":
			return e.removeRTCPMux
		case "crypto":
			return e.noSDES
		default:
			return slices.Contains(iceAttributes, strings.ToLower(name))
		}
	})
}

// finish returns the plane's SDP as it is to be sent on. mark is the line of loop-protect.
func (e *edits) finish(text, mark string) string {
	if !e.origin && !e.loopProtect && !e.mediaAddress.IsValid() {
		return text
	}
	if e.mediaAddress.IsValid() {
		text = moveTo(text, e.mediaAddress)
	}
	if e.origin {
		text = replaceOrigin(text)
	}
	if at := strings.Index(text, "\r\nm="); e.loopProtect && at >= 0 {
		text = text[:at] + "\r\n" + mark + text[at:]
	}
	return text
}

// moveTo gives the sections that are relayed another address, and keeps their
// ports. A section on hold keeps its zero address.
func moveTo(text string, addr netip.Addr) string {
	d, err := sdp.Parse(text)
	if err != nil {
		return text // the plane will say why
	}
	to, rtcp := map[*sdp.Media]netip.AddrPort{}, map[*sdp.Media]uint16{}
	for _, m := range d.Media {
		if m.Active() && m.Addr.IsUnspecified() {
			return text
		}
		if m.Active() {
			to[m], rtcp[m] = netip.AddrPortFrom(addr, m.Port), m.RTCP.Port()
		}
	}
	d.Anchor(to)
	for m, port := range rtcp { // which Anchor takes to be the next one
		if i := slices.IndexFunc(m.Lines, func(line string) bool { return strings.HasPrefix(line, "a=rtcp:") }); i >= 0 {
			m.Lines[i] = fmt.Sprint("a=rtcp:", port)
		}
	}
	return d.String()
}

// replaceOrigin puts the first connection address into the o= line of the plane's SDP.
func replaceOrigin(text string) string {
	before, rest, _ := strings.Cut(text, "\r\no=")
	origin, after, _ := strings.Cut(rest, "\r\n")
	_, connection, _ := strings.Cut(text, "\r\nc=")
	connection, _, _ = strings.Cut(connection, "\r\n")
	at := strings.LastIndex(origin, " IN ")
	if at < 0 || connection == "" {
		return text
	}
	return before + "\r\no=" + origin[:at+1] + connection + "\r\n" + after
}
