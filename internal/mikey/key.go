// Package mikey carries the keys of MCPTT in MIKEY-SAKKE I_MESSAGEs (RFC 3830,
// RFC 6509, TS 33.180 annex E), and derives SRTP and SRTCP master keys from them.
package mikey

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"mediaproxy/internal/kms"
	"mediaproxy/internal/sakke"
)

// Purpose is what a key is for (TS 33.180 annex G).
type Purpose uint8

// The purposes.
const (
	GMK Purpose = iota // a group's speech
	PCK                // a private call's speech
	CSK                // between a client and its server
	SPK                // between two servers
)

func (p Purpose) String() string {
	if p > SPK {
		return fmt.Sprintf("key of purpose %d", uint8(p))
	}
	return [...]string{"GMK", "PCK", "CSK", "SPK"}[p]
}

// KeyID names a key: four bits of purpose, and 28 random ones.
type KeyID uint32

const randomBits = 1<<28 - 1

// Purpose returns the top four bits.
func (id KeyID) Purpose() Purpose { return Purpose(id >> 28) }

// Bytes returns the ID as it travels.
func (id KeyID) Bytes() []byte { return binary.BigEndian.AppendUint32(nil, uint32(id)) }

func (id KeyID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

// Key is a GMK, PCK, CSK or SPK.
type Key struct {
	ID     KeyID                  `json:"id"`
	Secret [sakke.SecretSize]byte `json:"secret"`
	// Rand came with the key in its I_MESSAGE, and is part of every SRTP key
	// derivation. A provisioned key may have none. The derivation then goes
	// without it, which is this project's rule: TS 33.180 gives none.
	Rand []byte `json:"rand,omitempty"`
}

// String keeps the key out of logs.
func (k Key) String() string { return k.ID.Purpose().String() + " " + k.ID.String() }

// LogValue does so where logs are JSON.
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }

// NewKey draws a key.
func NewKey(p Purpose) Key {
	k, id := Key{Rand: make([]byte, minRand)}, make([]byte, 4)
	for _, b := range [][]byte{k.Secret[:], k.Rand, id} {
		_, _ = rand.Read(b) // it does not fail
	}
	k.ID = KeyID(p)<<28 | KeyID(binary.BigEndian.Uint32(id)&randomBits)
	return k
}

// ParseKey reads a provisioned key from hex. random may be empty.
func ParseKey(p Purpose, id, secret, random string) (Key, error) {
	idBytes, err := hex.DecodeString(id)
	if err != nil || len(idBytes) != 4 {
		return Key{}, errors.New("id must be 8 hex digits")
	}
	k := Key{ID: KeyID(binary.BigEndian.Uint32(idBytes))}
	if k.ID.Purpose() != p {
		return Key{}, fmt.Errorf("id must begin with %x, as that of every %s does", uint8(p), p)
	}
	b, err := hex.DecodeString(secret)
	if err != nil || len(b) != len(k.Secret) {
		return Key{}, errors.New("key must be 32 hex digits")
	}
	copy(k.Secret[:], b)
	if k.Rand, err = hex.AppendDecode(nil, []byte(random)); err != nil || len(k.Rand) > maxRand {
		return Key{}, fmt.Errorf("rand must be at most %d bytes in hex", maxRand)
	}
	return k, nil
}

// GroupKey returns the GMK that an identity holds for a group.
func GroupKey(me *kms.Identity, group string) (Key, bool) {
	k, ok := me.Groups[group]
	return Key{KeyID(k.ID), k.Secret, k.Rand}, ok
}

// Derive is the key derivation function of TS 33.220 annex B.2.
func (k Key) Derive(code byte, fields ...[]byte) []byte { return k.mac(kms.Fields(code, fields...)) }

func (k Key) mac(parts ...[]byte) []byte {
	h := hmac.New(sha256.New, k.Secret[:])
	h.Write(slices.Concat(parts...))
	return h.Sum(nil)
}

// salted turns a GMK-ID into a user's GUK-ID, and back (TS 33.180 annex F.1.3).
func (k Key) salted(user string) KeyID {
	return k.ID ^ KeyID(binary.BigEndian.Uint32(k.Derive(0x50, []byte(user))[sha256.Size-4:])&randomBits)
}

// Master keys AEAD_AES_128_GCM in SRTP or SRTCP.
type Master struct{ Key, Salt, MKI []byte }

// Hex returns the three in hex.
func (m Master) Hex() (key, salt, mki string) {
	return hex.EncodeToString(m.Key), hex.EncodeToString(m.Salt), hex.EncodeToString(m.MKI)
}

// String keeps the key out of logs.
func (m Master) String() string { return fmt.Sprintf("master key with MKI %x", m.MKI) }

// LogValue does so where logs are JSON.
func (m Master) LogValue() slog.Value { return slog.StringValue(m.String()) }

// session is a crypto session ID (TS 33.180 annex E.1.3).
type session byte

const (
	initiatorSpeech session = 0
	responderSpeech session = 1
	groupSpeech     session = 4
	floorControl    session = 6
)

// Floor returns what a CSK or SPK gives for floor control and RTCP, both ways.
func (k Key) Floor() Master { return k.master(floorControl, k.ID) }

// Private returns what a PCK gives for one side's speech. The initiator is
// the side that wrote the I_MESSAGE.
func (k Key) Private(fromInitiator bool) Master {
	if fromInitiator {
		return k.master(initiatorSpeech, k.ID)
	}
	return k.master(responderSpeech, k.ID)
}

// Group returns what a GMK gives for one talker's speech.
func (k Key) Group(talker string) Master { return k.GroupOf(k.salted(talker)) }

// GroupOf is Group for a listener, who finds the talker's GUK-ID in the second
// half of a packet's MKI.
func (k Key) GroupOf(guk KeyID) Master {
	m := k.master(groupSpeech, guk)
	m.MKI = append(m.MKI, guk.Bytes()...)
	return m
}

// master follows RFC 3830 section 4.1.3 with the PRF of RFC 6043 section 6.1,
// of which one round is enough.
func (k Key) master(cs session, bundle KeyID) Master {
	prf := func(constant uint32) []byte {
		label := slices.Concat(binary.BigEndian.AppendUint32(nil, constant), []byte{byte(cs)}, bundle.Bytes(), k.Rand)
		return k.mac(k.mac(label), label)
	}
	return Master{prf(0x2AD01C64)[:16], prf(0x39A2C14B)[:12], k.ID.Bytes()}
}
