// Package kms holds the key material that a key management server gives out
// (TS 33.180 clause 5.3), keeps it in files, and can issue it for a lab.
package kms

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/bits"
	"sync"
	"time"

	"mediaproxy/internal/sakke"
)

// NTPEpoch is the start of 1900, where key periods are counted from, in Unix time.
const NTPEpoch = -2208988800

// Period numbers a stretch of time in which an identity's keys hold.
type Period uint64

// UID is what SAKKE and ECCSI know an identity by, for one period.
type UID [sha256.Size]byte

// Community is what everyone knows of one key server: its certificate.
type Community struct {
	URI            string
	Length, Offset uint64 // of key periods, in seconds
	Keys           sakke.Public
}

// PeriodAt returns the key period of a time.
func (c *Community) PeriodAt(t time.Time) Period {
	seconds := uint64(max(t.Unix()-NTPEpoch, 0))
	return Period((max(seconds, c.Offset) - c.Offset) / c.Length)
}

// End returns the time at which a period is over.
func (c *Community) End(p Period) time.Time {
	return time.Unix(int64((uint64(p)+1)*c.Length+c.Offset)+NTPEpoch, 0).UTC()
}

// UID follows TS 33.180 annex F.2.1.
func (c *Community) UID(uri string, p Period) UID {
	number := func(n uint64) []byte {
		return binary.BigEndian.AppendUint64(nil, n)[bits.LeadingZeros64(n|1)/8:]
	}
	return sha256.Sum256(Fields(0, []byte("MIKEY-SAKKE-UID"), []byte(uri), []byte(c.URI),
		number(c.Length), number(c.Offset), number(uint64(p))))
}

// Fields builds the input of a 3GPP key derivation (TS 33.220 annex B.2): a
// function code, then each field followed by its length.
func Fields(code byte, fields ...[]byte) []byte {
	s := append(make([]byte, 0, 128), code)
	for _, field := range fields {
		s = binary.BigEndian.AppendUint16(append(s, field...), uint16(len(field)))
	}
	return s
}

// Identity is the key material of one user or server. Once it is set up, it
// is safe for concurrent use.
type Identity struct {
	URI       string
	Community *Community
	Groups    map[string]GroupKey // by group ID

	periods map[Period]*keySet
	foreign []*Community
}

// GroupKey is a group master key, with the RAND that came with it.
type GroupKey struct {
	ID     uint32
	Secret [sakke.SecretSize]byte
	Rand   []byte
}

// String keeps the key out of logs.
func (k GroupKey) String() string { return fmt.Sprintf("group key %08x", k.ID) }

// String keeps the keys out of logs.
func (i *Identity) String() string { return "keys of " + i.URI }

// LogValue does so where logs are JSON.
func (i *Identity) LogValue() slog.Value { return slog.StringValue(i.String()) }

// keySet is validated on first use, because that costs a pairing.
type keySet struct {
	keys  sakke.Private
	once  sync.Once
	fault error
}

// KeysAt returns the identity's UID and private keys for a time.
func (i *Identity) KeysAt(t time.Time) (UID, sakke.Private, error) {
	period := i.Community.PeriodAt(t)
	uid, set := i.Community.UID(i.URI, period), i.periods[period]
	if set == nil {
		return uid, sakke.Private{}, fmt.Errorf("%s has no keys for %s (key period %d)", i.URI, t.UTC().Format(time.DateOnly), period)
	}
	set.once.Do(func() {
		if err := i.Community.Keys.Validate(uid[:], set.keys); err != nil {
			set.fault = fmt.Errorf("the keys of %s for key period %d: %w", i.URI, period, err)
		}
	})
	return uid, set.keys, set.fault
}

// Add gives the identity its keys for a period.
func (i *Identity) Add(p Period, keys sakke.Private) {
	if i.periods == nil {
		i.periods = map[Period]*keySet{}
	}
	i.periods[p] = &keySet{keys: keys}
}

// Trust lets the identity exchange keys with the members of another community.
func (i *Identity) Trust(c *Community) { i.foreign = append(i.foreign, c) }

// Trusted returns the community of a key server. An empty URI means the
// identity's own.
func (i *Identity) Trusted(uri string) (*Community, error) {
	if uri == "" || uri == i.Community.URI {
		return i.Community, nil
	}
	for _, c := range i.foreign {
		if c.URI == uri {
			return c, nil
		}
	}
	return nil, fmt.Errorf("the key server %.80q is unknown", uri)
}

// Server is a lab's key server. Whoever holds it can read and forge
// everything in its community.
type Server struct {
	Community *Community
	master    sakke.Master
}

// NewServer makes a key server whose key periods last 365 days.
func NewServer(uri string) *Server {
	master := sakke.NewMaster()
	return &Server{&Community{URI: uri, Length: 365 * 24 * 60 * 60, Keys: master.Public()}, master}
}

// String keeps the keys out of logs.
func (s *Server) String() string { return "key server " + s.Community.URI }

// GroupKey derives a group's key from the server's secrets, so that a member
// who is added later gets the same one. In a network, the group management
// server draws it.
func (s *Server) GroupKey(group string) GroupKey {
	b, err := hkdf.Key(sha256.New, s.master.Z, nil, "GMK "+group, 36)
	if err != nil {
		panic(err) // only for a length that is too great
	}
	return GroupKey{binary.BigEndian.Uint32(b) >> 4, [sakke.SecretSize]byte(b[4:]), b[20:]}
}

// Issue makes an identity's keys for every period between two times.
func (s *Server) Issue(uri string, from, until time.Time) *Identity {
	identity := &Identity{URI: uri, Community: s.Community, Groups: map[string]GroupKey{}}
	for p := s.Community.PeriodAt(from); p <= s.Community.PeriodAt(until); p++ {
		uid := s.Community.UID(uri, p)
		identity.Add(p, s.master.Issue(uid[:]))
		identity.periods[p].once.Do(func() {}) // our own work needs no validation
	}
	return identity
}
