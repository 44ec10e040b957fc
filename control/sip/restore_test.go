package sip

import (
	"context"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/siptest"
	"mediaproxy/internal/state"
	"mediaproxy/internal/state/statetest"
)

// durable is a store that loses what was not settled.
type durable struct {
	*statetest.Store
	settled atomic.Pointer[statetest.Store]
	order   chan struct{}
}

func newDurable(s *statetest.Store) *durable {
	d := &durable{Store: s, order: make(chan struct{}, 1)}
	d.Settle()
	return d
}

func (d *durable) Settle() {
	d.order <- struct{}{}
	d.settled.Store(d.Clone())
	<-d.order
}

// stored also gives the lab a port that is not ephemeral, so no other test takes
// it while the lab is down.
func stored(s *setup) {
	s.Store = newDurable(statetest.New())
	s.Addr = netip.AddrPortFrom(loopback, uint16(6100+nextPorts.Add(1)%1000))
}

// restart replaces the function by one that has what a kill would leave.
// meanwhile runs while there is none.
func (l *lab) restart(meanwhile ...func()) {
	l.Helper()
	options := l.setup.Options
	options.Addr, options.Store = l.addr(), newDurable(l.store.(*durable).settled.Load())
	l.Close()
	for _, f := range meanwhile {
		f()
	}
	l.Function = must(Start(l.plane, l.config, options))
}

func TestLoginsSurviveARestart(t *testing.T) {
	l := parallel(t, stored)
	ann, bob, cat := l.watching("ann"), l.login("bob"), l.login("cat")
	activate(ann, engine).Is(200)
	before := ann.Take("NOTIFY", func(m siptest.Message) bool { return strings.Contains(string(m.Body), "activated") })
	cat.Publish("", atOnce).Is(200)
	tag := bob.Publish("").Is(200).Get("SIP-ETag")
	l.restart()

	bob.Publish("", "SIP-If-Match: "+tag).Is(200)
	cat.Publish("").Is(404)
	takeOver(bob, engine).Is(200)
	after := ann.Take("NOTIFY", func(m siptest.Message) bool { return strings.Contains(string(m.Body), "take-over-possible") })
	if after.CallID != before.CallID || after.CSeq <= before.CSeq {
		t.Errorf("%v follows %v", after, before)
	}
	calls := connect(ann.Dial(toFire, nil), bob)
	calls[0].Speak(calls[1])
}

func TestANotifyThatWasCutShortIsSentAgain(t *testing.T) {
	l := parallel(t, stored)
	ann := l.watching("ann")
	ann.Ignore("NOTIFY")
	activate(ann, engine).Is(200)
	shown(ann, active(engine))
	l.restart()
	shown(ann, active(engine))
}

func TestDialogsSurviveARestart(t *testing.T) {
	everywhere(t, func(t *testing.T, l, owner *lab) {
		a, b := l.privateCall()
		a.Dial(raised(private), nil).Outcome().Is(200)
		before := b.Expect("INVITE")
		b.Answer(before)
		b.Tell("INFO", nil).Is(200)
		for _, server := range []*lab{l, owner} {
			server.eventually("calm", func() bool { return len(server.members.filter(func(m member) bool { return m.Offering })) == 0 })
			server.settle()
		}
		if l.restart(); owner != l {
			owner.restart()
		}

		a.Speak(b)
		a.Tell("INFO", nil, "CSeq: 1 INFO").Is(500, "CSeq")
		a.Dial(calm, nil).Outcome().Is(200)
		after := b.Expect("INVITE")
		if after.CSeq <= before.CSeq || after.Info.Emergency != mcxml.False {
			t.Errorf("%v follows %v", after, before)
		}
		b.Answer(after).Speak(a)
		b.Bye()
		a.Expect("BYE")
		l.holds(0, 0)
		l.restart()
		l.holds(0, 0)
	}, stored)
}

