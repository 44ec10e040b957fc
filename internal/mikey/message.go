package mikey

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"mediaproxy/internal/kms"
	"mediaproxy/internal/sakke"
)

// MaxSize is the most bytes that Parse takes. A message has about 600.
const MaxSize = 8 << 10

// ErrMalformed reports what is no I_MESSAGE of the 3GPP profile.
var ErrMalformed = errors.New("bad MIKEY-SAKKE I_MESSAGE")

// payload is the type of a part of a message.
type payload byte

const (
	signPayload      payload = 4
	timePayload      payload = 5
	idPayload        payload = 6
	certPayload      payload = 7
	policyPayload    payload = 10
	randPayload      payload = 11
	rolePayload      payload = 14
	extensionPayload payload = 21
	sakkePayload     payload = 26
)

// role says whose identity a payload holds (RFC 6043, RFC 6509, TS 33.180 annex E.7).
type role byte

const (
	initiatorURI role = 1
	responderURI role = 2
	initiatorKMS role = 6
	responderKMS role = 7
	initiatorUID role = 8
	responderUID role = 9
)

// The values of the profile.
const (
	mikeyVersion = 1
	sakkeMessage = 26
	prfSHA256    = 1
	parameterSet = 1
	uidScheme    = 2
	eccsi        = 2
	aesGCM       = 6
	uriType      = 1

	srtpMap, emptyMap, genericMap = 0, 1, 2
	minRand, maxRand              = 16, 255
)

// Message is an I_MESSAGE that has been read. Nothing in it is to be believed
// until Open has passed it.
type Message struct {
	ID        KeyID // for a GMK, the responder's GUK-ID
	Time      time.Time
	Initiator string // empty if it is hidden behind a UID

	identities                       [responderUID + 1][]byte // by role
	rand, wrapped, signed, signature []byte
}

// Attribute returns a message as the value of a=key-mgmt (RFC 4567).
func Attribute(message []byte) string { return "mikey " + base64.StdEncoding.EncodeToString(message) }

// Parse reads a message, which may be binary, base64 or the value of
// a=key-mgmt. It does no cryptography.
func Parse(data []byte) (*Message, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%w: it is larger than %d bytes", ErrMalformed, MaxSize)
	}
	r := reader{rest: bytes.Clone(data)}
	if words := bytes.Fields(data); len(words) > 0 && data[0] != mikeyVersion {
		if bytes.EqualFold(words[0], []byte("mikey")) {
			words = words[1:]
		}
		var err error
		if r.rest, err = base64.RawStdEncoding.AppendDecode(nil, bytes.TrimRight(bytes.Join(words, nil), "=")); err != nil {
			r.fail("it is neither MIKEY version 1 nor base64")
		}
	}
	m, whole := &Message{}, r.rest
	for next := r.header(m); next != signPayload && r.err == nil; {
		kind := next
		next = payload(r.byte())
		r.payload(m, kind)
	}
	word := r.uint16()
	r.expect("the signature type", byte(word>>12), eccsi)
	m.signed = whole[:len(whole)-len(r.rest)]
	m.signature = r.take(word & 0xfff)
	// A SIP body often ends with a line break too many.
	if len(bytes.Trim(r.rest, "\r\n")) > 0 {
		r.fail("something follows the signature")
	}
	if m.Time.IsZero() || m.rand == nil || m.wrapped == nil {
		r.fail("it needs a timestamp, a RAND and a SAKKE payload")
	}
	if r.err != nil {
		return nil, r.err
	}
	m.Initiator = string(m.identities[initiatorURI])
	return m, nil
}

// reader keeps the first fault, and gives zeros from then on.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail(format string, args ...any) {
	if r.rest = nil; r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
	}
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.fail("it is cut short")
		return make([]byte, min(n, 8))
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) byte() byte    { return r.take(1)[0] }
func (r *reader) uint16() int   { return int(binary.BigEndian.Uint16(r.take(2))) }
func (r *reader) short() []byte { return r.take(int(r.byte())) }
func (r *reader) long() []byte  { return r.take(r.uint16()) }

func (r *reader) expect(what string, got, want byte) {
	if got != want {
		r.fail("%s is %d, not %d", what, got, want)
	}
}

func (r *reader) once(what string, field *[]byte, value []byte) {
	if *field != nil {
		r.fail("it has %s twice", what)
	}
	*field = value
}

func (r *reader) header(m *Message) payload {
	r.expect("the version", r.byte(), mikeyVersion)
	r.expect("the data type", r.byte(), sakkeMessage)
	next := payload(r.byte())
	r.expect("the PRF", r.byte()&0x7f, prfSHA256)
	m.ID = KeyID(binary.BigEndian.Uint32(r.take(4)))
	// The profile fixes the crypto sessions, so their map is skipped.
	switch sessions, kind := int(r.byte()), r.byte(); kind {
	case emptyMap:
	case srtpMap:
		r.take(9 * sessions)
	case genericMap:
		for range sessions {
			r.take(2)
			r.take(int(r.byte() & 0x7f))
			r.long()
			r.short()
		}
	default:
		r.fail("the crypto session map has the unknown type %d", kind)
	}
	return next
}

