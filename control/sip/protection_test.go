package sip

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/kms"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/mikey"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/siptest"
	"mediaproxy/internal/xmlsec"
)

var (
	both       = xmlsec.Mode{Encrypt: true, Sign: true}
	everyCover = []string{"confidentiality", "integrity", "floor"}
	keyServer  = sync.OnceValue(func() *kms.Server { return kms.NewServer("kms.lab.example") })
	issued     sync.Map
)

// secretMark is in every provisioned key of the tests, and must be in no log.
const secretMark = "5ec2e7"

func keysOf(uri string) *kms.Identity {
	issue, _ := issued.LoadOrStore(uri, sync.OnceValue(func() *kms.Identity {
		return keyServer().Issue(uri, time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	}))
	return issue.(func() *kms.Identity)()
}

func fixedKey(id string) *Key { return &Key{ID: id, Key: secretMark + "00112233445566778899" + id[2:]} }

var csks = map[string]*Key{"ann": fixedKey("20000001"), "bob": fixedKey("20000002"), "cat": fixedKey("20000003")}

func (k *Key) csk() mikey.Key {
	return must(mikey.ParseKey(mikey.CSK, k.ID, k.Key, k.Rand))
}

func provisioned(s *setup) {
	for name, key := range csks {
		s.user(name).CSK = key
	}
}

func uploading(t *testing.T) func(*setup) {
	return func(s *setup) {
		s.Protection.KeyFile = filepath.Join(t.TempDir(), "server.json")
		equal(t, "the error", keysOf(siptest.PSI).Save(s.Protection.KeyFile), nil)
	}
}

func requiring(names ...string) func(*setup) { return func(s *setup) { s.Protection.Require = names } }

func protect(key mikey.Key, name string, mode xmlsec.Mode, parts ...mcxml.Part) mcxml.Parts {
	return must(xmlsec.NewKey(key, id(name)).Protect(parts, mode))
}

func upload(key mikey.Key, name string, at time.Time) mcxml.Part {
	return mcxml.Part{Type: mcxml.TypeMIKEY, Data: must(mikey.Write(key, keysOf(id(name)), siptest.PSI, "", at))}
}

func publishing(p *siptest.Phone, parts mcxml.Parts) siptest.Message {
	return p.Ask("PUBLISH", p.PSI, parts, "Event: poc-settings")
}

// tap passes SIP between one sender and a lab, and keeps a copy.
type tap struct {
	addr netip.AddrPort
	mu   sync.Mutex
	seen []byte
}

func newTap(t testing.TB, server netip.AddrPort) *tap {
	conn := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, 0))))
	p := &tap{addr: conn.LocalAddr().(*net.UDPAddr).AddrPort()}
	var (
		client netip.AddrPort
		reader sync.WaitGroup
	)
	reader.Go(func() {
		for buffer := make([]byte, sipstack.MaxMessage); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			to := client
			if from != server {
				client, to = from, server
			}
			// Each end is to take the tap for the other.
			data := bytes.ReplaceAll(buffer[:n], []byte(from.String()), []byte(p.addr.String()))
			data = bytes.ReplaceAll(data, []byte("UDP "+p.addr.String()), []byte("UDP "+from.String()))
			p.mu.Lock()
			p.seen = append(p.seen, data...)
			p.mu.Unlock()
			_, _ = conn.WriteToUDPAddrPort(data, to)
		}
	})
	t.Cleanup(func() {
		_ = conn.Close()
		reader.Wait()
	})
	return p
}

// hides checks that it has seen some methods, and no identity or token.
func (p *tap) hides(t testing.TB, methods ...string) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, method := range methods {
		contains(t, string(p.seen), method+" sip:")
	}
	for _, secret := range []string{"ann@lab", "bob@lab", "cat@lab", "fire@", "engine@", "%40lab", ">eyJ", ">urn:uuid", `="urn:uuid`} {
		if i := bytes.Index(p.seen, []byte(secret)); i >= 0 {
			t.Errorf("%s is in clear: %s", secret, p.seen[max(0, i-300):i+20])
		}
	}
}

// radio is a lab client behind a tap.
type radio struct {
	*labclient.Client
	tap    *tap
	t      testing.TB
	events chan labclient.Event
}

