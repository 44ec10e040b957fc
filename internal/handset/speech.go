package handset

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/floor"
)

// maxSources bounds the bursts whose SSRCs a handset remembers.
const maxSources = 64

// Frame is one packet's worth of speech.
type Frame struct {
	At        time.Duration // when it is sent, from the first frame
	Timestamp uint32        // on the RTP clock, from the first frame
	Payload   []byte
}

// Counts are what a handset has received besides speech.
type Counts struct {
	Reports    int // RTCP
	Unreadable int // speech that was forged, replayed or under another key
}

// Protect has speech sent and heard as SRTP from now on.
func (h *Handset) Protect(keys SpeechKeys) error {
	c, err := newCipher(keys)
	if err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.cipher = c
	for _, packet := range h.sealed {
		h.hear(packet)
	}
	h.sealed = nil
	return nil
}

// Talk sends speech in real time, until it ends or the floor is lost. A call
// without floor control needs no grant. Talk passes each packet to sent just
// before it is encrypted and leaves; sent must not use the handset.
func (h *Handset) Talk(ctx context.Context, speech []Frame, sent func(packet []byte)) error {
	start, origin := time.Now(), rand.Uint32()
	for i, frame := range speech {
		select {
		case <-time.After(time.Until(start.Add(frame.At))):
		case <-ctx.Done():
			return ctx.Err()
		}
		header := rtp.Header{Version: 2, Marker: i == 0, PayloadType: h.Session.Codec.Type, Timestamp: origin + frame.Timestamp}
		if talking, err := h.say(rtp.Packet{Header: header, Payload: frame.Payload}, sent); !talking {
			return err
		}
	}
	return nil
}

// say holds the lock while it sends, so that no speech follows Floor Release.
func (h *Handset) say(p rtp.Packet, sent func([]byte)) (talking bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	ssrc, talking := h.machine.Talking()
	switch {
	case h.closed:
		return false, errors.New("the call is over")
	case !talking && (h.proxy.Control.IsValid() || !h.proxy.Audio.IsValid()):
		return false, nil
	case h.Session.Secure && h.cipher == nil:
		return false, errors.New("the call has no key for its speech")
	}
	ssrc = cmp.Or(ssrc, h.ssrc) // an older server names none
	h.remember(ssrc)
	h.seq++
	if p.SSRC, p.SequenceNumber = uint32(ssrc), h.seq; h.cipher != nil {
		h.cipher.number(&p)
	}
	packet, err := p.Marshal()
	if err != nil {
		return false, err
	}
	if sent(packet); h.cipher != nil {
		if packet, err = h.cipher.seal(packet); err != nil {
			return false, err
		}
	}
	err = h.sockets.SendSpeech(h.proxy, packet)
	if h.said.count(time.Now(), &p.Header, len(p.Payload), h.Session.Codec.Rate) {
		h.sendReport(p.SSRC, h.said.senderReport())
	}
	return err == nil, err
}

// Heard returns every packet that has reached its audio port, decrypted.
func (h *Handset) Heard() [][]byte {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.heard)
}

// Counts returns the counts so far.
func (h *Handset) Counts() Counts {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts
}

func (h *Handset) onSpeech(packet []byte, _ netip.AddrPort) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.Session.Secure && h.cipher == nil { // it has overtaken the answer with its key
		h.sealed = append(h.sealed[max(0, len(h.sealed)-maxStrays+1):], slices.Clone(packet))
		return
	}
	h.hear(packet)
}

func (h *Handset) hear(packet []byte) {
	if h.cipher != nil {
		var err error
		if packet, err = h.cipher.open(packet); err != nil {
			h.counts.Unreadable++
			return
		}
	}
	if h.watcher.Speech != nil {
		h.watcher.Speech(packet)
	} else {
		h.heard = append(h.heard, slices.Clone(packet))
	}
	var header rtp.Header
	if size, err := header.Unmarshal(packet); err == nil {
		now := time.Now()
		h.remember(floor.SSRC(header.SSRC))
		h.machine.Heard(floor.SSRC(header.SSRC), now, now)
		if h.received.count(now, &header, len(packet)-size, h.Session.Codec.Rate) {
			h.sendReport(uint32(h.ssrc), h.received.receiverReport(uint32(h.ssrc)))
		}
	}
}

func (h *Handset) remember(ssrc floor.SSRC) {
	if !slices.Contains(h.known, ssrc) {
		h.known = append(h.known[max(0, len(h.known)-maxSources+1):], ssrc)
	}
}

func (h *Handset) sources() []floor.SSRC {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.known)
}

func (h *Handset) knows(ssrc floor.SSRC) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return ssrc != 0 && slices.Contains(h.known, ssrc)
}

// expectsStrangers reports whether speech comes without its SSRC being announced.
func (h *Handset) expectsStrangers() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.proxy.Control.IsValid() || slices.Contains(h.known, 0)
}
