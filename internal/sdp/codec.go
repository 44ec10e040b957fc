package sdp

import (
	"slices"
	"strconv"
	"strings"
)

// Codec is one payload type of an RTP section.
type Codec struct {
	Type     uint8
	Encoding string // name/rate, with /channels only if above one; empty if the section does not say
	Packing  string // the parameters that decide how frames lie in a packet
}

// static are the audio payload types of RFC 3551 that need no a=rtpmap.
var static = map[uint8]string{
	0: "PCMU/8000", 3: "GSM/8000", 4: "G723/8000", 8: "PCMA/8000", 9: "G722/8000", 13: "CN/8000", 18: "G729/8000",
}

// packing lists parameters that both ends must agree on (RFC 4867 §8.3.1,
// TS 26.445 annex A.3). All default to 0.
var packing = []string{"octet-align", "crc", "robust-sorting", "interleaving", "hf-only"}

// Codecs lists the section's payload types, in its order of preference.
func (m *Media) Codecs() []Codec {
	var (
		codecs []Codec
		place  [128]int // in codecs, from 1
	)
	for _, format := range m.Formats {
		if n, err := strconv.ParseUint(format, 10, 7); err == nil && place[n] == 0 {
			codecs = append(codecs, Codec{Type: uint8(n), Encoding: static[uint8(n)]})
			place[n] = len(codecs)
		}
	}
	for _, line := range m.Lines {
		name, value, _ := CutAttribute(line)
		n, rest, ok := CutPayloadType(name, value)
		if !ok || place[n] == 0 {
			continue
		}
		switch c := &codecs[place[n]-1]; strings.ToLower(name) {
		case "rtpmap":
			c.Encoding = strings.TrimSuffix(strings.ToUpper(rest), "/1")
		case "fmtp":
			c.Packing = readPacking(rest)
		}
	}
	return codecs
}

// CodecOf returns what Codecs would read from these values of a=rtpmap and
// a=fmtp, but for the payload type.
func CodecOf(name string, rate uint32, fmtp string) Codec {
	return Codec{Encoding: strings.ToUpper(name) + "/" + strconv.FormatUint(uint64(rate), 10), Packing: readPacking(fmtp)}
}

// ClockRate is that of its RTP timestamps, in Hz: 8,000 unless the section says.
func (c Codec) ClockRate() uint32 {
	_, rest, _ := strings.Cut(c.Encoding, "/")
	digits, _, _ := strings.Cut(rest, "/")
	if n, err := strconv.ParseUint(digits, 10, 32); err == nil && n > 0 {
		return uint32(n)
	}
	return 8000
}

// CutPayloadType splits the value of an attribute that is about one payload type.
func CutPayloadType(name, value string) (payloadType uint8, rest string, ok bool) {
	switch strings.ToLower(name) {
	case "rtpmap", "fmtp", "rtcp-fb":
		digits, rest, _ := strings.Cut(value, " ")
		n, err := strconv.ParseUint(digits, 10, 7)
		return uint8(n), strings.TrimSpace(rest), err == nil
	}
	return 0, "", false
}

func readPacking(list string) string {
	var set []string
	for param := range strings.SplitSeq(strings.ToLower(strings.ReplaceAll(list, " ", "")), ";") {
		if name, value, _ := strings.Cut(param, "="); slices.Contains(packing, name) && value != "0" {
			set = append(set, param)
		}
	}
	slices.Sort(set)
	return strings.Join(set, ";")
}

// IsSpeech tells a codec from the payload types that go along with one.
func (c Codec) IsSpeech() bool {
	name, _, _ := strings.Cut(c.Encoding, "/")
	return name != "TELEPHONE-EVENT" && name != "CN"
}

func (c Codec) String() string {
	return strings.TrimSpace(strconv.Itoa(int(c.Type)) + " " + c.Encoding + " " + c.Packing)
}
