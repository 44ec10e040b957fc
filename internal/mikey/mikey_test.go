package mikey

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"mediaproxy/internal/kms"
	"mediaproxy/internal/sakke"
)

var (
	// After 2036, when the seconds of NTP have started again.
	now    = time.Date(2040, 6, 1, 12, 0, 0, 5e8, time.UTC)
	server = kms.NewServer("kms.lab.example")
	ann    = server.Issue("sip:ann@lab.example", now, now)
	bob    = server.Issue("sip:bob@lab.example", now, now)
)

func write(t testing.TB, k Key, from *kms.Identity, to, server string) []byte {
	t.Helper()
	data, err := Write(k, from, to, server, now)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func open(data []byte, me *kms.Identity, from string, want Purpose, at time.Time) (Key, error) {
	m, err := Parse(data)
	if err != nil {
		return Key{}, err
	}
	return m.Open(me, from, want, at)
}

func TestRoundTrip(t *testing.T) {
	for purpose, delay := range map[Purpose]time.Duration{CSK: MaxSkew, PCK: -MaxSkew, GMK: 48 * time.Hour} {
		k := NewKey(purpose)
		data := write(t, k, ann, bob.URI, "")
		if bytes.Contains(data, []byte("sip:")) || bytes.Contains(data, k.Secret[:]) {
			t.Errorf("in clear: %q", data)
		}
		if got, err := open(data, bob, ann.URI, purpose, now.Add(delay)); err != nil || !reflect.DeepEqual(got, k) {
			t.Errorf("got %v (%v), want %v", got, err, k)
		}
	}
}

func TestEncodings(t *testing.T) {
	data := write(t, NewKey(CSK), ann, bob.URI, "")
	text := base64.StdEncoding.EncodeToString(data)
	want, err := Parse(data)
	if err != nil || !want.From(bob, ann.URI) || want.From(bob, bob.URI) || !want.Time.Equal(now) {
		t.Fatalf("%+v, %v", want, err)
	}
	for _, form := range []string{string(data) + "\r\n", text, text[:76] + "\r\n" + text[76:] + "\r\n", Attribute(data), " MIKEY " + strings.TrimRight(text, "=")} {
		if got, err := Parse([]byte(form)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %v", form, err)
		}
	}
}

// resigned returns a message that ann has changed before signing it.
func resigned(data []byte, change func(*Message)) []byte {
	m, _ := Parse(data)
	change(m)
	uid, keys, _ := ann.KeysAt(now)
	b := m.unsigned()
	return append(b, server.Community.Keys.Sign(uid[:], keys, b)...)
}

func TestIdentitiesInClear(t *testing.T) {
	data := resigned(write(t, NewKey(PCK), ann, bob.URI, ""), func(m *Message) {
		m.identities = [len(m.identities)][]byte{initiatorURI: []byte(ann.URI), responderURI: []byte(bob.URI)}
		m.ID = 5<<28 | 1
	})
	if m, err := Parse(data); err != nil || m.Initiator != ann.URI || !m.From(bob, ann.URI) || m.From(bob, bob.URI) {
		t.Fatalf("%+v, %v", m, err)
	}
	if _, err := open(data, bob, ann.URI, PCK, now); err != nil {
		t.Error(err)
	}
}

func TestRefusals(t *testing.T) {
	good := write(t, NewKey(CSK), ann, bob.URI, "")
	impostor := kms.NewServer(server.Community.URI).Issue(ann.URI, now, now)
	for name, c := range map[string]struct {
		data []byte
		from string
		want Purpose
		at   time.Time
		err  error
	}{
		"another sender":  {good, bob.URI, CSK, now, ErrSignature},
		"an impostor":     {write(t, NewKey(CSK), impostor, bob.URI, ""), ann.URI, CSK, now, ErrSignature},
		"old":             {good, ann.URI, CSK, now.Add(MaxSkew + time.Second), ErrStale},
		"early":           {good, ann.URI, CSK, now.Add(-MaxSkew - time.Second), ErrStale},
		"another purpose": {good, ann.URI, PCK, now, ErrKey},
		"not for us":      {write(t, NewKey(CSK), ann, ann.URI, ""), ann.URI, CSK, now, ErrKey},
		"off the curve":   {resigned(good, func(m *Message) { m.wrapped[9] ^= 1 }), ann.URI, CSK, now, sakke.ErrPoint},
		"a 256-bit key":   {resigned(good, func(m *Message) { m.wrapped = append(m.wrapped, make([]byte, 16)...) }), ann.URI, CSK, now, ErrMalformed},
		"a short RAND":    {resigned(good, func(m *Message) { m.rand = m.rand[:8] }), ann.URI, CSK, now, ErrMalformed},
		"AES-CM":          {bytes.Replace(good, srtpPolicy[:6], []byte{0, 1, 1, 1, 1, 16}, 1), ann.URI, CSK, now, ErrMalformed},
		"a tail":          {append(slices.Clone(good), 0), ann.URI, CSK, now, ErrMalformed},
		"too large":       {append(slices.Clone(good), bytes.Repeat([]byte("\n"), MaxSize)...), ann.URI, CSK, now, ErrMalformed},
	} {
		if _, err := open(c.data, bob, c.from, c.want, c.at); !errors.Is(err, c.err) {
			t.Errorf("%s: %v, want %v", name, err, c.err)
		}
	}
	for i := range good {
		if _, err := Parse(good[:i]); !errors.Is(err, ErrMalformed) {
			t.Errorf("cut to %d bytes: %v", i, err)
		}
		bad := slices.Clone(good)
		bad[i] ^= 1
		if _, err := open(bad, bob, ann.URI, CSK, now); !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrSignature) {
			t.Errorf("byte %d changed: %v", i, err)
		}
	}
}

