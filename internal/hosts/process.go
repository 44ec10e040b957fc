package hosts

import (
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

// stopGrace is how long a process has to end by itself.
const stopGrace = 3 * time.Second

// Process is a child that runs in a host.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error // set before done is closed
}

// Start runs cmd in the host, confined from its first instruction to the given
// CPUs, if any. On Linux the child is killed when this process dies. The
// Process waits for cmd; the caller must not.
func (h *Host) Start(cmd *exec.Cmd, cpus ...int) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The parent whose death the kernel watches is the thread that forked,
		// so that thread is kept from other work until the child is gone.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := h.Do(func() error { return launch(cmd, cpus) })
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the process to end, and reports as exec.Cmd's Wait does.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Stop asks the process to end, kills it if it will not, and waits for it.
func (p *Process) Stop() {
	if p.cmd.Process.Signal(syscall.SIGTERM) == nil {
		select {
		case <-p.done:
		case <-time.After(stopGrace):
		}
	}
	p.Kill()
}

// Kill ends the process without warning, and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended
	<-p.done
}
