package speech

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/pion/rtp"

	"mediaproxy/internal/handset"
)

const (
	headerSize  = 44
	maxRecorded = 18 * 3600 * sampleRate // samples: just under 1 GiB
	maxGap      = sampleRate             // a longer jump of the RTP clock starts a new stretch
	maxStreams  = 32                     // talkers whose clocks are remembered
)

// Recorder writes G.711 speech to a WAV file of 16-bit samples at 8 kHz. Bursts
// follow each other without the pauses between them. Within one, each packet
// goes where its timestamp says, so a lost one leaves silence. The file is
// whole after every packet.
type Recorder struct {
	mu      sync.Mutex // guards the rest
	file    *os.File
	length  int64 // samples
	streams []stream
	err     error // the first
}

// stream ties a talker's clock to a place in the file.
type stream struct {
	ssrc, timestamp uint32
	start, place    int64 // of its first and its latest packet
}

// Record creates the file, or empties it.
func Record(path string) (*Recorder, error) {
	file, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	r := &Recorder{file: file}
	if err := r.writeHeader(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return r, nil
}

func (r *Recorder) writeHeader() error {
	size := uint32(2 * r.length)
	b := little.AppendUint32([]byte("RIFF"), headerSize-8+size)
	b = little.AppendUint32(append(b, "WAVEfmt "...), 16)
	b = little.AppendUint16(little.AppendUint16(b, uint16(tagPCM)), 1) // one channel
	b = little.AppendUint32(little.AppendUint32(b, sampleRate), 2*sampleRate)
	b = little.AppendUint16(little.AppendUint16(b, 2), 16) // bytes in a block, bits in a sample
	_, err := r.file.WriteAt(little.AppendUint32(append(b, "data"...), size), 0)
	return err
}

// Write takes a packet of a call with a codec. Close reports what went wrong.
func (r *Recorder) Write(codec handset.Codec, p *rtp.Packet) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = cmp.Or(r.err, r.write(codec, p))
}

func (r *Recorder) write(codec handset.Codec, p *rtp.Packet) error {
	law := laws[codec.Name]
	if law == nil {
		return fmt.Errorf("speech in %s was left out: only G.711 can be recorded", codec.Name)
	}
	place := r.place(p)
	end := place + int64(len(p.Payload))
	if end > maxRecorded {
		return errors.New("the recording stopped at its limit of 18 hours")
	}
	samples := make([]byte, 0, 2*len(p.Payload))
	for _, code := range p.Payload {
		samples = little.AppendUint16(samples, uint16(law.expand(code)))
	}
	if _, err := r.file.WriteAt(samples, headerSize+2*place); err != nil {
		return err
	}
	r.length = max(r.length, end)
	return r.writeHeader()
}

func (r *Recorder) place(p *rtp.Packet) int64 {
	s := stream{p.SSRC, p.Timestamp, r.length, r.length}
	if i := slices.IndexFunc(r.streams, func(s stream) bool { return s.ssrc == p.SSRC }); i >= 0 {
		known := r.streams[i]
		r.streams = slices.Delete(r.streams, i, i+1)
		place := known.place + int64(int32(p.Timestamp-known.timestamp))
		if place >= max(known.start, r.length-maxGap) && place <= r.length+maxGap {
			s.start, s.place = known.start, place
		}
	}
	r.streams = append(r.streams[max(0, len(r.streams)-maxStreams+1):], s)
	return s.place
}

// Close closes the file, and reports the first thing that was not recorded.
func (r *Recorder) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return errors.Join(r.err, r.file.Close())
}
