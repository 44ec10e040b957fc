package mcxml

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strings"
)

// MediaType is the type of a body, in lower case and without parameters.
type MediaType string

// The bodies of MCPTT signalling.
const (
	TypeSDP        MediaType = "application/sdp"
	TypeInfo       MediaType = "application/vnd.3gpp.mcptt-info+xml"
	TypeList       MediaType = "application/resource-lists+xml"
	TypeSettings   MediaType = "application/poc-settings+xml"
	TypePresence   MediaType = "application/pidf+xml"
	TypeConference MediaType = "application/conference-info+xml"
	TypeSIP        MediaType = "message/sip"
	TypeSigned     MediaType = "application/vnd.3gpp.mcptt-signed+xml"
	TypeMIKEY      MediaType = "application/mikey"
)

// MaxParts is the most parts that a multipart body may hold.
const MaxParts = 16

// Part is one body.
type Part struct {
	Type MediaType
	Data []byte
	ID   string // the Content-ID of a part among several, without its brackets
}

// SDP returns a session description as a part.
func SDP(text string) Part { return Part{Type: TypeSDP, Data: []byte(text)} }

// Parts are the bodies of one SIP message.
type Parts []Part

// Split takes the body of a SIP message apart.
func Split(contentType string, body []byte) (Parts, error) {
	if len(body) == 0 {
		return nil, nil
	}
	kind := mediaType(contentType)
	if kind == "" {
		return nil, errors.New("the body has no Content-Type")
	} else if !strings.HasPrefix(string(kind), "multipart/") {
		return Parts{{Type: kind, Data: body}}, nil
	}
	_, params, err := mime.ParseMediaType(contentType)
	if err != nil || params["boundary"] == "" {
		return nil, errors.New("the multipart body has no boundary")
	}
	var parts Parts
	for r := multipart.NewReader(bytes.NewReader(body), params["boundary"]); len(parts) <= MaxParts; {
		part, err := r.NextRawPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF means that the body is cut short
			return parts, nil
		}
		var data []byte
		if err == nil {
			data, err = io.ReadAll(part)
		}
		if err != nil {
			// The library's message may quote the body, and so a token.
			return nil, fmt.Errorf("part %d of the multipart body is malformed or has no closing boundary", len(parts)+1)
		}
		id := strings.Trim(part.Header.Get("Content-ID"), "<> ")
		if err := CheckID(id); err != nil {
			return nil, fmt.Errorf("the Content-ID of part %d %w", len(parts)+1, err)
		}
		parts = append(parts, Part{Type: mediaType(part.Header.Get("Content-Type")), Data: data, ID: id})
	}
	return nil, fmt.Errorf("the body has more than %d parts", MaxParts)
}

func mediaType(contentType string) MediaType {
	kind, _, _ := strings.Cut(contentType, ";")
	return MediaType(strings.ToLower(strings.TrimSpace(kind)))
}

// Find returns the first part of a type, or nil.
func (ps Parts) Find(kind MediaType) []byte {
	for _, p := range ps {
		if p.Type == kind {
			return p.Data
		}
	}
	return nil
}

// Join returns the Content-Type and the body of a SIP message. The boundary
// is not quoted and the part headers have their usual spelling, because some
// clients search for the literal text.
func (ps Parts) Join() (contentType string, body []byte) {
	switch len(ps) {
	case 0:
		return "", nil
	case 1:
		return string(ps[0].Type), ps[0].Data
	}
	boundary := "mcptt-part"
	for slices.ContainsFunc(ps, func(p Part) bool { return bytes.Contains(p.Data, []byte(boundary)) }) {
		boundary = rand.Text()
	}
	body = make([]byte, 0, 1536)
	for _, p := range ps {
		body = append(body, "--"+boundary+"\r\nContent-Type: "+string(p.Type)+"\r\n"...)
		if p.ID != "" {
			body = append(body, "Content-ID: <"+p.ID+">\r\n"...)
		}
		if p.Type == TypeList {
			body = append(body, "Content-Disposition: recipient-list\r\n"...) // RFC 5366 section 3
		}
		body = append(append(append(body, "\r\n"...), p.Data...), "\r\n"...)
	}
	return "multipart/mixed;boundary=" + boundary, append(body, "--"+boundary+"--\r\n"...)
}
