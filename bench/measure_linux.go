package bench

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/launch"
)

const (
	warmUp     = 300 * time.Millisecond
	settleTime = 20 * time.Millisecond // without a packet, after which the relay is taken to be done
	settleCap  = 5 * time.Second
	// drainWait is how long packets that are owed are waited for. On a busy
	// machine the relay may not have been run, and they would count as lost.
	drainWait = 250 * time.Millisecond
)

// subject is the running relay under test.
type subject struct {
	negotiator
	api  control.API // nil for rtpengine
	pid  int
	stop func()
}

func (b *lab) start(ctx context.Context, r row, l *link) (*subject, error) {
	if r.relay == byRTPEngine {
		engine, err := startRTPEngine(ctx, l.Proxy.Host, l.Proxy.IP4, b.relayCPU)
		if err != nil {
			return nil, err
		}
		return &subject{negotiator: engine, pid: engine.PID(), stop: engine.Stop}, nil
	}
	cfg := launch.Config{
		Program: b.program, Host: l.Proxy.Host, CPUs: []int{b.relayCPU},
		Media: l.Proxy.IP4, Low: lowPort, High: highPort, HTTPPort: 7380, FastPath: launch.Go,
	}
	if r.relay == byKernel {
		cfg.FastPath = launch.Kernel
	}
	proxy, err := launch.Serve(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return &subject{negotiator: proxy, api: proxy, pid: proxy.PID(), stop: proxy.Stop}, nil
}

func (s *subject) status(ctx context.Context) (control.Status, error) {
	if s.api == nil {
		return control.Status{}, nil
	}
	return s.api.Status(ctx)
}

// trial is a relay with its calls set up, and what loads it.
type trial struct {
	generator
	link    *link
	subject *subject
	probe   *probe // nil unless floor access is timed
	billed  []int  // the processes whose time is the relay's cost
}

// measure takes one sample. Each has a new link and a new relay, so that no
// other relay's timers run beside it and no round inherits another's luck.
func (b *lab) measure(ctx context.Context, r row) (sample, error) {
	if r.overSIP() {
		return b.measureSIP(ctx, r)
	}
	t, err := b.open(ctx, r)
	if err != nil {
		return sample{}, err
	}
	defer t.close()
	runtime.GC() // now, and not in the generator's way
	if err := t.warm(ctx); err != nil {
		return sample{}, err
	}
	s, err := t.sample(ctx, b.duration)
	if err != nil {
		return s, err
	}
	return s, t.link.verify(t.streams)
}

func (b *lab) open(ctx context.Context, r row) (_ *trial, err error) {
	t := new(trial)
	if t.link, err = newLink(b.relayCPU, r.even); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			t.close()
		}
	}()
	if t.wire, err = t.link.openWire(0); err != nil {
		return nil, err
	}
	if t.subject, err = b.start(ctx, r, t.link); err != nil {
		return nil, err
	}
	t.billed = []int{t.subject.pid, t.link.napi, b.ksoftirqd}
	if r.work == floorAccess {
		if t.probe, err = newProbe(ctx, t.link, t.subject.api, b.load.listeners, b.relayCPU); err != nil {
			return nil, err
		}
	}
	c := caller{link: t.link, wire: t.wire, lastPeer: peerNet.Addr()}
	t.streams, err = c.setUp(ctx, r, b.load, t.subject)
	return t, err
}

func (t *trial) close() {
	if t.probe != nil {
		t.probe.close()
	}
	if t.subject != nil {
		t.subject.stop()
	}
	if t.wire != nil {
		t.wire.close()
	}
	_ = t.link.Close()
}

// warm runs the load unmeasured, and lets every queue empty again.
func (t *trial) warm(ctx context.Context) error {
	before, err := t.settle(0) // the floor messages of the set-up
	if err != nil {
		return err
	}
	sent, err := t.run(ctx, warmUp, t.probe)
	if err == nil {
		_, err = t.settle(before + (sent.packets-sent.refused)*t.copies())
	}
	return err
}

// copies is how many each packet should become.
func (t *trial) copies() uint64 { return uint64(len(t.streams[0].listeners)) }

func (t *trial) sample(ctx context.Context, d time.Duration) (s sample, err error) {
	before, statusErr := t.subject.status(ctx)
	countBefore, countErr := t.link.delivered()
	cpuBefore, cpuErr := runTime(t.billed...)
	if err := errors.Join(statusErr, countErr, cpuErr); err != nil {
		return s, err
	}
	if t.probe != nil {
		t.probe.reset(d)
	}
	sent, err := t.run(ctx, d, t.probe)
	if err != nil {
		return s, err
	}
	s = sample{owed: sent.packets * t.copies(), refused: sent.refused * t.copies(), pace: sent.pace}
	count, countErr := t.settle(countBefore + s.owed - s.refused)
	cpu, cpuErr := runTime(t.billed...)
	after, statusErr := t.subject.status(ctx)
	if err := errors.Join(statusErr, countErr, cpuErr); err != nil {
		return s, err
	}
	s.cpu, s.delivered = cpu-cpuBefore, count-countBefore
	s.kernel, s.user = after.Packets.Kernel-before.Packets.Kernel, after.Packets.User-before.Packets.User
	s.drops = map[string]uint64{}
	for reason, n := range after.Drops {
		if n > before.Drops[reason] {
			s.drops[reason] = n - before.Drops[reason]
		}
	}
	if t.probe != nil {
		s.access, s.echo = t.probe.access, t.probe.echo
	}
	if s.delivered == 0 || s.delivered > s.owed {
		return s, fmt.Errorf("%d packets arrived where %d were due (drops: %v)", s.delivered, s.owed, s.drops)
	}
	return s, nil
}

// settle waits until the far end's count stands still, and returns it. It waits
// longer while the count is short of what is expected.
func (t *trial) settle(expected uint64) (uint64, error) {
	var last uint64
	start := time.Now()
	for changed := start; time.Since(start) < settleCap; time.Sleep(settleTime / 2) {
		count, err := t.link.delivered()
		if err != nil {
			return 0, err
		}
		if count != last {
			last, changed = count, time.Now()
		}
		if still := time.Since(changed); still >= drainWait || still >= settleTime && count >= expected {
			return count, nil
		}
	}
	return 0, errors.New("the relay goes on sending after the load has stopped")
}
