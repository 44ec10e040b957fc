package plane

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/pion/rtcp"
	"github.com/pion/srtp/v3"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/srtcp"
	"mediaproxy/internal/state/statetest"
	"mediaproxy/mux"
)

// cipher is a peer's end of a protected hop, by another implementation of SRTCP.
type cipher struct {
	r       *rig
	key     *control.FloorKey
	context *srtp.Context
	nonces  map[[2]uint32]bool // of both directions
	index   uint32             // of the latest packet from the proxy
}

func (r *rig) cipher(n byte) *cipher {
	key, salt, mki := bytes.Repeat([]byte{n}, 16), bytes.Repeat([]byte{^n}, 12), []byte{0x20, 0, 0, n}
	return &cipher{
		r: r, nonces: map[[2]uint32]bool{},
		key:     &control.FloorKey{Key: hex.EncodeToString(key), Salt: hex.EncodeToString(salt), MKI: hex.EncodeToString(mki)},
		context: must(srtp.CreateContext(key, salt, srtp.ProtectionProfileAeadAes128Gcm, srtp.MasterKeyIndicator(mki)))(r.T),
	}
}

func (c *cipher) note(packet []byte) uint32 {
	c.r.Helper()
	nonce := [2]uint32{binary.BigEndian.Uint32(packet[4:]), binary.BigEndian.Uint32(packet[len(packet)-8:]) &^ (1 << 31)}
	if c.nonces[nonce] {
		c.r.Fatalf("the nonce %x is used twice", nonce)
	}
	c.nonces[nonce] = true
	return nonce[1]
}

func (c *cipher) seal(packet []byte) []byte {
	sealed := must(c.context.EncryptRTCP(nil, packet, nil))(c.r.T)
	c.note(sealed)
	return sealed
}

func (c *cipher) read(s *socket) []byte {
	c.r.Helper()
	data, _, ok := s.read(patience)
	if !ok {
		c.r.Fatalf("%s got nothing; drops %v", s.addr, c.r.status().Drops)
	}
	c.index = c.note(data)
	return must(c.context.DecryptRTCP(nil, data, nil))(c.r.T)
}

func (c *cipher) say(e *end, m floor.Builder) []byte {
	sealed := c.seal(m.Message())
	e.floor.send(e.floorPort(), sealed)
	return sealed
}

func (c *cipher) expect(e *end, kind floor.Type) floor.Message {
	c.r.Helper()
	for {
		if m := floor.Message(c.read(e.floor)); m.Type() == kind {
			return m
		}
	}
}

// protectedRelay has a protected leg a and a clear leg b.
func (r *rig) protectedRelay(call control.CallID, c *cipher, a *end) (*end, *end) {
	r.Helper()
	r.set(call, "a", control.LegSettings{FloorKey: c.key})
	return r.relay(call, a, r.peer().end())
}

func TestAProtectedLegTakesOnlyFreshAuthenticMessages(t *testing.T) {
	t.Parallel()
	for name, client := range map[string]func(*peer) *end{"multiplexed": (*peer).end, "older": (*peer).older} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			c := r.cipher(1)
			a, b := r.protectedRelay("c", c, client(r.peer()))
			sealed := c.seal(a.message(floor.Request).Priority(5).Message())
			forged := bytes.Clone(sealed)
			forged[12] ^= 1
			elsewhere := r.socket(r.home)
			elsewhere.send(a.floorPort(), forged, sealed[:len(sealed)-1], sealed[:12], a.message(floor.Request).Message(),
				r.cipher(2).seal(a.message(floor.Request).Message()))
			r.dropped(mux.DropUnauthentic, 5)
			if learnt := must(r.plane.Call(r.ctx, "c"))(t).Legs["a"].Streams[1].Learnt; learnt != "" {
				t.Errorf("junk taught the address %s", learnt)
			}
			a.floor.send(a.floorPort(), sealed, sealed)
			if priority, _ := b.expect(floor.Request).Priority(); priority != 5 {
				t.Errorf("the priority is %d", priority)
			}
			r.dropped(mux.DropReplayed, 1)

			r.restart()
			a.floor.send(a.floorPort(), sealed)
			r.dropped(mux.DropReplayed, 1)
			b.never(floor.Request)
		})
	}
}

func TestOurOwnMessageIsNotTakenBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := r.protectedRelay("c", r.cipher(1), r.peer().older())
	b.say(b.message(floor.Idle))
	ours, _, _ := a.floor.read(patience)
	a.floor.send(a.floorPort(), ours)
	r.dropped(mux.DropReplayed, 1)
}

