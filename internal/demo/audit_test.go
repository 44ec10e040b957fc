package demo

import (
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/launch/launchtest"
	"mediaproxy/internal/speech"
)

func TestAudit(t *testing.T) {
	packets := func(names string) (list [][]byte) {
		for name := range strings.FieldsSeq(names) {
			list = append(list, []byte(name))
		}
		return list
	}
	said := &burst{packets: packets("a b c")}
	for _, c := range []struct {
		name, heard string
		from        int
		want        tally
		ok          bool
	}{
		{"all", "a b c", 0, tally{right: 3}, true},
		{"reordered", "b a c", 0, tally{right: 3}, true},
		{"late", "c", 2, tally{right: 1}, true},
		{"late, with one on its way", "b c", 2, tally{right: 2}, true},
		{"late and lost", "b", 2, tally{right: 1, lost: 1}, false},
		{"lost", "a c", 0, tally{right: 2, lost: 1}, false},
		{"altered", "a B c", 0, tally{right: 2, lost: 1, wrong: 1}, false},
		{"crossed", "a b x c", 0, tally{right: 3, wrong: 1}, false},
		{"repeated", "a b b c", 0, tally{right: 3, repeated: 1}, false},
		{"nothing due, nothing heard", "", 3, tally{}, false},
	} {
		got := audit([]share{{said, c.from}}, packets(c.heard))
		if got != c.want || (got.err() == nil) != c.ok {
			t.Errorf("%s: got %+v (%v), want %+v", c.name, got, got.err(), c.want)
		}
	}
}

// narration calls a function with each line of the story, before it goes on.
type narration func(line string)

func (n narration) Write(p []byte) (int, error) {
	n(string(p))
	return len(p), nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// miswire gives the proxy a wrong audio address for a user, behind the back of
// the SIP function.
func miswire(t *testing.T, api control.API, u *user, wrong netip.AddrPort) {
	list, err := api.Calls(t.Context(), control.Page{})
	check(t, err)
	call, err := api.Call(t.Context(), list.Calls[0].ID)
	check(t, err)
	session := u.Session
	session.Audio = wrong
	for id, leg := range call.Legs {
		if leg.User == u.id() {
			_, err := api.Offer(t.Context(), call.ID, id, session.SDP(), "")
			check(t, err)
		}
	}
}

func TestMisdirectedSpeechFailsTheDemo(t *testing.T) {
	st, err := onLoopback(t.Context(), launchtest.Binary(t), fireCrew(speech.PCMA))
	check(t, err)
	defer st.close()
	s := &show{stage: st, codec: speech.PCMA, voice: speech.Hum, patience: 5 * time.Second}
	defer s.close()
	outsider, err := s.newUser("outsider")
	check(t, err)
	s.out = narration(func(line string) {
		if strings.Contains(line, "packets late") {
			miswire(t, st.proxy, s.users[len(s.users)-1], outsider.Session.Audio)
		}
	})
	check(t, s.talkGroup(t.Context()))

	dan := s.users[len(s.users)-1]
	if got := dan.audit(); got.lost == 0 {
		t.Errorf("dan was cut off, yet: %s", got)
	}
	if got := outsider.audit(); got.wrong == 0 {
		t.Errorf("the outsider was sent dan's speech, yet: %s", got)
	}
	var out strings.Builder
	if err := summarise(&out, control.Status{}, auditAll(s.users), false); err == nil || strings.Contains(out.String(), "All was right") {
		t.Errorf("the demo passed:\n%s", &out)
	}
}

func TestAnIdleKernelPathFailsTheDemo(t *testing.T) {
	status := control.Status{Packets: control.Packets{User: 9}}
	if err := summarise(io.Discard, status, tally{right: 9}, true); err == nil {
		t.Error("the demo passed")
	}
}
