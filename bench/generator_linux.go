package bench

import (
	"context"
	"time"
)

// maxLag is how much the generator makes up after a delay. It forgoes the
// rest: a longer burst would overflow the ring, and be blamed on the relay.
const maxLag = time.Millisecond

// generator sends the streams' packets in turn, evenly spaced. It spins, since
// no timer is that fine, and allocates nothing.
type generator struct {
	wire    *wire
	streams []*stream
	turn    int
}

// offered is what a generator has sent.
type offered struct {
	packets, refused uint64
	pace             float64 // as a share of the intended rate
}

// run sends for a time. It gives a probe, if any, its turn between packets.
func (g *generator) run(ctx context.Context, d time.Duration, p *probe) (o offered, err error) {
	gap := time.Second / time.Duration(len(g.streams)*streamRate)
	limit := min(batchSize, len(g.streams)) // a stream has only one frame
	batch := make([][]byte, 0, limit)
	start := time.Now()
	for due, now := time.Duration(0), time.Duration(0); now < d && ctx.Err() == nil; {
		now = min(time.Since(start), d)
		batch = batch[:0]
		for due = max(due, now-maxLag); due < now && len(batch) < limit; due += gap {
			batch = append(batch, g.streams[g.turn].next())
			g.turn = (g.turn + 1) % len(g.streams)
		}
		refused, err := g.wire.send(batch...)
		if err == nil && p != nil {
			err = p.step()
		}
		if err != nil {
			return o, err
		}
		o.packets += uint64(len(batch))
		o.refused += uint64(refused)
	}
	o.pace = float64(o.packets) * float64(gap) / float64(d)
	return o, ctx.Err()
}
