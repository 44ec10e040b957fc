package plane

import (
	"encoding/json"
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/state"
	"mediaproxy/internal/state/statetest"
)

func TestTheFloorSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob, cat := r.member("ann"), r.member("bob", "mc_queueing"), r.join("cat", r.peer().older(), control.LegSettings{}, "mc_queueing")
	ssrc := ann.seize()
	before, _ := bob.expect(floor.Taken).Sequence()
	for _, e := range [...]*end{cat, bob} {
		e.say(e.message(floor.Request))
		e.expect(floor.QueuePositionInfo)
	}

	r.restart()
	words := ann.talk(ssrc)
	bob.hears(words)
	cat.hears(words)
	ann.say(ann.message(floor.Release))
	next := cat.told14(floor.Granted)
	for m := bob.expect(floor.Taken); ; m = bob.expect(floor.Taken) {
		if after, _ := m.Sequence(); int16(after-before) <= 0 {
			t.Errorf("the sequence number went from %d to %d", before, after)
		}
		if got, _ := m.AudioSSRC(); got == next {
			break
		}
	}
	ann.hears(as(next, cat.talk(9)))
}

func TestATrunkAndALearntAddressSurviveARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	a1, b1 := r.relay("1", r.peer().end(), trunk.end())
	a2, b2 := r.relay("2", r.peer().end(), trunk.end())
	taken(a1, b1, 0xa1, "ann")
	taken(a2, b2, 0xa1, "ann")
	hidden, server := r.peer().older(), r.peer().older()
	r.set("nat", "a", control.LegSettings{SourceIP: r.home.String()})
	r.exchange("nat", hidden, r.hidden(hidden.audioSDP()), server, server.audioSDP())
	server.hears(hidden.talk(1))
	ringing := r.peer().older()
	ringing.told(r.plane.Offer(r.ctx, "ringing", "a", r.peer().older().audioSDP(), "b"))

	r.restart()
	words := b1.talk(0xa1)
	a1.hears(words)
	a2.hears(words)
	hidden.hears(server.talk(2))
	must(r.plane.Answer(r.ctx, "ringing", "b", ringing.audioSDP()))(t)
}

func TestARequestIsSettledBeforeItIsAcknowledged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	before := r.store.Writes()
	if r.relay("c", r.peer().end(), r.peer().end()); r.store.Writes() != before+3 || r.store.Unsettled() != 0 {
		t.Errorf("three requests made %d writes, of which %d are not settled", r.store.Writes()-before, r.store.Unsettled())
	}
}

func TestOnlyACallThatHasLostItsPortIsDropped(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var lost [8]*end // so that in some the other leg comes back first, and must go again
	for i := range lost {
		lost[i], _ = r.relay(control.CallID(fmt.Sprint("lost", i)), r.peer().older(), r.peer().older())
	}
	kept, _ := r.relay("kept", r.peer().end(), r.peer().end())
	r.plane.Close()
	occupy := func(port netip.AddrPort) *net.UDPConn {
		var conn *net.UDPConn
		r.eventually("the port is free", func() bool {
			conn, _ = net.ListenUDP("udp", net.UDPAddrFromAddrPort(port))
			return conn != nil
		})
		return conn
	}
	squatter, size := occupy(kept.floorPort()), r.store.Len()
	if _, err := New(r.cfg); err == nil || !strings.Contains(err.Error(), kept.floorPort().String()) || r.store.Len() != size {
		t.Errorf("with a shared port taken: %v, and %d records of %d", err, r.store.Len(), size)
	}
	r.ok(squatter.Close())
	for _, e := range lost {
		defer occupy(e.floorPort()).Close()
	}
	r.plane = must(New(r.cfg))(t)
	if calls := must(r.plane.Calls(r.ctx, control.Page{}))(t).Calls; len(calls) != 1 || calls[0].ID != "kept" || r.status().Ports != 6 {
		t.Errorf("calls %v, status %+v", calls, r.status())
	}
	r.checkNothingLeaks() // before the last restart would hide it
}

const fixturePath = "testdata/format1.json"

var writeFixture = flag.Bool("write-fixture", false, "write "+fixturePath+"; only ever for a new format version")

var allTables = []state.Table{tablePorts, tableKeys, tableSSRCs, tableCalls, tableFloors, tableLegs, tableTalk}

// fixture is a store's records. Keys are bytes, so that JSON keeps them.
type fixture struct {
	Address netip.Addr
	Records []fixtureRecord
}

type fixtureRecord struct {
	Table      state.Table
	Key, Value []byte
}

