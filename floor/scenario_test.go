package floor

import (
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

var update = flag.Bool("update", false, "rewrite the expected effects in testdata/*.txt")

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// counter draws the numbers after start, so that scenarios can name them.
func counter(start uint32) func() uint32 { return func() uint32 { start++; return start } }

// TestScenarios plays testdata/*.txt, whose format testdata/README.md explains.
func TestScenarios(t *testing.T) {
	for _, file := range scenarioFiles(t) {
		t.Run(filepath.Base(file), func(t *testing.T) {
			got := playFile(t, file).lines
			if *update {
				if err := os.WriteFile(file, []byte(strings.Join(got, "\n")), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			want := strings.Split(string(must(os.ReadFile(file))), "\n")
			for i := range max(len(got), len(want)) {
				if i >= len(got) || i >= len(want) || got[i] != want[i] {
					t.Fatalf("%s:%d: got\n%s", file, i+1, strings.Join(got[max(0, i-3):min(len(got), i+5)], "\n"))
				}
			}
		})
	}
}

func scenarioFiles(t *testing.T) []string {
	files := must(filepath.Glob("testdata/*.txt"))
	if len(files) == 0 {
		t.Fatal("no scenarios")
	}
	return files
}

// stage runs one machine on virtual time. Like the kernel, it carries speech
// without the machine's knowledge, and reports it only when something else happens.
type stage struct {
	machine interface {
		Heard(SSRC, time.Time, time.Time)
		Tick(*Output, time.Time)
		Deadline() (time.Time, bool)
	}
	arbiter Arbiter
	handset *Participant

	out      Output
	began    time.Time // the present step
	now      time.Time
	names    []string // by MemberID
	settings map[string]Member
	speech   map[SSRC][2]time.Time
	routes   string

	hidden bool
	lines  []string
	sent   []Message
}

func playFile(t *testing.T, file string) *stage {
	s := &stage{}
	for i, line := range strings.Split(string(must(os.ReadFile(file))), "\n") {
		if strings.HasPrefix(line, "  ") {
			continue
		}
		s.lines = append(s.lines, line)
		if line == "" || line[0] == '#' {
			continue
		}
		func() {
			defer func() {
				if problem := recover(); problem != nil {
					t.Fatalf("%s:%d: %v", file, i+1, problem)
				}
			}()
			words := strings.Fields(line)
			s.hidden, s.began = words[0] == "~", s.now
			s.step(words[1], words[2:])
			s.flush()
		}()
	}
	return s
}

func (s *stage) step(verb string, args []string) {
	switch verb {
	case "server", "noncontrolling", "participant":
		s.begin(verb, args)
	case "wait":
		s.wait(duration(args[0]))
	default:
		s.report()
		if s.handset != nil {
			s.stepHandset(verb, args)
		} else {
			s.stepArbiter(verb, args)
		}
	}
}

func (s *stage) begin(kind string, args []string) {
	*s = stage{
		lines: s.lines, sent: s.sent, began: epoch, now: epoch, routes: "none",
		settings: map[string]Member{}, speech: map[SSRC][2]time.Time{},
	}
	switch kind {
	case "server":
		s.arbiter = must(NewServer(set(Policy{}, args), counter(100)))
	case "noncontrolling":
		s.arbiter = must(NewNonControlling(set(Policy{}, args), counter(0)))
	default:
		s.handset, s.names = NewParticipant(set(ParticipantTimers{}, args)), []string{"server"}
		s.machine, s.routes = s.handset, string(Starting)
		return
	}
	s.machine = s.arbiter
}

// set assigns the fields that the words name, in any case and with dashes.
func set[T any](v T, words []string) T {
	for _, word := range words {
		name, text, _ := strings.Cut(word, "=")
		f := reflect.ValueOf(&v).Elem().FieldByNameFunc(func(field string) bool {
			return strings.EqualFold(field, strings.ReplaceAll(name, "-", ""))
		})
		switch p := f.Addr().Interface().(type) {
		case *bool:
			*p = text != "false"
		case *time.Duration:
			*p = duration(text)
		case *int:
			*p = number[int](text)
		case *string, *CallType:
			f.SetString(text)
		case *Hearing:
			*p = Hearing(indexOf([]string{"both", "overriding", "overridden"}, text))
		case *Indicator:
			*p = parseFlags(text)
		case *Location:
			*p, _ = parseMessage([]string{"request", word}).Location()
		default:
			f.SetUint(uint64(number[uint32](text)))
		}
	}
	return v
}

func (s *stage) id(name string) MemberID {
	if !slices.Contains(s.names, name) {
		s.names = append(s.names, name)
	}
	return MemberID(slices.Index(s.names, name))
}

func (s *stage) stepArbiter(verb string, args []string) {
	a := s.arbiter
	switch verb {
	case "join", "update":
		s.join(verb, args)
	case "leave":
		a.Leave(&s.out, s.now, s.id(args[0]))
	case "resend":
		a.Resend(&s.out, s.now, s.id(args[0]))
	case "policy":
		s.check(a.SetPolicy(&s.out, s.now, set(Policy{}, args)))
	case "close":
		a.Close(&s.out)
	case "grant":
		s.check(a.(*Server).Grant(&s.out, s.now, s.id(args[0])))
	case "revoke":
		s.check(a.(*Server).Revoke(&s.out, s.now, s.id(args[0])))
	case "revoke-all":
		a.(*Server).RevokeAll(&s.out, s.now)
	case "clear-queue":
		a.(*Server).ClearQueue(&s.out, s.now)
	case "show":
		s.show(a.Snapshot())
	default:
		if args[0] == "speaks" {
			s.speak(args[1:], func() { s.packetFrom(s.id(verb)) })
		} else {
			s.check(a.Receive(&s.out, s.now, s.id(verb), parseMessage(args)))
		}
	}
}

// join handles "join ann,bob settings... [implicit[=ssrc]]", and update likewise.
func (s *stage) join(verb string, args []string) {
	var implicit Implicit
	if ssrc, ok := strings.CutPrefix(args[len(args)-1], "implicit"); ok {
		implicit, args = Implicit{true, number[SSRC]("0" + strings.TrimPrefix(ssrc, "="))}, args[:len(args)-1]
	}
	for name := range strings.SplitSeq(args[0], ",") {
		do, base := s.arbiter.Join, Member{User: name}
		if verb == "update" {
			do, base = s.arbiter.Update, s.settings[name]
		}
		s.settings[name] = set(base, args[1:])
		if a := do(&s.out, s.now, s.id(name), s.settings[name], implicit); implicit.Request {
			s.print("answer accepted=%v granted=%v ssrc=%d", a.Accepted, a.Granted, a.SSRC)
		}
	}
}

func (s *stage) stepHandset(verb string, args []string) {
	p := s.handset
	switch verb {
	case "start":
		p.Start(&s.out, s.now, set(Answer{}, args))
	case "press":
		s.check(p.Press(&s.out, s.now, set(Press{}, args)))
	case "release":
		p.Release(&s.out, s.now)
	case "ask-position":
		s.check(p.AskPosition(&s.out, s.now))
	case "cancel":
		p.CancelQueued(&s.out, s.now, args...)
	case "hear":
		s.speak(args[1:], func() { p.Heard(number[SSRC](args[0]), s.now, s.now) })
	case "receive":
		s.check(p.Receive(&s.out, s.now, parseMessage(args)))
	default:
		panic("unknown step")
	}
}

// speak sends one packet, and if a duration is given, another every 20 ms for that long.
func (s *stage) speak(args []string, packet func()) {
	packet()
	for end := s.now.Add(duration(append(args, "0s")[0])); s.now.Before(end); packet() {
		s.flush()
		s.wait(20 * time.Millisecond)
	}
}

func (s *stage) packetFrom(id MemberID) {
	talkers := s.arbiter.AppendTalkers(nil)
	if i := slices.IndexFunc(talkers, func(k Talker) bool { return k.Member == id }); i >= 0 {
		s.record(talkers[i].SSRC)
	} else {
		s.arbiter.Trespass(&s.out, s.now, id)
	}
}

func (s *stage) record(ssrc SSRC) {
	s.speech[ssrc] = [2]time.Time{earliest(s.speech[ssrc][0], s.now), s.now}
}

func (s *stage) report() {
	for ssrc, times := range s.speech {
		s.machine.Heard(ssrc, times[0], times[1])
	}
}

// wait ticks at each deadline and at no other time.
func (s *stage) wait(d time.Duration) {
	end := s.now.Add(d)
	for at, ok := s.machine.Deadline(); ok && !at.After(end); at, ok = s.machine.Deadline() {
		s.now = latest(s.now, at)
		s.report()
		s.machine.Tick(&s.out, s.now)
		s.flush()
		if next, ok := s.machine.Deadline(); ok && !next.After(s.now) {
			panic("Tick left a timer due")
		}
	}
	s.now = end
}
