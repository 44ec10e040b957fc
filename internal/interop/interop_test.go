package interop

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"mediaproxy/control/sip"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/speech"
)

const patience = 40 * time.Second // only a test that fails waits for so long

// Clients are at 127.0.0.1.
var server = netip.MustParseAddrPort("127.0.0.3:5060")

func TestBinary(t *testing.T) {
	program := launchtest.Binary(t)
	for name, test := range map[string]func(*network){
		"SIPp calls SIPp over UDP":          func(n *network) { sippCallsSIPp(n, "u1") },
		"SIPp calls SIPp from TCP":          func(n *network) { sippCallsSIPp(n, "t1") },
		"SIPp talks to the lab client":      sippTalks,
		"SIPp cancels and is refused":       sippFails,
		"Kamailio as registrar over UDP":    kamailioAsRegistrar,
		"Kamailio as edge proxy over TCP":   kamailioAsEdge,
		"from lab init to two ptt commands": newcomer,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			test(&network{T: t, ctx: ctx, program: program, dir: t.TempDir(), host: hoststest.Host(t)})
		})
	}
}

// network is one test's namespace, and what runs in it.
type network struct {
	*testing.T
	ctx     context.Context
	program string
	dir     string
	host    *hosts.Host
	lab     *launch.Lab
	proxy   *launch.Proxy
}

func (n *network) must(err error) {
	n.Helper()
	if err != nil {
		n.Fatal(err)
	}
}

func (n *network) tool(name, debianPackage string) string {
	n.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	hoststest.Missing(n, name+" is not installed; Debian has it in "+debianPackage)
	return ""
}

// serve starts the binary. Ann, bob and cat may call; dan may only log in.
func (n *network) serve(service sip.Config) {
	n.Helper()
	fire := sip.Group{ID: launch.ID("fire"), Type: "prearranged", MinAnswers: 2}
	for _, name := range []string{"ann", "bob", "cat"} {
		fire.Members = append(fire.Members, launch.ID(name))
		service.Users = append(service.Users, sip.User{ID: launch.ID(name), Profile: sip.Profile{Allow: []string{
			"private-call", "private-call-participation", "manual-commencement", "emergency-private-call", "cancel-private-emergency-call",
		}}})
	}
	service.Users, service.Groups = append(service.Users, sip.User{ID: launch.ID("dan")}), []sip.Group{fire}
	var err error
	n.lab, err = launch.NewLab(service)
	n.must(err)
	n.Cleanup(n.lab.Close)
	n.proxy, err = launch.Serve(n.ctx, launch.Config{
		Program: n.program, Host: n.host, Media: server.Addr(), Low: 20000, High: 20999,
		HTTPPort: 7380, FastPath: launch.Go, Lab: n.lab, SIPPort: server.Port(),
	})
	n.must(err)
	n.Cleanup(n.proxy.Stop)
}

func (n *network) write(name, text string) {
	n.Helper()
	n.must(os.WriteFile(filepath.Join(n.dir, name), []byte(text), 0o600))
}

// child is a program that runs in the test's namespace and folder.
type child struct {
	*network
	process *hosts.Process
	log     string
}

func (n *network) start(program string, args ...string) child {
	n.Helper()
	log, err := os.CreateTemp(n.dir, "output")
	n.must(err)
	defer log.Close()
	cmd := exec.CommandContext(n.ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = n.dir, log, log
	// A Kamailio that is killed leaves its workers behind.
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, 5*time.Second
	process, err := n.host.Start(cmd)
	n.must(err)
	c := child{n, process, log.Name()}
	n.Cleanup(func() {
		if process.Stop(); n.Failed() {
			n.Logf("%s %s printed:\n%.3000s", filepath.Base(program), args[:2], c.output())
		}
	})
	return c
}

func (c child) output() string {
	data, _ := os.ReadFile(c.log) // what is missing fails the check that wants it
	return string(data)
}

func (c child) prints(text string) child {
	c.Helper()
	c.until("the program printed "+text, func() bool { return strings.Contains(c.output(), text) })
	return c
}

func (c child) succeeds() child {
	c.Helper()
	c.must(c.process.Wait())
	return c
}

// recorded checks that ptt recorded the start of its default speech.
func (n *network) recorded(name string, packets int) {
	n.Helper()
	heard, err := speech.Load(filepath.Join(n.dir, name))
	n.must(err)
	same := func(a, b handset.Frame) bool { return bytes.Equal(a.Payload, b.Payload) }
	if !slices.EqualFunc(heard.Frames, speech.Hum(0).Frames[:packets], same) {
		n.Errorf("%s holds %s, which are not the %d that were said", name, heard, packets)
	}
}

func (n *network) until(what string, done func() bool) {
	n.Helper()
	for !done() {
		if time.Sleep(5 * time.Millisecond); n.ctx.Err() != nil {
			n.Fatalf("it never came about that %s", what)
		}
	}
}

func (n *network) holdsNothing() {
	n.Helper()
	n.until("the proxy had no calls", func() bool {
		status, err := n.proxy.Status(n.ctx)
		return err == nil && status.Calls == 0 && status.Legs == 0
	})
}

// phone is a lab client that is logged in.
type phone struct {
	*labclient.Client
	*network
	user   string
	events chan labclient.Event
}

func (n *network) config(name string) labclient.Config {
	n.Helper()
	cfg, err := n.lab.Client(name, server)
	n.must(err)
	cfg.Host = n.host
	return cfg
}

func (n *network) login(cfg labclient.Config) *phone {
	n.Helper()
	p := &phone{network: n, user: cfg.User, events: make(chan labclient.Event, 64)}
	cfg.Notify = func(e labclient.Event) { p.events <- e }
	var err error
	p.Client, err = labclient.New(cfg)
	n.must(err)
	n.Cleanup(p.Close)
	n.must(p.Login(n.ctx))
	return p
}

func (p *phone) await(kind labclient.EventKind) labclient.Event {
	p.Helper()
	for {
		select {
		case e := <-p.events:
			if e.Kind == kind {
				return e
			}
		case <-p.ctx.Done():
			p.Fatalf("%s got no %s event", p.user, kind)
		}
	}
}

// speak checks that a burst reaches each listener, byte for byte.
func (p *phone) speak(listeners ...*phone) {
	p.Helper()
	call := p.Current()
	p.must(call.Press())
	_, err := call.Handset.Await(p.ctx, floor.EventGranted)
	p.must(err)
	var (
		ears []*handset.Handset
		said [][]byte
	)
	for _, l := range listeners {
		ear := l.Current().Handset
		taken, err := ear.Await(p.ctx, floor.EventTaken)
		if ears = append(ears, ear); err == nil && taken.User != p.user {
			err = errors.New("Floor Taken names " + taken.User)
		}
		p.must(err)
	}
	p.must(call.Handset.Talk(p.ctx, speech.Hum(0).Frames[:10], func(packet []byte) { said = append(said, packet) }))
	if len(said) != 10 {
		p.Fatalf("%s said %d packets", p.user, len(said))
	}
	for _, ear := range ears {
		p.until("the burst was heard", func() bool {
			heard := ear.Heard()
			return slices.EqualFunc(heard[max(0, len(heard)-len(said)):], said, bytes.Equal)
		})
	}
	p.must(call.Release())
	for _, ear := range ears {
		_, err := ear.Await(p.ctx, floor.EventIdle)
		p.must(err)
	}
}
