package plane

import (
	"net/netip"
	"slices"
	"unique"

	"mediaproxy/control"
	"mediaproxy/internal/sdp"
)

// section is a media section that is anchored.
type section struct {
	*sdp.Media
	id      streamID
	purpose purpose
}

func (s section) remote() netip.AddrPort { return netip.AddrPortFrom(s.Addr, s.Port) }

func (s section) isMCPTT() bool { return s.purpose == forSpeech || s.purpose == forControl }

// description is SDP with the sections that are anchored picked out.
type description struct {
	*sdp.Description
	text     string
	sections []section
}

// describe reads a peer's SDP.
func describe(text string) (*description, error) {
	if len(text) > control.MaxSDP {
		return nil, refuse(control.ErrInvalid, "the SDP is longer than %d bytes", control.MaxSDP)
	}
	parsed, err := sdp.Parse(text)
	if err != nil {
		return nil, invalid(err)
	}
	return pickSections(parsed, text), nil
}

// mustDescribe reads SDP that we have read or written before.
func mustDescribe(text string) *description {
	parsed, err := sdp.Parse(text)
	if err != nil {
		panic("plane: stored SDP does not parse: " + err.Error())
	}
	return pickSections(parsed, text)
}

func pickSections(parsed *sdp.Description, text string) *description {
	d := &description{Description: parsed, text: text}
	speech, channel := d.Speech(), d.Control()
	for i, m := range d.Media {
		if !m.Active() {
			continue
		}
		s := section{Media: m, id: streamID{Kind: unique.Make(kindOf(m))}, purpose: forOpaque}
		for _, earlier := range d.Media[:i] {
			if kindOf(earlier) == s.id.Kind.Value() {
				s.id.Nth++
			}
		}
		switch {
		case m == speech:
			s.purpose = forSpeech
		case m == channel:
			s.purpose = forControl
		case m.IsRTP():
			s.purpose = forRTP
		}
		d.sections = append(d.sections, s)
	}
	return d
}

// kindOf keeps the control channel apart from other applications.
func kindOf(m *sdp.Media) string {
	if m.IsControl() {
		return "MCPTT"
	}
	return m.Kind
}

func (d *description) section(id streamID) *section {
	for i := range d.sections {
		if d.sections[i].id == id {
			return &d.sections[i]
		}
	}
	return nil
}

// keep turns down the sections that fail a test.
func (d *description) keep(wanted func(section) bool) {
	kept := d.sections[:0]
	for _, s := range d.sections {
		if wanted(s) {
			kept = append(kept, s)
		} else {
			s.Reject()
		}
	}
	d.sections = kept
}

// narrow returns a description without the sections that fail a test. It spoils d.
func (d *description) narrow(wanted func(section) bool) *description {
	d.keep(wanted)
	d.Media = slices.DeleteFunc(d.Media, func(m *sdp.Media) bool { return m.Port == 0 || !m.Active() })
	return mustDescribe(d.String())
}

func (d *description) params() sdp.Params {
	if channel := d.Control(); channel != nil {
		return channel.Params
	}
	return nil
}

func (d *description) multiplexes() bool { return d.params().Has(sdp.FloorSSRC) }

func (d *description) hasFloorControl() bool {
	return d.Control() != nil && !d.params().Has(sdp.NoFloorControl)
}

// protects reports whether a section is SRTP. MCPTT peers often say so by no
// more than a key (TS 24.379 §6.2.1).
func (d *description) protects(m *sdp.Media) bool {
	if m == nil {
		return false
	}
	_, own := m.Attribute("key-mgmt")
	_, common := d.Session.Attribute("key-mgmt")
	return m.IsSecure() || own || common
}
