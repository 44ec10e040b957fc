package main

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"mediaproxy/control"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch/launchtest"
)

// privateFS returns a file system that is mounted nowhere, and that anyone may write.
func privateFS(t *testing.T, kind string) *os.File {
	context, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	if err == nil {
		defer unix.Close(context)
		err = unix.FsconfigCreate(context)
	}
	if err != nil {
		hoststest.Missing(t, "cannot make a file system: "+err.Error())
	}
	root := os.NewFile(uintptr(checked(unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0))(t)), kind)
	t.Cleanup(func() { _ = root.Close() })
	return root
}

func TestAnOrdinaryUserPinsTakesOverAndUnloads(t *testing.T) {
	host, program := hoststest.Pair(t).Proxy, launchtest.Binary(t)
	files := []*os.File{privateFS(t, "bpf"), privateFS(t, "tmpfs")}
	command := func(args ...string) *exec.Cmd {
		cmd := exec.Command(program, args...)
		cmd.Env, cmd.ExtraFiles = []string{"MEDIAPROXY_PIN_DIR=/proc/self/fd/3/pins", "MEDIAPROXY_STATE=/proc/self/fd/4/state"}, files
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Credential:  &syscall.Credential{Uid: 65534, Gid: 65534},
			AmbientCaps: []uintptr{unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN},
		}
		return cmd
	}
	unload := func() (output []byte, err error) {
		err = host.Do(func() error {
			output, err = command("unload").CombinedOutput()
			return err
		})
		return output, err
	}
	client := control.Client{URL: "http://127.0.0.1:7380", HTTP: host.HTTPClient()}
	const pinned = "; pinned in /proc/self/fd/3/pins"
	for i, step := range []struct {
		flag, reason string
		end          syscall.Signal
		folders      int // that it leaves
	}{
		{"--max-legs=10", pinned, syscall.SIGKILL, 1},
		{"--ports=31000-31999", pinned, syscall.SIGTERM, 1},
		{"--fastpath=off", "--fastpath is off", syscall.SIGKILL, 0},
		{"--state=off", "queue)", syscall.SIGTERM, 0},
		{"--pin-dir=off", "queue)", syscall.SIGTERM, 0},
		{"--pin-dir=/proc/self/fd/4/pins", "is not on a BPF file system", syscall.SIGTERM, 0},
		{"--max-legs=10", pinned, syscall.SIGTERM, 1},
	} {
		cmd := command("serve", "--interface", host.IP4.String(), "--fastpath=tc", step.flag)
		process := checked(host.Start(cmd))(t)
		t.Cleanup(process.Stop)
		var status control.Status
		await(t, "it answers", func() bool {
			var err error
			status, err = client.Status(t.Context())
			return err == nil
		})
		if i == 0 {
			if output, err := unload(); err == nil || !strings.Contains(string(output), "a running proxy is using it") {
				t.Errorf("unloading a running proxy: %v: %s", err, output)
			}
		}
		_ = cmd.Process.Signal(step.end)
		<-process.Done()
		folders := checked(os.ReadDir("/proc/self/fd/" + strconv.Itoa(int(files[0].Fd())) + "/pins"))(t)
		if !strings.HasSuffix(status.FastPathReason, step.reason) || len(folders) != step.folders {
			t.Errorf("with %s it said %q, and left %v", step.flag, status.FastPathReason, folders)
		}
	}
	for _, want := range []string{"removed /proc/self/fd/3/pins/mediaproxy_198_18_0_1_20000-29999_1\n", "nothing is pinned in /proc/self/fd/3/pins\n"} {
		if output, err := unload(); err != nil || string(output) != want {
			t.Errorf("unload said %q (%v), want %q", output, err, want)
		}
	}
}
