package speech

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/internal/handset"
)

func TestG711(t *testing.T) {
	for sample, want := range map[int16][2]byte{
		0: {0xd5, 0xff}, -1: {0x55, 0x7f}, 256: {0xc5, 0xe7}, 1000: {0xfa, 0xce}, 32767: {0xaa, 0x80}, -32768: {0x2a, 0x00},
	} {
		if got := [2]byte{compressA(sample), compressMu(sample)}; got != want {
			t.Errorf("%d: got %#x, want %#x", sample, got, want)
		}
	}
	for name, law := range laws {
		for sample := math.MinInt16; sample <= math.MaxInt16; sample++ {
			back := law.expand(law.compress(int16(sample)))
			if off := math.Abs(float64(int(back) - sample)); off > 8+math.Abs(float64(sample))/30 || law.expand(law.compress(back)) != back {
				t.Fatalf("%s turns %d into %d", name, sample, back)
			}
		}
	}
}

func chunk(id string, body []byte) []byte {
	return slices.Concat(little.AppendUint32([]byte(id), uint32(len(body))), body, make([]byte, len(body)%2))
}

type form struct {
	tag                   formatTag
	depth, channels, rate int
	extensible            bool
}

func (f form) file(samples []byte) []byte {
	block := f.channels * f.depth / 8
	b := little.AppendUint16(little.AppendUint16(nil, uint16(f.tag)), uint16(f.channels))
	b = little.AppendUint32(little.AppendUint32(b, uint32(f.rate)), uint32(f.rate*block))
	b = little.AppendUint16(little.AppendUint16(b, uint16(block)), uint16(f.depth))
	if f.extensible {
		b = slices.Concat(b, []byte{22, 0, byte(f.depth), 0, 0, 0, 0, 0}, b[:2], make([]byte, 14))
		little.PutUint16(b, uint16(tagExtensible))
	}
	return chunk("RIFF", slices.Concat([]byte("WAVE"), chunk("LIST", []byte("odd")), chunk("fmt ", b), chunk("data", samples), chunk("id3 ", []byte("tags"))))
}

// tone is a fifth of a second at half of full scale.
func (f form) tone(hertz float64) (b []byte) {
	for i := range f.rate / 5 * f.channels {
		level := math.Sin(2*math.Pi*hertz*float64(i/f.channels)/float64(f.rate)) / 2
		switch {
		case f.tag == tagALaw:
			b = append(b, compressA(int16(level*32768)))
		case f.tag == tagMuLaw:
			b = append(b, compressMu(int16(level*32768)))
		case f.tag == tagFloat && f.depth == 32:
			b = little.AppendUint32(b, math.Float32bits(float32(level)))
		case f.tag == tagFloat:
			b = little.AppendUint64(b, math.Float64bits(level))
		case f.depth == 8:
			b = append(b, byte(128+level*128))
		default:
			b = append(b, little.AppendUint32(nil, uint32(int32(level*(1<<31))))[4-f.depth/8:]...)
		}
	}
	return f.file(b)
}

var telephone = form{tagPCM, 16, 1, 8000, false}

// worst is the clip's greatest distance from a tone, away from its two ends.
func worst(c *Clip, hertz, amplitude float64) (most float64) {
	for _, frame := range c.Frames[1 : len(c.Frames)-1] {
		for i, code := range frame.Payload {
			want := amplitude * math.Sin(2*math.Pi*hertz*float64(int(frame.Timestamp)+i)/sampleRate)
			most = max(most, math.Abs(float64(laws[c.Codec.Name].expand(code))/32768-want))
		}
	}
	return most
}

func TestCommonFormsOfWAVGiveTheSameTone(t *testing.T) {
	for _, f := range []form{
		telephone, {tagPCM, 8, 1, 11025, false}, {tagPCM, 16, 2, 44100, false}, {tagPCM, 24, 2, 48000, true},
		{tagPCM, 32, 6, 96000, true}, {tagPCM, 16, 1, 6000, false}, {tagFloat, 32, 1, 16000, false}, {tagFloat, 64, 2, 22050, true},
		{tagALaw, 8, 1, 8000, false}, {tagMuLaw, 8, 1, 8000, false},
	} {
		clip, err := parse(f.tone(1010))
		check(t, err)
		other, err := clip.In(PCMU)
		check(t, err)
		if off := max(worst(clip, 1010, 0.5), worst(other, 1010, 0.5)); len(clip.Frames) != 10 || off > 0.035 {
			t.Errorf("%+v: %d frames, off by %.3f", f, len(clip.Frames), off)
		}
	}
}

func TestWhatIsAboveTheVoiceBandDoesNotFoldBack(t *testing.T) {
	clip, err := parse(form{tagPCM, 16, 1, 44100, false}.tone(5000))
	check(t, err)
	if left := worst(clip, 0, 0); left > 0.005 {
		t.Errorf("%.3f of the tone is left", left)
	}
}