func TestNoNonceIsUsedTwice(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c, a := r.cipher(1), r.peer().end()
	var last uint32
	exchange := func(b *end) {
		for range 3 {
			c.say(a, a.message(floor.Request))
			b.expect(floor.Request)
			b.say(b.message(floor.Idle))
			if c.expect(a, floor.Idle); c.index <= last {
				t.Fatalf("the index went from %d to %d", last, c.index)
			}
			last = c.index
		}
	}
	for i := range 3 { // the peer asks for the same SSRC each time
		_, b := r.protectedRelay("c", c, a)
		exchange(b)
		r.restart()
		exchange(b)
		r.ok(r.plane.DeleteCall(r.ctx, "c"))
		if i == 1 {
			r.restart()
		}
	}

	// Now it asks for one that it has sent with.
	a.ssrc = a.message(floor.Request).Message().SSRC()
	r.set("c", "a", control.LegSettings{FloorKey: c.key})
	_, err := r.plane.Offer(r.ctx, "c", "a", a.sdp(), "b")
	r.refused(err, control.ErrConflict, "nonces would repeat")
	hosted(r, "g")
	r.set("g", "a", control.LegSettings{FloorKey: c.key})
	_, err = r.plane.Offer(r.ctx, "g", "a", a.sdp(), "")
	r.refused(err, control.ErrConflict, "nonces would repeat")
}

func TestIndexesAreStoredBeforeTheyAreUsedAndRunOut(t *testing.T) {
	t.Parallel()
	store := statetest.New()
	p := &Plane{cfg: Config{Store: store, Log: quiet}}
	p.ledgers = newLedgers(p)
	g := must(p.ledgers.key(strings.Repeat("k", 32), 1))(t).ledger
	g.resume(srtcp.MaxIndex - 3*indexBlock)
	taken := 0
	for index, ok := g.take(7, 1); ok; index, ok = g.take(7, 1) {
		if taken++; taken%4096 != 1 {
			continue
		}
		var stored ledgerRecord
		if err := decode(store.Records(tableKeys)[string(g.id[:])], func(c *coder) { c.ledger(&stored) }); err != nil || index >= stored.Reserved {
			t.Fatalf("index %d is used, with %d stored: %v", index, stored.Reserved, err)
		}
	}
	if taken != 3*indexBlock || !g.exhausted() {
		t.Errorf("%d indexes were given out", taken)
	}
}

func TestOldKeysAreForgottenButNotThoseInUse(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.cipher(1)
	a, b := r.protectedRelay("c", c, r.peer().end())
	sealed := c.say(a, a.message(floor.Request))
	b.expect(floor.Request)
	for i := range 100 {
		must(r.plane.ledgers.key(fmt.Sprintf("%032d", i), moment(1+i)))(t).ledger.claim(1, inbound, moment(1+i))
	}
	for range 40 {
		r.plane.ledgers.prune()
	}
	if n := len(r.store.Records(tableSSRCs)); r.plane.ledgers.size.Load() > 3 || n > 2 {
		t.Errorf("%d are remembered, and %d stored", r.plane.ledgers.size.Load(), n)
	}
	a.floor.send(a.floorPort(), sealed)
	r.dropped(mux.DropReplayed, 1)
}

func TestALegIsRekeyedInMidCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old, next := r.cipher(1), r.cipher(2)
	a, b := r.protectedRelay("c", old, r.peer().end())
	b.say(b.message(floor.Idle))
	old.expect(a, floor.Idle)

	r.set("c", "a", control.LegSettings{FloorKey: next.key})
	r.set("c", "a", control.LegSettings{User: "ann"}) // leaves the key alone
	for _, c := range [...]*cipher{old, next} {
		c.say(a, a.message(floor.Request))
		b.expect(floor.Request)
	}
	b.say(b.message(floor.Idle))
	if next.expect(a, floor.Idle); next.index <= old.index {
		t.Errorf("the index went from %d to %d", old.index, next.index)
	}
	r.ok(r.plane.request("c", mustExist, func(t *change) error {
		l := t.edit(t.call.named("a"))
		l.Keys = &keyring{l.Keys.Current, l.Keys.Former, t.now}
		t.expire(l)
		return nil
	}, nil))
	old.say(a, a.message(floor.Request))
	r.dropped(mux.DropUnauthentic, 1)

	r.set("c", "a", control.LegSettings{FloorKey: &control.FloorKey{}})
	a.say(a.message(floor.Request))
	b.expect(floor.Request)
}

func TestAKeyThatIsUsedUpIsCuredByAnother(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old, next := r.cipher(1), r.cipher(2)
	a, b := r.protectedRelay("c", old, r.peer().end())
	must(r.plane.ledgers.key(must(keyMaterial(*old.key))(t), present()))(t).ledger.resume(srtcp.MaxIndex)
	b.say(b.message(floor.Idle))
	r.dropped(mux.DropSendFailed, 1)
	_, err := r.plane.PutLeg(r.ctx, "other", "a", control.LegSettings{FloorKey: old.key})
	r.refused(err, control.ErrInvalid, "used up")
	r.set("c", "a", control.LegSettings{FloorKey: next.key})
	b.say(b.message(floor.Idle))
	next.expect(a, floor.Idle)
}

