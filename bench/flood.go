package bench

import (
	"context"
	"fmt"
)

var (
	junkRatio   = metric{"junk-x-real", "junk × real", withRange}
	junkRate    = metric{"junk-packets/s", "junk/s", plain}
	junkStopped = metric{"stranger-flood-%", "stranger_flood %", plain}
)

// junkFactor is how many packets of junk there are for each real one, and how
// many strangers for each stream.
const junkFactor = 10

func (b *lab) floodSuite() suite {
	s := suite{
		name: "flood",
		about: []string{
			fmt.Sprintf("Flood: %d streams at %d packets/s in all, under %d times as much from strangers.", b.load.streams, b.load.floodRate, junkFactor),
			"Loss is that of the real calls. The junk is as it was really sent, with the share that the kernel's guard stopped.",
		},
		columns: []metric{lossPercent, junkRatio, packetRate, junkRate, junkStopped, corePercent, byGoPercent},
	}
	for _, r := range []relay{byXDP, byTC, byGo} {
		s.rows = append(s.rows, row{name: "flood/" + string(r), relay: r, once: r == byGo, inside: true, measure: b.measuring(plan{relay: r, copies: 1}, b.measureFlood)})
	}
	return s
}

func (b *lab) measureFlood(ctx context.Context, t *trial, s *sample) error {
	streams, err := t.relayedStreams(ctx, b.load.streams, shared, up, down)
	if err != nil {
		return err
	}
	if err := t.warm(ctx, streams); err != nil {
		return err
	}
	d := 2 * b.Duration
	y, err := t.carry(ctx, schedule{streams: streams, rate: float64(b.load.floodRate), duration: d, junk: t.junkFor(streams)})
	if err != nil {
		return err
	}
	if err := y.record(s, t.relay); err != nil {
		return err
	}
	ratio := float64(y.junk) / float64(y.owed)
	if s.set(junkRatio, ratio); ratio < minPace*junkFactor {
		s.note("the generator was the bottleneck: it sent only %.1f times as much junk", ratio)
		s.caveats = append(s.caveats, lessJunk)
	}
	s.set(packetRate, float64(y.delivered)/d.Seconds())
	s.set(junkRate, float64(y.junk)/d.Seconds())
	s.set(corePercent, 100*y.cpu.Seconds()/d.Seconds())
	if t.relay.inKernel() {
		s.set(junkStopped, 100*float64(y.drops["stranger_flood"])/float64(max(1, y.junk)))
	}
	return t.verify(streams)
}

// junkFor makes speech from addresses in no leg, to the streams' ports. Half of
// it bears their SSRCs, so that it cannot be told by those alone.
func (t *trial) junkFor(streams []*stream) (junk []*stream) {
	for _, victim := range streams {
		for i := range junkFactor {
			stranger, _ := t.newPeer(false)
			s := &stream{from: stranger, to: victim.to, ssrc: victim.ssrc}
			if i%2 == 0 {
				s.ssrc = t.newSSRC()
			}
			junk = append(junk, s)
		}
	}
	return shuffled(junk)
}