func TestAGroupCallGoesOnAfterARestart(t *testing.T) {
	l := parallel(t, stored)
	ann, bob := l.login("ann"), l.login("bob")
	calls := connect(ann.Dial(toFire, nil), bob)
	l.restart()
	late := l.login("cat").Pickup()
	l.holds(1, 3)
	late.Speak(calls...)
	calls[0].Bye()
	late.Bye()
	bob.Expect("BYE")
	l.holds(0, 0)
}

func TestARestartClearsWhatWasHalfMade(t *testing.T) {
	l := parallel(t, stored)
	ann, bob := l.login("ann"), l.login("bob")
	must(l.plane.PutCall(t.Context(), "another front end's", control.CallSettings{}))
	a, invite := ann.Dial(private, to("bob")), bob.Expect("INVITE")
	bob.Respond(invite, 180, nil)
	ann.ExpectStatus(180)
	l.settle()
	l.restart()

	a.Outcome().Is(500, "restarted")
	equal(t, "the CANCEL's Via", bob.Expect("CANCEL").Get("Via"), invite.Get("Via"))
	bob.NewCall(bob.PSI).Answer(invite) // it crosses the CANCEL
	bob.Expect("BYE")
	equal(t, "the call that is left", l.onlyCall().ID, "another front end's")
	equal(t, "records", l.calls.size()+l.members.size(), 0)
}

func TestARestartFollowsTheMediaPlane(t *testing.T) {
	l := parallel(t, stored)
	a, b, c := l.fireCall()
	l.holds(1, 3)
	call := l.onlyCall().ID
	l.restart(func() {
		must(l.plane.PutLeg(t.Context(), call, "77", control.LegSettings{}))
		equal(t, "the error", l.plane.DeleteLeg(t.Context(), call, "1"), nil)
	})
	a.Expect("BYE")
	l.holds(1, 2)
	b.Speak(c)
	l.restart(func() { equal(t, "the error", l.plane.DeleteCall(t.Context(), call), nil) })
	b.Expect("BYE")
	c.Expect("BYE")
	l.holds(0, 0)
}

func TestAnOfferThatARestartCutShortIsRepeated(t *testing.T) {
	l := parallel(t, stored, hurried)
	a, b := l.privateCall()
	a.Dial(raised(private), nil).Outcome().Is(200)
	lost := b.Expect("INVITE")
	l.restart()
	again := b.Take("a new INVITE", func(m siptest.Message) bool { return m.Method == "INVITE" && m.CSeq > lost.CSeq })
	equal(t, "emergency-ind", again.Info.Emergency, mcxml.True)
	b.Answer(again).Speak(a)
}

func TestTimersRunAgainAfterARestart(t *testing.T) {
	t.Run("the session timer", func(t *testing.T) {
		l := parallel(t, stored, hurried)
		ann, bob := l.login("ann"), l.login("bob")
		connect(ann.Dial(private, to("bob"), "Session-Expires: 90"), bob)
		l.restart()
		ann.Expect("BYE")
	})
	t.Run("the length of a call", func(t *testing.T) {
		l := parallel(t, stored, func(s *setup) { s.MaxPrivateCall = 1000 })
		a, _ := l.privateCall()
		l.restart()
		a.Expect("BYE")
	})
}

func TestAFullDiskRefusesOnlyWhatIsNew(t *testing.T) {
	l := parallel(t, stored)
	a, b := l.privateCall()
	l.store.(*durable).SetFull(true)
	cat := l.phone("cat")
	cat.Register(nil).Is(503)
	cat.Publish(tokenOf("cat")).Is(503, "cannot be stored")
	activate(a.Phone, engine).Is(503)
	a.Ask("SUBSCRIBE", a.PSI, nil, presence).Is(503)
	a.Register(nil).Is(200)
	a.Publish(tokenOf("ann")).Is(200)
	a.Speak(b)
	a.Bye()
}

