package plane

import (
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/srtcp"
	"mediaproxy/mux"
)

// This file protects a hop's control messages and audio RTCP (TS 24.380 clause 13).

// rekeyTime is how long the key that was replaced still opens packets: the peer
// learns of the new one by SIP.
const rekeyTime = 10 * time.Second

const (
	keySize, saltSize = 16, 12
	maxMKISize        = 16
)

// keyring is a leg's keys. It is replaced, never changed, and nil for a clear hop.
type keyring struct {
	Current, Former *hopKey
	Until           moment // of Former
}

// hopKey is a master key, and what has been done with it.
type hopKey struct {
	*srtcp.Key
	material string // key, salt and MKI
	ledger   *ledger
}

func (r *keyring) current() *hopKey {
	if r == nil {
		return nil
	}
	return r.Current
}

func (r *keyring) all() (keys []*hopKey) {
	switch {
	case r == nil:
		return nil
	case r.Former == nil:
		return []*hopKey{r.Current}
	}
	return []*hopKey{r.Current, r.Former}
}

// accepts reports whether a leg believes what came under a key, or in clear if that is nil.
func (r *keyring) accepts(under *ledger) bool {
	return r == nil || r.Current.ledger == under || r.Former != nil && r.Former.ledger == under
}

// keyMaterial checks a key as the API gives it. No error quotes it.
func keyMaterial(k control.FloorKey) (string, error) {
	var material []byte
	for _, part := range [...]struct {
		name, digits string
		least, most  int
	}{{"key", k.Key, keySize, keySize}, {"salt", k.Salt, saltSize, saltSize}, {"mki", k.MKI, 1, maxMKISize}} {
		b, err := hex.DecodeString(part.digits)
		switch {
		case err != nil:
			return "", fmt.Errorf("floor_key.%s must be pairs of hex digits", part.name)
		case len(b) != part.least && part.least == part.most:
			return "", fmt.Errorf("floor_key.%s must have %d bytes, not %d", part.name, part.least, len(b))
		case len(b) < part.least || len(b) > part.most:
			return "", fmt.Errorf("floor_key.%s must have %d to %d bytes, not %d", part.name, part.least, part.most, len(b))
		}
		material = append(material, b...)
	}
	return string(material), nil
}

// rekey gives a leg a key, or none if k is empty.
func (t *change) rekey(l *leg, k control.FloorKey) error {
	if k == (control.FloorKey{}) {
		l.Keys = nil
		return nil
	}
	material, err := keyMaterial(k)
	old := l.Keys.current()
	if err != nil || old != nil && old.material == material {
		return err
	}
	key, err := t.plane.ledgers.key(material, t.now)
	switch {
	case err != nil:
		return fmt.Errorf("floor_key: %w", err)
	case key.ledger.exhausted():
		return errors.New("floor_key: its SRTCP indexes are used up, so it must be replaced")
	case old == nil:
		l.Keys = &keyring{Current: key}
	default:
		l.Keys = &keyring{Current: key, Former: old, Until: t.now.add(rekeyTime)}
	}
	// The peer would start again with an SSRC that it has sent with before.
	for t.isFresh(l) && key.ledger.knows(l.id) {
		t.plane.legs.rename(l)
	}
	return nil
}

// ownSSRC is what a leg's messages are sent with. A peer that does not
// multiplex only wants it constant.
func (l *leg) ownSSRC(s *session) floor.SSRC {
	if s.Multiplexes {
		return s.PeerSSRC
	}
	return l.id
}

// claimSSRCs sets a protected leg's SSRCs aside, each for its direction. One key
// serves both, and the SSRC is all that keeps our nonces from the peer's.
func (t *change) claimSSRCs(l *leg, s *session) error {
	key := l.Keys.current()
	if key == nil || s == nil {
		return nil
	}
	if s.Multiplexes && !key.ledger.claim(l.id, inbound, t.now) {
		return refuse(control.ErrConflict, "leg %q: its SSRC has been sent with under this floor_key; use a new leg", l.Name)
	}
	if ssrc := l.ownSSRC(s); !key.ledger.claim(ssrc, outbound, t.now) {
		return refuse(control.ErrConflict,
			"leg %q: mc_floor_ssrc %d has been used under this floor_key in the other direction, so nonces would repeat", l.Name, ssrc)
	}
	return nil
}

// reclaim does that for an edit that needs it.
func (t *change) reclaim(e edit) error {
	was, is := e.before.Agreed, e.leg.Agreed
	if is == nil || was != nil && e.before.Keys.current() == e.leg.Keys.current() && was.Multiplexes == is.Multiplexes && was.PeerSSRC == is.PeerSSRC {
		return nil
	}
	return t.claimSSRCs(e.leg, is)
}

// syncKeys counts the users of keys, and carries the index over a re-keying
// (RFC 3711 §3.4), unless that would leave the new key half used up.
func (t *change) syncKeys(e edit) {
	was, is := e.before.Keys, e.leg.Keys
	if was == is {
		return
	}
	for _, key := range is.all() {
		key.ledger.use(1)
	}
	if is != nil && was.current() != is.Current {
		var least srtcp.Index
		if was != nil && was.Current.ledger.position() < srtcp.MaxIndex/2 {
			least = was.Current.ledger.position()
		}
		is.Current.ledger.resume(least)
	}
	for _, key := range was.all() {
		key.ledger.use(-1)
	}
}

// seal appends a packet as it is sent on a leg's hop, or reports that it cannot be.
func (t *change) seal(dst []byte, l *leg, packet []byte) ([]byte, bool) {
	key := l.Keys.current()
	if key == nil {
		return append(dst, packet...), true
	}
	index, ok := key.ledger.take(compound(packet).sender(), t.now)
	if !ok {
		t.out.Drop(mux.DropSendFailed)
		return dst, false
	}
	return key.Seal(dst, packet, index), true
}

// opened is a protected datagram, in clear.
type opened struct {
	data  []byte
	under *ledger // nil if none is open
}

// open authenticates the datagram at hand for a protected leg, or counts its drop.
// Several legs of a trunk may be offered one report, which is opened once.
func (w *work) open(l *leg, packet []byte, now moment) bool {
	if w.opened.under != nil && l.Keys.accepts(w.opened.under) {
		return true
	}
	w.opened.under = nil
	for _, key := range [...]*hopKey{l.Keys.Current, l.Keys.Former} {
		if key == nil {
			break
		}
		data, index, err := key.Open(w.opened.data[:0], packet)
		if err != nil {
			continue
		}
		ssrc := compound(packet).sender()
		switch w.opened.data = data; {
		case ssrc != l.id && !key.ledger.knows(ssrc) && l.pace.exceeded(now): // each new one takes memory
			w.out.Drop(mux.DropRateLimited)
		case !key.ledger.receive(ssrc, index, now):
			w.out.Drop(mux.DropReplayed)
		default:
			w.opened.under = key.ledger
		}
		return w.opened.under != nil
	}
	w.out.Drop(mux.DropUnauthentic)
	return false
}