func TestOneProtectedDatagramServesOnlyTheLegsOfItsKey(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk, c := r.peer(), r.cipher(1)
	a1, b1 := r.protectedRelay("1", c, trunk.end())
	a2, b2 := r.protectedRelay("2", c, trunk.end())
	a3, b3 := r.protectedRelay("3", r.cipher(2), trunk.end())
	var datagram []byte
	for _, a := range [...]*end{a1, a2, a3} {
		datagram = append(datagram, a.message(floor.Request).Message()...)
	}
	trunk.floor.send(a1.floorPort(), c.seal(datagram))
	b1.expect(floor.Request)
	b2.expect(floor.Request)
	r.dropped(mux.DropUnauthentic, 1)
	b3.never(floor.Request)
}

func TestAGroupMixesProtectedAndClearLegs(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	annKey, catKey := r.cipher(1), r.cipher(2)
	ann := r.join("ann", r.peer().end(), control.LegSettings{FloorKey: annKey.key})
	bob, cat := r.member("bob"), r.peer().end()
	must(r.plane.PutSession(r.ctx, "cat", control.LegSettings{FloorKey: catKey.key, Acks: new(false)}))(t)
	cat.told(r.plane.OfferSession(r.ctx, "cat", cat.sdp()))
	r.ring("g", "cat")
	catKey.expect(cat, floor.Connect)
	capture := must(r.plane.Capture(r.ctx, "g"))(t)

	annKey.say(ann, ann.message(floor.Request))
	ssrc, _ := annKey.expect(ann, floor.Granted).AudioSSRC()
	if got, _ := catKey.expect(cat, floor.Taken).AudioSSRC(); got != ssrc || bob.told14(floor.Taken) != ssrc {
		t.Errorf("Floor Taken names %x, not %x", got, ssrc)
	}
	words := ann.talk(ssrc)
	bob.hears(words)
	cat.hears(words)

	report := must((&rtcp.SenderReport{SSRC: uint32(ssrc), PacketCount: 3}).Marshal())(t)
	ann.rtcp.send(nextPort(ann.audioPort()), report, annKey.seal(report))
	bob.rtcp.gets(report)
	if got := catKey.read(cat.rtcp); !bytes.Equal(got, report) {
		t.Errorf("the report arrives as %x", got)
	}
	r.dropped(mux.DropUnauthentic, 1)

	shown := must(json.Marshal([]any{must(r.plane.Call(r.ctx, "g"))(t), must(r.plane.Session(r.ctx, "cat"))(t)}))(t)
	if bytes.Contains(shown, []byte("floor_key")) || bytes.Count(shown, []byte(`"protected":true`)) != 3 {
		t.Errorf("the API shows %s", shown)
	}
	r.ok(capture.Close())
	if n := bytes.Count(must(io.ReadAll(capture))(t), []byte("MCPT")); n != 1 {
		t.Errorf("the capture has %d clear messages, want the one to the clear leg", n)
	}
}

func TestABadKeyIsRefusedUnquoted(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	good := *r.cipher(0xab).key
	for cause, key := range map[string]control.FloorKey{
		"key must have 16 bytes, not 15":     {Key: good.Key[2:], Salt: good.Salt, MKI: good.MKI},
		"key must be pairs of hex":           {Key: good.Key[1:] + "x", Salt: good.Salt, MKI: good.MKI},
		"salt must have 12 bytes, not 16":    {Key: good.Key, Salt: good.Key, MKI: good.MKI},
		"mki must have 1 to 16 bytes, not 0": {Key: good.Key, Salt: good.Salt},
	} {
		_, err := r.plane.PutLeg(r.ctx, "c", "a", control.LegSettings{FloorKey: &key})
		if r.refused(err, control.ErrInvalid, cause); strings.Contains(err.Error()+fmt.Sprint(key), "abab") {
			t.Errorf("the key is in %q or %q", err, key)
		}
	}
}

func TestAnUntouchedPairKeepsItsSSRCsAndBytes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.set("c", "a", control.LegSettings{Untouched: true})
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	if a.message(floor.Idle).Message().SSRC() != b.ssrc || b.message(floor.Idle).Message().SSRC() != a.ssrc ||
		r.isShared(a.floorPort()) || r.isShared(b.audioPort()) {
		t.Errorf("the peers are told\n%s\n%s", a.proxy.text, b.proxy.text)
	}
	c := r.cipher(1)
	b.floor.gets(c.say(a, a.message(floor.Request)))
	a.floor.gets(c.say(b, b.message(floor.Granted)))
	b.hears(a.talk(1))
	report := c.seal(must((&rtcp.SenderReport{SSRC: 1}).Marshal())(t))
	a.rtcp.send(nextPort(a.audioPort()), report)
	b.rtcp.gets(report)

	_, err := r.plane.PutLeg(r.ctx, "c", "b", control.LegSettings{FloorKey: c.key})
	r.refused(err, control.ErrInvalid, "untouched")
	r.relay("late", r.peer().end(), r.peer().end())
	_, err = r.plane.PutLeg(r.ctx, "late", "b", control.LegSettings{Untouched: true})
	r.refused(err, control.ErrInvalid, "before the call's first offer")
}
