package labclient

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sdp"
	"mediaproxy/internal/speech"
)

// errKeyed means a MIKEY-SAKKE message, which a client without keys cannot authenticate.
var errKeyed = errors.New("the call is protected end to end")

// media is a call's offers and answers (TS 24.379 clauses 6.2.1 and 6.2.2).
type media struct {
	own, peer handset.Session
	offered   sdp.Params       // in our last SDP
	layout    *sdp.Description // the server's last offer, whose sections ours must match
	last      string           // our last SDP
	revision  uint64
	started   bool // set before Call.settled is closed, or never
}

// codecs lists what the client can take, best first.
func (c *Client) codecs() []handset.Codec {
	return []handset.Codec{c.cfg.Codec, speech.PCMA, speech.PCMU}
}

// open opens the call's ports.
func (call *Call) open(codec handset.Codec) error {
	cfg := &call.client.cfg
	h, err := handset.New(cfg.Host, call.client.ip, codec)
	if err != nil {
		return fmt.Errorf("open the media ports: %w", err)
	}
	if cfg.Hear != nil {
		h.Watch(handset.Watcher{
			Speech: func(packet []byte) { cfg.Hear(codec, packet) },
			Floor:  func(e floor.Event) { cfg.Notify(Event{Kind: FloorChanged, Call: call, Floor: e}) },
		})
	}
	call.Handset, call.media.own = h, h.Session
	call.media.own.Params = sdp.Params{}.With(sdp.Queueing).WithNumber(sdp.Priority, uint32(max(1, cfg.Profile.Priority)))
	return nil
}

// prepareOffer offers one codec, since some servers refuse a list.
func (call *Call) prepareOffer(r Request) error {
	codecs, preferred := call.client.codecs(), call.client.cfg.Profile.Encodings[call.state.Group]
	best := max(0, slices.IndexFunc(codecs, func(c handset.Codec) bool { return strings.EqualFold(c.Name, preferred) }))
	if err := call.open(codecs[best]); err != nil {
		return err
	}
	switch own := &call.media.own; {
	case r.NoFloor:
		own.Control, own.Params = netip.AddrPort{}, nil
	case r.Ambient == mcxml.RemoteInit:
		own.Direction = sdp.RecvOnly
	case r.Ambient == mcxml.LocalInit:
		own.Direction = sdp.SendOnly
	}
	return nil
}

// describe makes s our side of the call, and returns its SDP.
func (m *media) describe(s handset.Session) mcxml.Part {
	s.Revision = m.revision
	if text := m.arrange(s); m.last == "" || text == m.last {
		m.last = text
	} else { // only a change raises the version (RFC 3264 section 8)
		m.revision++
		s.Revision++
		m.last = m.arrange(s)
	}
	m.own, m.offered = s, s.Params
	m.own.Params = withoutRequest(s.Params)
	return mcxml.SDP(m.last)
}

func withoutRequest(p sdp.Params) sdp.Params {
	return p.Without(sdp.ImplicitRequest).Without(sdp.Granted)
}

// arrange puts the sections in the server's order, and turns down those that
// the client has no use for (RFC 3264 section 6).
func (m *media) arrange(s handset.Session) string {
	text := s.SDP()
	if m.layout == nil {
		return text
	}
	d, err := sdp.Parse(text)
	if err != nil {
		return text // for the server to refuse, with its reason
	}
	audio, channel := d.Speech(), d.Control()
	d.Media = nil
	for _, offered := range m.layout.Media {
		switch {
		case offered == m.layout.Speech():
			d.Media = append(d.Media, audio)
		case offered == m.layout.Control() && channel != nil:
			d.Media = append(d.Media, channel)
		default:
			refused := &sdp.Media{Lines: sdp.Lines{offered.Lines[0]}}
			refused.Reject()
			d.Media = append(d.Media, refused)
		}
	}
	return d.String()
}

// answering returns our answer to the offer that was taken last.
func (m *media) answering() handset.Session {
	s := m.own
	s.Direction, s.Params = m.peer.Direction.Reverse(), s.Params.Answering(m.peer.Params)
	if theirs, _ := m.peer.Params.Number(sdp.Priority); s.Params.Has(sdp.Priority) {
		ours, _ := s.Params.Number(sdp.Priority)
		s.Params = s.Params.WithNumber(sdp.Priority, max(1, min(ours, theirs))) // TS 24.380 §14.3.3
	}
	if !m.peer.Control.IsValid() {
		s.Control = m.peer.Control
	}
	return s
}

func (m *media) takeOffer(text string, codecs []handset.Codec) error {
	d, peer, err := read(text, codecs)
	if err == nil {
		peer.Params = withoutRequest(peer.Params)
		m.layout, m.peer = d, peer
	}
	return err
}

func (m *media) takeAnswer(text string) error {
	_, peer, err := read(text, []handset.Codec{m.own.Codec})
	if err == nil {
		if peer.Params = peer.Params.Answering(m.offered); !m.own.Control.IsValid() {
			peer.Control = m.own.Control
		}
		m.peer = peer
	}
	return err
}

// read returns the server's session, with the first of the codecs that it has.
func read(text string, codecs []handset.Codec) (*sdp.Description, handset.Session, error) {
	if text == "" {
		return nil, handset.Session{}, errors.New("there is no SDP")
	}
	d, err := sdp.Parse(text)
	if err != nil {
		return nil, handset.Session{}, err
	}
	s, err := handset.SessionOf(d)
	if err != nil {
		return nil, s, err
	}
	audio := d.Speech()
	if _, keyed := slices.Concat(d.Session, audio.Lines).Attribute("key-mgmt"); keyed {
		return nil, s, errKeyed
	} else if audio.IsSecure() {
		return nil, s, errors.New("SRTP is not supported")
	}
	for _, ours := range codecs {
		wanted := sdp.CodecOf(ours.Name, ours.Rate, ours.Fmtp)
		for _, theirs := range audio.Codecs() {
			if theirs.Encoding == wanted.Encoding && theirs.Packing == wanted.Packing {
				s.Codec, s.Codec.Type = ours, theirs.Type
				return d, s, nil
			}
		}
	}
	return nil, s, errors.New("there is no codec in common")
}

func (call *Call) describeMedia() {
	s, m := &call.state, &call.media
	s.Codec, s.Audio, s.Control, s.Direction = m.own.Codec, m.peer.Audio, m.peer.Control, m.peer.Direction.Reverse()
}

// reconnect makes the handset follow an exchange that was not the first.
func (call *Call) reconnect(before handset.Session) {
	if call.media.own.Audio != before.Audio {
		call.Handset.Move()
	}
	call.describeMedia()
	call.Handset.Connect(call.media.peer)
}
