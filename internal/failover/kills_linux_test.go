package failover

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/hosts/hoststest"
	"mediaproxy/internal/launch"
)

var seed = flag.Uint64("seed", 1, "of the kills' moments and the churn")

// ledger is what one controller has been told of its calls.
type ledger struct {
	name    int
	random  *rand.Rand
	peer    netip.Addr
	made    int
	live    []*record
	deleted int
	doubt   control.CallID // a request about it got no answer
}

type record struct {
	id          control.CallID
	sdp, answer string // of the callee, and for the caller
	checked     bool
}

func (l *ledger) session(side int) string {
	port := uint16(10000 + 16000*l.name + 8*(l.made%2000) + 4*side)
	s := handset.Session{Audio: netip.AddrPortFrom(l.peer, port), Control: netip.AddrPortFrom(l.peer, port+2), Codec: pcma}
	if l.made%3 > 0 { // the others get ports of their own
		s.FloorSSRC = floor.SSRC(1 + l.random.Uint32N(1<<31))
	}
	return s.SDP()
}

// step makes or deletes one call.
func (l *ledger) step(ctx context.Context, api control.API) (err error) {
	if len(l.live) > l.random.IntN(40) {
		r := l.live[0]
		l.live, l.doubt = l.live[1:], r.id
		if err = api.DeleteCall(ctx, r.id); err == nil {
			l.doubt, l.deleted = "", l.deleted+1
		}
		return err
	}
	l.made++
	r := &record{id: control.CallID(fmt.Sprint(l.name, "-", l.made)), sdp: l.session(1)}
	l.doubt = r.id
	if _, err = api.Offer(ctx, r.id, "a", l.session(0), "b"); err != nil {
		return err
	}
	if r.answer, err = api.Answer(ctx, r.id, "b", r.sdp); err == nil {
		l.doubt, l.live = "", append(l.live, r)
	}
	return err
}

// audit fails unless the proxy has just the calls that were acknowledged and not deleted.
func audit(ctx context.Context, t *testing.T, api control.API, ledgers []*ledger) {
	t.Helper()
	list, err := api.Calls(ctx, control.Page{})
	must(t, err)
	extra := map[control.CallID]bool{}
	for _, c := range list.Calls {
		extra[c.ID] = c.ID != "group"
	}
	for _, l := range ledgers {
		if extra[l.doubt] {
			must(t, api.DeleteCall(ctx, l.doubt))
		}
		extra[l.doubt], l.doubt = false, ""
		for _, r := range l.live {
			if !extra[r.id] {
				t.Fatalf("the acknowledged call %s is lost", r.id)
			}
			if extra[r.id] = false; !r.checked {
				if again, err := api.Answer(ctx, r.id, "b", r.sdp); err != nil || again != r.answer {
					t.Fatalf("%s has changed (%v):\n%s\nwas:\n%s", r.id, err, again, r.answer)
				}
				r.checked = true
			}
		}
	}
	for id, back := range extra {
		if back {
			t.Fatalf("the deleted call %s is back", id)
		}
	}
}

// burst is a proxy with a folder, and a talker who does not stop.
type burst struct {
	*launch.Proxy
	*Group
	cfg   launch.Config
	peers *hosts.End
	// end stops the talker. On the kernel path it fails if any packet was lost or doubled.
	end func() (sent int, err error)
}

