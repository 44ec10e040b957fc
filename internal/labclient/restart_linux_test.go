package labclient_test

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/control/sip"
	"mediaproxy/floor"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/speech"
	"mediaproxy/internal/xmlsec"
)

var (
	brigade, engine = launch.ID("brigade"), launch.ID("engine1")
	names           = []string{"annabel", "robert", "catherine"} // too long to turn up in ciphertext by chance
	words           = speech.Hum(0).Frames[:15]
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// network is the real binary in a namespace, with stored state and a key server.
type network struct {
	*testing.T
	ctx   context.Context
	pair  *hosts.Pair
	lab   *launch.Lab
	cfg   launch.Config
	proxy *launch.Proxy
	kms   *kms.Server
	gmk   mikey.Key
}

func newNetwork(t *testing.T, program string, path launch.FastPath) *network {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute) // only a test that fails waits for so long
	t.Cleanup(cancel)
	n := &network{T: t, ctx: ctx, pair: hoststest.Pair(t), kms: kms.NewServer("kms." + launch.Domain), gmk: mikey.NewKey(mikey.GMK)}
	service := sip.Config{PreEstablishedPSI: launch.ID("sessions"), Trusted: []string{n.pair.Peers.IP4.String()}, AllowTakeover: true}
	var crew []string
	for _, name := range names {
		crew = append(crew, launch.ID(name))
		service.Users = append(service.Users, sip.User{ID: launch.ID(name), Profile: sip.Profile{
			Allow:                []string{"private-call", "private-call-participation", "takeover-functional-alias-other-user"},
			ImplicitAffiliations: []string{brigade}, Aliases: []string{engine},
		}})
	}
	service.Groups = []sip.Group{{ID: brigade, Type: string(mcxml.Prearranged), Members: crew}}
	service.Aliases = []sip.Alias{{ID: engine, Users: crew, MaxActivations: 1}}
	service.Groups[0].Floor, service.Floor = &patientFloor, patientFloor
	service.Protection.KeyFile = filepath.Join(t.TempDir(), "server.json")
	check(t, n.keysOf("mcptt").Save(service.Protection.KeyFile))
	var err error
	n.lab, err = launch.NewLab(service)
	check(t, err)
	t.Cleanup(n.lab.Close)
	n.cfg = launch.Config{
		Program: program, Host: n.pair.Proxy.Host, Media: n.pair.Proxy.IP4, Low: 20000, High: 20099, HTTPPort: 7380,
		FastPath: path, MaxLegs: 100, Lab: n.lab, SIPPort: 5060, State: filepath.Join(t.TempDir(), "state"),
	}
	if path == launch.Kernel {
		pins, err := launch.MountPins()
		check(t, err)
		t.Cleanup(func() { _ = pins.Close() })
		n.cfg.PinDir = pins.Dir()
	}
	n.proxy, err = launch.Serve(ctx, n.cfg)
	check(t, err)
	t.Cleanup(func() {
		if n.proxy.Stop(); t.Failed() {
			t.Log(n.proxy.Log())
		}
	})
	return n
}

var patientFloor = control.FloorPolicy{T1: 6000, T2: 120_000, T4: 120_000}

