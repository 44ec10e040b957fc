package handset

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/pion/srtp/v3"

	"mediaproxy/floor"
)

const (
	replayWindow = 128
	lastIndex    = 1<<31 - 1 // of SRTCP
	keptKeys     = 3         // the one in use, the one before, and one that is on offer
)

// ErrNonce means that the server chose an SSRC for us which it uses itself.
var ErrNonce = errors.New("the server uses that SSRC under the same key, so a nonce could repeat")

// Master is an SRTP master key for AEAD_AES_128_GCM (RFC 7714).
type Master struct{ Key, Salt, MKI []byte }

// String keeps the key out of logs.
func (m Master) String() string { return fmt.Sprintf("master key with MKI %x", m.MKI) }

func (m Master) context(options ...srtp.ContextOption) (*srtp.Context, error) {
	return srtp.CreateContext(m.Key, m.Salt, srtp.ProtectionProfileAeadAes128Gcm, append(options, srtp.MasterKeyIndicator(m.MKI))...)
}

// Guard is SRTCP between a client and its server (TS 24.380 §13.3). One key
// covers all the client's calls in both directions, so they share one Guard.
// The zero value refuses everything until it has a key. A nil one leaves all clear.
type Guard struct {
	mu      sync.Mutex
	keys    []*guardKey // oldest first
	sending *guardKey
	// index numbers all that is sent, under any SSRC and key. It starts at
	// random, because a provisioned key outlives the process.
	index   uint32
	refused int
}

type guardKey struct {
	mki     []byte
	in, out *srtp.Context
}

// Accept adds a key for what arrives. The server may use a new key before its
// answer to the upload comes, and the old one for a moment after.
func (g *Guard) Accept(m Master) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.find(m.MKI) != nil {
		return nil
	}
	in, err := m.context(srtp.SRTCPReplayProtection(replayWindow))
	if err != nil {
		return err
	}
	out, err := m.context()
	if err != nil {
		return err
	}
	if len(g.keys) == keptKeys {
		oldest := slices.IndexFunc(g.keys, func(k *guardKey) bool { return k != g.sending })
		g.keys = slices.Delete(g.keys, oldest, oldest+1)
	}
	g.keys = append(g.keys, &guardKey{m.MKI, in, out})
	return nil
}

// Use sends under a key that has been accepted.
func (g *Guard) Use(mki []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sending = g.find(mki); g.index == 0 {
		g.index = 1 + rand.Uint32N(lastIndex/2)
	}
}

// Refused counts the datagrams that were clear, forged or replayed.
func (g *Guard) Refused() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.refused
}

// find returns the key whose MKI ends the bytes.
func (g *Guard) find(tail []byte) *guardKey {
	for _, k := range g.keys {
		if bytes.HasSuffix(tail, k.mki) {
			return k
		}
	}
	return nil
}

// expect notes an SSRC that the server is going to send with.
func (g *Guard) expect(ssrc floor.SSRC) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, k := range g.keys {
		k.in.SetIndex(uint32(ssrc), 0)
	}
}

func (g *Guard) seal(packet []byte) ([]byte, error) {
	if g == nil {
		return packet, nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	k, ssrc := g.sending, binary.BigEndian.Uint32(packet[4:])
	if k == nil || g.index >= lastIndex {
		return nil, errors.New("there is no usable key for floor control")
	}
	if _, theirs := k.in.Index(ssrc); theirs {
		return nil, ErrNonce
	}
	k.out.SetIndex(ssrc, g.index)
	g.index++
	return k.out.EncryptRTCP(nil, packet, nil)
}

// open returns nil for a datagram that is refused.
func (g *Guard) open(datagram []byte) []byte {
	if g == nil {
		return datagram
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// The library would take a packet that is authentic but not encrypted, and
	// one of ours that has been sent back.
	if k := g.find(datagram); k != nil && len(datagram) >= 12+len(k.mki) && datagram[len(datagram)-len(k.mki)-4]&0x80 != 0 {
		if _, ours := k.out.Index(binary.BigEndian.Uint32(datagram[4:])); !ours {
			if plain, err := k.in.DecryptRTCP(nil, datagram, nil); err == nil {
				return plain
			}
		}
	}
	g.refused++
	return nil
}
