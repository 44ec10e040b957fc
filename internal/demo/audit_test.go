package demo

import (
	"context"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/launch/launchtest"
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

// miswired is a controller that gives the proxy a wrong audio address for dan.
type miswired struct {
	control.API
	wrong func() netip.AddrPort
}

func (m miswired) Offer(ctx context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error) {
	if leg == "dan" {
		session, err := handset.Negotiated(sdp, nil)
		if err != nil {
			return "", err
		}
		session.Audio, session.Codec = m.wrong(), synthesised.codec
		sdp = session.SDP()
	}
	return m.API.Offer(ctx, call, leg, sdp, to)
}

func TestMisdirectedSpeechFailsTheDemo(t *testing.T) {
	st, err := onLoopback(t.Context(), launchtest.Binary(t))
	check(t, err)
	defer st.close()
	s := &show{host: st.peers, ip: st.peersIP, voice: synthesised, out: io.Discard, patience: 5 * time.Second}
	defer s.close()
	outsider, err := s.newUser("outsider")
	check(t, err)
	s.api = miswired{st.proxy, func() netip.AddrPort { return outsider.Session.Audio }}
	check(t, s.talkGroup(t.Context()))

	dan := s.users[len(s.users)-1]
	if got := dan.audit(); got.lost == 0 || got.right != 0 {
		t.Errorf("dan was sent nothing, yet: %s", got)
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