func (n *network) keysOf(name string) *kms.Identity {
	me := n.kms.Issue(launch.ID(name), time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	me.Groups = map[string]kms.GroupKey{brigade: {ID: uint32(n.gmk.ID), Secret: n.gmk.Secret, Rand: n.gmk.Rand}}
	return me
}

func (n *network) restart() {
	n.Helper()
	n.proxy.Kill()
	check(n.T, n.proxy.Start(n.ctx))
}

type device struct {
	*labclient.Client
	*network
	token  string
	events chan labclient.Event
}

func (n *network) login(name string, keys labclient.Keys) *device {
	n.Helper()
	cfg, err := n.lab.Client(name, n.cfg.SIP())
	check(n.T, err)
	d := &device{network: n, token: cfg.Token, events: make(chan labclient.Event, 100)}
	cfg.Host, cfg.SessionPSI, cfg.AutoAnswer, cfg.Reports, cfg.Keys = n.pair.Peers.Host, n.lab.Service.PreEstablishedPSI, true, true, keys
	cfg.Notify = func(e labclient.Event) { d.events <- e }
	d.Client, err = labclient.New(cfg)
	check(n.T, err)
	n.Cleanup(d.Close)
	check(n.T, d.Login(n.ctx))
	return d
}

func (d *device) await(kind labclient.EventKind) labclient.Event {
	d.Helper()
	for {
		select {
		case e := <-d.events:
			if e.Kind == kind {
				return e
			}
		case <-d.ctx.Done():
			d.Fatalf("no %s event", kind)
		}
	}
}

func (d *device) establish() *labclient.Session {
	d.Helper()
	s, err := d.Establish(d.ctx)
	check(d.T, err)
	return s
}

func (n *network) eventually(what string, holds func() bool) {
	n.Helper()
	for ; !holds(); time.Sleep(5 * time.Millisecond) {
		if n.ctx.Err() != nil {
			n.Fatalf("it never happened that %s", what)
		}
	}
}

func (n *network) floorEvent(call *labclient.Call, kind floor.EventKind) floor.Event {
	n.Helper()
	e, err := call.Handset.Await(n.ctx, kind)
	check(n.T, err)
	return e
}

// seize takes the floor, and returns what the last listener was told.
func (n *network) seize(talker *labclient.Call, listeners ...*labclient.Call) (taken floor.Event) {
	n.Helper()
	check(n.T, talker.Press())
	n.floorEvent(talker, floor.EventGranted)
	for _, call := range listeners {
		taken = n.floorEvent(call, floor.EventTaken)
	}
	return taken
}

// talk says some words, and waits until everyone has heard each packet as it was said.
func (n *network) talk(talker *labclient.Call, listeners ...*labclient.Call) {
	n.Helper()
	var said [][]byte
	check(n.T, talker.Handset.Talk(n.ctx, words, func(packet []byte) { said = append(said, packet) }))
	if len(said) != len(words) {
		n.Fatalf("the floor was lost after %d packets", len(said))
	}
	for _, call := range listeners {
		n.eventually("all was heard", func() bool {
			heard := call.Handset.Heard()
			return !slices.ContainsFunc(said, func(p []byte) bool {
				return !slices.ContainsFunc(heard, func(q []byte) bool { return bytes.Equal(p, q) })
			})
		})
	}
}

func TestThroughARestart(t *testing.T) {
	hoststest.Host(t)
	program := launchtest.Binary(t)
	for _, path := range []launch.FastPath{launch.Go, launch.Kernel} {
		t.Run("protected group call/"+string(path), func(t *testing.T) { protectedGroupCall(newNetwork(t, program, path)) })
	}
	t.Run("sessions and aliases", func(t *testing.T) { sessionsAndAliases(newNetwork(t, program, launch.Go)) })
}

func protectedGroupCall(n *network) {
	wire := openTap(n.T, n.pair, n.cfg.SIP())
	secrets := [][]byte{[]byte("brigade"), []byte("engine1"), []byte("urn:uuid"), words[3].Payload[:40]}
	var crew []*device
	for _, name := range names {
		d := n.login(name, labclient.Keys{Identity: n.keysOf(name), Upload: true, XML: xmlsec.Mode{Encrypt: true, Sign: true}, Speech: true})
		crew, secrets = append(crew, d), append(secrets, []byte(name), []byte(d.token))
	}
	ann, bob, cat := crew[0], crew[1], crew[2]
	check(n.T, ann.Activate(n.ctx, engine))
	ann.establish() // Bob's call is on demand
	cat.establish()
	a, err := ann.Call(n.ctx, labclient.Request{Type: mcxml.Prearranged, To: []string{brigade}, As: engine})
	check(n.T, err)
	b, c := bob.await(labclient.Connected).Call, cat.await(labclient.Connected).Call
	if taken := n.seize(a, b, c); taken.User != launch.ID(names[0]) || taken.Alias != engine {
		n.Errorf("the listeners are told %+v", taken)
	}
	n.talk(a, b, c)
	check(n.T, b.Press())
	n.floorEvent(b, floor.EventQueued)

	n.restart()
	n.talk(a, b, c)
	check(n.T, a.Release())
	n.floorEvent(b, floor.EventOffered)
	n.seize(b, a, c)
	n.talk(b, a, c)
	check(n.T, cat.Rekey(n.ctx))
	check(n.T, b.Release())
	n.floorEvent(c, floor.EventIdle)

	n.restart()
	n.seize(c, a, b)
	before, err := n.proxy.Status(n.ctx)
	check(n.T, err)
	n.talk(c, a, b)
	n.eventually("the path counted the speech", func() bool {
		after, err := n.proxy.Status(n.ctx)
		check(n.T, err)
		if n.cfg.FastPath == launch.Go {
			return after.Packets.User > before.Packets.User
		}
		return int(after.Packets.Kernel-before.Packets.Kernel) >= len(words) // half of the copies
	})
	for i, call := range []*labclient.Call{a, b, c} {
		n.eventually("RTCP came", func() bool { return call.Handset.Counts().Reports > 0 })
		if counts := call.Handset.Counts(); counts.Unreadable > 0 || crew[i].Refused() > 0 {
			n.Errorf("%s could not read %d packets of speech and %d of control", names[i], counts.Unreadable, crew[i].Refused())
		}
	}
	for _, d := range crew {
		check(n.T, d.Logout(n.ctx))
	}

	n.eventually("the tap had all the speech", func() bool { f := wire.examine(); return f.forwarded+len(f.altered) >= 8*len(words) })
	f := wire.examine(secrets...)
	for what, found := range map[string][]string{"in clear": f.clear, "used twice": f.repeats, "altered": f.altered} {
		if len(found) > 0 {
			n.Errorf("%d %s, such as %s", len(found), what, found[0])
		}
	}
	if f.xml < 10 || f.control < 20 || f.reports < 4 || len(f.keys) != 4 || f.spoken != 4*len(words) || f.forwarded != 2*f.spoken {
		n.Errorf("the wire lacks something: %+v", f)
	}
	// The same eavesdropper does see a client that protects nothing.
	token := []byte(n.login(names[0], labclient.Keys{}).token)
	n.eventually("a clear token was found", func() bool { return len(wire.examine(token).clear) > 0 })
}

func sessionsAndAliases(n *network) {
	ann, bob, cat := n.login(names[0], labclient.Keys{}), n.login(names[1], labclient.Keys{}), n.login(names[2], labclient.Keys{})
	first, second := ann.establish(), ann.establish()
	bob.establish()
	check(n.T, bob.Activate(n.ctx, engine))
	bob.await(labclient.AliasChanged)

	for _, session := range []*labclient.Session{second, first} {
		n.restart()
		a, err := ann.Call(n.ctx, labclient.Request{Type: mcxml.Private, To: []string{engine}, ToAlias: true, Session: session})
		check(n.T, err)
		called := bob.await(labclient.Connected)
		if !called.State.PreEstablished {
			n.Error("Bob's session was not used")
		}
		n.seize(a, called.Call)
		n.restart()
		n.talk(a, called.Call)
		check(n.T, a.Hangup(n.ctx))
		bob.await(labclient.Ended)
		check(n.T, session.Refresh(n.ctx))
	}

	if err := cat.Activate(n.ctx, engine); !errors.Is(err, labclient.ErrAliasHeld) {
		n.Fatalf("Cat's activation gives %v", err)
	}
	check(n.T, cat.TakeOver(n.ctx, engine))
	if e := bob.await(labclient.AliasChanged); e.Was != mcxml.Activated {
		n.Errorf("Bob is told %+v", e)
	}
}