func (l *lab) radio(name string, keys labclient.Keys) *radio {
	l.Helper()
	r := &radio{tap: newTap(l.TB, l.addr()), t: l.TB, events: make(chan labclient.Event, 1024)}
	r.Client = must(labclient.New(labclient.Config{
		Server: sipstack.Hop{Transport: sipstack.UDP, Host: "127.0.0.1", Port: r.tap.addr.Port()},
		PSI:    siptest.PSI, SessionPSI: id("pes"), User: id(name), Token: tokenOf(name), AutoAnswer: true, Keys: keys,
		Notify: func(e labclient.Event) { r.events <- e }, Hear: func(handset.Codec, []byte) {},
	}))
	l.Cleanup(r.Close)
	r.does(r.Login)
	return r
}

func (r *radio) does(action func(context.Context) error) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	equal(r.t, "the error", action(ctx), nil)
}

func (r *radio) await(kind floor.EventKind) floor.Event {
	r.t.Helper()
	for timeout := time.After(20 * time.Second); ; {
		select {
		case e := <-r.events:
			if e.Kind == labclient.FloorChanged && e.Floor.Kind == kind {
				return e.Floor
			}
		case <-timeout:
			r.t.Fatalf("there was no floor event %q", kind)
		}
	}
}

// takesFloor passes floor control over both hops.
func (r *radio) takesFloor(listener *radio) floor.Event {
	r.t.Helper()
	equal(r.t, "the error", r.Current().Press(), nil)
	r.await(floor.EventGranted)
	taken := listener.await(floor.EventTaken)
	equal(r.t, "the error", r.Current().Release(), nil)
	listener.await(floor.EventIdle)
	return taken
}

func (l *lab) allProtected() {
	l.Helper()
	for name, leg := range l.onlyCall().Legs {
		equal(l, fmt.Sprint("the protection of leg ", name), leg.Protected, true)
	}
}

func TestAProtectedCallFromUploadToRekeying(t *testing.T) { // SET-6, XML-3
	l := parallel(t, stored, uploading(t), requiring(everyCover...))
	ann := l.radio("ann", labclient.Keys{Identity: keysOf(id("ann")), Upload: true, XML: both})
	bob := l.radio("bob", labclient.Keys{Identity: keysOf(id("bob")), Upload: true, XML: both})
	ann.does(func(ctx context.Context) error { return ann.Activate(ctx, engine) })
	ann.does(func(ctx context.Context) error { _, err := ann.Affiliate(ctx, fire); return err })
	must(ann.Establish(t.Context()))
	call := must(ann.Call(t.Context(), labclient.Request{Type: mcxml.Prearranged, To: []string{fire}, As: engine}))
	equal(t, "its being on the session", call.State().PreEstablished, true)
	equal(t, "the talker's alias", ann.takesFloor(bob).Alias, engine)
	l.allProtected()

	l.restart()
	ann.does(ann.Rekey)
	bob.does(bob.Rekey)
	equal(t, "the talker", bob.takesFloor(ann).User, id("bob"))
	ann.does(func(ctx context.Context) error { return call.Change(ctx, labclient.Change{Emergency: true}) })
	l.eventually("Bob's hearing of it", func() bool { return bob.Current().State().Priority == control.Emergency })
	ann.does(call.Hangup)
	equal(t, "messages refused", ann.Refused()+bob.Refused(), 0)
	ann.tap.hides(t, "PUBLISH", "NOTIFY", "REFER", "INVITE")
	bob.tap.hides(t, "PUBLISH", "INVITE")
}

