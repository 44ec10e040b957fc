package bench

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/srtcp"
)

var (
	clearMedian     = metric{"clear-p50-us", "clear µs", withRange}
	clearP99        = metric{"clear-p99-us", "p99", plain}
	protectedMedian = metric{"protected-p50-us", "protected µs", withRange}
	protectedP99    = metric{"protected-p99-us", "p99", plain}
	ofClear         = metric{"x-clear", "× clear", withRange}
)

func (b *lab) protectionSuite() suite {
	s := suite{
		name: "protection",
		about: []string{
			fmt.Sprintf("Protection: Floor Request to the last Floor Taken, in two groups of %d that take turns.", b.load.keyed),
			"One is clear, and in the other each member has an SRTCP key of its own.",
		},
		columns: []metric{protectedMedian, ofClear, clearMedian, protectedP99, clearP99, accessCount},
	}
	for _, r := range b.paths() {
		if r != byXDP { // groups are TC's, and floor control is Go's
			s.rows = append(s.rows, row{name: "protection/" + string(r), relay: r, measure: b.measuring(plan{relay: r, even: true, stored: true}, b.measureProtection)})
		}
	}
	return s
}

func (b *lab) measureProtection(ctx context.Context, t *trial, s *sample) error {
	open, openErr := t.newCircle(ctx, b.load.keyed, false)
	protected, protectedErr := t.newCircle(ctx, b.load.keyed, true)
	if err := errors.Join(openErr, protectedErr); err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < 2*b.Duration; {
		for _, c := range []*circle{open, protected} {
			if err := c.turn(); err != nil {
				return err
			}
			if !pause(ctx, 2*probePause) {
				return ctx.Err()
			}
		}
	}
	s.set(accessCount, float64(len(protected.times)))
	s.setPercentile(clearMedian, open.times, 500)
	s.setPercentile(clearP99, open.times, 990)
	s.setPercentile(protectedMedian, protected.times, 500)
	s.setPercentile(protectedP99, protected.times, 990)
	s.set(ofClear, s.figures[protectedMedian]/s.figures[clearMedian])
	return nil
}

// circle is a group whose members all read their floor messages. The first asks for the floor.
type circle struct {
	seats []*seat
	times timings
}

// seat is a member of a circle.
type seat struct {
	channel *socket
	relay   handset.Session
	key     *srtcp.Key // nil in clear
	sealed  srtcp.Index
	heard   []byte
}

func (t *trial) newCircle(ctx context.Context, members int, protected bool) (_ *circle, err error) {
	call, c := t.newCall(), new(circle)
	settings := groupSettings(call, members)
	for i := range members {
		m, leg := new(seat), settings.Legs[memberLeg(i)]
		if m.channel, err = t.socket(); err == nil && protected {
			m.key, leg.FloorKey, err = newFloorKey()
		}
		if err != nil {
			return nil, err
		}
		c.seats, settings.Legs[memberLeg(i)] = append(c.seats, m), leg
	}
	_, err = t.api.PutCall(ctx, call, settings)
	for i := 0; i < members && err == nil; i++ {
		audio, _ := t.newPeer(true)
		m := c.seats[i]
		m.relay, err = handset.Negotiated(t.Offer(ctx, call, memberLeg(i), sdpOf(t.member(audio, m.channel.addr, shared)), ""))
	}
	if err != nil {
		return nil, fmt.Errorf("set up a group: %w", err)
	}
	return c, nil
}

func newFloorKey() (*srtcp.Key, *control.FloorKey, error) {
	draw := func(size int) []byte {
		b := make([]byte, size)
		_, _ = rand.Read(b) // it never fails
		return b
	}
	key, salt, mki := draw(srtcp.KeySize), draw(srtcp.SaltSize), draw(4)
	k, err := srtcp.NewKey(key, salt, mki)
	return k, &control.FloorKey{Key: hex.EncodeToString(key), Salt: hex.EncodeToString(salt), MKI: hex.EncodeToString(mki)}, err
}

// turn times a request, and gives the floor back.
func (c *circle) turn() error {
	took, err := c.announce(floor.Request, floor.Taken)
	if err != nil {
		return err
	}
	c.times = append(c.times, took)
	_, err = c.announce(floor.Release, floor.Idle)
	return err
}

// announce has the first member send a message, and returns the time until the
// last of the others had its own. Sealing comes before that time, and opening after.
func (c *circle) announce(send, want floor.Type) (took time.Duration, err error) {
	first, others := c.seats[0], c.seats[1:]
	message := floor.Build(nil, send, first.relay.FloorSSRC).Bytes()
	if first.key != nil {
		first.sealed++
		message = first.key.Seal(nil, message, first.sealed)
	}
	sent := time.Now()
	if err := first.channel.send(first.relay.Control, message); err != nil {
		return 0, err
	}
	for _, m := range others {
		at, err := m.channel.await(time.Now().Add(requestLimit), func(datagram []byte, at time.Time) bool {
			m.heard = datagram
			return !at.Before(sent) && looksLike(datagram, want)
		})
		if err != nil {
			return 0, err
		}
		if at.IsZero() {
			return 0, fmt.Errorf("member %s got no %v", m.channel.addr, want)
		}
		took = max(took, at.Sub(sent))
	}
	for _, m := range others {
		if err := m.check(want); err != nil {
			return 0, fmt.Errorf("the %v to member %s: %w", want, m.channel.addr, err)
		}
	}
	return took, nil
}

// check opens what the member heard last.
func (m *seat) check(want floor.Type) (err error) {
	datagram := m.heard
	if m.key != nil {
		if datagram, _, err = m.key.Open(nil, datagram); err != nil {
			return err
		}
	}
	message, _, err := floor.Split(datagram)
	if err == nil && message.Type() != want {
		err = fmt.Errorf("it is %v", message.Type())
	}
	return err
}

// looksLike goes by the subtype, which SRTCP leaves in clear.
func looksLike(datagram []byte, kind floor.Type) bool {
	const subtype = 0x0f // without the bit that asks for Floor Ack
	return len(datagram) > 0 && floor.Type(datagram[0]&subtype) == kind
}
