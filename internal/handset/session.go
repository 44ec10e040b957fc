package handset

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	pion "github.com/pion/sdp/v3"

	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// Codec is an RTP payload format.
type Codec struct {
	Type uint8
	Name string
	Rate uint32 // of the RTP clock
	Fmtp string // its parameters, if any
}

// Session is what one end of a leg says in its SDP.
type Session struct {
	Audio     netip.AddrPort
	Control   netip.AddrPort // invalid in a call without floor control
	Reports   netip.AddrPort // for the RTCP of the speech; invalid if it has no port
	FloorSSRC floor.SSRC     // 0 if it does not multiplex
	Codec     Codec
	Params    sdp.Params    // of the control channel, besides mc_floor_ssrc
	Direction sdp.Direction // of the speech; empty means both ways
	Secure    bool          // the profile is RTP/SAVP
	Key       []byte        // the I_MESSAGE of a=key-mgmt (RFC 4567), if any
	Revision  uint64        // how often its SDP has changed
}

// SDP composes the session's offer or answer.
func (s Session) SDP() string {
	address, family := s.Audio.Addr().String(), "IP4"
	if s.Audio.Addr().Is6() {
		family = "IP6"
	}
	title := pion.Information("speech")
	audio := &pion.MediaDescription{
		MediaName:  pion.MediaName{Media: "audio", Port: pion.RangedPort{Value: int(s.Audio.Port())}, Protos: []string{"RTP", "AVP"}},
		MediaTitle: &title,
	}
	d := pion.SessionDescription{
		Origin:                pion.Origin{Username: "-", SessionID: 1, SessionVersion: 1 + s.Revision, NetworkType: "IN", AddressType: family, UnicastAddress: address},
		SessionName:           "-",
		ConnectionInformation: &pion.ConnectionInformation{NetworkType: "IN", AddressType: family, Address: &pion.Address{Address: address}},
		TimeDescriptions:      []pion.TimeDescription{{}},
	}
	d.WithMedia(audio.WithCodec(s.Codec.Type, s.Codec.Name, s.Codec.Rate, 0, s.Codec.Fmtp))
	if s.Secure {
		audio.MediaName.Protos[1] = "SAVP"
	}
	if s.Reports.IsValid() {
		audio.WithValueAttribute("rtcp", strconv.Itoa(int(s.Reports.Port())))
	}
	if len(s.Key) > 0 {
		d.WithValueAttribute("key-mgmt", "mikey "+base64.StdEncoding.EncodeToString(s.Key))
	}
	if s.Direction != "" && s.Direction != sdp.SendRecv {
		audio.WithPropertyAttribute(string(s.Direction))
	}
	if s.Control.IsValid() {
		d.WithMedia(s.controlSection())
	}
	text, _ := d.Marshal() // it only appends, and has no way to fail
	return string(text)
}

func (s Session) controlSection() *pion.MediaDescription {
	section := &pion.MediaDescription{MediaName: pion.MediaName{
		Media: "application", Port: pion.RangedPort{Value: int(s.Control.Port())}, Protos: []string{"udp"}, Formats: []string{"MCPTT"},
	}}
	params := s.Params
	if s.FloorSSRC != 0 {
		params = params.WithNumber(sdp.FloorSSRC, uint32(s.FloorSSRC))
	}
	if len(params) > 0 {
		section.WithValueAttribute("fmtp", "MCPTT "+params.String())
	}
	return section
}

// NewSSRC draws an SSRC, which is never 0.
func NewSSRC() floor.SSRC { return floor.SSRC(1 + rand.Uint32N(math.MaxUint32)) }

// Negotiated takes what an offer or an answer returned, and reads the proxy's
// addresses and floor SSRC from its SDP.
func Negotiated(text string, err error) (Session, error) {
	if err != nil {
		return Session{}, err
	}
	d, err := sdp.Parse(text)
	if err != nil {
		return Session{}, fmt.Errorf("read the proxy's SDP: %w", err)
	}
	return SessionOf(d)
}

// SessionOf reads all of a peer's session but its codec.
func SessionOf(d *sdp.Description) (Session, error) {
	speech := d.Speech()
	if speech == nil || !speech.Addr.IsValid() {
		return Session{}, errors.New("the SDP has no audio at an IP address")
	}
	s := Session{Audio: netip.AddrPortFrom(speech.Addr, speech.Port), Direction: speech.Direction, Secure: speech.IsSecure()}
	if !speech.RTCPMux {
		s.Reports = speech.RTCP
	}
	if value, keyed := slices.Concat(speech.Lines, d.Session).Attribute("key-mgmt"); keyed {
		s.Key = []byte(value) // what cannot be decoded will fail to authenticate
		if protocol, data, _ := strings.Cut(strings.TrimSpace(value), " "); strings.EqualFold(protocol, "mikey") {
			if message, err := base64.StdEncoding.DecodeString(strings.TrimSpace(data)); err == nil && len(message) > 0 {
				s.Key = message
			}
		}
	}
	if channel := d.Control(); channel != nil {
		ssrc, _ := channel.Params.Number(sdp.FloorSSRC)
		s.Control, s.FloorSSRC = netip.AddrPortFrom(channel.Addr, channel.Port), floor.SSRC(ssrc)
		s.Params = channel.Params.Without(sdp.FloorSSRC)
	}
	return s, nil
}