func TestEachHopHasItsOwnKeys(t *testing.T) { // XML-3, KEY-1
	spk := fixedKey("30000001")
	pf := parallel(t, provisioned)
	between := newTap(t, pf.addr())
	cf := newLab(t, func(s *setup) {
		s.ControllingPSI, s.Tokens = id("control"), Tokens{}
		s.Protection = Protection{Require: everyCover, Servers: []Server{{PSI: siptest.PSI, SPK: spk}}}
		for i := range s.Users {
			s.Users[i].Server = fmt.Sprintf("%s:%d;maddr=127.0.0.1", siptest.PSI, between.addr.Port())
		}
	})
	back := newTap(t, cf.addr())
	controller := fmt.Sprintf("%s:%d;maddr=127.0.0.1", id("control"), back.addr.Port())
	pf.config.PrivateController, pf.config.Groups = controller, []Group{{ID: fire, Controller: controller}}
	pf.config.Aliases, pf.config.Protection.Servers = []Alias{{ID: engine, Owner: controller}}, []Server{{PSI: controller, SPK: spk}}
	pf.reload()

	keys := func(name string, mode xmlsec.Mode) labclient.Keys {
		return labclient.Keys{CSK: new(csks[name].csk()), XML: mode, Identity: keysOf(id(name)), Speech: true}
	}
	ann, bob := pf.radio("ann", keys("ann", both)), pf.radio("bob", keys("bob", xmlsec.Mode{}))
	cf.affiliated(fire, 2)
	ann.does(func(ctx context.Context) error { return ann.Activate(ctx, engine) })
	call := must(ann.Call(t.Context(), labclient.Request{Type: mcxml.Private, To: []string{id("bob")}, As: engine}))
	equal(t, "the talker's alias", ann.takesFloor(bob).Alias, engine)
	equal(t, "the relay of the call's key", bob.Current().State().EndToEnd, true)
	cf.allProtected()

	next := fixedKey("30000002")
	cf.config.Protection.Servers[0].SPK, pf.config.Protection.Servers[0].SPK = next, next
	cf.reload()
	pf.reload()
	for _, l := range []*lab{pf, cf} {
		l.eventually("the new key", func() bool {
			return len(l.members.filter(func(m member) bool { return m.FloorKey == 0x30000002 })) == 2
		})
	}
	bob.takesFloor(ann)
	ann.does(call.Hangup)
	ann.tap.hides(t, "INVITE")
	between.hides(t, "INVITE")
	back.hides(t, "INVITE", "PUBLISH", "SUBSCRIBE", "NOTIFY")

	forged := mcxml.Info{SessionType: mcxml.Private, CallingUser: id("ann")}
	cf.phone("server").NewCall(id("control")).Dial(forged, mcxml.List{id("bob")}).Outcome().Is(403, `"139 `)
	cf.config.Protection.Require = nil
	cf.reload()
	cf.phone("server").NewCall(id("control")).Dial(forged, mcxml.List{id("bob")}).Outcome().Is(403, `"139 `)
}

func TestRequiredProtectionIsEnforced(t *testing.T) { // AUTH-3, W139, W140
	l := parallel(t, provisioned, requiring("confidentiality", "integrity"))
	ann, key := l.phone("ann"), csks["ann"].csk()
	login := mcxml.Parts{ann.Credentials(tokenOf("ann")), ann.Settings.Part()}
	publishing(ann, login).Is(403, `"139 `)
	publishing(ann, protect(key, "ann", xmlsec.Mode{Encrypt: true}, login...)).Is(403, `"139 `)
	publishing(ann, protect(key, "ann", xmlsec.Mode{Sign: true}, login...)).Is(403, `"140 `)
	publishing(ann, protect(mikey.NewKey(mikey.CSK), "ann", both, login...)).Is(403, `"139 `)
	publishing(ann, protect(csks["bob"].csk(), "bob", both, login...)).Is(403, `"101 `)
	changed := protect(key, "ann", both, login...)
	changed[1].Data = bytes.Replace(changed[1].Data, []byte("manual"), []byte("automatic"), 1)
	publishing(ann, changed).Is(403, `"139 `)
	equal(t, "clients", l.clients.size(), 0)
	publishing(ann, protect(key, "ann", both, login...)).Is(200)

	second := l.phone("ann")
	inner := second.Compose(second.Dialog("sip:ims.example"), "REGISTER", protect(key, "ann", both, second.Credentials(tokenOf("ann"))))
	ok := second.Register(mcxml.Parts{{Type: mcxml.TypeSIP, Data: inner.Bytes()}}).Is(200)
	_, used, err := xmlsec.NewKey(key, ann.User).Open(ok.Parts, both)
	equal(t, "the error", err, nil)
	equal(t, "the signing of multiple-devices-ind", used.Sign, true)
}

func TestAClientKeepsToTheProtectionThatItChose(t *testing.T) { // AUTH-3
	l := parallel(t, provisioned)
	ann, key, encrypted := l.phone("ann"), csks["ann"].csk(), xmlsec.Mode{Encrypt: true}
	login := mcxml.Parts{ann.Credentials(tokenOf("ann")), ann.Settings.Part()}
	publishing(ann, protect(mikey.Key{ID: key.ID}, "ann", encrypted, login...)).Is(403, `"140 `)
	publishing(ann, protect(key, "ann", encrypted, login...)).Is(200)
	ann.Publish("").Is(403, `"140 `)
	ann.Dial(private, to("bob")).Outcome().Is(403, `"140 `)

	// A REFER's entry may be encrypted whole, or its target and its body each.
	bob, session := l.login("bob"), ann.Establish(id("pes"))
	info := mcxml.Info{SessionType: mcxml.Private, ClientID: ann.Settings.ClientID}.Part()
	target := protect(key, "ann", encrypted, mcxml.List{bob.User}.Part())[0].Data
	entry := func(parts ...mcxml.Part) mcxml.Part {
		headers := strings.ReplaceAll(mcxml.Referral{Parts: parts}.URI(), "&", "&amp;")
		return raw(mcxml.TypeList, strings.Replace(string(target), "3gppnetwork.org", "3gppnetwork.org"+headers, 1))
	}
	session.ReferList(entry(info)).Is(403, `"140 `)
	session.ReferList(entry(protect(key, "ann", encrypted, info)...)).Is(200)
	equal(t, "the caller", bob.Expect("INVITE").Info.CallingUser, ann.User)

	l.config.user("ann").CSK = nil
	l.reload()
	ann.Expect("BYE")
	ann.Publish("").Is(404)
}

