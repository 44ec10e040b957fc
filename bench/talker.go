package bench

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"mediaproxy/floor"
)

const (
	// answerLimit is how long a floor message or speech is waited for. One that
	// does not come counts as that time.
	answerLimit = time.Second
	// A probe's pause is drawn from one to three of these, so that it meets the
	// load at any point of its cycle.
	probePause = time.Millisecond
	// A group is silent for one to three of these between spurts, which is more
	// than a route lingers.
	spurtPause = 250 * time.Millisecond
)

// trips are round trips.
type trips struct {
	times      timings
	unanswered int
}

func (t *trips) add(sent, answered time.Time) {
	if answered.IsZero() {
		answered = sent.Add(answerLimit)
		t.unanswered++
	}
	t.times = append(t.times, answered.Sub(sent))
}

func (t *trips) merge(other trips) {
	t.times, t.unanswered = append(t.times, other.times...), t.unanswered+other.unanswered
}

// talker is the member of a group that asks for the floor, with real sockets.
type talker struct {
	*group
	audio, channel *socket

	access   trips
	packets  int
	speaking atomic.Pointer[time.Time] // until when; nil while it has no floor
}

func (t *trial) newTalker(ctx context.Context, listeners int) (*talker, error) {
	audio, audioErr := t.socket()
	channel, channelErr := t.socket()
	if err := errors.Join(audioErr, channelErr); err != nil {
		return nil, err
	}
	g, err := t.newGroup(ctx, t.member(audio.addr, channel.addr, shared), listeners, shared)
	return &talker{group: g, audio: audio, channel: channel}, err
}

// exchange sends a floor message and waits for one. It is timed if record is set.
func (k *talker) exchange(to netip.AddrPort, send, want floor.Type, record *trips) (floor.Message, error) {
	message := floor.Build(nil, send, k.talker.relay.FloorSSRC).Bytes()
	sent := time.Now()
	if err := k.channel.send(to, message); err != nil {
		return nil, err
	}
	answer, at, err := k.channel.awaitMessage(want, sent)
	if record != nil {
		record.add(sent, at)
	}
	return answer, err
}

// spurt asks for the floor, talks for a time, and releases it.
func (k *talker) spurt(ctx context.Context, length time.Duration, record *trips) error {
	proxy := k.talker.relay
	granted, err := k.exchange(proxy.Control, floor.Request, floor.Granted, record)
	if err != nil {
		return err
	}
	if granted != nil && length > 0 {
		ssrc, _ := granted.AudioSSRC()
		if err := k.speak(ctx, &stream{ssrc: ssrc}, time.Now().Add(length)); err != nil {
			return err
		}
	}
	_, err = k.exchange(proxy.Control, floor.Release, floor.Idle, nil)
	return err
}

func (k *talker) speak(ctx context.Context, s *stream, until time.Time) error {
	if end, ok := ctx.Deadline(); ok && end.Before(until) {
		until = end
	}
	k.speaking.Store(&until)
	defer k.speaking.Store(nil)
	for due := time.Now(); due.Before(until) && ctx.Err() == nil; time.Sleep(time.Until(due)) {
		if err := k.audio.send(k.talker.relay.Audio, s.next()); err != nil {
			return err
		}
		k.packets, due = k.packets+1, due.Add(packetInterval)
	}
	return nil
}

// converse talks in spurts until the context ends. It starts within one, as a
// group that has talked for long would be found. All groups make that first
// request at once, which no network's would, so it is not timed.
func (k *talker) converse(ctx context.Context, lengths spurts) error {
	time.Sleep(rand.N(packetInterval))
	err := k.spurt(ctx, lengths.remainder(), nil)
	for err == nil && pause(ctx, spurtPause+rand.N(2*spurtPause)) {
		err = k.spurt(ctx, lengths.draw(), &k.access)
	}
	return err
}

// probe asks for the floor and gives it back, again and again until the context
// ends. In between it sends the same request to the echo, if there is one.
func (k *talker) probe(ctx context.Context, echo netip.AddrPort) (access, echoes trips, err error) {
	rest := func() bool { return pause(ctx, probePause+rand.N(2*probePause)) }
	for more := true; more && err == nil; more = rest() {
		if err = k.spurt(ctx, 0, &access); err == nil && echo.IsValid() {
			rest()
			_, err = k.exchange(echo, floor.Request, floor.Request, &echoes)
		}
	}
	return access, echoes, err
}
