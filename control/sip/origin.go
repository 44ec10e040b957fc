package sip

import (
	"strconv"
	"strings"

	"mediaproxy/internal/mcxml"
)

// origin keeps the o= lines of a dialog in one series when the dialog moves to
// another leg, whose SDP starts a series of its own. A peer may pass over an
// offer whose version has not risen (RFC 3264 section 8).
type origin struct {
	Leg  string // the last line that the media plane wrote
	Sent string // what the peer got for it
}

// detach says that the SDP which follows is another leg's.
func (o *origin) detach() { o.Leg = "" }

// stamp returns SDP of the media plane as the peer is to get it.
func (o *origin) stamp(text string) mcxml.Part {
	_, rest, found := strings.Cut(text, "\no=")
	if !found {
		return mcxml.SDP(text)
	}
	line, _, _ := strings.Cut(rest, "\n")
	line = strings.Clone(strings.TrimSpace(line))
	switch {
	case o.Leg == o.Sent:
		o.Sent = line
	case o.Leg != line:
		o.Sent = nextVersion(o.Sent)
	}
	if o.Leg = line; line != o.Sent {
		text = strings.Replace(text, "\no="+line, "\no="+o.Sent, 1)
	}
	return mcxml.SDP(text)
}

// stampWith is stamp for SDP to which a key is added for once.
func (o *origin) stampWith(text string, key keying) mcxml.Part {
	if !key.empty() {
		o.detach()
		defer o.detach()
	}
	return o.stamp(key.into(text))
}

func nextVersion(line string) string {
	const version = 2 // its place among the fields
	fields := strings.Fields(line)
	if len(fields) > version {
		n, _ := strconv.ParseUint(fields[version], 10, 63) // a peer's junk starts again from 1
		fields[version] = strconv.FormatUint(n+1, 10)
	}
	return strings.Join(fields, " ")
}
