package bench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"
)

const (
	warmUp     = 100 * time.Millisecond
	settleTime = 20 * time.Millisecond // without a packet, after which the relay is taken to be done
	settleCap  = 20 * time.Second
)

var (
	lossPercent = metric{"loss-%", "loss %", worstCase}
	byGoPercent = metric{"by-go-%", "by Go %", worstCase}
)

// reading is the state of every counter.
type reading struct {
	delivered, overflow uint64        // at the peers
	cpu                 time.Duration // of the relay, the NAPI thread and ksoftirqd
	kernel, user        uint64        // copies sent, by the proxy's own count
	drops               map[string]uint64
}

// tally is what a load changed in the counters.
type tally struct {
	offered
	reading
	prompt uint64 // the copies that had arrived a packet's interval after the load ended
}

func (t *trial) cpu() (time.Duration, error) {
	if t.inside == nil {
		return 0, nil
	}
	return t.inside.cpu()
}

// tally runs a load and lets every queue empty. The status is read outside of
// the CPU time, which it would add to.
func (t *trial) tally(ctx context.Context, load func() (offered, error)) (y tally, err error) {
	statusBefore, statusErr := t.status(ctx)
	deliveredBefore, overflowBefore, countErr := t.count()
	cpuBefore, cpuErr := t.cpu()
	if err := errors.Join(statusErr, countErr, cpuErr); err != nil {
		return y, err
	}
	if y.offered, err = load(); err != nil {
		return y, err
	}
	time.Sleep(packetInterval)
	prompt, _, promptErr := t.count()
	delivered, overflow, countErr := t.settle(prompt, deliveredBefore+y.owed-y.refused)
	cpu, cpuErr := t.cpu()
	status, statusErr := t.status(ctx)
	if err := errors.Join(promptErr, countErr, cpuErr, statusErr); err != nil {
		return y, err
	}
	y.reading = reading{
		delivered: delivered - deliveredBefore, overflow: overflow - overflowBefore, cpu: cpu - cpuBefore,
		kernel: status.Packets.Kernel - statusBefore.Packets.Kernel, user: status.Packets.User - statusBefore.Packets.User,
		drops: map[string]uint64{},
	}
	t.missing = t.missing || y.delivered+y.overflow+y.refused < y.owed
	y.prompt = min(max(prompt, deliveredBefore), delivered) - deliveredBefore
	for reason, n := range status.Drops {
		if n > statusBefore.Drops[reason] {
			y.drops[reason] = n - statusBefore.Drops[reason]
		}
	}
	return y, nil
}

// settle waits until the peers' count stands still, and returns it. It waits
// longer while the count is short of what is expected.
func (t *trial) settle(last, expected uint64) (delivered, overflow uint64, err error) {
	return t.settleWithin(t.patience, last, expected)
}

func (t *trial) settleWithin(patience time.Duration, last, expected uint64) (delivered, overflow uint64, err error) {
	start := time.Now()
	for changed := start; time.Since(start) < settleCap; time.Sleep(settleTime / 2) {
		if delivered, overflow, err = t.count(); err != nil {
			return 0, 0, err
		}
		if delivered != last {
			last, changed = delivered, time.Now()
		}
		if still := time.Since(changed); still >= patience || still >= settleTime && delivered >= expected {
			return delivered, overflow, nil
		}
	}
	return 0, 0, errors.New("the relay goes on sending after the load has stopped")
}

func (t *trial) carry(ctx context.Context, s schedule) (tally, error) {
	return t.tally(ctx, func() (offered, error) { return t.offer(ctx, &s) })
}

// speech is the schedule of streams that talk as handsets do.
func speech(streams []*stream, d time.Duration) schedule {
	return schedule{streams: streams, rate: float64(len(streams) * streamRate), duration: d}
}

// warm runs the streams unmeasured. By then the floor messages
// of the set-up are out of the way, and so is the generator's garbage.
func (t *trial) warm(ctx context.Context, streams []*stream) error {
	if _, _, err := t.settle(0, 0); err != nil {
		return err
	}
	runtime.GC()
	_, err := t.carry(ctx, speech(streams, warmUp))
	return err
}

// surplus is an error if more arrived than was sent.
func (y tally) surplus() error {
	if y.delivered > y.owed {
		return fmt.Errorf("%d packets arrived where %d were due", y.delivered, y.owed)
	}
	return nil
}

// record adds to a sample whether the whole load was carried, and by what.
func (y tally) record(s *sample, r relay) error {
	if y.delivered == 0 {
		return fmt.Errorf("none of %d packets arrived (the proxy's drops: %v)", y.owed, y.drops)
	}
	if err := y.surplus(); err != nil {
		return err
	}
	lost := y.owed - y.delivered
	if s.set(lossPercent, 100*float64(lost)/float64(y.owed)); lost > 0 {
		where := fmt.Sprintf("%d on the way in", y.refused)
		if y.overflow > 0 {
			where += fmt.Sprintf(", %d in the generator's own sockets, which makes it the bottleneck", y.overflow)
		}
		for _, reason := range slices.Sorted(maps.Keys(y.drops)) {
			where += fmt.Sprintf(", %d as %s", y.drops[reason], reason)
		}
		s.note("lost %d of %d: %s", lost, y.owed, where)
		s.caveats = append(s.caveats, withLoss)
	}
	if late := y.delivered - y.prompt; late > y.owed/100 {
		s.note("the relay fell behind: %d of %d arrived over %v after the load had ended", late, y.owed, packetInterval)
		s.caveats = append(s.caveats, withBacklog)
	}
	if y.pace < minPace {
		s.note("the generator was the bottleneck, at %.1f%% of the rate", 100*y.pace)
		s.caveats = append(s.caveats, slowerPace)
	}
	if (r.inKernel() || r == byTarget) && y.kernel+y.user > 0 {
		s.set(byGoPercent, 100*float64(y.user)/float64(y.kernel+y.user))
	}
	if r.inKernel() && y.user > 0 {
		s.caveats = append(s.caveats, partlyByGo)
	}
	return nil
}
