package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// runTime adds up how long the scheduler has run these processes. It is the
// figure in schedstat, read through each process's CPU clock so that a thread
// that has ended still counts.
func runTime(pids ...int) (total time.Duration, err error) {
	const schedulerClock = 2 // CPUCLOCK_SCHED
	for _, pid := range pids {
		var ts unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &ts); err != nil {
			return 0, fmt.Errorf("read the CPU time of process %d, which may have ended: %w", pid, err)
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
