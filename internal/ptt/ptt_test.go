package ptt

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pion/rtp"

	"mediaproxy/control/sip"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/speech"
	"mediaproxy/plane"
)

const patience = 20 * time.Second // only a test that fails waits for so long

var directory = Directory{
	Domain:  launch.Domain,
	Groups:  map[string]mcxml.SessionType{launch.ID("fire"): mcxml.Prearranged, launch.ID("yard"): mcxml.Chat},
	Aliases: []string{launch.ID("engine1")},
}

// lab is the real SIP function and media plane, in this process.
type lab struct {
	*testing.T
	*launch.Lab
	server netip.AddrPort
	dir    string
	equip  func(name string, o *Options) // changes each user's options, if set
}

func newLab(t *testing.T, configure ...func(*sip.Config)) *lab {
	t.Parallel()
	l := &lab{T: t, dir: t.TempDir()}
	service, crew := sip.Config{Users: []sip.User{{ID: launch.ID("dan")}}}, directory.uris([]string{"ann", "bob", "cat"})
	for _, id := range crew {
		service.Users = append(service.Users, sip.User{ID: id, Profile: sip.Profile{Allow: []string{
			"private-call", "private-call-participation", "manual-commencement", "request-first-to-answer-call",
			"emergency-private-call", "cancel-private-emergency-call", "emergency-group-call", "cancel-group-emergency",
			"request-remote-initiated-ambient-listening", "request-locally-initiated-ambient-listening", "takeover-functional-alias-other-user",
		}, Aliases: directory.Aliases}})
	}
	for id, kind := range directory.Groups {
		service.Groups = append(service.Groups, sip.Group{ID: id, Type: string(kind), Members: crew})
	}
	service.PreEstablishedPSI, service.AllowTakeover = launch.ID("sessions"), true
	service.Aliases = []sip.Alias{{ID: directory.Aliases[0], Users: crew, MaxActivations: 1}}
	for _, f := range configure {
		f(&service)
	}
	var err error
	l.Lab, err = launch.NewLab(service)
	l.must(err)
	t.Cleanup(l.Close)
	// The plane passes over ports that another test holds.
	loopback, low := netip.MustParseAddr("127.0.0.1"), 10000+rand.N[uint16](9000)
	media, err := plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: loopback}}, Low: low, High: low + 199, MaxLegs: 16})
	l.must(err)
	t.Cleanup(media.Close)
	function, err := sip.Start(media, l.Service, sip.Options{Addr: netip.AddrPortFrom(loopback, 0)})
	l.must(err)
	t.Cleanup(function.Close)
	l.server = netip.AddrPortFrom(loopback, function.Port())
	return l
}

