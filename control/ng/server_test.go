package ng

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/ngtest"
	"mediaproxy/internal/state"
	"mediaproxy/plane"
)

// metric returns the value with these labels.
func (r *rig) metric(name string, labels ...string) float64 {
	r.Helper()
	families, err := r.metrics.Gather()
	r.must(err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			var values []string
			for _, label := range m.GetLabel() {
				values = append(values, label.GetValue())
			}
			if family.GetName() == "mediaproxy_ng_"+name && fmt.Sprint(values) == fmt.Sprint(labels) {
				return m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	r.Fatalf("there is no metric %s %v", name, labels)
	return 0
}

func TestMalformedRequests(t *testing.T) {
	r := newRig(t)
	for body, reason := range map[string]string{
		"":                                      "not followed by a dictionary",
		"l4:pinge":                              "not followed by a dictionary",
		"de":                                    "no command",
		"d7:command4:ping":                      "at byte 16: unexpected EOF",
		"d7:command9:pinge":                     "runs past the end",
		"d7:command0":                           "runs past the end",
		"d7:command-1:e":                        "must begin with its length",
		"d7:command99999999999999999999:e":      "must begin with its length",
		"di1e4:pinge":                           "must begin with its length",
		"d5:limiti1.5ee":                        "not an integer",
		"d7:command4:pingee":                    "text follows",
		"d1:a" + strings.Repeat("l", 60000):     "nested more than 16 deep",
		`{"a":` + strings.Repeat("[", 60000):    "nested more than 16 deep",
		`{"command":"ping"`:                     "malformed JSON",
		`{"command":"ping",}`:                   "malformed JSON",
		`{"command":"ping"} {}`:                 "text follows",
		`{"command":"ping","rtpp-flags":"a=["}`: "not closed",
	} {
		reply, err := r.Exchange("x", body)
		r.must(err)
		var d dict
		if isJSON(body) {
			err = json.Unmarshal([]byte(reply), &d)
		} else {
			d, err = ngtest.Decode(reply)
		}
		if err != nil || d.Text("result") != "error" || !strings.Contains(d.Text("error-reason"), reason) {
			t.Errorf("%.40q gave %q (%v), want %q", body, reply, err, reason)
		}
	}
	_, err := r.Conn.Write([]byte("nospace"))
	r.must(err)
	r.ask("ping", "")
	equal(t, "datagrams ignored", r.metric("ignored_total", "no_cookie"), 1)
}

func TestJSON(t *testing.T) {
	r := newRig(t, delayed)
	ask := func(request dict) (reply map[string]json.RawMessage) {
		body, err := json.Marshal(request)
		r.must(err)
		text, err := r.Exchange("j", string(body))
		r.must(errors.Join(err, json.Unmarshal([]byte(text), &reply)))
		equal(t, text, string(reply["result"]), `"ok"`)
		return reply
	}
	var out string
	r.must(json.Unmarshal(ask(dict{"command": "offer", "call_id": `é"`, "from tag": 7, "sdp": richOffer, "multiplex": true, "x": nil})["sdp"], &out))
	equal(t, "the offer is anchored", strings.Contains(out, "\r\nc=IN IP4 "+r.addr.String()+"\r\n"), true)
	equal(t, "the list", string(ask(dict{"command": "list"})["calls"]), `["é\""]`)
	ask(dict{"command": "query", "call-id": `é"`})
	ask(dict{"command": "statistics"})
	ask(dict{"command": "delete", "call-id": `é"`, "from-tag": "7", "delete delay": 0})
	r.holdsNothing()
}

func TestRepeatGetsTheSameReply(t *testing.T) {
	r := newRig(t)
	offer := func(c *ngtest.Client, id string) string {
		reply, err := c.Exchange("0_7_1", ngtest.Encode(dict{"command": "offer", "call-id": id, "from-tag": "A", "sdp": richOffer}))
		r.must(err)
		return reply
	}
	first := offer(r.Client, "c")
	r.ok("delete", "")
	r.server.locked(r.server.cache.age)
	equal(t, "the repeat", offer(r.Client, "c"), first)
	r.holdsNothing()
	offer(r.Client, "d")
	offer(r.dial(r.server.Addr()), "c")
	equal(t, "calls", r.metric("calls"), 2)
	equal(t, "offers", r.metric("requests_total", "offer", "ok"), 3)
	equal(t, "repeats", r.metric("requests_total", "offer", "repeat"), 1)
	equal(t, "offers in the statistics", r.ok("statistics", "").Get("statistics", "controlstatistics", "totaloffercount"), any(3))

	c := newCache()
	for i := range 2000 {
		c.put(cacheKey{uint64(i)}, cmdPing, make([]byte, 60000))
	}
	equal(t, "the cache is bounded", (len(c.fresh)+len(c.stale))*60000 <= 2*cacheSize, true)
}

func TestRepliesFit(t *testing.T) {
	r := newRig(t)
	a, b := r.member(), r.member()
	r.offer(a, b, "from=A label=caller")
	r.answer(b, a, "from=A to=B")
	reply := r.ok("query", "")
	equal(t, "the label", reply.Text("tags", "A", "label"), "caller")
	equal(t, "B's port", reply.Get("tags", "B", "medias", "0", "streams", "0", "local port"), any(int(b.proxy().Port())))
	for i := range 40 {
		r.offer(a, b, fmt.Sprint("from=A via=", i))
		if reply = r.ok("query", ""); len(ngtest.Encode(reply)) > oneFrame-10 || reply.Get("totals", "RTCP", "packets") != 0 {
			t.Fatalf("with %d forks the reply is %v", i, reply)
		}
	}
	for i := range 70 {
		r.offer(a, b, fmt.Sprintf("from=A call=%01000d", i))
	}
	equal(t, "a plain list", len(r.ok("list", "")["calls"].([]any)), defaultListLimit)
	equal(t, "a short list", len(r.ok("list", "", dict{"limit": "3"})["calls"].([]any)), 3)
	equal(t, "a long list is cut", strings.HasSuffix(r.ok("list", "", dict{"limit": 1000}).Text("warning"), "fit a datagram"), true)
}

func TestWildcardRepliesFromWhereItWasAsked(t *testing.T) {
	r, host := newRig(t), hoststest.Host(t)
	for wildcard, addrs := range map[string][]string{"0.0.0.0:2223": {"127.0.0.7:2223"}, "[::]:2224": {"127.0.0.8:2224", "[::1]:2224"}} {
		r.must(host.Do(func() error {
			server, err := Start(r.media, Options{Addr: netip.MustParseAddrPort(wildcard)})
			if err == nil {
				t.Cleanup(server.Close)
			}
			return err
		}))
		for _, addr := range addrs {
			conn, err := host.DialContext(t.Context(), "udp", addr)
			r.must(err)
			_, err = (&ngtest.Client{Conn: conn, Patience: patience}).Ask(dict{"command": "ping"})
			r.must(errors.Join(err, conn.Close()))
		}
	}
}

func TestWhoIsAnswered(t *testing.T) {
	g := gate{hostSubnets: func() []netip.Prefix {
		return []netip.Prefix{netip.MustParsePrefix("10.1.0.0/24"), netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("fd00::/64")}
	}}
	for _, c := range []struct {
		from, to string
		want     bool
	}{
		{"10.1.0.9", "10.1.0.5", true}, {"::ffff:10.1.0.9", "10.1.0.5", true}, {"fd00::9", "fd00::5", true}, {"127.0.0.1", "10.1.0.5", true},
		{"10.1.1.9", "10.1.0.5", false}, {"203.0.113.9", "10.1.0.5", false}, {"fd01::9", "fd00::5", false},
	} {
		equal(t, fmt.Sprint(c), g.admits(path{netip.AddrPortFrom(netip.MustParseAddr(c.from), 1), netip.MustParseAddr(c.to)}), c.want)
	}

	friend := ownAddr()
	r := newRig(t, func(_ *plane.Config, o *Options) { o.Allow = []netip.Prefix{netip.PrefixFrom(friend, 32)} })
	_, err := r.Conn.Write([]byte("x " + ngtest.Encode(dict{"command": "offer", "call-id": "c", "from-tag": "A", "sdp": richOffer})))
	r.must(err)
	r.Conn, err = net.DialUDP("udp", &net.UDPAddr{IP: friend.AsSlice()}, net.UDPAddrFromAddrPort(r.server.Addr()))
	r.must(err)
	defer r.Conn.Close()
	r.refused("Unknown call-id", "query", "")
	equal(t, "strangers", r.metric("ignored_total", "not_allowed"), 1)
}

type faultyPlane struct{ control.API }

func (faultyPlane) Answer(context.Context, control.CallID, control.LegID, string) (string, error) {
	panic("a bug")
}

func TestPanicEndsOnlyItsRequest(t *testing.T) {
	r := newRig(t)
	a, b := r.call()
	r.server.Close()
	r.start(faultyPlane{r.media})
	r.refused("internal error", "answer", "from=A to=B", dict{"sdp": b.sdp})
	a.talksWith(b)
	r.ok("delete", "from=A")
	r.holdsNothing()
}

func TestRestart(t *testing.T) {
	r := newRig(t, delayed)
	a, b, odd := r.phone(), r.phone(), dict{"from-tag": "\xff A"}
	r.offer(a, b, "via=1", odd)
	r.offer(a, r.phone(), "via=2", odd)
	r.offer(a, r.phone(), "via=3", odd)
	r.ok("delete", "via=3", odd)
	for _, id := range []string{"ended", "doomed"} {
		r.offer(a, r.phone(), "from=A call="+id)
	}
	ann := r.member()
	r.offer(ann, ann, "call=ann from=A role=controlling group=fire")
	r.ok("delete", "call=doomed delete-delay=1")
	r.restart(func() {
		// The plane is a step ahead: a call has ended, and two offers were never acknowledged.
		_, cut := r.media.Offer(t.Context(), "cut", "ng-1", a.sdp, "ng-2")
		_, stray := r.media.PutLeg(t.Context(), "fire", "ng-stray", control.LegSettings{})
		r.must(errors.Join(cut, stray, r.media.DeleteCall(t.Context(), "ended")))
	})
	r.ok("delete", "via=3 delete-delay=0", odd)
	r.answer(b, a, "to=B via=1", odd)
	r.offer(r.phone(), a, "from=B", dict{"to-tag": odd["from-tag"]})
	r.restart(func() {})
	r.ok("delete", "from=B delete-delay=0") // the refusal
	a.talksWith(b)
	r.offer(a, r.phone(), "call=cut from=A")
	r.until("the group was checked", func() bool { return len(r.view("fire").Legs) == 1 })
	for _, id := range []string{"c", "cut", "ann"} {
		r.ok("delete", "delete-delay=0 call="+id)
	}
	r.holdsNothing()

	for _, value := range []string{"\x02{}", "\x01{", "\x01{}", "\x01" + `{"name":"c","parties":[null]}`} {
		r.store.Write(state.Op{Table: table, Key: "c", Value: []byte(value)})
		if _, err := Start(r.media, Options{Addr: r.options.Addr, Store: r.store}); err == nil || !strings.Contains(err.Error(), `record of call "c"`) {
			t.Errorf("the record %q gave %v", value, err)
		}
	}
}

type deposedStore struct {
	state.Store
	asked atomic.Int32
}

func (s *deposedStore) Health() error {
	if s.asked.Add(1) == 1 {
		return state.ErrDeposed
	}
	return nil
}

func TestDeposedHostIsSilent(t *testing.T) {
	r := newRig(t, func(_ *plane.Config, o *Options) { o.Store = &deposedStore{Store: o.Store} })
	for _, cookie := range []string{"first", "second"} {
		_, err := fmt.Fprint(r.Conn, cookie, " d7:command4:pinge")
		r.must(err)
	}
	r.must(r.Conn.SetReadDeadline(time.Now().Add(patience)))
	buffer := make([]byte, 64)
	n, err := r.Conn.Read(buffer)
	r.must(err)
	equal(t, "the first reply", string(buffer[:n]), "second d6:result4:ponge")
}

// slowStore counts the writes that a Settle has covered.
type slowStore struct {
	state.Store
	written, settled atomic.Int64
}

func (s *slowStore) Write(...state.Op) { s.written.Add(1) }

func (s *slowStore) Settle() {
	n := s.written.Load()
	time.Sleep(2 * time.Millisecond)
	s.settled.Store(n)
}

func TestNothingIsAcknowledgedBeforeItIsStored(t *testing.T) {
	store := new(slowStore)
	r := newRig(t, func(_ *plane.Config, o *Options) { store.Store, o.Store = o.Store, store })
	const burst = 50
	for i := range burst {
		_, err := fmt.Fprint(r.Conn, i, " ", ngtest.Encode(dict{"command": "offer", "call-id": i, "from-tag": "A", "sdp": richOffer}))
		r.must(err)
	}
	r.must(r.Conn.SetReadDeadline(time.Now().Add(patience)))
	for i, buffer := 0, make([]byte, 2048); i < burst; i++ {
		n, err := r.Conn.Read(buffer)
		if r.must(err); !strings.HasPrefix(string(buffer[:n]), fmt.Sprint(i, " d3:sdp")) || store.settled.Load() <= int64(i) {
			t.Fatalf("with %d stored, reply %d is %q", store.settled.Load(), i, buffer[:n])
		}
	}
}
