package sip

import (
	"bytes"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mediaproxy/control"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/idms"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/siptest"
	"mediaproxy/plane"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	id       = siptest.ID
	fire     = id("fire")   // prearranged
	yard     = id("yard")   // chat
	engine   = id("engine") // an alias for one user at a time
	medic    = id("medic")  // an alias for Bob and Cat
	loopback = netip.MustParseAddr("127.0.0.1")

	private     = mcxml.Info{SessionType: mcxml.Private}
	firstAnswer = mcxml.Info{SessionType: mcxml.FirstToAnswer}
	toFire      = mcxml.Info{SessionType: mcxml.Prearranged, RequestURI: fire}
	toYard      = mcxml.Info{SessionType: mcxml.Chat, RequestURI: yard}
)

func to(names ...string) []string { return names }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	issuerKey = must(idms.NewKey())
	nextPorts atomic.Uint32
)

// lab is a function on a real media plane. Ann, Bob and Cat may do everything
// but raise alerts, and are in both groups. Dan may do nothing.
type lab struct {
	testing.TB
	*Function
	config Config
	setup  setup
	plane  *plane.Plane
	logged logBuffer
}

type logBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

// setup is what a test may change before its lab starts.
type setup struct {
	Config
	Options
	media plane.Config
	host  *hosts.Host
}

// hurried runs the SIP timers 25 times as fast.
func hurried(s *setup) { s.t1 = 20 * time.Millisecond }

func (c *Config) user(name string) *User {
	return &c.Users[slices.IndexFunc(c.Users, func(u User) bool { return u.ID == id(name) })]
}

func without(name string, rights ...permission) func(*setup) {
	return func(s *setup) {
		u := s.user(name)
		u.Allow = slices.DeleteFunc(slices.Clone(u.Allow), func(r string) bool { return slices.Contains(rights, permission(r)) })
	}
}

func baseConfig(t testing.TB) Config {
	_, public, err := issuerKey.PEM()
	keyFile := filepath.Join(t.TempDir(), "idms.pem")
	if err != nil || os.WriteFile(keyFile, public, 0o600) != nil {
		t.Fatal("cannot write the key")
	}
	var rights []string
	for _, right := range permissions {
		if right != mayAlert && right != mayCallAnyone && right != mayBeCalledByAll {
			rights = append(rights, string(right))
		}
	}
	crew := []string{id("ann"), id("bob"), id("cat")}
	c := Config{
		PSI: siptest.PSI, PreEstablishedPSI: id("pes"), Tokens: Tokens{Issuer: siptest.Issuer, KeyFile: keyFile},
		Users:   []User{{ID: id("dan")}},
		Aliases: []Alias{{ID: engine, Users: crew, MaxActivations: 1}, {ID: medic, Users: crew[1:]}}, AllowTakeover: true,
		Groups: []Group{{ID: fire, Type: "prearranged", Members: crew}, {ID: yard, Type: "chat", Members: crew}},
	}
	for _, user := range crew {
		c.Users = append(c.Users, User{ID: user, Profile: Profile{Allow: rights, ImplicitAffiliations: []string{fire}, Aliases: []string{engine, medic}}})
	}
	return c
}

func newLab(t testing.TB, changes ...func(*setup)) *lab {
	t.Helper()
	l := &lab{TB: t}
	log := slog.New(slog.NewTextHandler(&l.logged, &slog.HandlerOptions{Level: slog.LevelDebug}))
	low := uint16(10000 + nextPorts.Add(1)%70*100)
	s := setup{
		Config: baseConfig(t), Options: Options{Addr: netip.AddrPortFrom(loopback, 0), Log: log}, host: &hosts.Host{},
		media: plane.Config{Interfaces: []plane.Interface{{Addr: loopback, Advertised: loopback}}, Low: low, High: low + 99, MaxLegs: 4000, Workers: 1, Log: log},
	}
	for _, change := range changes {
		change(&s)
	}
	l.config, l.setup = s.Config, s
	if err := s.host.Do(func() (err error) {
		if l.plane, err = plane.New(s.media); err == nil {
			t.Cleanup(func() { l.plane.Close() })
			l.Function, err = Start(l.plane, s.Config, s.Options)
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		l.Close()
		if text := l.logged.String(); strings.Contains(text, "level=ERROR") || strings.Contains(text, "eyJ") || strings.Contains(text, secretMark) {
			t.Errorf("the log has an error, a token or a key:\n%.4000s", text)
		}
	})
	return l
}

// parallel is newLab for a test that may run beside others.
func parallel(t *testing.T, changes ...func(*setup)) *lab {
	t.Helper()
	t.Parallel()
	return newLab(t, changes...)
}

func (l *lab) addr() netip.AddrPort { return netip.AddrPortFrom(loopback, l.Port()) }

func (l *lab) phone(name string) *siptest.Phone {
	return siptest.New(l.TB, &hosts.Host{}, l.addr(), name)
}

func tokenOf(name string) string { return must(issuerKey.Mint(siptest.Issuer, id(name), time.Hour)) }

func (l *lab) login(name string) *siptest.Phone {
	l.Helper()
	return l.phone(name).Login(tokenOf(name))
}

func (l *lab) crew() (ann, bob, cat *siptest.Phone) {
	l.Helper()
	return l.login("ann"), l.login("bob"), l.login("cat")
}

func (l *lab) reload() {
	l.Helper()
	if err := l.Reload(l.config); err != nil {
		l.Fatal(err)
	}
}

// connect has one phone call, and others answer.
func connect(caller *siptest.Call, callees ...*siptest.Phone) (calls []*siptest.Call) {
	for _, p := range callees {
		calls = append(calls, p.Pickup())
	}
	caller.Outcome().Is(200)
	return append([]*siptest.Call{caller}, calls...)
}

// privateCall connects Ann to Bob.
func (l *lab) privateCall() (a, b *siptest.Call) {
	l.Helper()
	bob := l.login("bob")
	calls := connect(l.login("ann").Dial(private, to("bob")), bob)
	return calls[0], calls[1]
}

// fireCall connects Ann to Bob and Cat in the fire group.
func (l *lab) fireCall() (a, b, c *siptest.Call) {
	l.Helper()
	ann, bob, cat := l.crew()
	calls := connect(ann.Dial(toFire, nil), bob, cat)
	return calls[0], calls[1], calls[2]
}

func (l *lab) eventually(what string, done func() bool) {
	l.Helper()
	for end := time.Now().Add(30 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			l.Fatalf("%s never came about: %+v", what, l.status())
		}
	}
}

func (l *lab) status() control.Status { return must(l.plane.Status(l.Context())) }

// holds waits until the plane and the function have so many calls and legs.
func (l *lab) holds(calls, legs int) {
	l.Helper()
	l.eventually("the number of calls and legs", func() bool {
		s := l.status()
		return s.Calls == calls && s.Legs == legs && l.calls.size() == calls && l.members.size() == legs
	})
}

// onlyCall returns the plane's view of the one call that there is.
func (l *lab) onlyCall() control.Call {
	l.Helper()
	list := must(l.plane.Calls(l.Context(), control.Page{}))
	if len(list.Calls) != 1 {
		l.Fatalf("there are %d calls", len(list.Calls))
	}
	return must(l.plane.Call(l.Context(), list.Calls[0].ID))
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

func contains(t testing.TB, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("want %q in\n%s", part, text)
	}
}

func raw(kind mcxml.MediaType, text string) mcxml.Part {
	return mcxml.Part{Type: kind, Data: []byte(text)}
}

func replacing(old, with string) func(string) string {
	return func(text string) string { return strings.Replace(text, old, with, 1) }
}
