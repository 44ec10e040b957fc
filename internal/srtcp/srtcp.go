// Package srtcp protects RTCP with AEAD_AES_128_GCM (RFC 7714 section 9), the
// profile of TS 33.180 clause 9.4.8.
//
// It keeps no state. One key may serve thousands of legs, so the caller owns
// the indexes and the replay windows, and must never seal twice with the same
// key, SSRC and index.
package srtcp

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
)

// The sizes of a key's parts, in bytes.
const (
	KeySize  = 16
	SaltSize = 12
	MaxMKI   = 128 // RFC 4568 section 6.1
)

const (
	headerSize = 8 // stays in clear, and ends with the SSRC
	tagSize    = 16
	indexSize  = 4
	encrypted  = 1 << 31 // the E flag
)

// Index numbers the packets of one SSRC.
type Index uint32

// MaxIndex is the last index. After it the SSRC needs another key.
const MaxIndex = 1<<31 - 1

// Why Open refuses a packet.
var (
	ErrShort  = errors.New("too short for SRTCP")
	ErrMKI    = errors.New("SRTCP under another key")
	ErrClear  = errors.New("SRTCP that is not encrypted")
	ErrForged = errors.New("SRTCP that fails authentication")
)

// Key is a master key, ready for use. It is immutable, and safe for concurrent use.
type Key struct {
	aead cipher.AEAD
	salt [SaltSize]byte
	mki  []byte
	id   [16]byte
}

// NewKey derives the session keys, with a key derivation rate of zero. With
// an empty mki, packets carry none.
func NewKey(key, salt, mki []byte) (*Key, error) {
	switch {
	case len(key) != KeySize:
		return nil, fmt.Errorf("the master key has %d bytes, not %d", len(key), KeySize)
	case len(salt) != SaltSize:
		return nil, fmt.Errorf("the master salt has %d bytes, not %d", len(salt), SaltSize)
	case len(mki) > MaxMKI:
		return nil, fmt.Errorf("the MKI has %d bytes, more than %d", len(mki), MaxMKI)
	}
	master, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	// RFC 3711 section 4.3: one block of AES-CM is enough for each.
	derive := func(label byte) []byte {
		block := make([]byte, aes.BlockSize)
		copy(block, salt)
		block[7] ^= label
		master.Encrypt(block, block)
		return block
	}
	k, err := sessionKey(derive(3), derive(5)[:SaltSize])
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(slices.Concat([]byte("mediaproxy SRTCP key ID"), key, salt))
	k.id, k.mki = [16]byte(sum[:]), bytes.Clone(mki)
	return k, nil
}

func sessionKey(key, salt []byte) (*Key, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	return &Key{aead: aead, salt: [SaltSize]byte(salt)}, err
}

// ID is a one-way fingerprint of the master key and salt. Keys with one ID
// share their nonces, whatever their MKIs.
func (k *Key) ID() [16]byte { return k.id }

// Overhead is how many bytes Seal adds.
func (k *Key) Overhead() int { return tagSize + indexSize + len(k.mki) }

// String keeps the key out of logs.
func (k *Key) String() string { return fmt.Sprintf("SRTCP key with MKI %x", k.mki) }

// Seal appends the protected packet to dst, which may be packet[:0] but must
// not overlap it otherwise. It panics if the packet lacks its 8-byte header,
// or if index is above MaxIndex, where a nonce would repeat.
func (k *Key) Seal(dst, packet []byte, index Index) []byte {
	if len(packet) < headerSize || index > MaxIndex {
		panic("srtcp: Seal needs a whole header and an index of 31 bits")
	}
	in := k.inputs(packet, index)
	dst = append(slices.Grow(dst, len(packet)+k.Overhead()), packet[:headerSize]...)
	dst = k.aead.Seal(dst, in.nonce[:], packet[headerSize:], in.associated[:])
	spare.Put(in)
	return append(binary.BigEndian.AppendUint32(dst, encrypted|uint32(index)), k.mki...)
}

// Open appends the clear packet to dst. It does not look for replays: give the
// index to a Window. dst may be packet[:0], but then ErrForged leaves the
// packet wiped, and so useless for a try with another key.
func (k *Key) Open(dst, packet []byte) (clear []byte, index Index, err error) {
	if len(packet) < headerSize+k.Overhead() {
		return nil, 0, ErrShort
	}
	end := len(packet) - len(k.mki) - indexSize
	if !bytes.Equal(packet[end+indexSize:], k.mki) {
		return nil, 0, ErrMKI
	}
	word := binary.BigEndian.Uint32(packet[end:])
	if word&encrypted == 0 {
		return nil, 0, ErrClear
	}
	index = Index(word & MaxIndex)
	in := k.inputs(packet, index)
	clear, err = k.aead.Open(append(dst, packet[:headerSize]...), in.nonce[:], packet[headerSize:end], in.associated[:])
	spare.Put(in)
	if err != nil {
		return nil, 0, ErrForged
	}
	return clear, index, nil
}

// inputs are what GCM needs besides the text (RFC 7714 sections 9.1 and 9.2).
type inputs struct {
	nonce      [SaltSize]byte
	associated [headerSize + indexSize]byte
}

// spare saves an allocation: what is passed to a cipher.AEAD escapes.
var spare = sync.Pool{New: func() any { return new(inputs) }}

func (k *Key) inputs(packet []byte, index Index) *inputs {
	in := spare.Get().(*inputs)
	in.nonce = [SaltSize]byte{}
	copy(in.nonce[2:], packet[4:headerSize])
	binary.BigEndian.PutUint32(in.nonce[8:], uint32(index))
	subtle.XORBytes(in.nonce[:], in.nonce[:], k.salt[:])
	copy(in.associated[:], packet[:headerSize])
	binary.BigEndian.PutUint32(in.associated[headerSize:], encrypted|uint32(index))
	return in
}
