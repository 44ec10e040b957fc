package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// clock tells how long the scheduler has run something. It is the figure in
// schedstat, but a process's clock also counts its threads that have ended.
type clock int32

const schedulerClock, oneThread = 2, 4 // CPUCLOCK_SCHED and CPUCLOCK_PERTHREAD_MASK

func processClock(pid int) clock { return clock(^pid<<3 | schedulerClock) }

// threadClock is for a thread of this process.
func threadClock(tid int) clock { return processClock(tid) | oneThread }

func runTime(clocks ...clock) (total time.Duration, err error) {
	for _, c := range clocks {
		var ts unix.Timespec
		if err := unix.ClockGettime(int32(c), &ts); err != nil {
			return 0, fmt.Errorf("read the CPU time of process %d, which may have ended: %w", ^c>>3, err)
		}
		total += time.Duration(ts.Nano())
	}
	return total, nil
}

// kernelThread finds the one thread whose name, with its newline, begins so.
func kernelThread(prefix string) (int, error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return 0, err
	}
	var found []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if name, err := os.ReadFile("/proc/" + entry.Name() + "/comm"); err == nil && strings.HasPrefix(string(name), prefix) {
			found = append(found, pid)
		}
	}
	if len(found) != 1 {
		return 0, fmt.Errorf("%d kernel threads are named %q, not one, so the kernel's work cannot be counted (a container needs --pid=host)",
			len(found), strings.TrimSpace(prefix))
	}
	return found[0], nil
}
