package sip

import (
	"net/netip"

	"mediaproxy/internal/sdp"
	"mediaproxy/internal/sipstack"
)

// heardDirectly reports whether a party is our own client with no proxy in
// between. Only then does the source of its SIP say where its media will come from.
func (m member) heardDirectly() bool {
	return m.Client != "" && m.Target.Flow != (sipstack.Hop{}) && len(m.Target.Routes) == 0
}

// followSource tells the media plane where a client's SDP came from, if that is
// news: the client has moved, or only its SDP shows that it is behind NAT.
func (s *session) followSource(p *party, source netip.Addr, text string) error {
	if !p.heardDirectly() || p.Settings.SourceIP == source.String() || p.Settings.SourceIP == "" && !namesAnother(text, source) {
		return nil
	}
	settings := p.Settings
	settings.SourceIP = source.String()
	if _, err := s.f.media.PutLeg(s.f.ctx, s.ID, p.Leg, settings); err != nil {
		return err
	}
	p.Settings = settings
	s.save(p)
	return nil
}

// namesAnother reports whether SDP wants its speech elsewhere than at source.
func namesAnother(text string, source netip.Addr) bool {
	d, err := sdp.Parse(text)
	return err == nil && d.Speech() != nil && d.Speech().Addr != source && !d.Speech().Addr.IsUnspecified()
}

// takeAnswer gives the media plane the answer in a party's response, and
// returns the one that a relay passes on.
func (s *session) takeAnswer(p *party, response *sipstack.Message, text string) (string, error) {
	if err := s.followSource(p, response.Peer, text); err != nil {
		return "", err
	}
	return s.f.media.Answer(s.f.ctx, s.ID, p.Leg, text)
}
