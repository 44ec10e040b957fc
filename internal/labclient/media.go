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

// media is a dialog's offers and answers (TS 24.379 clauses 6.2.1 and 6.2.2).
type media struct {
	own, peer handset.Session
	offered   sdp.Params       // in our last SDP
	layout    *sdp.Description // the server's last offer, whose sections ours must match
	last      string           // our last SDP
	revision  uint64
	standing  sdp.Params // of a pre-established session, which no call narrows
}

// codecs lists what the client can take, best first.
func (c *Client) codecs() []handset.Codec {
	return []handset.Codec{c.cfg.Codec, speech.PCMA, speech.PCMU}
}

func (c *Client) ports() handset.Ports {
	return handset.Ports{Host: c.cfg.Host, IP: c.ip, Reports: c.cfg.Reports, Guard: c.keys.guard}
}

func (c *Client) floorParams() sdp.Params {
	return sdp.Params{}.With(sdp.Queueing).WithNumber(sdp.Priority, uint32(max(1, c.cfg.Profile.Priority)))
}

// codecFor returns the one codec to offer, since some servers refuse a list.
func (c *Client) codecFor(group string) handset.Codec {
	codecs, preferred := c.codecs(), c.cfg.Profile.Encodings[group]
	return codecs[max(0, slices.IndexFunc(codecs, func(c handset.Codec) bool { return strings.EqualFold(c.Name, preferred) }))]
}

// open opens the ports of an on-demand call.
func (call *Call) open(codec handset.Codec) error {
	h, err := call.client.ports().OpenHandset(codec, call.secure)
	if err != nil {
		return fmt.Errorf("open the media ports: %w", err)
	}
	call.media.own = h.Session
	call.media.own.Params = call.client.floorParams()
	return call.equip(h)
}

// equip gives the call its handset.
func (call *Call) equip(h *handset.Handset) error {
	call.Handset = h
	if cfg := &call.client.cfg; cfg.Hear != nil {
		h.Watch(handset.Watcher{
			Speech: func(packet []byte) { cfg.Hear(h.Session.Codec, packet) },
			Floor:  func(e floor.Event) { cfg.Notify(Event{Kind: FloorChanged, Call: call, Floor: e}) },
		})
	}
	if call.keys == nil {
		return nil
	}
	return h.Protect(*call.keys)
}

// offer returns our side of a new call of ours.
func (call *Call) offer() (_ handset.Session, err error) {
	r, own := call.request, call.media.own
	switch {
	case r.NoFloor && call.session == nil:
		own.Control, own.Params = netip.AddrPort{}, nil
	case r.Ambient == mcxml.RemoteInit:
		own.Direction = sdp.RecvOnly
	case r.Ambient == mcxml.LocalInit:
		own.Direction = sdp.SendOnly
	}
	if r.asksForFloor() {
		own.Params = own.Params.With(sdp.Granted).With(sdp.ImplicitRequest)
	}
	own.Key, err = call.keyOffer()
	return own, err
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
	if m.own.Params = withoutRequest(s.Params); m.standing != nil {
		m.own.Params = m.standing
	}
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
	if m.peer.Params.Has(sdp.NoFloorControl) { // TS 24.380 §14.3.7
		s.Params = sdp.Params{}.With(sdp.NoFloorControl)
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

// peerMedia returns the server's side of the call.
func (call *Call) peerMedia() handset.Session {
	peer := call.media.peer
	if call.floorless {
		peer.Control = netip.AddrPort{}
	}
	return peer
}

func (call *Call) describeMedia() {
	s, peer := &call.state, call.peerMedia()
	s.Codec, s.Audio, s.Control, s.Direction = call.media.own.Codec, peer.Audio, peer.Control, peer.Direction.Reverse()
}
