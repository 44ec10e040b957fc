package bench

import (
	"context"
	"slices"
	"time"
)

// offer spins, since no timer is as fine as the gaps between packets, and
// allocates nothing meanwhile.
func (l *link) offer(ctx context.Context, s *schedule) (o offered, err error) {
	for _, each := range slices.Concat(s.streams, s.timed, s.junk) {
		if err := l.prepare(each); err != nil {
			return o, err
		}
	}
	load, timed := pacer{rate: s.rate}, pacer{}
	if s.timed != nil {
		timed.rate = s.timedRate()
	}
	junk := pacer{}
	if s.junk != nil {
		junk.rate = junkFactor * s.rate
	}
	limit := min(batchSize, len(s.streams)) // a stream has only one frame
	batch, turn, refused := make([][]byte, 0, limit), 0, 0
	for start, elapsed := time.Now(), time.Duration(0); elapsed < s.duration && err == nil; {
		elapsed, batch = min(time.Since(start), s.duration), batch[:0]
		for range load.take(elapsed, limit) {
			batch, turn = append(batch, s.streams[turn].nextFrame()), (turn+1)%len(s.streams)
		}
		var n int
		if n, err = l.wire.send(batch...); err == nil && timed.take(elapsed, 1) > 0 {
			_, err = l.wire.send(s.timed[timed.sent%len(s.timed)].nextFrame()) // alone, so that its time is that of its own sending
		}
		if refused += n; err == nil && s.junk != nil {
			first := junk.sent
			batch = batch[:0]
			for i := range junk.take(elapsed, limit) {
				batch = append(batch, s.junk[(first+i)%len(s.junk)].nextFrame())
			}
			_, err = l.wire.send(batch...)
		}
		if err == nil {
			err = ctx.Err()
		}
	}
	copies := len(s.streams[0].listeners)
	return offered{owed: uint64(load.sent * copies), refused: uint64(refused * copies), junk: uint64(junk.sent), pace: load.pace(s.duration)}, err
}
