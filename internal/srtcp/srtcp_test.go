package srtcp

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"github.com/pion/srtp/v3"
	"pgregory.net/rapid"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// The inputs of RFC 7714 section 17.
var (
	rfcKey    = unhex("000102030405060708090a0b0c0d0e0f")
	rfcSalt   = []byte("Quid pro quo")
	rfcPacket = unhex("81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61" + strings.Repeat("deadbeef", 5))
)

func testKey(t *testing.T) *Key {
	k, err := NewKey(rfcKey, rfcSalt, []byte{0x20, 0, 0, 1})
	if err != nil {
		t.Fatal(err)
	}
	return k
}

func TestRFC7714(t *testing.T) {
	k, err := sessionKey(rfcKey, rfcSalt)
	if err != nil {
		t.Fatal(err)
	}
	want := unhex(`81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1
		730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4`)
	if got := k.Seal(nil, rfcPacket, 0x5d4); !bytes.Equal(got, want) {
		t.Errorf("sealed %x, want %x", got, want)
	}
	if got, index, err := k.Open(nil, want); err != nil || index != 0x5d4 || !bytes.Equal(got, rfcPacket) {
		t.Errorf("opened %x, index %x, %v", got, index, err)
	}
	tagOnly := append(bytes.Clone(rfcPacket), unhex("841dd968 3dd78ec9 2ae58790 125f62b3 000005d4")...)
	if _, _, err := k.Open(nil, tagOnly); !errors.Is(err, ErrClear) {
		t.Errorf("a packet that is only tagged: %v", err)
	}
}

func TestAgreesWithPion(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		draw := func(name string, least, most int) []byte {
			return rapid.SliceOfN(rapid.Byte(), least, most).Draw(t, name)
		}
		key, salt, mki := draw("key", 16, 16), draw("salt", 12, 12), draw("mki", 0, 8)
		packet := append([]byte{0x80, 204, 0, 1}, draw("packet", 4, 200)...)
		index := rapid.Uint32Range(1, MaxIndex).Draw(t, "index")
		oracle, err := srtp.CreateContext(key, salt, srtp.ProtectionProfileAeadAes128Gcm, srtp.MasterKeyIndicator(mki))
		if err != nil {
			t.Fatal(err)
		}
		oracle.SetIndex(binary.BigEndian.Uint32(packet[4:]), index-1)
		want, err := oracle.EncryptRTCP(nil, packet, nil)
		if err != nil {
			t.Fatal(err)
		}
		k, err := NewKey(key, salt, mki)
		if err != nil {
			t.Fatal(err)
		}
		if got := k.Seal([]byte("x"), packet, Index(index)); !bytes.Equal(got[1:], want) || got[0] != 'x' {
			t.Fatalf("sealed %x, want %x", got, want)
		}
		buffer := append(make([]byte, 0, 300), packet...)
		if buffer = k.Seal(buffer[:0], buffer, Index(index)); !bytes.Equal(buffer, want) {
			t.Fatalf("sealed in place %x, want %x", buffer, want)
		}
		if got, at, err := k.Open(buffer[:0], buffer); err != nil || at != Index(index) || !bytes.Equal(got, packet) {
			t.Fatalf("opened in place %x, index %d, %v", got, at, err)
		}
	})
}

func TestEveryBitCounts(t *testing.T) {
	k := testKey(t)
	sealed := k.Seal(nil, rfcPacket, 7)
	for bit := range 8 * len(sealed) {
		want := ErrForged
		if fromEnd := 8*len(sealed) - bit; fromEnd <= 32 {
			want = ErrMKI
		} else if fromEnd == 64 {
			want = ErrClear
		}
		bad := bytes.Clone(sealed)
		bad[bit/8] ^= 0x80 >> (bit % 8)
		if _, _, err := k.Open(nil, bad); !errors.Is(err, want) {
			t.Errorf("bit %d flipped: %v, want %v", bit, err, want)
		}
	}
	for n := range sealed {
		if _, _, err := k.Open(nil, sealed[:n]); err == nil || n < 32 && !errors.Is(err, ErrShort) {
			t.Errorf("cut to %d bytes: %v", n, err)
		}
	}
}

func TestSizesAndID(t *testing.T) {
	for _, c := range [][3]int{{15, 12, 4}, {32, 12, 4}, {16, 14, 4}, {16, 12, MaxMKI + 1}} {
		if _, err := NewKey(make([]byte, c[0]), make([]byte, c[1]), make([]byte, c[2])); err == nil {
			t.Errorf("sizes %v passed", c)
		}
	}
	sameKey, _ := NewKey(rfcKey, rfcSalt, nil)
	otherSalt, _ := NewKey(rfcKey, make([]byte, SaltSize), nil)
	otherKey, _ := NewKey(make([]byte, KeySize), rfcSalt, nil)
	if id := testKey(t).ID(); id != sameKey.ID() || id == otherSalt.ID() || id == otherKey.ID() {
		t.Error("the ID must follow key and salt, and not the MKI")
	}
}

func TestIndexNeverWraps(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("sealed beyond MaxIndex")
		}
	}()
	testKey(t).Seal(nil, rfcPacket, MaxIndex+1)
}

func TestAllocatesNothing(t *testing.T) {
	k, sealed, opened := testKey(t), make([]byte, 0, 100), make([]byte, 0, 100)
	// The mean is rounded down, which hides what the race detector takes from a pool.
	if n := testing.AllocsPerRun(1000, func() {
		if _, _, err := k.Open(opened, k.Seal(sealed, rfcPacket, 1)); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestWindow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			w    Window
			top  Index
			seen = map[Index]bool{}
		)
		for _, n := range rapid.SliceOf(rapid.Uint32Range(0, 200)).Draw(t, "indexes") {
			index := Index(n)
			want := !seen[index] && index+64 > top
			if w.Accept(index) != want {
				t.Fatalf("index %d with top %d: want %v", index, top, want)
			}
			seen[index], top = true, max(top, index)
		}
	})
}
