package handset

import (
	"errors"
	"math/rand/v2"

	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
)

// maxSenders bounds the talkers whose keys a call keeps at hand.
const maxSenders = 1024

// SpeechKeys protect a call's speech end to end (TS 33.180 clause 7.5).
type SpeechKeys struct {
	Own Master
	// Sender returns the key of whoever sends with an MKI as long as our own.
	Sender func(mki []byte) (Master, bool)
	// Group says that every packet carries its rollover counter (RFC 4771), so
	// that one who joins late can read it.
	Group bool
}

// cipher is the SRTP of one call.
type cipher struct {
	SpeechKeys
	out     *srtp.Context
	next    map[uint32]uint64 // by SSRC, the index of our next packet
	senders map[string]*srtp.Context
}

func newCipher(keys SpeechKeys) (c *cipher, err error) {
	c = &cipher{SpeechKeys: keys, next: map[uint32]uint64{}, senders: map[string]*srtp.Context{}}
	c.out, err = c.context(keys.Own)
	return c, err
}

func (c *cipher) context(m Master) (*srtp.Context, error) {
	options := []srtp.ContextOption{srtp.SRTPReplayProtection(replayWindow)}
	if c.Group {
		options = append(options, srtp.RolloverCounterCarryingTransform(srtp.RCCMode3, 1))
	}
	return m.context(options...)
}

// number gives a packet its sequence number, for seal. The server chooses the
// SSRC and may choose one again, so each has its own count. A group's key also
// outlives the call and the process, so there the count starts anywhere in 2^47.
func (c *cipher) number(p *rtp.Packet) {
	index, used := c.next[p.SSRC]
	if !used {
		if index = rand.Uint64N(1 << 15); c.Group {
			index = rand.Uint64N(1 << 47)
		}
	}
	c.next[p.SSRC], p.SequenceNumber = index+1, uint16(index)
	c.out.SetROC(p.SSRC, uint32(index>>16))
}

func (c *cipher) seal(packet []byte) ([]byte, error) { return c.out.EncryptRTP(nil, packet, nil) }

var errNoKey = errors.New("the speech is under an unknown key")

func (c *cipher) open(packet []byte) ([]byte, error) {
	end := len(packet)
	if c.Group {
		end -= 4
	}
	if end < len(c.Own.MKI) {
		return nil, errNoKey
	}
	mki := packet[end-len(c.Own.MKI) : end]
	if sender := c.senders[string(mki)]; sender != nil {
		return sender.DecryptRTP(nil, packet, nil)
	}
	master, ok := c.Sender(mki)
	if !ok {
		return nil, errNoKey
	}
	sender, err := c.context(master)
	if err != nil {
		return nil, err
	}
	if packet, err = sender.DecryptRTP(nil, packet, nil); err == nil {
		if len(c.senders) == maxSenders {
			clear(c.senders)
		}
		c.senders[string(mki)] = sender
	}
	return packet, err
}