func (r *reader) payload(m *Message, kind payload) {
	switch kind {
	case timePayload:
		if !m.Time.IsZero() {
			r.fail("it has a timestamp twice")
		}
		m.Time = r.timestamp()
	case randPayload:
		if r.once("a RAND", &m.rand, r.short()); len(m.rand) < minRand {
			r.fail("RAND has %d bytes, fewer than %d", len(m.rand), minRand)
		}
	case rolePayload:
		if who, _, id := role(r.byte()), r.byte(), r.long(); who <= responderUID {
			r.once("an identity", &m.identities[who], id)
		}
	case policyPayload:
		r.take(2)
		for params := (reader{rest: r.long()}); len(params.rest) > 0; {
			if name, value := params.byte(), params.short(); name == 0 && !bytes.Equal(value, []byte{aesGCM}) {
				r.fail("its policy asks for another cipher than AES-GCM")
			}
		}
	case sakkePayload:
		r.expect("the SAKKE parameter set", r.byte(), parameterSet)
		r.expect("the identity scheme", r.byte(), uidScheme)
		if r.once("a SAKKE payload", &m.wrapped, r.long()); len(m.wrapped) != sakke.WrappedSize {
			r.fail("the SAKKE data has %d bytes, but a 128-bit key takes %d", len(m.wrapped), sakke.WrappedSize)
		}
	case idPayload, certPayload, extensionPayload:
		r.byte()
		r.long()
	case 0:
		r.fail("it is not signed")
	default:
		r.fail("it has a payload of the unknown type %d", kind)
	}
}

func (r *reader) timestamp() time.Time {
	const utc, local, utc32 = 0, 1, 3
	kind, seconds, fraction := r.byte(), int64(binary.BigEndian.Uint32(r.take(4))), int64(0)
	if kind == utc || kind == local {
		fraction = int64(binary.BigEndian.Uint32(r.take(4)))
	} else if kind != utc32 {
		r.fail("the timestamp is not NTP time")
	}
	if seconds < 1<<31 {
		seconds += 1 << 32 // the count starts again in 2036
	}
	return time.Unix(seconds+kms.NTPEpoch, fraction*1e9>>32).UTC()
}

// srtpPolicy is that of TS 33.180 annex E, as type, length and value.
var srtpPolicy = []byte{
	0, 1, aesGCM, // cipher
	1, 1, 16, // key length
	2, 1, 4, // the rollover counter travels in packets (RFC 4771)
	4, 1, 12, // salt length
	5, 1, 0, // session keys come from AES-CM
	6, 1, 0, // and are derived once
	18, 1, 4, // SRTP tag length: that counter
	19, 1, 0, // SRTCP tag length
	20, 1, 16, // AEAD tag length
}

// unsigned returns the bytes that the signature covers.
func (m *Message) unsigned() []byte {
	b := append([]byte{mikeyVersion, sakkeMessage, 0, prfSHA256}, m.ID.Bytes()...)
	if p := m.ID.Purpose(); p == CSK || p == SPK {
		// One SRTP session with policy 0, no session data, and the key's ID as MKI.
		b = append(append(b, 1, genericMap, byte(floorControl), 0, 1, 0, 0, 0, 4), m.ID.Bytes()...)
	} else {
		b = append(b, 0, emptyMap)
	}
	link := 2 // where the next payload's type goes
	begin := func(kind payload, head ...byte) {
		b[link], link = byte(kind), len(b)
		b = append(append(b, 0), head...)
	}
	long := func(data []byte) { b = append(binary.BigEndian.AppendUint16(b, uint16(len(data))), data...) }

	begin(timePayload, 0)
	b = binary.BigEndian.AppendUint64(b, uint64(m.Time.Unix()-kms.NTPEpoch)<<32|uint64(m.Time.Nanosecond())<<32/1e9)
	begin(randPayload, byte(len(m.rand)))
	b = append(b, m.rand...)
	for _, who := range [...]role{initiatorURI, responderURI, initiatorUID, responderUID, initiatorKMS, responderKMS} {
		if id := m.identities[who]; id != nil {
			begin(rolePayload, byte(who), uriType)
			long(id)
		}
	}
	begin(policyPayload, 0, 0)
	long(srtpPolicy)
	begin(sakkePayload, parameterSet, uidScheme)
	long(m.wrapped)
	b[link] = byte(signPayload)
	return binary.BigEndian.AppendUint16(b, eccsi<<12|sakke.SignatureSize)
}
