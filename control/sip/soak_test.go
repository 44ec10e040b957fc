package sip

import (
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/siptest"
)

// ending is a way in which a call ends. It is the user part of the callee's ID.
type ending string

const (
	callerBye  ending = "caller-bye"
	calleeBye  ending = "callee-bye"
	bothBye    ending = "both-bye"
	cancelled  ending = "cancelled"
	crossed    ending = "cancel-crosses-200"
	refused    ending = "refused"
	unanswered ending = "unanswered"
	unacked    ending = "unacknowledged"
)

var endings = []ending{callerBye, calleeBye, bothBye, cancelled, crossed, refused, unanswered, unacked}

// agent plays every client, on a stack that repeats what is lost.
type agent struct {
	*sipstack.Stack
	server sipstack.Target
	calls  atomic.Uint32
}

func newAgent(l *lab, transport sipstack.Transport, options sipstack.Options) *agent {
	options.Addr, options.T1 = netip.AddrPortFrom(loopback, 0), l.stack.T1()
	a := &agent{Stack: must(sipstack.Listen(options))}
	a.server = sipstack.Target{URI: siptest.PSI, Flow: sipstack.Hop{Transport: transport, Host: "127.0.0.1", Port: l.stack.Port(transport)}}
	a.server.Routes = looseRoute(a.server.Flow.URI())
	l.Cleanup(a.Close)
	a.Serve(a.receive)
	return a
}

func (a *agent) contact() sipstack.Header {
	return header("Contact", "<"+a.URI("agent", a.server.Flow.Transport)+">")
}

// ask sends a request and waits for its final response.
func (a *agent) ask(d *sipstack.Dialog, request *sipstack.Message, early func(*sipstack.ClientTx)) *sipstack.Message {
	responses := make(chan *sipstack.Message, 64)
	tx := a.Send(*d, request.With(a.contact()), func(m *sipstack.Message) { responses <- m })
	for m := range responses {
		if m.Status >= 200 {
			return m
		} else if m.Status == 180 && early != nil {
			early(tx)
		}
	}
	return nil
}

func (a *agent) login(l *lab, name string, multiplex bool) {
	l.Helper()
	d := sipstack.NewDialog(id(name), id(name), a.server)
	equal(l, "the REGISTER", a.ask(&d, d.Request("REGISTER"), nil).Status, 200)
	publish := attach(d.Request("PUBLISH", header("Event", "poc-settings")),
		mcxml.Info{AccessToken: tokenOf(name), ClientID: name}.Part(), mcxml.Settings{Multiplex: multiplex}.Part())
	equal(l, "the PUBLISH", a.ask(&d, publish, nil).Status, 200)
}

// sdp names the discard port: nobody listens.
func (a *agent) sdp() mcxml.Part {
	return mcxml.SDP(fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 8 RTP/AVP 8\r\n"+
		"m=application 9 udp MCPTT\r\na=fmtp:MCPTT mc_implicit_request;mc_floor_ssrc=%d\r\n", a.calls.Add(1)))
}

func (a *agent) receive(tx *sipstack.ServerTx) {
	if tx.Request.Method != "INVITE" {
		tx.Respond(sipstack.Response(200))
		return
	}
	uri, _ := sipstack.ParseURI(tx.Request.To.URI)
	d, ok := tx.Dialog(), attach(sipstack.Response(200, a.contact()), a.sdp())
	switch how := ending(uri.User); how {
	case refused:
		tx.Respond(sipstack.Response(486))
	case cancelled, unanswered:
		tx.Respond(sipstack.Response(180))
	default:
		tx.Respond(sipstack.Response(180))
		tx.Accept(ok, func(*sipstack.Message) {
			if how == calleeBye || how == bothBye {
				bye := d.Request("BYE")
				a.Send(d, bye, nil)
			}
		})
	}
}