func startBurst(ctx context.Context, t *testing.T, program string, path launch.FastPath) *burst {
	pair := hoststest.Pair(t)
	b := &burst{peers: pair.Peers, cfg: launch.Config{
		Program: program, Host: pair.Proxy.Host, Media: pair.Proxy.IP4, Low: 20000, High: 29999, HTTPPort: 7380,
		FastPath: path, MaxLegs: 1000, State: t.TempDir(),
	}}
	pins, err := launch.MountPins()
	must(t, err)
	t.Cleanup(func() { _ = pins.Close() })
	b.cfg.PinDir = pins.Dir()
	b.Proxy, err = launch.Serve(ctx, b.cfg)
	must(t, err)
	t.Cleanup(b.Kill)
	logOnFailure(t, b.Proxy)
	b.Group, err = NewGroup(ctx, b.Client, "group", pair.Peers)
	must(t, err)
	t.Cleanup(b.Close)
	must(t, b.Press(ctx, 0, floor.EventGranted))

	talking, hush := context.WithCancel(ctx)
	sent, done := 0, make(chan error, 1)
	go func() {
		var err error
		for err == nil && talking.Err() == nil {
			if err, sent = b.Say(ctx, 0, 20), sent+20; err == nil && path == launch.Kernel {
				// Never far ahead of the listeners, or their own sockets might overflow.
				soon, cancel := context.WithTimeout(ctx, 5*time.Second)
				err = errors.Join(b.AwaitHeard(soon, 1, sent-20), b.AwaitHeard(soon, 2, sent-20))
				cancel()
			}
		}
		done <- err
	}()
	b.end = sync.OnceValues(func() (int, error) {
		hush()
		err := <-done
		for member := 1; member <= 2 && path == launch.Kernel && err == nil; member++ {
			_ = b.AwaitHeard(within(t, 5*time.Second), member, sent)
			if heard, _ := b.Heard(member); heard != sent {
				err = fmt.Errorf("member %d heard %d packets of %d", member, heard, sent)
			}
		}
		return sent, err
	})
	t.Cleanup(func() { hush() })
	must(t, Await(ctx, func(ctx context.Context) error {
		if status, err := b.Status(ctx); err != nil || path == launch.Kernel && status.Packets.Kernel < 20 {
			return fmt.Errorf("the kernel does not forward yet (%w)", err)
		}
		return nil
	}))
	return b
}

func testKills(t *testing.T, program string, path launch.FastPath, kills int) {
	ctx, random := within(t, 9*time.Minute), rand.New(rand.NewPCG(*seed, 0))
	b := startBurst(ctx, t, program, path)
	var ledgers []*ledger
	for i := range 3 {
		ledgers = append(ledgers, &ledger{name: i, random: rand.New(rand.NewPCG(*seed, uint64(1+i))), peer: b.peers.IP4})
	}
	kill := func(after time.Duration) {
		time.Sleep(time.Duration(random.Float64() * float64(after)))
		b.Kill()
		if kills--; !strings.Contains(fmt.Sprint(b.Wait()), "killed") {
			t.Errorf("the proxy had ended by itself: %v", b.Wait())
		}
	}
	for startTime := 50 * time.Millisecond; kills > 0 && !t.Failed(); {
		var churn sync.WaitGroup
		for _, l := range ledgers {
			churn.Go(func() {
				for {
					if err := l.step(ctx, b.Client); err != nil {
						if _, refused := errors.AsType[*control.Error](err); refused {
							t.Error(err)
						}
						return
					}
				}
			})
		}
		kill(40 * time.Millisecond)
		churn.Wait()
		if random.IntN(3) == 0 && kills > 0 { // this one comes while it starts
			must(t, b.Spawn(ctx))
			kill(startTime)
		}
		began := time.Now()
		must(t, b.Start(ctx))
		startTime = time.Since(began)
		audit(ctx, t, b.Client, ledgers)
	}
	sent, err := b.end()
	must(t, err)
	must(t, b.passFloor(ctx))
	made, deleted := 0, 0
	for _, l := range ledgers {
		made, deleted = made+l.made, deleted+l.deleted
	}
	if t.Logf("seed %d: %d calls begun, %d deleted, %d packets spoken", *seed, made, deleted, sent); deleted == 0 {
		t.Error("there was no churn")
	}
}

// testFailedStarts has second proxies start beside a running one, which then must still outlive a signal.
func testFailedStarts(t *testing.T, program string) {
	ctx := within(t, 2*time.Minute)
	b := startBurst(ctx, t, program, launch.Kernel)
	for want, change := range map[string]func(*launch.Config){
		"7380":                  func(cfg *launch.Config) { cfg.HTTPPort = 7380 },
		b.cfg.State + "/state.": func(*launch.Config) {},
		"20000-20005":           func(cfg *launch.Config) { cfg.State, cfg.FastPath, cfg.High = t.TempDir(), launch.Go, 20005 },
	} {
		second := b.cfg
		second.HTTPPort++
		change(&second)
		p, err := launch.Serve(ctx, second)
		if err == nil {
			p.Kill()
		}
		if !errors.Is(err, launch.ErrExited) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	// This one does start, on the next free ports, and is given the same pins.
	second := b.cfg
	second.HTTPPort, second.State = 7381, t.TempDir()
	p, err := launch.Serve(ctx, second)
	must(t, err)
	p.Stop()

	b.Stop()
	must(t, b.Wait())
	before, _ := b.Heard(1)
	must(t, b.AwaitHeard(within(t, 10*time.Second), 1, before+20))
	must(t, b.Start(ctx))
	_, err = b.end()
	must(t, err)
	must(t, b.passFloor(ctx))
}
