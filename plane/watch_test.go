package plane

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/pion/rtcp"

	"mediaproxy/control"
	"mediaproxy/floor"
)

// These tests are of what an operator can see.

func TestACallRemembersItsFloor(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{MessageRate: 10000})
	next := r.follow()
	ann, bob := r.join("ann", r.peer().end(), control.LegSettings{Alias: "engine1"}), r.member("bob")
	r.member("cat")
	turn := func() {
		ann.seize()
		ann.say(ann.message(floor.Release))
		bob.expect(floor.Taken)
		bob.expect(floor.Idle)
	}
	for range control.HistoryBursts + 1 {
		turn()
	}
	ssrc := ann.seize()
	h := must(r.plane.History(r.ctx, "g"))(t)
	if len(h.Bursts) != control.HistoryBursts || len(h.Messages) != control.HistoryMessages {
		t.Fatalf("%d bursts and %d messages are kept", len(h.Bursts), len(h.Messages))
	}
	var ladder []string
	for _, m := range h.Messages[control.HistoryMessages-5:] {
		ladder = append(ladder, fmt.Sprint(m.Type, " ", m.Outbound, " ", m.Count))
	}
	if want := "Floor Release false 1, Floor Idle true 3, Floor Request false 1, Floor Granted true 1, Floor Taken true 2"; strings.Join(ladder, ", ") != want {
		t.Errorf("the ladder is %q", ladder)
	}
	last := h.Bursts[len(h.Bursts)-1]
	if last.Talker != (control.Talker{Leg: "ann", User: "ann", Alias: "engine1", SSRC: control.SSRC(ssrc)}) || !last.End.IsZero() || h.Bursts[0].End.IsZero() {
		t.Errorf("the bursts are %+v", h.Bursts)
	}
	r.ok(r.plane.DeleteCall(r.ctx, "g"))
	if got := next(control.CallEnded).Record; got.Legs != 3 || got.Bursts != control.HistoryBursts+2 || got.Role != control.Controlling {
		t.Errorf("the record is %+v", got)
	}
}

func TestListsArePagedAndFiltered(t *testing.T) {
	t.Parallel()
	r := group(t, control.FloorPolicy{})
	ann, bob := r.member("ann"), r.member("bob", "mc_queueing")
	ann.seize()
	bob.say(bob.message(floor.Request))
	bob.expect(floor.QueuePositionInfo)
	var all, paged []control.CallID
	for i := range 50 {
		all = append(all, control.CallID(fmt.Sprintf("c%02d", i)))
		hosted(r, all[i])
	}
	for page := (control.Page{Limit: 7, Match: "c"}); ; {
		list := must(r.plane.Calls(r.ctx, page))(t)
		for _, c := range list.Calls {
			paged = append(paged, c.ID)
		}
		if page.After = list.Next; list.Next == "" {
			break
		}
	}
	if !slices.Equal(paged, all) {
		t.Errorf("the pages hold %v", paged)
	}
	for _, page := range []control.Page{{Active: true}, {Match: "bob"}} {
		if got := must(r.plane.Calls(r.ctx, page))(t).Calls; len(got) != 1 || got[0].Talkers[0].User != "ann" || got[0].Waiting != 1 {
			t.Errorf("%+v gives %+v", page, got)
		}
	}
	feed := must(r.plane.Events(r.ctx, control.FeedOptions{Call: "c01", Types: []control.EventType{control.CallEnded}}))(t)
	r.ok(r.plane.DeleteCall(r.ctx, "c00"))
	r.set("c01", "a", control.LegSettings{})
	r.ok(r.plane.DeleteCall(r.ctx, "c01"))
	if e := must(feed.Next())(t); e.Call != "c01" || e.Type != control.CallEnded || e.Seq != 1 {
		t.Errorf("the filtered feed gives %+v", e)
	}
}

type observer chan string

func (o observer) FloorAccess(role control.Role, took time.Duration) { o <- fmt.Sprint(role, took > 0) }
func (o observer) Reception(lost float64, jitter time.Duration)      { o <- fmt.Sprint(lost, jitter) }

func TestAccessTimesAndReportsAreObserved(t *testing.T) {
	t.Parallel()
	seen := make(observer, 8)
	r := newRig(t, func(c *Config) { c.Observer = seen })
	want := func(text string) {
		t.Helper()
		r.eventually(text+" is observed", func() bool { return len(seen) > 0 })
		if got := <-seen; got != text {
			t.Errorf("%s is observed, want %s", got, text)
		}
	}
	a, b := r.relay("c", r.peer().end(), r.peer().end())
	grant(a, b, 1) // unasked
	a.rtcp.send(nextPort(a.audioPort()), must((&rtcp.ReceiverReport{SSRC: 5, Reports: []rtcp.ReceptionReport{{FractionLost: 64, Jitter: 160}}}).Marshal())(t))
	want("0.25 10ms")
	a.say(a.message(floor.Request))
	b.expect(floor.Request)
	grant(a, b, 1)
	want("participatingtrue")
	hosted(r, "g")
	r.member("bob")
	r.member("ann").seize()
	want("controllingtrue")
}

func TestACaptureHoldsOneCallOfATrunk(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	trunk := r.peer()
	a1, b1 := r.relay("1", r.peer().end(), trunk.end())
	a2, b2 := r.relay("2", r.peer().end(), trunk.end())
	taken(a2, b2, 0xa1, "ann")
	capture := must(r.plane.Capture(r.ctx, "1"))(t)
	taken(a1, b1, 0xa1, "ann")
	words := b1.talk(0xa1)
	a1.hears(words)
	a2.hears(words)
	r.ok(r.plane.DeleteCall(r.ctx, "1"))

	file := must(pcapgo.NewReader(capture))(t)
	counts := map[string]int{}
	for packet := range gopacket.NewPacketSource(file, file.LinkType()).Packets() {
		udp := packet.Layer(layers.LayerTypeUDP).(*layers.UDP)
		counts[fmt.Sprintf("%d>%d", udp.SrcPort, udp.DstPort)]++
	}
	audio, floorPort := a1.audioPort().Port(), a1.floorPort().Port()
	want := map[string]int{
		fmt.Sprintf("%d>%d", trunk.floor.addr.Port(), floorPort): 1, fmt.Sprintf("%d>%d", floorPort, a1.floor.addr.Port()): 1,
		fmt.Sprintf("%d>%d", trunk.audio.addr.Port(), audio): 3, fmt.Sprintf("%d>%d", audio, a1.audio.addr.Port()): 3,
	}
	if fmt.Sprint(counts) != fmt.Sprint(want) {
		t.Errorf("the capture holds %v, want %v", counts, want)
	}
}

func TestCapturesAreBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, _ := r.relay("c", r.peer().end(), r.peer().end())
	_, err := r.plane.Capture(r.ctx, "none")
	r.refused(err, control.ErrNotFound, "none")
	var readers []io.ReadCloser
	for range maxCaptures {
		readers = append(readers, must(r.plane.Capture(r.ctx, "c"))(t))
	}
	_, err = r.plane.Capture(r.ctx, "c")
	r.refused(err, control.ErrFull, "captures")
	for range captureBacklog/60000 + 3 {
		readers[0].(*capture).add(a.audio.addr, a.audioPort(), 0, make([]byte, 60000))
	}
	if _, err := io.Copy(io.Discard, readers[0]); !errors.Is(err, control.ErrLagging) {
		t.Errorf("a slow reader ends with %v", err)
	}
	for _, reader := range readers {
		r.ok(reader.Close())
	}
	r.eventually("the captures are gone", func() bool { return r.plane.captures.Load() == 0 })
}
