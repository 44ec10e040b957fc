package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch/launchtest"
)

const realSpeech = "/usr/share/sip-tester/g711a.pcap"

// account is who runs the binary.
type account int

const (
	asRoot         account = iota
	asNobody               // or as the tester, if that is not root
	asConfinedRoot         // as in a container: no right to make a namespace
)

// invocation is one run of the binary, and patterns that its output must match.
type invocation struct {
	name  string
	as    account
	args  []string
	fails bool
	want  []string
}

func (inv invocation) check(t *testing.T, program string) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, inv.args...)
	cmd.Dir, cmd.Env = "/", []string{"MEDIAPROXY_CONFIG=/not/for/the/child.yaml"}
	if inv.as != asNobody {
		hoststest.Host(t)
	}
	switch {
	case inv.as == asNobody && os.Geteuid() == 0:
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	case inv.as == asConfinedRoot:
		// The demo then puts a device where it runs, which must not be on this machine.
		// The test's thread ends with the test, and takes this limit with it.
		runtime.LockOSThread()
		if err := errors.Join(unix.Unshare(unix.CLONE_NEWNET), exec.Command("ip", "link", "set", "lo", "up").Run(),
			unix.Prctl(unix.PR_CAPBSET_DROP, unix.CAP_SYS_ADMIN, 0, 0, 0)); err != nil {
			t.Fatal(err)
		}
	}
	out, err := cmd.CombinedOutput()
	if (err != nil) != inv.fails {
		t.Fatalf("it ended with %v:\n%s", err, out)
	}
	for _, want := range inv.want {
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("nothing matches %q in:\n%s", want, out)
		}
	}
}

func TestDemoAndBenchBinary(t *testing.T) {
	program := launchtest.Binary(t)
	const (
		story    = `(?s)over SIP.*log in.*Floor Granted.*queued, at position 1.*dan is \d+ packets late.*Floor Revoke.*emergency ports.*Floor Idle.*one REFER.*medic is talking.*next call.*MIKEY-SAKKE.*decrypts it.*120 handsets`
		right    = `(?s)calls +121, with 244 legs.*ports +6\n.* 0 lost, 0 crossed or altered, 0 repeated.*All was right`
		byKernel = `[1-9]\d{3,} forwarded by the kernel`
		byGo     = ` 0 forwarded by the kernel, [1-9]\d{3,} by Go`
		whole    = `ann releases after 236 packets`
	)
	demo, withSpeech := []string{"demo"}, []string{"demo", "--speech", realSpeech}
	// The demos run side by side, which also shows that they do not collide.
	t.Run("demo", func(t *testing.T) {
		for _, inv := range []invocation{
			{name: "nobody", as: asNobody, args: demo, want: []string{"it takes root", story, byGo, right}},
			{name: "confined root", as: asConfinedRoot, args: demo, want: []string{"on the temporary device", story, byKernel, right}},
			{name: "root", args: demo, want: []string{story, byKernel, right}},
			{name: "root, speech", args: withSpeech, want: []string{whole, byKernel, right}},
			{name: "nobody, speech", as: asNobody, args: withSpeech, want: []string{whole, byGo, right}},
			{name: "no such file", as: asNobody, args: []string{"demo", "--speech", "/none.pcap"}, fails: true, want: []string{"/none.pcap: no such file"}},
		} {
			t.Run(inv.name, func(t *testing.T) {
				t.Parallel()
				if _, err := os.Stat(realSpeech); err != nil && slices.Contains(inv.args, realSpeech) {
					hoststest.Missing(t, "Debian's sip-tester package is not installed")
				}
				inv.check(t, program)
			})
		}
	})
	for _, inv := range []invocation{
		{name: "bench without root", as: asNobody, args: []string{"bench", "--rows", "setup/(tc|go)", "--rounds", "1", "--duration", "100ms"},
			want: []string{`(?s)On loopback.*\nsetup/go +\d.*Left out: setup/tc.*takes root`}},
		{name: "bench of no row", as: asNobody, args: []string{"bench", "--rows", "nonesuch"}, fails: true, want: []string{"no row matches.*fanout/50/tc"}},
	} {
		t.Run(inv.name, func(t *testing.T) { inv.check(t, program) })
	}
}
