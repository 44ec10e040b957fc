package mcxml

import (
	"errors"
	"net/url"
	"strings"
)

// Referral is an entry in the list of a REFER: whom to call, and in the URI's
// headers what the INVITE is to say (TS 24.379 clause 11.1.1.2.2.1).
type Referral struct {
	Target                     string
	AnswerMode, PrivAnswerMode string
	Parts                      Parts
}

// ParseReferral reads such a URI. Headers that it does not know are ignored.
func ParseReferral(uri string) (Referral, error) {
	var (
		r                 Referral
		contentType, body string
	)
	target, headers, _ := strings.Cut(uri, "?")
	r.Target = target
	known := map[string]*string{"answer-mode": &r.AnswerMode, "priv-answer-mode": &r.PrivAnswerMode, "content-type": &contentType, "body": &body}
	for field := range strings.SplitSeq(headers, "&") {
		name, escaped, _ := strings.Cut(field, "=")
		if place := known[strings.ToLower(name)]; place != nil {
			var err error
			if *place, err = url.PathUnescape(escaped); err != nil {
				return r, errors.New("a header of an entry's uri is badly escaped")
			}
		}
	}
	if contentType == "" {
		contentType = guessType(body)
	}
	parts, err := Split(contentType, []byte(body))
	for i, p := range parts {
		if p.Type+"+xml" == TypeInfo { // as the clause spells it
			parts[i].Type = TypeInfo
		}
	}
	r.Parts = parts
	return r, err
}

// guessType serves senders that follow the clause, which asks for no Content-Type.
func guessType(body string) string {
	line, _, _ := strings.Cut(strings.TrimSpace(body), "\n")
	if boundary, multipart := strings.CutPrefix(strings.TrimSpace(line), "--"); multipart {
		return `multipart/mixed;boundary="` + boundary + `"`
	} else if strings.HasPrefix(line, "v=") {
		return string(TypeSDP)
	}
	return string(TypeInfo)
}

// URI returns the entry for a List.
func (r Referral) URI() string {
	contentType, body := r.Parts.Join()
	uri, separator := r.Target, "?"
	for _, h := range [...][2]string{
		{"Answer-Mode", r.AnswerMode}, {"Priv-Answer-Mode", r.PrivAnswerMode}, {"Content-Type", contentType}, {"body", string(body)},
	} {
		if h[1] != "" {
			uri, separator = uri+separator+h[0]+"="+escape(h[1]), "&"
		}
	}
	return uri
}

// escape leaves no plus sign, which some readers take for a space.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }
