// Package speech gives simulated handsets something to say, from a WAV file, a
// packet capture or a synthesiser, and records what they hear.
package speech

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mediaproxy/internal/handset"
)

// Limits on a file of speech.
const (
	MaxFileSize = 64 << 20
	MaxLength   = 30 * time.Second // the default T2; the rest is not played
)

const (
	sampleRate   = 8000
	frameTime    = 20 * time.Millisecond
	frameSamples = 160
	firstDynamic = 96 // payload type
)

// The two codecs that this package can encode and decode (ITU-T G.711).
var (
	PCMU = handset.Codec{Type: 0, Name: "PCMU", Rate: sampleRate}
	PCMA = handset.Codec{Type: 8, Name: "PCMA", Rate: sampleRate}
)

// staticCodecs are the speech formats with a fixed payload type (RFC 3551).
var staticCodecs = map[uint8]handset.Codec{
	0:  PCMU,
	3:  {Type: 3, Name: "GSM", Rate: 8000},
	4:  {Type: 4, Name: "G723", Rate: 8000},
	8:  PCMA,
	9:  {Type: 9, Name: "G722", Rate: 8000},
	18: {Type: 18, Name: "G729", Rate: 8000},
}

var codecText = regexp.MustCompile(`^([A-Za-z][\w.-]{0,31})(?:/([1-9]\d{3,5}))?(?:;([ -~]{1,200}))?$`)

// ParseCodec reads NAME[/RATE[;PARAMETERS]]. A codec without a fixed payload
// type needs its rate.
func ParseCodec(text string) (handset.Codec, error) {
	if m := codecText.FindStringSubmatch(text); m != nil {
		rate, _ := strconv.ParseUint(m[2], 10, 32) // 0 if there is none
		for _, c := range staticCodecs {
			if strings.EqualFold(c.Name, m[1]) && (rate == 0 || rate == uint64(c.Rate)) {
				c.Fmtp = m[3]
				return c, nil
			}
		}
		if rate != 0 {
			return handset.Codec{Type: firstDynamic, Name: m[1], Rate: uint32(rate), Fmtp: m[3]}, nil
		}
	}
	return handset.Codec{}, fmt.Errorf("%.60q is not a codec such as PCMA, PCMU or AMR-WB/16000;octet-align=1", text)
}

// Clip is a stretch of speech, of at least one frame.
type Clip struct {
	// Codec has no name or rate if the frames were captured with a dynamic
	// payload type, which only signalling explains.
	Codec  handset.Codec
	Frames []handset.Frame
	Cut    bool // at MaxLength

	samples []int16 // if the frames were encoded from these
}

// Load reads a WAV file, or the longest RTP stream of a pcap or pcapng file.
func Load(path string) (*Clip, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err) // the caller names the file
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxFileSize+1))
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("the file is larger than %d MiB", MaxFileSize>>20)
	}
	return parse(data)
}

func parse(data []byte) (*Clip, error) {
	for _, magic := range []string{"RIFF", "RIFX", "RF64"} {
		if bytes.HasPrefix(data, []byte(magic)) {
			return parseWAV(data)
		}
	}
	return parseCapture(data)
}

// Hum is a second of a vowel in four syllables, higher with each step of pitch.
func Hum(pitch int) *Clip {
	hertz, samples := 100+1.25*float64(pitch), make([]int16, sampleRate)
	for i := range samples {
		t := float64(i) / sampleRate
		var level float64
		for harmonic := 1.0; harmonic <= 4; harmonic++ {
			level += math.Sin(2*math.Pi*hertz*harmonic*t) / harmonic
		}
		samples[i] = int16(8000 * level * math.Abs(math.Sin(4*math.Pi*t)))
	}
	return encode(samples, PCMA)
}

// encode fills up the last frame with silence.
func encode(samples []int16, codec handset.Codec) *Clip {
	clip, law := &Clip{Codec: codec, samples: samples}, laws[codec.Name]
	for at := 0; at < len(samples); at += frameSamples {
		payload := bytes.Repeat([]byte{law.compress(0)}, frameSamples)
		for i, sample := range samples[at:min(at+frameSamples, len(samples))] {
			payload[i] = law.compress(sample)
		}
		clip.Frames = append(clip.Frames, handset.Frame{At: time.Duration(len(clip.Frames)) * frameTime, Timestamp: uint32(at), Payload: payload})
	}
	return clip
}

// In returns the clip for a call with a codec. It converts only from one law of
// G.711 to the other.
func (c *Clip) In(codec handset.Codec) (*Clip, error) {
	from, to, out := laws[c.Codec.Name], laws[codec.Name], *c
	switch out.Codec = codec; {
	case c.Codec.Name == codec.Name, c.Codec.Name == "" && staticCodecs[codec.Type].Name != codec.Name:
	case from == nil || to == nil:
		return nil, fmt.Errorf("speech in %s cannot be sent as %s", c.format(), codec.Name)
	case c.samples != nil:
		out.Frames = encode(c.samples, codec).Frames
	default:
		out.Frames = make([]handset.Frame, len(c.Frames))
		for i, frame := range c.Frames {
			frame.Payload = bytes.Clone(frame.Payload)
			for j, code := range frame.Payload {
				frame.Payload[j] = to.compress(from.expand(code))
			}
			out.Frames[i] = frame
		}
	}
	return &out, nil
}

// Lasting returns the frames, cut or repeated to a length.
func (c *Clip) Lasting(length time.Duration) (speech []handset.Frame) {
	last := c.Frames[len(c.Frames)-1]
	period, ticks := last.At+frameTime, last.Timestamp+c.Codec.Rate/uint32(time.Second/frameTime)
	for i := 0; ; i++ {
		frame, lap := c.Frames[i%len(c.Frames)], i/len(c.Frames)
		frame.At += time.Duration(lap) * period
		frame.Timestamp += uint32(lap) * ticks
		if frame.At >= length {
			return speech
		}
		speech = append(speech, frame)
	}
}

func (c *Clip) format() string {
	return cmp.Or(c.Codec.Name, fmt.Sprint("payload type ", c.Codec.Type))
}

func (c *Clip) String() string {
	length := fmt.Sprintf("%.1f s", c.Frames[len(c.Frames)-1].At.Seconds())
	if c.Cut {
		length = "the first " + length
	}
	return fmt.Sprintf("%d packets of %s (%s)", len(c.Frames), c.format(), length)
}