// call makes one call, and returns its final status.
func (a *agent) call(how ending) int {
	d := sipstack.NewDialog(id("ann"), siptest.PSI, a.server)
	invite := attach(d.Request("INVITE"), a.sdp(), private.Part(), mcxml.List{id(string(how))}.Part())
	response := a.ask(&d, invite, func(tx *sipstack.ClientTx) {
		if how == cancelled || how == crossed {
			tx.Cancel()
		}
	})
	if response.Status == 200 && how != calleeBye {
		d.Establish(response)
		a.ask(&d, d.Request("BYE"), nil)
	}
	return response.Status
}

func withEndings(s *setup) {
	for _, how := range endings {
		s.Users = append(s.Users, User{ID: id(string(how)), Profile: s.user("bob").Profile})
	}
}

func TestTenThousandCallsLeaveNothingBehind(t *testing.T) {
	l := newLab(t, withEndings, func(s *setup) {
		s.t1, s.Log, s.media.Low, s.media.High = 50*time.Millisecond, nil, 17000, 19999
	})
	a, forgetful := newAgent(l, sipstack.UDP, sipstack.Options{}), l.login("cat")
	forgetful.Ignore("ACK")
	a.login(l, "ann", true)
	for i, how := range endings {
		a.login(l, string(how), i != 1) // one callee needs ports of its own
	}
	before, goroutines := l.status(), runtime.NumGoroutine()

	var (
		callers  sync.WaitGroup
		mu       sync.Mutex
		outcomes = map[string]int{}
	)
	const quick, slow = 9800, 100
	run := func(how ending) {
		status := a.call(how)
		mu.Lock()
		defer mu.Unlock()
		outcomes[fmt.Sprint(how, " ", status)]++
	}
	for range slow { // these take a time-out each, so they all run at once
		callers.Go(func() { run(unanswered) })
		forgetful.Send(forgetful.Dialog(siptest.PSI), "INVITE", mcxml.Parts{a.sdp(), private.Part(), mcxml.List{id(string(unacked))}.Part()})
	}
	for range 8 {
		callers.Go(func() {
			for i := range quick / 8 {
				run(endings[i%6])
			}
		})
	}
	callers.Wait()
	t.Log(outcomes)
	for _, outcome := range []string{"caller-bye 200", "callee-bye 200", "both-bye 200", "cancelled 487", "refused 486", "unanswered 480"} {
		equal(t, "whether any call was "+outcome, outcomes[outcome] > 0, true)
	}

	l.holds(0, 0)
	l.eventually("the state at the start", func() bool {
		now := l.status()
		l.mu.Lock()
		defer l.mu.Unlock()
		return now.Ports == before.Ports && now.Routes == before.Routes && len(l.sessions) == 0 &&
			l.stack.Transactions() == 0 && runtime.NumGoroutine() <= goroutines
	})
	equal(t, "the entries in the indexes", len(l.members.index)+len(l.calls.index), 0)
}

// BenchmarkPrivateCall counts the work of both clients too.
func BenchmarkPrivateCall(b *testing.B) {
	l := newLab(b, withEndings, func(s *setup) { s.Log = nil })
	a := newAgent(l, sipstack.UDP, sipstack.Options{})
	a.login(l, "ann", true)
	a.login(l, string(callerBye), true)
	b.SetParallelism(4)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if status := a.call(callerBye); status != 200 {
				b.Error("status", status)
			}
		}
	})
}

// BenchmarkGroupOf500 times a call until its last member rings.
func BenchmarkGroupOf500(b *testing.B) {
	const size = 500
	l := newLab(b, withMembers(size), func(s *setup) { s.Log = nil })
	a := newAgent(l, sipstack.UDP, sipstack.Options{})
	for i := range size {
		a.login(l, fmt.Sprint("member", i), true)
	}
	ann := l.login("ann")
	for b.Loop() {
		rung := a.calls.Load() + size
		ann.Dial(toFire, nil)
		l.eventually("ringing", func() bool { return a.calls.Load() >= rung })
		b.StopTimer()
		l.holds(1, size+1)
		equal(b, "the error", l.plane.DeleteCall(b.Context(), l.onlyCall().ID), nil)
		l.holds(0, 0)
		b.StartTimer()
	}
}
