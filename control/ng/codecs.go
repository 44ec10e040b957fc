package ng

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"mediaproxy/internal/sdp"
)

// maxCodecNames bounds the work of one request.
const maxCodecNames = 128

// codecFilter takes codecs out of an offer. Each list holds names such as
// "pcma" or "opus/48000", in their normal spelling.
type codecFilter struct {
	strip, keep []string
	need        []string // rtpengine would transcode to them if they were not offered
}

func (f *codecFilter) set(key, name string) {
	var list *[]string
	switch key {
	case "codec-strip", "codec-mask", "codec-consume":
		list = &f.strip
	case "codec-offer", "codec-except":
		list = &f.keep
	case "codec-transcode", "transcode":
		list = &f.need
	}
	if list != nil && name != "" && len(*list) < maxCodecNames {
		*list = append(*list, name)
	}
}

func (f *codecFilter) used() bool { return len(f.strip)+len(f.need) > 0 }

func isCalled(c sdp.Codec, name string) bool {
	rest, ok := strings.CutPrefix(normal(c.Encoding), strings.TrimSuffix(name, "/1"))
	return ok && (rest == "" || rest[0] == '/')
}

func (f *codecFilter) removes(c sdp.Codec) bool {
	names := func(name string) bool { return isCalled(c, name) }
	if slices.ContainsFunc(f.keep, names) || slices.ContainsFunc(f.need, names) {
		return false
	}
	return slices.Contains(f.strip, "all") || slices.Contains(f.strip, "full") || slices.ContainsFunc(f.strip, names)
}

func (f *codecFilter) apply(m *sdp.Media) error {
	codecs, audio := m.Codecs(), m.Kind == "audio"
	for _, name := range f.need {
		if audio && !slices.ContainsFunc(codecs, func(c sdp.Codec) bool { return isCalled(c, name) }) {
			return unsupported(fmt.Sprintf("adding the codec %.40q", name), noTranscoding)
		}
	}
	kept := slices.DeleteFunc(slices.Clone(codecs), f.removes)
	switch {
	case len(kept) == len(codecs):
		return nil
	case !slices.ContainsFunc(kept, sdp.Codec.IsSpeech) && audio:
		return fmt.Errorf("the codec flags leave the offer no audio codec, and %s", noTranscoding)
	case len(kept) == 0: // a list of audio codecs says nothing of video
		return nil
	}
	line := strings.Fields(m.Lines[0][len("m="):])[:3]
	for _, c := range kept {
		line = append(line, strconv.Itoa(int(c.Type)))
	}
	m.Lines[0] = "m=" + strings.Join(line, " ")
	m.Lines = slices.DeleteFunc(m.Lines, func(line string) bool {
		name, value, _ := sdp.CutAttribute(line)
		n, _, specific := sdp.CutPayloadType(name, value)
		return specific && !slices.ContainsFunc(kept, func(c sdp.Codec) bool { return c.Type == n })
	})
	return nil
}