func TestWAVFromAPipeIsReadToItsEndOrTheLimit(t *testing.T) {
	data := slices.Concat(telephone.file(nil)[:56], make([]byte, 2*31*sampleRate))
	little.PutUint32(data[52:], math.MaxUint32)
	clip, err := parse(data)
	check(t, err)
	if want := "1500 packets of PCMA (the first 30.0 s)"; clip.String() != want {
		t.Errorf("got %q, want %q", clip, want)
	}
}

func TestBadWAVs(t *testing.T) {
	good := telephone.tone(1000)
	for want, data := range map[string][]byte{
		"though it begins like one": []byte("RIFF....AVI LIST"),
		"form RF64":                 append([]byte("RF64"), good[4:]...),
		"format 0x0011":             form{0x11, 4, 1, 8000, false}.file([]byte{1}),
		"0 channels":                form{tagPCM, 16, 0, 8000, false}.file([]byte{1, 2}),
		"100 samples a second":      form{tagPCM, 16, 1, 100, false}.file([]byte{1, 2}),
		"block size":                form{tagPCM, 12, 1, 8000, false}.file([]byte{1, 2}),
		"no samples":                telephone.file([]byte{1}),
		"too short":                 good[:40],
		`"data" chunk`:              good[:50],
	} {
		if _, err := parse(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzWAV(f *testing.F) {
	f.Add(telephone.file([]byte("some samples")))
	f.Add(form{tagFloat, 32, 2, 44100, true}.file([]byte("and some more samples")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parseWAV(data); err == nil && len(c.Lasting(time.Second)) != 50 {
			t.Error("an accepted file does not fill a second")
		}
	})
}

func TestCodecsAndConversion(t *testing.T) {
	wideband, err := ParseCodec("AMR-WB/16000;octet-align=1")
	check(t, err)
	if static, _ := ParseCodec("pcmu"); static != PCMU || wideband != (handset.Codec{Type: 96, Name: "AMR-WB", Rate: 16000, Fmtp: "octet-align=1"}) {
		t.Errorf("got %+v and %+v", static, wideband)
	}
	for _, bad := range []string{"", "AMR-WB", "PCMA/0", "X/8000;a\r\nm=video"} {
		if _, err := ParseCodec(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
	frames := []handset.Frame{{Payload: []byte{0xfa, 0x2a}}}
	for _, c := range []struct {
		from, to handset.Codec
		want     string // empty if it cannot be done
	}{
		{PCMA, PCMU, "\xce\x00"}, {PCMA, PCMA, "\xfa\x2a"}, {handset.Codec{Type: 104}, wideband, "\xfa\x2a"},
		{PCMA, wideband, ""}, {handset.Codec{Type: 104}, PCMA, ""}, {staticCodecs[18], PCMA, ""},
	} {
		got, err := (&Clip{Codec: c.from, Frames: frames}).In(c.to)
		if (err != nil) != (c.want == "") || err == nil && string(got.Frames[0].Payload) != c.want {
			t.Errorf("%v to %v: got %v, %v", c.from, c.to, got, err)
		}
	}
}

func TestRecorderPlacesPacketsByTheirClock(t *testing.T) {
	path := filepath.Join(t.TempDir(), "heard.wav")
	r, err := Record(path)
	check(t, err)
	write := func(codec handset.Codec, ssrc, timestamp uint32, code byte) {
		r.Write(codec, &rtp.Packet{Header: rtp.Header{SSRC: ssrc, Timestamp: timestamp}, Payload: []byte{code, code}})
	}
	write(PCMA, 1, math.MaxUint32-1, 0xc5)
	write(PCMA, 1, 2, 0xaa) // overtakes the next
	write(PCMA, 1, 0, 0xfa)
	write(PCMA, 1, 2, 0xaa) // a repeat
	write(PCMA, 1, 6, 0xc5) // after a loss
	write(PCMU, 2, 500, 0x80)
	write(PCMA, 1, 1<<30, 0xfa) // a new burst
	want := []int16{264, 264, 1008, 1008, 32256, 32256, 0, 0, 264, 264, 32124, 32124, 1008, 1008}
	clip, err := Load(path) // before Close
	check(t, err)
	if info, _ := os.Stat(path); !slices.Equal(clip.samples, want) || info.Size() != headerSize+2*int64(len(want)) {
		t.Errorf("got %v, want %v", clip.samples, want)
	}
	write(staticCodecs[18], 3, 0, 1)
	if err := r.Close(); err == nil || !strings.Contains(err.Error(), "G729") {
		t.Errorf("speech that was left out gave %v", err)
	}
}