func (l *lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

// user is a run of ptt, and what it prints.
type user struct {
	*lab
	Options
	done chan error

	mu     sync.Mutex
	output bytes.Buffer
	shown  int // how far shows has read
}

func (u *user) Write(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.output.Write(p)
}

// newUser gives a user 0.2 s of speech in a pitch of its own, and a recording.
func (l *lab) newUser(name string) *user {
	l.Helper()
	cfg, err := l.Client(name, l.server)
	l.must(err)
	cfg.AutoAnswer, cfg.Reports, cfg.SessionPSI = true, true, l.Service.PreEstablishedPSI
	u := &user{lab: l, done: make(chan error, 1)}
	base := filepath.Join(l.dir, name)
	u.Options = Options{Client: cfg, Directory: directory, Out: u, Play: base + "-says.wav", Record: base + "-hears.wav"}
	voice, err := speech.Record(u.Play)
	l.must(err)
	for _, frame := range speech.Hum(int(name[0])).Frames[:10] {
		voice.Write(speech.PCMA, &rtp.Packet{Header: rtp.Header{Timestamp: frame.Timestamp}, Payload: frame.Payload})
	}
	if l.must(voice.Close()); l.equip != nil {
		l.equip(name, &u.Options)
	}
	return u
}

// start runs a script whose lines are parted by semicolons, and waits for the login.
func (l *lab) start(name, script string, groups ...string) *user {
	l.Helper()
	u := l.newUser(name)
	u.Script, u.Affiliate = filepath.Join(l.dir, name+".ptt"), groups
	l.must(os.WriteFile(u.Script, []byte(strings.ReplaceAll(script, ";", "\n")), 0o600))
	ctx, cancel := context.WithTimeout(l.Context(), patience)
	var running sync.WaitGroup
	running.Go(func() { u.done <- Run(ctx, u.Options) })
	l.Cleanup(func() { cancel(); running.Wait() })
	return u.shows("Logged in")
}

// shows waits for texts to be printed, in order.
func (u *user) shows(texts ...string) *user {
	u.Helper()
	for end := time.Now().Add(patience); len(texts) > 0; {
		u.mu.Lock()
		output := u.output.String()
		u.mu.Unlock()
		if i := strings.Index(output[u.shown:], texts[0]); i >= 0 {
			u.shown, texts = u.shown+i+len(texts[0]), texts[1:]
		} else if time.Sleep(2 * time.Millisecond); time.Now().After(end) {
			u.Fatalf("no %q in:\n%s", texts[0], output)
		}
	}
	return u
}

func (u *user) fails(want string) {
	u.Helper()
	if err := <-u.done; err == nil || !strings.Contains(err.Error(), want) {
		u.Errorf("got %v, want %q, after:\n%s", err, want, &u.output)
	}
}

// heard waits for the script's end, and compares the recording sample by sample.
func (u *user) heard(talkers ...*user) *user {
	u.Helper()
	if err := <-u.done; err != nil {
		u.Fatalf("%v, after:\n%s", err, &u.output)
	}
	samples := func(path string) []byte {
		data, err := os.ReadFile(path)
		u.must(err)
		return data[44:]
	}
	var want []byte
	for _, talker := range talkers {
		want = append(want, samples(talker.Play)...)
	}
	if got := samples(u.Record); !bytes.Equal(got, want) {
		u.Errorf("the %d bytes of %s are not the %d that were said:\n%s", len(got), u.Record, len(want), &u.output)
	}
	return u
}

func TestPrivateCall(t *testing.T) {
	l := newLab(t)
	bob := l.start("bob", "wait incoming; sleep 10ms; answer; wait idle; talk; wait ended")
	ann := l.start("ann", "call bob --commencement manual; talk; wait taken; wait idle; hangup")
	ann.heard(bob).shows("Calling bob", "Connected: private call with bob", "Floor granted", "Sent 10 packets", "bob is talking", "Call ended")
	bob.heard(ann).shows("ann calls: private call", "ann is talking", "Call ended")
}

func TestCallWithoutFloorControl(t *testing.T) {
	l := newLab(t)
	bob := l.start("bob", "wait connected; wait ended")
	ann := l.start("ann", "call bob --no-floor; talk; talk; sleep 200ms; hangup")
	ann.heard().shows("no floor control")
	bob.heard(ann, ann)
}

func TestHangingUpEndsTheBurstThatAScriptWaitsFor(t *testing.T) {
	l := newLab(t)
	bob := l.start("bob", "wait taken; wait idle; wait ended")
	l.start("ann", "call bob; talk; hangup").heard()
	l.must(<-bob.done)
}

func TestAmbientListening(t *testing.T) {
	l := newLab(t)
	bob := l.start("bob", "wait released; wait ended")
	l.start("ann", "call bob --type ambient; wait taken; wait idle; hangup").heard(bob)
	bob.heard()

	ann := l.start("ann", "wait connected; wait idle; talk")
	cat := l.start("cat", "call ann --type=ambient-local; wait ended").heard()
	ann.fails("line 3 (talk): this call is for listening only")
	ann.done <- nil
	ann.heard(cat)
}

func TestAScriptFailsAtTheLineThatFails(t *testing.T) {
	l := newLab(t)
	l.start("dan", "sleep 1ms; call bob").fails("dan.ptt line 2 (call bob): 403 Forbidden (107 user not authorised to make private calls)")
	l.start("dan", "affiliate fire").fails("did not affiliate")
	l.start("ann", "talk").fails("there is no call")
	l.start("ann", "wait incoming 1ms").fails("did not happen within 1ms")
	l.start("ann", "call yard; talk").fails("nobody else is in the call")

	bob := l.start("bob", "decline; answer; hangup")
	l.start("ann", "call bob --commencement manual").fails("110 user declined")
	l.start("ann", "call bob; wait taken").fails("the call ended first")
	bob.heard()
}

func TestBadOptions(t *testing.T) {
	l := newLab(t)
	for want, spoil := range map[string]func(*Options){
		"would overwrite":           func(o *Options) { o.Record = o.Play },
		"not a WAV, pcap":           func(o *Options) { o.Play = "ptt_test.go" },
		"cannot be sent as G729":    func(o *Options) { o.Client.Codec, _ = speech.ParseCodec("G729") },
		"needs somebody to call":    func(o *Options) { o.Call.Emergency = true },
		"101 service authorisation": func(o *Options) { o.Client.Token = "forged" },
	} {
		u := l.newUser("ann")
		spoil(&u.Options)
		u.done <- Run(t.Context(), u.Options)
		u.fails(want)
	}
}

func TestSpaceBarTappedOrHeld(t *testing.T) {
	l := newLab(t)
	bob, ann := l.start("bob", "wait ended"), l.newUser("ann")
	k := keyboard{phone: newPhone(ann.Options), dial: Dial{To: []string{"bob"}}}
	l.must(k.open())
	defer k.close()
	l.must(k.login(t.Context(), Options{}))
	keys := make(chan stroke)
	var following sync.WaitGroup
	following.Go(func() { k.follow(t.Context(), keys) })
	hit := func(key rune, shown ...string) {
		t.Helper()
		keys <- stroke{key: key}
		ann.shows(shown...)
	}
	hit(' ', "there is no call")
	hit('c', "Connected")
	hit(' ', "Floor granted")
	hit(' ', "Floor released")
	hit(' ', "Floor granted")
	keys <- stroke{key: ' '} // the first repeat comes late, like a second tap
	keys <- stroke{' ', true}
	ann.shows("Floor released")
	keys <- stroke{' ', true} // a repeat never presses
	hit('e', "now emergency")
	hit('h', "Call ended")
	hit('q')
	following.Wait()
	k.pending.Wait()
	bob.shows("ann is talking", "ann is talking", "Call ended")
	if n := strings.Count(bob.output.String(), "is talking"); n != 2 {
		t.Errorf("ann talked %d times", n)
	}
}
