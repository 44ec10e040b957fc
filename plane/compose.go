package plane

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	pion "github.com/pion/sdp/v3"

	"mediaproxy/internal/sdp"
)

// outline is what a description of our own is made from.
type outline struct {
	layout    *description // gives the order of the sections; those with no stream are turned down
	codec     *description // the call's first offer
	only      *sdp.Codec   // the one of its codecs to give, if not its first
	streams   []stream
	direction sdp.Direction
	params    sdp.Params
	answers   bool // layout is an offer, and this its answer
	withKey   bool // pass on the first offer's a=key-mgmt
}

// hopAttributes describe one hop or one sender, so they are not passed from the
// first offer to other members.
var hopAttributes = []string{
	"rtcp", "rtcp-mux", "rtcp-mux-only", "rtcp-rsize", "ssrc", "ssrc-group", "mid", "msid", "crypto",
	"candidate", "end-of-candidates", "remote-candidates", "ice-ufrag", "ice-pwd", "ice-options", "ice-lite",
	"fingerprint", "setup", "curr", "des", "conf", "altc",
	string(sdp.SendRecv), string(sdp.SendOnly), string(sdp.RecvOnly), string(sdp.Inactive),
}

// writeOwn sets the session's own SDP, with a higher version if it has changed.
func (t *change) writeOwn(l *leg, next *session, o outline, last *session) {
	if last != nil {
		next.Version = last.Version
	}
	if next.Local = t.compose(l, o, next.Version); last != nil && last.Local != next.Local {
		next.Version++
		next.Local = t.compose(l, o, next.Version)
	}
}

func (t *change) compose(l *leg, o outline, version uint32) string {
	main := t.plane.advertised(o.streams[0].local()).Addr()
	// The origin must stay the same for the whole session, wherever its media goes.
	origin, created := connectionOf(t.plane.ifaces[0].Advertised), t.call.Created
	if l.PES != nil {
		created = l.PES.Created
	}
	d := pion.SessionDescription{
		Origin: pion.Origin{
			Username: "-", SessionID: uint64(created / 1000), SessionVersion: uint64(version) + 1,
			NetworkType: origin.NetworkType, AddressType: origin.AddressType, UnicastAddress: origin.Address.Address,
		},
		SessionName:           "-",
		ConnectionInformation: connectionOf(main),
		TimeDescriptions:      []pion.TimeDescription{{}},
	}
	if key, ok := o.codec.Session.Attribute("key-mgmt"); ok && o.withKey {
		d.Attributes = append(d.Attributes, pion.NewAttribute("key-mgmt", key))
	}
	for _, m := range o.layout.Media {
		out := &pion.MediaDescription{MediaName: pion.MediaName{Media: m.Kind, Protos: []string{m.Proto}, Formats: m.Formats}}
		d.MediaDescriptions = append(d.MediaDescriptions, out)
		if m.IsControl() {
			out.MediaName.Protos, out.MediaName.Formats = []string{"udp"}, []string{"MCPTT"}
		}
		i := slices.IndexFunc(o.streams, func(s stream) bool { return o.layout.section(s.ID).Media == m })
		if i < 0 {
			continue
		}
		at := t.plane.advertised(o.streams[i].local())
		if out.MediaName.Port.Value = int(at.Port()); at.Addr() != main {
			out.ConnectionInformation = connectionOf(at.Addr())
		}
		if o.streams[i].Purpose == forSpeech {
			o.writeSpeech(out, m)
		} else if len(o.params) > 0 {
			out.WithValueAttribute("fmtp", "MCPTT "+o.params.String())
		}
	}
	text, _ := d.Marshal() // never fails
	return string(text)
}

// writeSpeech gives one payload type, since some servers refuse a list, with the
// first offer's attributes for it. own is the section in the layout.
func (o *outline) writeSpeech(out *pion.MediaDescription, own *sdp.Media) {
	codec, _ := speechCodec(o.codec)
	if o.only != nil {
		codec = *o.only
	}
	out.MediaName.Formats = []string{strconv.Itoa(int(codec.Type))}
	out.MediaTitle = new(pion.Information("speech"))
	for _, line := range o.codec.Speech().Lines {
		name, value, isAttribute := sdp.CutAttribute(line)
		payloadType, _, specific := sdp.CutPayloadType(name, value)
		switch lower := strings.ToLower(name); {
		case strings.HasPrefix(line, "b="):
			kind, digits, _ := strings.Cut(line[2:], ":")
			if n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 64); err == nil {
				out.Bandwidth = append(out.Bandwidth, pion.Bandwidth{Type: kind, Bandwidth: n})
			}
		case !isAttribute, specific && payloadType != codec.Type, slices.Contains(hopAttributes, lower):
		case lower != "key-mgmt" || o.withKey:
			out.WithValueAttribute(name, value)
		}
	}
	if mid, ok := own.Attribute("mid"); ok && o.answers {
		out.WithValueAttribute("mid", mid)
	}
	if own.RTCPMux {
		out.WithPropertyAttribute("rtcp-mux")
	}
	if o.direction != sdp.SendRecv {
		out.WithPropertyAttribute(string(o.direction))
	}
}

func connectionOf(addr netip.Addr) *pion.ConnectionInformation {
	return &pion.ConnectionInformation{
		NetworkType: "IN", AddressType: strings.ToUpper(string(familyOf(addr))), Address: &pion.Address{Address: addr.String()},
	}
}
