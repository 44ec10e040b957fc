package bench

import (
	"context"
	"errors"
	"time"
)

var (
	delayMedian = metric{"delay-p50-us", "delay µs", plain}
	delayP99    = metric{"delay-p99-us", "p99", plain}
	delayP999   = metric{"delay-p99.9-us", "p99.9", plain}
)

// timedCalls share the timed packets, so that none of them is much busier than
// other calls. rtpengine gives up on a port whose queue grows long.
const timedCalls = 40

// stopwatch is some more calls, whose packets are timed from the generator to
// one listening socket. Both ends have the same clock.
type stopwatch struct {
	streams  []*stream
	listener *socket
}

func (t *trial) newStopwatch(ctx context.Context, p ports) (w stopwatch, err error) {
	if w.listener, err = t.socket(); err != nil {
		return w, err
	}
	for range timedCalls {
		server := t.newParty(p)
		server.Audio = w.listener.addr
		streams, err := t.call(ctx, t.newParty(p), server, up)
		if err != nil {
			return w, err
		}
		streams[0].timed, w.streams = true, append(w.streams, streams[0])
	}
	return w, nil
}

// carryTimed is carry, with the delays of the stopwatch's packets.
func (t *trial) carryTimed(ctx context.Context, s schedule, w stopwatch) (y tally, delays timings, err error) {
	s.timed = w.streams
	start := time.Now()
	listening, stop := context.WithCancel(ctx)
	heard := make(chan error)
	go func() {
		var err error
		for listening.Err() == nil && err == nil {
			_, err = w.listener.await(time.Now().Add(settleTime), func(packet []byte, at time.Time) bool {
				if len(packet) == rtpSize && sentAt(packet).After(start) {
					delays = append(delays, at.Sub(sentAt(packet)))
				}
				return false
			})
		}
		heard <- err
	}()
	y, err = t.carry(ctx, s)
	stop()
	err = errors.Join(err, <-heard)
	return y, delays, err
}

func (s *sample) setDelays(delays timings) {
	s.setPercentile(delayMedian, delays, 500)
	s.setPercentile(delayP99, delays, 990)
	s.setPercentile(delayP999, delays, 999)
}
