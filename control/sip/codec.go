package sip

import (
	"slices"
	"strconv"
	"strings"

	"mediaproxy/internal/sdp"
)

func (s *service) accepts(c sdp.Codec) bool {
	name, _, _ := strings.Cut(c.Encoding, "/")
	return slices.ContainsFunc(s.Codecs, func(codec string) bool { return strings.EqualFold(codec, name) })
}

func (a *attempt) checkCodec() error {
	if a.offer == nil {
		return refuse(488, "there is no SDP offer")
	}
	if speech := a.offer.Speech(); speech == nil || !slices.ContainsFunc(speech.Codecs(), a.service.accepts) {
		return refuse(488, "the offer has no speech in "+strings.Join(a.service.Codecs, ", "))
	}
	return nil
}

// preferAccepted returns an offer with the first codec that we accept in front,
// since the media plane gives a call the one that it finds there.
func (s *service) preferAccepted(offer string) string {
	d, err := sdp.Parse(offer)
	if err != nil || d.Speech() == nil {
		return offer // for the plane to refuse
	}
	speech := d.Speech()
	codecs := speech.Codecs()
	i := slices.IndexFunc(codecs, s.accepts)
	if i <= 0 {
		return offer
	}
	best := strconv.Itoa(int(codecs[i].Type))
	rest := slices.DeleteFunc(slices.Clone(speech.Formats), func(format string) bool { return format == best })
	fields := strings.Fields(speech.Lines[0]) // the m= line, which ends with the formats
	speech.Lines[0] = strings.Join(slices.Concat(fields[:len(fields)-len(speech.Formats)], []string{best}, rest), " ")
	return d.String()
}
