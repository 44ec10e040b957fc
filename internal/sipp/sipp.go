// Package sipp holds scenarios that make SIPp an MCPTT client of a launch.Lab,
// for the tests and the benchmark.
package sipp

import (
	"embed"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
)

//go:embed *.xml
var scenarios embed.FS

// Scenario names a file, which says what it does. Every call is for bob.
type Scenario string

// The scenarios.
const (
	Login   Scenario = "login.xml" // needs "-key token TOKEN"
	Caller  Scenario = "caller.xml"
	Callee  Scenario = "callee.xml"
	Talker  Scenario = "talker.xml"
	Cancel  Scenario = "cancel.xml"
	Refused Scenario = "refused.xml"
)

// Install writes the scenarios into a folder.
func Install(dir string) error { return os.CopyFS(dir, scenarios) }

// Phone is one user's SIPp.
type Phone struct {
	Dir    string         // with the scenarios
	User   string         // the name before the @
	At     netip.AddrPort // for SIP; the 50 ports above it are used too
	Server netip.AddrPort
}

// Command returns SIPp with a scenario. It fails unless every call runs to its end.
func (p Phone) Command(s Scenario, args ...string) *exec.Cmd {
	port := func(offset int) string { return strconv.Itoa(int(p.At.Port()) + offset) }
	cmd := exec.Command("sipp", "-sf", string(s), "-key", "user", p.User, "-nostdin",
		"-i", p.At.Addr().String(), "-p", port(0), "-mp", port(10), "-cp", port(50))
	cmd.Dir, cmd.Args = p.Dir, append(append(cmd.Args, args...), p.Server.String())
	return cmd
}