func TestTwoCommunities(t *testing.T) {
	other := kms.NewServer("kms.other.example")
	other.Community.Length = 3600
	cat, dan := server.Issue("sip:cat@lab.example", now, now), other.Issue("sip:dan@other.example", now, now)
	k := NewKey(PCK)
	if _, err := Write(k, cat, dan.URI, other.Community.URI, now); err == nil {
		t.Error("wrote to an unknown community")
	}
	cat.Trust(other.Community)
	data := write(t, k, cat, dan.URI, other.Community.URI)
	if _, err := open(data, dan, cat.URI, PCK, now); !errors.Is(err, ErrSignature) {
		t.Errorf("from an unknown community: %v", err)
	}
	dan.Trust(server.Community)
	if got, err := open(data, dan, cat.URI, PCK, now); err != nil || got.Secret != k.Secret {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestProvisionedKeys(t *testing.T) {
	const secret = "000102030405060708090a0b0c0d0e0f"
	k, err := ParseKey(CSK, "20000001", secret, "")
	if err != nil {
		t.Fatal(err)
	}
	// Computed with Python's hmac, from a label that ends after the key's ID.
	if key, salt, mki := k.Floor().Hex(); key != "d787574efbddaaf754031e643a4463d1" || salt != "05d1df0e5669d4ef8b474532" || mki != "20000001" {
		t.Errorf("key %s, salt %s, MKI %s", key, salt, mki)
	}
	if bytes.Equal(k.Private(true).Key, k.Private(false).Key) {
		t.Error("both sides of a private call have one key")
	}
	if got := fmt.Sprintf("%v, %+v", k, k.Floor()); got != "CSK 20000001, master key with MKI 20000001" {
		t.Errorf("prints as %s", got)
	}
	var log strings.Builder
	slog.New(slog.NewJSONHandler(&log, nil)).Info("", "a", k, "b", k.Floor(), "c", ann)
	if want := `"a":"CSK 20000001","b":"master key with MKI 20000001","c":"keys of sip:ann@lab.example"}`; !strings.Contains(log.String(), want) {
		t.Errorf("is logged as %s", &log)
	}
	for _, c := range [][4]string{
		{"2001", secret, "", "id must be"}, {"30000001", secret, "", "begin with 2"},
		{"20000001", secret + "00", "", "key must"}, {"20000001", secret, "x", "rand must"},
	} {
		if _, err := ParseKey(CSK, c[0], c[1], c[2]); err == nil || !strings.Contains(err.Error(), c[3]) {
			t.Errorf("%v: %v", c, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, purpose := range []Purpose{CSK, PCK} {
		data := write(f, NewKey(purpose), ann, bob.URI, "")
		f.Add(data)
		f.Add([]byte(Attribute(data)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data)
		if err != nil {
			return
		}
		if _, err := m.Open(bob, "sip:eve@lab.example", CSK, now); !errors.Is(err, ErrSignature) {
			t.Fatalf("from an identity that has no keys: %v", err)
		}
		again := append(m.unsigned(), make([]byte, sakke.SignatureSize)...)
		back, err := Parse(again)
		if len(again) <= MaxSize && (err != nil || back.ID != m.ID || back.Time.Unix() != m.Time.Unix() ||
			back.Initiator != m.Initiator || !bytes.Equal(back.rand, m.rand) || !bytes.Equal(back.wrapped, m.wrapped)) {
			t.Fatalf("read %+v, and back %+v, %v", m, back, err)
		}
	})
}
