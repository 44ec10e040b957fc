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
)

// lab is the machine, divided between the relay and the generator.
type lab struct {
	program  string
	load     load
	duration time.Duration

	cpus              []int // that this process was allowed
	relayCPU, loadCPU int
	ksoftirqd         int // the relay's
}

func openLab(program string, l load, duration time.Duration) (*lab, error) {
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
		return nil, errors.New("it needs two CPUs, one for the relay and one for the generator")
	}
	// The first and the last are the least likely to be threads of one core.
	b := &lab{program: program, load: l, duration: duration, cpus: cpus, loadCPU: cpus[0], relayCPU: cpus[len(cpus)-1]}
	if b.ksoftirqd, err = kernelThread(fmt.Sprintf("ksoftirqd/%d\n", b.relayCPU)); err != nil {
		return nil, err
	}
	// Left to itself the runtime would follow the affinity down to one thread,
	// and the echo would wait for the generator.
	runtime.GOMAXPROCS(max(4, runtime.GOMAXPROCS(0)))
	if err := pinProcess(b.loadCPU); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (b *lab) close() {
	_ = pinProcess(b.cpus...) // these were allowed a moment ago
	runtime.SetDefaultGOMAXPROCS()
}

func (b *lab) setting(ctx context.Context) setting {
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only for a bad pointer
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // not every architecture names its model
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		model = string(m[1])
	}
	return setting{
		machine: fmt.Sprintf("Linux %s, %s; relay on CPU %d, generator on CPU %d",
			unix.ByteSliceToString(system.Release[:]), model, b.relayCPU, b.loadCPU),
		rtpengine: rtpengineVersion(ctx),
		sipp:      sippVersion(ctx),
	}
}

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
