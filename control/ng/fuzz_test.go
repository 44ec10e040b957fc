package ng

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/ngtest"
	"mediaproxy/internal/state/statetest"
	"mediaproxy/plane"
)

func FuzzBencode(f *testing.F) {
	for _, seed := range []string{"d7:command4:pinge", "d5:codecd5:stripl4:PCMUee5:limiti-3ee", "dlle", "d1:a9:e", "d10:rtpp-flags15:a=[b=[c d]] e=fe"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body string) {
		if isJSON(body) {
			return
		}
		fields, err := decode(nil, body)
		if err != nil {
			return
		}
		_ = new(request).read(fields)
		// What we take, another reader takes too, and reads the same Call-ID in.
		other, err := ngtest.Decode(strings.TrimRight(body, " \t\r\n\x00"))
		if err != nil {
			t.Fatal(err)
		}
		if id, ok := other["call-id"].(string); ok && !slices.Contains(fields, field{"call-id", id}) {
			t.Fatalf("%q lacks the call-id %q", fields, id)
		}
	})
}

func FuzzJSON(f *testing.F) {
	for _, seed := range []string{`"command":"ping"}`, `"codec":{"strip":["a",1.5e3,true,null]},"call-id":"\u00e9"}`, `"a":[}`, `"a":1,}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		body := "{" + rest
		fields, err := decode(nil, body)
		if valid := json.Valid([]byte(strings.TrimRight(body, " \t\r\n\x00"))); valid != (err == nil) && strings.Count(body, "{")+strings.Count(body, "[") <= maxDepth {
			t.Fatalf("valid is %v, but we say %v", valid, err)
		}
		_ = new(request).read(fields)
	})
}

// FuzzRequests runs a script with a request on each line: a command, an SDP
// and flags. Afterwards our records, the store and the plane must agree.
func FuzzRequests(f *testing.F) {
	for _, seed := range append(randomScripts(150),
		"o0 from-tag=A\na1 from-tag=A to-tag=B replace-origin\no1 from-tag=B to-tag=A\nd0 from-tag=B\nq0\nd0 from-tag=A",
		"o0 from-tag=A via=1\no0 from-tag=A via=2\na1 from-tag=A to-tag=B via=2\nd0 from-tag=A via=1\nb0 from-tag=B\nu0 all\nl0\ns0",
		"o2 from-tag=A multiplex priority=emergency\na2 from-tag=A to-tag=B\no0 from-tag=A to-tag=B\no1 from-tag=B to-tag=A\na1 from-tag=A to-tag=B",
		"o2 from-tag=A role=controlling group=g user=u floor-t2-ms=900\no2 call-id=2 from-tag=B role=controlling group=g invite\na2 call-id=2 from-tag=B to-tag=C\nd0 rollback\nd0",
		"o3 from-tag=A codec-strip-all codec-offer-PCMA ICE=remove media-address=127.0.0.9 loop-protect SIP-source-address received-from=127.0.0.8\nd0 delete-delay=9 hangup",
	) {
		f.Add(seed, "v=0\nc=IN IP4 10.0.0.1\nm=audio 4 RTP/AVP 0 8\na=rtcp:9\na=ice-ufrag:x\nm=image 6 udptl t38")
	}
	// The SDP may name any address, so the proxy is in a host with no way out.
	host, store, faults := hoststest.Host(f), statetest.New(), new(bytes.Buffer)
	var s *Server
	if err := host.Do(func() error {
		addr := netip.MustParseAddr("127.0.0.1")
		media, err := plane.New(plane.Config{Interfaces: []plane.Interface{{Addr: addr}}, Low: 10000, High: 60000, Workers: 1})
		if err != nil {
			return err
		}
		f.Cleanup(media.Close)
		log := slog.New(slog.NewTextHandler(faults, &slog.HandlerOptions{Level: slog.LevelError}))
		s, err = Start(media, Options{Addr: netip.AddrPortFrom(addr, 0), Store: store, Log: log})
		return err
	}); err != nil {
		f.Fatal(err)
	}
	f.Cleanup(s.Close)
	names := map[byte]string{'o': "offer", 'a': "answer", 'd': "delete", 'q': "query", 'l': "list", 's': "statistics", 'b': "block media", 'u': "unblock media"}
	ask := func(t *testing.T, request ngtest.Dict) {
		s.cache.age()
		s.cache.age()
		reply := string(s.respond([]byte("c "+ngtest.Encode(request)), netip.AddrPort{}))
		if d, err := ngtest.Decode(strings.TrimPrefix(reply, "c ")); err != nil || d.Text("result") == "" || faults.Len() > 0 {
			t.Fatalf("%v gave %q (%v) %s", request, reply, err, faults)
		}
	}
	f.Fuzz(func(t *testing.T, script, sdp string) {
		sdps := []string{audio("127.0.0.2", 4000), audio("127.0.0.3", 4002), audio("127.0.0.4", 4004) + floorSection(4006, 7), sdp}
		s.mu.Lock()
		defer s.mu.Unlock()
		_ = host.Do(func() error {
			for line := range strings.Lines(script) {
				if len(line) >= 2 {
					ask(t, ngtest.Dict{
						"command": names[line[0]], "call-id": "1", "sdp": sdps[line[1]%4],
						"flags": strings.Fields(strings.ReplaceAll(line[2:], "via=", "via-branch=")),
					})
					agree(t, s, store)
				}
			}
			for id := range s.calls {
				ask(t, ngtest.Dict{"command": "delete", "call-id": string(id), "delete-delay": 0})
			}
			return nil
		})
		if agree(t, s, store); len(s.calls)+len(s.groups)+len(s.renamed)+len(s.timers) > 0 {
			t.Fatalf("left behind: %v %v %v %v", s.calls, s.groups, s.renamed, s.timers)
		}
	})
}

// randomScripts are commands in any order, for few enough tags that they meet.
func randomScripts(n int) []string {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices string) string {
		list := strings.Split(choices, ",")
		return list[random.IntN(len(list))] + " "
	}
	scripts := make([]string, n)
	for i := range scripts {
		group := pick(",,,role=controlling group=g")
		for range 30 {
			scripts[i] += pick("o0,o1,o2,o3,a0,a1,a2,a3,d0,b0,u0,q0") + group + pick(",,,,,call-id=2") +
				pick("from-tag=A,from-tag=A,from-tag=A,from-tag=B,from-tag=C,") + pick("to-tag=A,to-tag=B,to-tag=B,to-tag=C,,") + pick(",,via=1,via=2") +
				pick(",,,,,delete-delay=60,asymmetric,multiplex,priority=emergency,rollback,hangup,invite,answers,latch=x,all") + "\n"
		}
	}
	return scripts
}

// agree checks that the plane has just our legs, and the store just our records.
func agree(t *testing.T, s *Server, store *statetest.Store) {
	t.Helper()
	stored, err := load(store)
	if err != nil || len(stored) != len(s.calls) {
		t.Fatalf("%d calls, of which %d are stored (%v)", len(s.calls), len(stored), err)
	}
	legs, names := 0, map[control.CallID]bool{}
	for _, kept := range stored {
		c := s.calls[kept.ID]
		view, err := s.media.Call(s.ctx, c.Name)
		if err != nil || kept.Name != c.Name || len(kept.Parties) != len(c.Parties) {
			t.Fatalf("call %q is stored as %+v (%v)", c.ID, kept, err)
		}
		legs, names[c.Name] = legs+len(c.Parties), true
		for i, p := range c.Parties {
			want := c.settings(p)
			want.FloorKey = nil
			if leg, ok := view.Legs[p.Leg]; !ok || !reflect.DeepEqual(leg.LegSettings, want) || !slices.Equal(kept.Parties[i].Tags, p.Tags) {
				t.Fatalf("party %+v is %+v in the plane and %+v in the store", p, leg, kept.Parties[i])
			}
		}
	}
	if status, err := s.media.Status(s.ctx); err != nil || status.Calls != len(names) || status.Legs != legs {
		t.Fatalf("we have %d calls and %d legs, the plane %d and %d (%v)", len(names), legs, status.Calls, status.Legs, err)
	}
}
