package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
)

var (
	accessMedian = metric{"access-p50-us", "access µs", plain}
	accessP99    = metric{"access-p99-us", "p99", withRange}
	accessCount  = metric{"requests", "requests", plain}
	echoMedian   = metric{"echo-p50-us", "echo µs", plain}
	echoP99      = metric{"echo-p99-us", "p99", plain}
	takenMedian  = metric{"join-to-taken-p50-us", "taken µs", plain}
	entryMedian  = metric{"late-entry-p50-us", "late entry µs", plain}
	entryP99     = metric{"late-entry-p99-us", "p99", plain}
	entryCount   = metric{"joins", "joins", plain}
)

// joinMargin is how much of a spurt must be left for a member to join it.
const joinMargin = 100 * time.Millisecond

func (b *lab) floorSuite() suite {
	l := b.load
	s := suite{
		name: "floor",
		about: []string{
			fmt.Sprintf("Floor Request to Floor Granted, while %d groups of %d listeners talk in spurts.", l.audience/l.listeners, l.listeners),
			"Late entry is from the request to join until the first speech, which comes every 20 ms; taken is until Floor Taken.",
		},
		aboutInside: "The echo is a bare UDP server on the same core.",
		columns:     []metric{accessMedian, accessP99, accessCount, echoMedian, echoP99, takenMedian, entryMedian, entryP99, entryCount, lossPercent, byGoPercent},
		charts:      []chart{{file: "floor", title: "Floor Request to Floor Granted, 99th percentile", y: accessP99, label: "µs"}},
	}
	for _, r := range b.paths() {
		if r != byXDP { // groups are TC's, and floor control is Go's
			s.rows = append(s.rows, row{name: "floor/" + string(r), relay: r, quick: true, measure: b.measuring(plan{relay: r, even: true}, b.measureFloor)})
		}
	}
	return s
}

func (b *lab) measureFloor(ctx context.Context, t *trial, s *sample) (err error) {
	talkers := make([]*talker, 1+b.load.audience/b.load.listeners)
	for i := range talkers {
		if talkers[i], err = t.newTalker(ctx, b.load.listeners); err != nil {
			return err
		}
	}
	// Spurts alone give a dozen requests a second, too few for a percentile.
	prober, talkers := talkers[0], talkers[1:]
	late, err := t.newJoiner(b.load.listeners + 1)
	if err != nil {
		return err
	}
	echo, stopEcho, err := t.echo()
	if err != nil {
		return err
	}
	defer stopEcho()
	var access, echoes trips
	y, err := t.tally(ctx, func() (offered, error) {
		running, cancel := context.WithTimeout(ctx, 3*b.Duration)
		defer cancel()
		var all sync.WaitGroup
		errs := make([]error, len(talkers))
		for i, k := range talkers {
			all.Go(func() { errs[i] = k.converse(running, b.spurts) })
		}
		var joinErr, probeErr error
		all.Go(func() { joinErr = late.run(ctx, running, talkers) })
		access, echoes, probeErr = prober.probe(running, echo)
		all.Wait()
		o := offered{pace: 1}
		for _, k := range talkers {
			o.owed += uint64(k.packets * len(k.listeners))
			access.merge(k.access)
		}
		return o, errors.Join(errors.Join(errs...), joinErr, probeErr)
	})
	if err != nil {
		return err
	}
	s.setAccess(access, echoes)
	s.set(entryCount, float64(len(late.entry.times)))
	s.setPercentile(takenMedian, late.taken.times, 500)
	s.setPercentile(entryMedian, late.entry.times, 500)
	s.setPercentile(entryP99, late.entry.times, 990)
	s.noteUnanswered(late.entry, "joins")
	return y.record(s, t.relay)
}

// echo starts one where the relay's core is ours to use.
func (t *trial) echo() (netip.AddrPort, func(), error) {
	if t.inside == nil {
		return netip.AddrPort{}, func() {}, nil
	}
	return t.inside.echo()
}

func (s *sample) setAccess(access, echoes trips) {
	s.set(accessCount, float64(len(access.times)))
	s.setPercentile(accessMedian, access.times, 500)
	s.setPercentile(accessP99, access.times, 990)
	s.setPercentile(echoMedian, echoes.times, 500)
	s.setPercentile(echoP99, echoes.times, 990)
	s.noteUnanswered(access, "floor requests")
	s.noteUnanswered(echoes, "echoes")
}

func (s *sample) noteUnanswered(t trips, what string) {
	if t.unanswered > 0 {
		s.note("%d of %d %s went unanswered, and count as the %v waited", t.unanswered, len(t.times), what, answerLimit)
		s.caveats = append(s.caveats, withLoss)
	}
}

// joiner enters one group after another in the middle of a spurt.
type joiner struct {
	trial          *trial
	seat           int // its number among a group's members
	audio, channel *socket
	taken, entry   trips
}

func (t *trial) newJoiner(seat int) (*joiner, error) {
	audio, audioErr := t.socket()
	channel, channelErr := t.socket()
	return &joiner{trial: t, seat: seat, audio: audio, channel: channel}, errors.Join(audioErr, channelErr)
}

// run joins while running lasts. A join that has begun is seen through.
func (j *joiner) run(ctx, running context.Context, talkers []*talker) error {
	for pause(running, rand.N(packetInterval)) {
		k := talkers[rand.N(len(talkers))]
		if until := k.speaking.Load(); until != nil && time.Until(*until) > joinMargin {
			if err := j.join(ctx, k.group); err != nil {
				return fmt.Errorf("join a group: %w", err)
			}
		}
	}
	return nil
}

// join counts speech as heard once Floor Taken has said whose it is.
func (j *joiner) join(ctx context.Context, g *group) error {
	api, leg := j.trial.api, memberLeg(j.seat)
	offer := handset.Session{Audio: j.audio.addr, Control: j.channel.addr, FloorSSRC: handset.NewSSRC(), Codec: amrWB}.SDP()
	start := time.Now()
	if _, err := api.PutLeg(ctx, g.call, leg, memberSettings(g.call, j.seat)); err != nil {
		return err
	}
	if _, err := api.Offer(ctx, g.call, leg, offer, ""); err != nil {
		return err
	}
	taken, told, err := j.channel.awaitMessage(floor.Taken, start)
	var heard time.Time
	if taken != nil {
		ssrc, _ := taken.AudioSSRC()
		heard, err = j.audio.await(start.Add(answerLimit), func(packet []byte, at time.Time) bool {
			return len(packet) == rtpSize && ssrcOf(packet) == ssrc && at.After(start)
		})
	}
	if !heard.IsZero() && heard.Before(told) {
		heard = told
	}
	j.taken.add(start, told)
	j.entry.add(start, heard)
	return errors.Join(err, api.DeleteLeg(ctx, g.call, leg))
}