func TestStateThatCannotBeReadStopsTheStart(t *testing.T) {
	l := parallel(t)
	for reason, value := range map[string]string{"newer": "\x02{}", "damaged": "\x01{\"User\":\"secret", "is damaged": "\x01{}"} {
		store := statetest.New()
		store.Write(state.Op{Table: "sip.clients", Key: "k", Value: []byte(value)})
		_, err := Start(l.plane, l.config, Options{Addr: netip.AddrPortFrom(loopback, 0), Store: store})
		if err == nil || !strings.Contains(err.Error(), reason) || !strings.Contains(err.Error(), "sip.clients") || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, reason)
		}
		equal(t, "writes", store.Writes(), 1)
	}
}

func TestAnyKeyKeepsItsPlaceInAStore(t *testing.T) {
	store := statetest.New()
	var before, after table[location]
	equal(t, "the error", before.attach(store, "t"), nil)
	for _, contact := range []string{"sip:\xff\xfe@x", strings.Repeat("a", 5000)} {
		l := location{IMPU: "sip:a@x", Contact: contact}
		before.commit(l.key(), &l)
	}
	equal(t, "the error", after.attach(store, "t"), nil)
	equal(t, "records read", after.size(), 2)
	for _, l := range after.filter(everything) {
		after.commit(l.key(), nil)
	}
	equal(t, "records left", store.Len(), 0)
}

// fragile is a media plane that panics at an offer that asks for it.
type fragile struct{ control.API }

func (p fragile) Offer(ctx context.Context, call control.CallID, leg control.LegID, sdp string, to control.LegID) (string, error) {
	if strings.Contains(sdp, "a=panic") {
		panic("as asked")
	}
	return p.API.Offer(ctx, call, leg, sdp, to)
}

func TestAPanicEndsOnlyItsCall(t *testing.T) {
	l := parallel(t, stored, func(s *setup) { s.Log = nil })
	l.Close()
	l.Function = must(Start(fragile{l.plane}, l.config, l.setup.Options))
	ann, bob := l.login("ann"), l.login("bob")
	kept, lost := connect(ann.Dial(private, to("bob")), bob), connect(ann.Dial(private, to("bob")), bob)
	fresh := ann.NewCall(ann.PSI)
	fresh.Edit = replacing("t=0 0\r\n", "t=0 0\r\na=panic\r\n")
	fresh.Dial(private, mcxml.List{bob.User}).Outcome().Is(500)
	lost[0].Edit = fresh.Edit
	lost[0].Dial(mcxml.Info{}, nil).Outcome().Is(500)
	equal(t, "the call that ends", bob.Expect("BYE").CallID, lost[1].Dialog.CallID)
	l.holds(1, 2)
	kept[0].Speak(kept[1])
	equal(t, "panics", testutil.ToFloat64(l.metrics.panics), 2)
}

func TestResultsAreCountedUnderFewLabels(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	l := parallel(t, stored, func(s *setup) { s.Metrics = registry })
	l.restart() // the same registry takes the next function's
	ann, bob := l.login("ann"), l.login("bob")
	a := ann.Dial(private, to("bob"))
	bob.Respond(bob.Expect("INVITE"), 499, nil)
	a.Outcome().Is(499)
	ann.Ask(strings.ToUpper(sipstack.Token()), ann.PSI, nil).Is(405)
	for labels, want := range map[[3]string]float64{
		{"sent", "PUBLISH", "200"}: 2, {"received", "INVITE", "4xx"}: 1, {"sent", "INVITE", "4xx"}: 1, {"sent", "other", "405"}: 1,
	} {
		equal(t, strings.Join(labels[:], " "), testutil.ToFloat64(l.metrics.responses.WithLabelValues(labels[:]...)), want)
	}
	if problems := must(testutil.GatherAndLint(registry)); len(problems) > 0 {
		t.Error(problems)
	}
	equal(t, "series of clients", must(testutil.GatherAndCount(registry, "mediaproxy_sip_clients")), 1)
}