func readFixture(t testing.TB) (f fixture) {
	data, err := os.ReadFile(fixturePath)
	if err == nil {
		err = json.Unmarshal(data, &f)
	}
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func (f fixture) config() Config {
	store := statetest.New()
	for _, r := range f.Records {
		store.Write(state.Op{Table: r.Table, Key: string(r.Key), Value: r.Value})
	}
	return Config{Interfaces: []Interface{{Addr: f.Address}}, Store: store, Workers: 1, Log: quiet}
}

func makeFixture(t *testing.T) {
	f := fixture{Address: netip.MustParseAddr("127.60.0.1")}
	r := newRig(t, func(c *Config) { c.Interfaces[0].Addr = f.Address })
	hosted(r, "g")
	ann, key := r.member("ann"), r.cipher(1)
	r.join("bob", r.peer().older(), control.LegSettings{FloorKey: key.key, Alias: "engine1", MaxPriority: new(uint8(4))})
	r.establish("idle", r.peer().end())
	cat := r.establish("cat", r.peer().end())
	r.ring("g", "cat")
	cat.acknowledge(floor.Connect, floor.ReasonAccepted)
	ann.seize()
	a, b := r.relay("relayed", r.peer().end(), r.peer().end())
	taken(a, b, 0xa1, "dan")
	for _, table := range allTables {
		for key, value := range r.store.Records(table) {
			f.Records = append(f.Records, fixtureRecord{table, []byte(key), value})
		}
	}
	r.ok(os.MkdirAll("testdata", 0o755))
	r.ok(os.WriteFile(fixturePath, must(json.MarshalIndent(f, "", " "))(t), 0o644))
}

func TestFormatVersion1Opens(t *testing.T) {
	if *writeFixture {
		t.Run("write", makeFixture)
	}
	p := must(New(readFixture(t).config()))(t)
	defer p.Close()
	g, relayed := must(p.Call(t.Context(), "g"))(t), must(p.Call(t.Context(), "relayed"))(t)
	bob := g.Legs["bob"]
	if g.Policy.T1 != 6000 || len(g.Legs) != 3 || g.Legs["cat"].Session != "cat" ||
		!bob.Protected || bob.Alias != "engine1" || *bob.MaxPriority != 4 || bob.Streams[0].Shared {
		t.Errorf("the group is %+v", g)
	}
	if talkers := relayed.Floor.Talkers; len(talkers) != 1 || talkers[0] != (control.Talker{Leg: "b", User: "dan", SSRC: 0xa1}) || relayed.Legs["a"].Partner != "b" {
		t.Errorf("the relayed call is %+v", relayed)
	}
	if idle := must(p.Session(t.Context(), "idle"))(t); idle.State != control.SessionNotInUse || idle.User != "idle" {
		t.Errorf("the session is %+v", idle)
	}
}

func TestADamagedOrNewerRecordStopsTheStart(t *testing.T) {
	for i := range readFixture(t).Records {
		for cause, spoil := range map[string]func([]byte) []byte{
			"newer release": func(b []byte) []byte { b[0]++; return b },
			"stored":        func(b []byte) []byte { return b[:len(b)-1] },
		} {
			f := readFixture(t)
			f.Records[i].Value = spoil(f.Records[i].Value)
			cfg := f.config()
			p, err := New(cfg)
			if err == nil {
				p.Close()
			}
			if err == nil || !strings.Contains(err.Error(), cause) || cfg.Store.(*statetest.Store).Len() != len(f.Records) {
				t.Errorf("record %d, of %s: got %v, want %q and nothing deleted", i, f.Records[i].Table, err, cause)
			}
		}
	}
}

// FuzzRestore changes one record. The start may be refused, but never panics,
// and what it restores can be shown and ended.
func FuzzRestore(f *testing.F) {
	sound := readFixture(f)
	for i, r := range sound.Records {
		f.Add(uint8(i), r.Value)
	}
	f.Fuzz(func(t *testing.T, place uint8, value []byte) {
		spoilt := fixture{sound.Address, append([]fixtureRecord{}, sound.Records...)}
		spoilt.Records[int(place)%len(sound.Records)].Value = value
		p, err := New(spoilt.config())
		if err != nil {
			return
		}
		defer p.Close()
		for _, c := range must(p.Calls(t.Context(), control.Page{}))(t).Calls {
			_, _ = p.Call(t.Context(), c.ID)
			_ = p.DeleteCall(t.Context(), c.ID)
		}
		for _, s := range must(p.Sessions(t.Context(), control.Page{}))(t).Sessions {
			_ = p.DeleteSession(t.Context(), s.ID)
		}
		if s := must(p.Status(t.Context()))(t); s.Calls != 0 || s.Sessions != 0 {
			t.Errorf("left behind: %+v", s)
		}
	})
}
