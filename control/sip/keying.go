package sip

import (
	"encoding/base64"
	"slices"
	"strings"

	"mediaproxy/internal/sdp"
)

const keyAttribute = "a=key-mgmt:"

// keying is the a=key-mgmt lines of a description (RFC 4567), which pass from
// one end of a private call to the other unchanged.
type keying struct{ Session, Speech sdp.Lines }

func isKey(line string) bool { return strings.HasPrefix(line, keyAttribute) }

func keyingOf(text string) keying {
	if !strings.Contains(text, keyAttribute) {
		return keying{}
	}
	d, err := sdp.Parse(text)
	if err != nil || d.Speech() == nil {
		return keying{} // the plane has accepted it, so this does not happen
	}
	keys := func(lines sdp.Lines) sdp.Lines {
		return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return !isKey(line) })
	}
	return keying{keys(d.Session), keys(d.Speech().Lines)}
}

func (k keying) empty() bool { return len(k.Session)+len(k.Speech) == 0 }

func (k keying) equal(other keying) bool {
	return slices.Equal(k.Session, other.Session) && slices.Equal(k.Speech, other.Speech)
}

// message returns the I_MESSAGE of the first MIKEY key, or nil.
func (k keying) message() []byte {
	for _, line := range slices.Concat(k.Speech, k.Session) {
		if fields := strings.Fields(line[len(keyAttribute):]); len(fields) == 2 && strings.EqualFold(fields[0], "mikey") {
			if data, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(fields[1], "=")); err == nil {
				return data
			}
		}
	}
	return nil
}

// into returns SDP of ours with these lines in place of its own, if there are any.
func (k keying) into(text string) string {
	if k.empty() {
		return text
	}
	d, err := sdp.Parse(text)
	if err != nil || d.Speech() == nil {
		return text // the plane has written it, so this does not happen
	}
	d.Session = append(slices.DeleteFunc(slices.Clone(d.Session), isKey), k.Session...)
	d.Speech().Lines = append(slices.DeleteFunc(slices.Clone(d.Speech().Lines), isKey), k.Speech...)
	return d.String()
}

// noteKey keeps the key in a party's first SDP, to tell a later one from it.
func (s *session) noteKey(p *party, text string) {
	if s.group == nil {
		p.Key = keyingOf(text)
	}
}

// rekey reports whether an offer within a private call brings a new key, which
// the other end is then owed.
func (s *session) rekey(p *party, offer string) bool {
	key, q := keyingOf(offer), s.other(p)
	if s.group != nil || q == nil || key.empty() || key.equal(p.Key) || key.equal(q.Key) {
		return false
	}
	p.Key, p.Rekeyed, q.KeyOwed = key, true, true
	q.Origin.detach() // the plane knows of no change, so it would keep the version
	s.save(q)
	return true
}

// keyFor returns the key for our offers to a party, if it is no longer the one
// that the media plane has from the first offer.
func (s *session) keyFor(p *party) keying {
	if s.group == nil {
		if q := s.other(p); q != nil && q.Rekeyed {
			return q.Key
		}
	}
	return keying{}
}