func TestBadUploadsAreRefused(t *testing.T) { // AUTH-3
	l := parallel(t, uploading(t), requiring("floor"))
	ann, key, now := l.phone("ann"), mikey.NewKey(mikey.CSK), time.Now()
	login := func(key mikey.Key, message mcxml.Part) siptest.Message {
		return publishing(ann, append(protect(key, "ann", both, ann.Credentials(tokenOf("ann")), ann.Settings.Part()), message))
	}
	ann.Publish(tokenOf("ann")).Is(403, "key being required")
	first := upload(key, "ann", now.Add(-time.Minute))
	forged := mcxml.Part{Type: mcxml.TypeMIKEY, Data: slices.Clone(first.Data)}
	forged.Data[len(forged.Data)-100] ^= 1
	for why, message := range map[string]mcxml.Part{
		"bad MIKEY-SAKKE": {Type: mcxml.TypeMIKEY, Data: first.Data[:100]},
		"not authentic":   forged,
		"not fresh":       upload(key, "ann", now.Add(-10*time.Minute)),
		"no user":         upload(key, "eve", now),
	} {
		login(key, message).Is(403, `"140 `, why)
	}
	publishing(ann, mcxml.Parts{ann.Credentials(tokenOf("ann")), ann.Settings.Part(), upload(key, "bob", now)}).Is(403, `"101 `)
	equal(t, "clients", l.clients.size(), 0)

	login(key, first).Is(200)
	next := mikey.NewKey(mikey.CSK)
	second := upload(next, "ann", now)
	second.Data = []byte(base64.StdEncoding.EncodeToString(second.Data))
	login(next, second).Is(200)
	login(key, first).Is(403, "older than the key in use")

	l.uploads.limit.SetBurst(0)
	login(next, second).Is(200) // a repeat costs no pairing
	login(key, upload(key, "ann", now)).Is(503).Says("Retry-After", "5")
}

func TestKeysInTheConfigurationAreChecked(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]func(*Config){
		"users[1].csk":                     func(c *Config) { c.user("ann").CSK = &Key{ID: "20000001", Key: secretMark} },
		"names another key":                func(c *Config) { c.user("ann").CSK, c.user("bob").CSK = csks["ann"], csks["ann"] },
		"protection.servers[0].spk":        func(c *Config) { c.Protection.Servers = []Server{{PSI: id("far"), SPK: csks["ann"]}} },
		"spk: is missing":                  func(c *Config) { c.Protection.Servers = []Server{{PSI: id("far"), Use: everyCover}} },
		"is not confidentiality":           func(c *Config) { c.Protection.Require = []string{"privacy"} },
		"needs key_file":                   func(c *Config) { c.Protection.Require = everyCover },
		"protection.key_file":              func(c *Config) { c.Protection.KeyFile = filepath.Join(t.TempDir(), "absent") },
		`lacks "sip:far@lab.example"`:      func(c *Config) { c.Protection.Require, c.PrivateController = everyCover, id("far") },
		"belong on the server that owns":   func(c *Config) { c.Aliases[0].Owner = id("far") },
		"aliases[1].id: \"sip:fire@lab.ex": func(c *Config) { c.Aliases[1].ID = fire },
	} {
		c := baseConfig(t)
		change(&c)
		if _, err := newService(c); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secretMark) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEncryptedConferenceStateFitsADatagram(t *testing.T) {
	t.Parallel()
	var f Function
	for i := range 1000 {
		m := member{Call: "c", Stage: joined, User: id(fmt.Sprint("u", i))}
		m.LocalTag, m.RemoteURI = m.User, m.User
		f.members.commit(m.key(), &m)
	}
	for _, users := range f.participants(call{ID: "c"}, true) {
		_, body := protect(mikey.NewKey(mikey.CSK), "ann", both, mcxml.Conference{Entity: fire, Users: users}.Part()).Join()
		if len(body) > 2*noticeSize {
			t.Fatalf("%d users take %d bytes", len(users), len(body))
		}
	}
}
