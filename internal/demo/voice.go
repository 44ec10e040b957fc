package demo

import (
	"math"
	"math/bits"
	"time"

	"mediaproxy/internal/handset"
)

const (
	sampleRate = 8000
	frameTime  = 20 * time.Millisecond
	phraseTime = time.Second
)

// voice is where the handsets get their speech.
type voice struct {
	codec handset.Codec
	whole func(pitch int) []handset.Frame // at least one frame
}

var synthesised = voice{codec: staticCodecs[8], whole: hum}

// lasting returns speech cut or repeated to a length.
func (v voice) lasting(pitch int, length time.Duration) (speech []handset.Frame) {
	frames := v.whole(pitch)
	last := frames[len(frames)-1]
	period, ticks := last.At+frameTime, last.Timestamp+v.codec.Rate/uint32(time.Second/frameTime)
	for i := 0; ; i++ {
		frame, lap := frames[i%len(frames)], i/len(frames)
		frame.At += time.Duration(lap) * period
		frame.Timestamp += uint32(lap) * ticks
		if frame.At >= length {
			return speech
		}
		speech = append(speech, frame)
	}
}

// hum is a few syllables of a vowel, in G.711 A-law.
func hum(pitch int) []handset.Frame {
	const samples = int(sampleRate * frameTime / time.Second)
	const syllablesPerSecond = 4
	hertz := 100 + 1.25*float64(pitch)
	frames := make([]handset.Frame, phraseTime/frameTime)
	for i := range frames {
		payload := make([]byte, samples)
		for j := range payload {
			t := float64(i*samples+j) / sampleRate
			var level float64
			for harmonic := 1.0; harmonic <= 4; harmonic++ {
				level += math.Sin(2*math.Pi*hertz*harmonic*t) / harmonic
			}
			payload[j] = aLaw(int16(8000 * level * math.Abs(math.Sin(math.Pi*syllablesPerSecond*t))))
		}
		frames[i] = handset.Frame{At: time.Duration(i) * frameTime, Timestamp: uint32(i * samples), Payload: payload}
	}
	return frames
}

// aLaw compresses a sample to a sign, a three-bit segment and a four-bit step,
// with every other bit inverted (ITU-T G.711).
func aLaw(sample int16) byte {
	sign := byte(0x80)
	if sample < 0 {
		sign, sample = 0, ^sample
	}
	magnitude := uint16(sample) >> 4
	segment := max(0, bits.Len16(magnitude)-4)
	step := byte(magnitude>>max(0, segment-1)) & 0x0f
	return (sign | byte(segment)<<4 | step) ^ 0x55
}
