package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts"
	"mediaproxy/internal/launch"
)

// The media ports of every relay on the isolated machine.
const lowPort, highPort = 10000, 59999

// machine is divided between the relay and the generator.
type machine struct {
	cpus              []int // that this process was allowed
	relayCPU, loadCPU int
	ksoftirqd         int // the relay's
}

// isolate takes the machine, or says why it cannot.
func isolate() (*machine, error) {
	host, err := hosts.New()
	if err != nil {
		return nil, err
	}
	_ = host.Close()
	cpus, err := allowedCPUs()
	if err != nil {
		return nil, err
	}
	if len(cpus) < 2 {
		return nil, errors.New("it takes two CPUs, one for the relay and one for the generator")
	}
	// The first and the last are the least likely to be threads of one core.
	m := &machine{cpus: cpus, loadCPU: cpus[0], relayCPU: cpus[len(cpus)-1]}
	if m.ksoftirqd, err = kernelThread(fmt.Sprintf("ksoftirqd/%d\n", m.relayCPU)); err != nil {
		return nil, err
	}
	// Left to itself the runtime would follow the affinity down to one thread,
	// and the echo would wait for the generator.
	runtime.GOMAXPROCS(max(4, runtime.GOMAXPROCS(0)))
	if err := pinProcess(m.loadCPU); err != nil {
		m.release()
		return nil, err
	}
	return m, nil
}

func (m *machine) release() {
	_ = pinProcess(m.cpus...) // these were allowed a moment ago
	runtime.SetDefaultGOMAXPROCS()
}

func (m *machine) String() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only for a bad pointer
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // not every architecture names its model
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); match != nil {
		model = string(match[1])
	}
	return fmt.Sprintf("Linux %s, %s; relay on CPU %d, generator on CPU %d",
		unix.ByteSliceToString(system.Release[:]), model, m.relayCPU, m.loadCPU)
}

// insider looks at one relay on the machine.
type insider struct {
	*link
	pid    int
	billed []clock
}

func (m *machine) start(ctx context.Context, program string, p plan) (*trial, error) {
	l, err := newLink(m.relayCPU, p)
	if err != nil {
		return nil, err
	}
	in := &insider{link: l, billed: []clock{processClock(m.ksoftirqd)}}
	sub := &subject{relay: p.relay}
	switch p.relay {
	case byBareGo:
		var f *bareGo
		if f, err = startBareGo(l); err == nil {
			sub.bare, sub.stop, in.billed = f, f.server.stop, append(in.billed, f.server.clock)
		}
	case byBareTC, byBareXDP:
		var f *bareBPF
		if f, err = startBareBPF(l, p); err == nil {
			sub.bare, sub.stop = f, f.stop
		}
	default:
		cfg := launch.Config{Program: program, Host: l.Proxy.Host, CPUs: []int{m.relayCPU}, Media: l.Proxy.IP4, Low: lowPort, High: highPort, HTTPPort: 7380}
		if sub, err = startPinned(ctx, cfg, p); err == nil {
			in.pid, in.billed = sub.pid, append(in.billed, processClock(sub.pid))
		}
	}
	if err != nil {
		l.close()
		return nil, err
	}
	t := newTrial(l, sub)
	napi, err := l.pinReceiver() // only now: attaching to XDP may replace the thread
	if err != nil {
		return nil, errors.Join(err, t.close(ctx))
	}
	t.inside, in.billed = in, append(in.billed, processClock(napi))
	return t, nil
}

// startPinned gives a proxy that stores its state a place for its pins too.
func startPinned(ctx context.Context, cfg launch.Config, p plan) (*subject, error) {
	if !p.stored || !p.relay.inKernel() {
		return startProcess(ctx, cfg, p)
	}
	pins, err := launch.MountPins()
	if err != nil {
		return nil, err
	}
	cfg.PinDir = pins.Dir()
	sub, err := startProcess(ctx, cfg, p)
	if err != nil {
		return nil, errors.Join(err, pins.Close())
	}
	sub.afterStop(func() { _ = pins.Close() })
	return sub, nil
}

func (in *insider) cpu() (time.Duration, error) { return runTime(in.billed...) }

func allowedCPUs() (cpus []int, err error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, fmt.Errorf("read CPU affinity: %w", err)
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// pinProcess confines every thread of this process. New ones inherit that.
func pinProcess(cpus ...int) error {
	threads, err := os.ReadDir("/proc/self/task")
	if err != nil {
		return err
	}
	for _, thread := range threads {
		id, err := strconv.Atoi(thread.Name())
		if err == nil {
			err = hosts.Pin(id, cpus...)
		}
		if err != nil && !errors.Is(err, unix.ESRCH) {
			return err
		}
	}
	return nil
}
