package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch/launchtest"
)

// TestCommands runs the scripts of testdata/commands, each on a loopback address
// of its own, and the one in its folder kernel between two hosts.
func TestCommands(t *testing.T) {
	program := launchtest.Binary(t)
	params := func(setup func(*testscript.Env) error, files ...string) testscript.Params {
		return testscript.Params{Files: files, Setup: setup, RequireExplicitExec: true, Cmds: scriptCommands, Condition: func(tool string) (bool, error) {
			_, err := exec.LookPath(tool)
			if err != nil && os.Getenv("CI") != "" {
				return false, err
			}
			return err == nil, nil
		}}
	}
	t.Run("loopback", func(t *testing.T) {
		var next atomic.Uint32
		testscript.Run(t, params(func(env *testscript.Env) error {
			ip := netip.AddrFrom4([4]byte{127, 66, byte(os.Getpid()), byte(next.Add(1))})
			w := &scriptWorld{peers: new(hosts.Host), peersIP: ip}
			return w.enter(env, new(hosts.Host), ip, ip, program)
		}, checked(filepath.Glob("testdata/commands/*.txtar"))(t)...))
	})
	t.Run("kernel", func(t *testing.T) {
		pair := hoststest.Pair(t)
		anchor := checked(pair.Proxy.Start(exec.Command("sleep", "1h")))(t) // gives the host a name in /proc
		t.Cleanup(anchor.Stop)
		testscript.Run(t, params(func(env *testscript.Env) error {
			w := &scriptWorld{peers: pair.Peers.Host, peersIP: pair.Peers.IP4}
			return w.enter(env, pair.Proxy.Host, pair.Proxy.IP4, netip.MustParseAddr("127.0.0.1"), fmt.Sprintf("nsenter -t %d -n %s", anchor.PID(), program))
		}, "testdata/commands/kernel/kernel.txtar"))
	})
}

// scriptWorld is the handsets of one script.
type scriptWorld struct {
	proxy   *control.Client
	peers   *hosts.Host
	peersIP netip.Addr
	members map[string]*member
}

func (w *scriptWorld) enter(env *testscript.Env, host *hosts.Host, media, web netip.Addr, command string) error {
	address := netip.AddrPortFrom(web, 7380).String()
	w.proxy, w.members = &control.Client{URL: "http://" + address, HTTP: host.HTTPClient()}, map[string]*member{}
	env.Values["world"] = w
	env.Defer(w.proxy.HTTP.CloseIdleConnections)
	env.Vars = append(env.Vars, "IP="+media.String(), "HOME="+env.WorkDir, "PATH="+env.WorkDir+":"+os.Getenv("PATH"),
		"MEDIAPROXY_HTTP="+address, "MEDIAPROXY_INTERFACE="+media.String(), "MEDIAPROXY_STATE=off", "MEDIAPROXY_PIN_DIR=off",
		"MEDIAPROXY_CONFIG="+os.DevNull) // not this machine's own
	// A file that this process wrote could be held open by another test's fork, and then would not run.
	return exec.Command("sh", "-c", `printf '#!/bin/sh\nexec %s "$@"\n' "$1" >"$0" && chmod +x "$0"`, filepath.Join(env.WorkDir, "mediaproxy"), command).Run()
}

type scriptCommand = func(ts *testscript.TestScript, negated bool, args []string)

// acting gives a command its world, and reads Go's escapes in its arguments.
func acting(f func(*scriptWorld, *testscript.TestScript, []string)) scriptCommand {
	return func(ts *testscript.TestScript, _ bool, args []string) {
		for i, arg := range args {
			var err error
			args[i], err = strconv.Unquote(`"` + arg + `"`)
			ts.Check(err)
		}
		f(ts.Value("world").(*scriptWorld), ts, args)
	}
}

var scriptCommands = map[string]scriptCommand{
	"join":    acting((*scriptWorld).join),
	"press":   acting((*scriptWorld).press),
	"talk":    acting((*scriptWorld).talk),
	"session": acting((*scriptWorld).session),
	"create":  acting((*scriptWorld).create),
	"end":     acting((*scriptWorld).end),

	// eventually PROGRAM ARG... runs it until it succeeds.
	"eventually": func(ts *testscript.TestScript, _ bool, args []string) {
		for deadline := time.Now().Add(time.Minute); ts.Exec(args[0], args[1:]...) != nil; time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				ts.Fatalf("it never succeeded")
			}
		}
	},
	// exits CODE ARG... runs mediaproxy, which must end with that code.
	"exits": func(ts *testscript.TestScript, _ bool, args []string) {
		if err := ts.Exec("mediaproxy", args[1:]...); err == nil || err.Error() != "exit status "+args[0] {
			ts.Fatalf("it ended with %v", err)
		}
	},
	// certificate NAME writes NAME.pem, self-signed for that name, and NAME.key.
	"certificate": func(ts *testscript.TestScript, _ bool, args []string) {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		ts.Check(err)
		template := &x509.Certificate{DNSNames: args, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
		if ip, err := netip.ParseAddr(args[0]); err == nil {
			template.DNSNames, template.IPAddresses = nil, append(template.IPAddresses, ip.AsSlice())
		}
		template.Subject.CommonName = args[0]
		public, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		ts.Check(err)
		private, err := x509.MarshalPKCS8PrivateKey(key)
		ts.Check(err)
		ts.Check(os.WriteFile(ts.MkAbs(args[0]+".pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: public}), 0o600))
		ts.Check(os.WriteFile(ts.MkAbs(args[0]+".key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	},
}
