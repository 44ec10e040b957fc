package speech

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

// Limits on a WAV file.
const (
	minRate, maxRate = 4000, 384000
	maxChannels      = 32
)

// formatTag says how a WAV file's samples are written (RFC 2361).
type formatTag uint16

const (
	tagPCM        formatTag = 1
	tagFloat      formatTag = 3
	tagALaw       formatTag = 6
	tagMuLaw      formatTag = 7
	tagExtensible formatTag = 0xfffe // the true tag opens the subformat
)

const convertHint = `; "sox IN -b 16 -e signed OUT.wav" converts it`

var little = binary.LittleEndian

// wavFormat is a file's "fmt " chunk.
type wavFormat struct {
	channels, rate int
	width          int                  // bytes in a sample
	decode         func([]byte) float64 // to the range -1 to 1
}

// parseWAV mixes the channels, and resamples them to 8 kHz.
func parseWAV(data []byte) (*Clip, error) {
	if len(data) < 12 || string(data[8:12]) != "WAVE" {
		return nil, errors.New("not a WAV file, though it begins like one")
	} else if string(data[:4]) != "RIFF" {
		return nil, fmt.Errorf("a WAV file of the form %s is not supported"+convertHint, data[:4])
	}
	var format *wavFormat
	for rest := data[12:]; len(rest) >= 8; {
		// A recorder that wrote to a pipe, or was cut off, left a size that is too large.
		id, size := string(rest[:4]), int(min(int64(little.Uint32(rest[4:])), int64(len(rest)-8)))
		body := rest[8 : 8+size]
		rest = rest[min(8+size+size%2, len(rest)):]
		switch {
		case id == "fmt ":
			var err error
			if format, err = parseFormat(body); err != nil {
				return nil, err
			}
		case id == "data" && format != nil:
			return format.clip(body)
		}
	}
	return nil, errors.New(`the WAV file has no "fmt " chunk with a "data" chunk after it`)
}

func parseFormat(b []byte) (*wavFormat, error) {
	if len(b) < 16 {
		return nil, errors.New(`the WAV file's "fmt " chunk is too short`)
	}
	tag, depth := formatTag(little.Uint16(b)), int(little.Uint16(b[14:]))
	if tag == tagExtensible && len(b) >= 26 {
		tag = formatTag(little.Uint16(b[24:]))
	}
	f := &wavFormat{channels: int(little.Uint16(b[2:])), rate: int(min(little.Uint32(b[4:]), math.MaxInt32)), width: (depth + 7) / 8}
	switch f.decode = decoder(tag, f.width); {
	case f.decode == nil:
		return nil, fmt.Errorf("WAV format %#04x with %d bits is not PCM, floating point, A-law or µ-law"+convertHint, uint16(tag), depth)
	case f.channels < 1 || f.channels > maxChannels:
		return nil, fmt.Errorf("the WAV file has %d channels, not 1 to %d", f.channels, maxChannels)
	case f.rate < minRate || f.rate > maxRate:
		return nil, fmt.Errorf("the WAV file has %d samples a second, not %d to %d", f.rate, minRate, maxRate)
	case int(little.Uint16(b[12:])) != f.channels*f.width:
		return nil, fmt.Errorf("the WAV file's block size does not fit %d channels of %d bits"+convertHint, f.channels, depth)
	}
	return f, nil
}

func decoder(tag formatTag, width int) func([]byte) float64 {
	switch {
	case tag == tagPCM && width == 1: // the one unsigned form
		return func(b []byte) float64 { return (float64(b[0]) - 128) / 128 }
	case tag == tagPCM && width >= 2 && width <= 4: // G.711 keeps less than the top 16 bits
		return func(b []byte) float64 { return float64(int16(little.Uint16(b[width-2:]))) / 32768 }
	case tag == tagFloat && width == 4:
		return func(b []byte) float64 { return clamp(float64(math.Float32frombits(little.Uint32(b)))) }
	case tag == tagFloat && width == 8:
		return func(b []byte) float64 { return clamp(math.Float64frombits(little.Uint64(b))) }
	case tag == tagALaw && width == 1:
		return func(b []byte) float64 { return float64(expandA(b[0])) / 32768 }
	case tag == tagMuLaw && width == 1:
		return func(b []byte) float64 { return float64(expandMu(b[0])) / 32768 }
	}
	return nil
}

func clamp(level float64) float64 {
	if math.IsNaN(level) {
		return 0
	}
	return min(max(level, -1), 32767.0/32768)
}

func (f *wavFormat) clip(data []byte) (*Clip, error) {
	count, most := len(data)/(f.channels*f.width), f.rate*int(MaxLength/time.Second)
	if count == 0 {
		return nil, errors.New("the WAV file has no samples")
	}
	mono := make([]float32, min(count, most))
	for i := range mono {
		for channel := range f.channels {
			mono[i] += float32(f.decode(data[(i*f.channels+channel)*f.width:])) / float32(f.channels)
		}
	}
	clip := encode(resample(mono, f.rate), PCMA)
	clip.Cut = count > most
	return clip, nil
}

// resample converts to 8 kHz through a windowed sinc filter, which takes out
// what would otherwise fold back into the voice band.
func resample(in []float32, rate int) []int16 {
	const lobes = 16 // on each side
	step := float64(rate) / sampleRate
	cutoff := 0.9 / max(1, step) // as a share of the input's Nyquist frequency
	reach := lobes / cutoff
	out := make([]int16, int(math.Ceil(float64(len(in))/step)))
	for i := range out {
		var level float64
		if centre := float64(i) * step; rate == sampleRate {
			level = float64(in[i])
		} else {
			for j := max(0, int(math.Ceil(centre-reach))); j < len(in) && float64(j) < centre+reach; j++ {
				weight := cutoff
				if x := math.Pi * cutoff * (float64(j) - centre); x != 0 {
					weight *= math.Sin(x) / x * (1 + math.Cos(x/lobes)) / 2
				}
				level += weight * float64(in[j])
			}
		}
		out[i] = int16(math.Round(32768 * clamp(level)))
	}
	return out
}
