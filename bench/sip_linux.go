package bench

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"mediaproxy/control/sip"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/hosts"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/launch"
	"mediaproxy/internal/mcxml"
)

const (
	callPatience = 10 * time.Second // after which a call has failed
	sipPort      = 5060
	maxEvents    = 16          // of one phone, which has fewer in a call
	everybody    = "everybody" // the group

	sipLowPort, sipHighPort = 20000, 29999 // of media, where the SIPp scenarios look for it
)

func (b *lab) bothCPUs() []int { return []int{b.machine.loadCPU, b.machine.relayCPU} }

// onBothCPUs gives both CPUs to both sides, as the goals of signalling assume.
func (b *lab) onBothCPUs(f func() error) error {
	if err := pinProcess(b.bothCPUs()...); err != nil {
		return err
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	return errors.Join(f(), pinProcess(b.machine.loadCPU))
}

func (b *lab) measureSIP(ctx context.Context, w sipWork) (s signalling, err error) {
	err = b.onBothCPUs(func() (err error) {
		s, err = b.runSIP(ctx, w)
		return err
	})
	return s, err
}

func (b *lab) runSIP(ctx context.Context, w sipWork) (s signalling, err error) {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // what the clients spend, the proxy cannot
	pair, err := hosts.NewPair()
	if err != nil {
		return s, err
	}
	defer pair.Close()
	switch w {
	case sippAlone:
		s, err = b.sippAlone(ctx, pair)
	case callingBySIPp:
		s, err = b.sippThroughProxy(ctx, pair)
	default:
		s, err = b.runClients(ctx, w, pair)
	}
	if err == nil && s.calls == 0 {
		err = fmt.Errorf("no call succeeded: %v", s.failures)
	}
	return s, err
}

func (b *lab) runClients(ctx context.Context, w sipWork, pair *hosts.Pair) (s signalling, err error) {
	users, load := 2*b.load.callers, (*switchboard).privateCalls
	speaking := w == speakingOnDemand || w == speakingOnSession
	if w == ringing {
		users, load = 1+b.load.members, (*switchboard).groupCalls
	} else if speaking {
		users, load = 2, (*switchboard).spokenCalls
	}
	sb, err := b.openSwitchboard(ctx, pair, users, speaking)
	if err != nil {
		return s, err
	}
	defer sb.close()
	if w == speakingOnSession {
		if err := sb.establish(ctx, users); err != nil {
			return s, err
		}
	}
	runtime.GC()
	before, err := runTime(processClock(sb.proxy.PID()))
	if err != nil {
		return s, err
	}
	start := time.Now()
	load(sb, ctx, start.Add(b.Duration))
	sb.tally.elapsed = time.Since(start)
	after, err := runTime(processClock(sb.proxy.PID()))
	if sb.tally.cpu = after - before; err == nil && sb.tally.failed() == 0 {
		err = sb.drained(ctx)
	}
	return sb.tally, err
}

// switchboard is a proxy that serves SIP, and its users.
type switchboard struct {
	proxy  *launch.Proxy
	phones []*phone

	mu    sync.Mutex // guards tally
	tally signalling
}

// phone is a lab client that lets its calls ring, or else answers at once and listens.
type phone struct {
	*labclient.Client
	user   string
	events chan notice
	sounds chan sound
}

type sound struct {
	packet []byte
	at     time.Time
}

type notice struct {
	labclient.Event
	at time.Time
}

// serveSIP starts a proxy whose users may call each other, and are in one group.
// It returns the settings of their clients.
func (b *lab) serveSIP(ctx context.Context, pair *hosts.Pair, names ...string) (*launch.Proxy, []labclient.Config, error) {
	group := sip.Group{ID: launch.ID(everybody), Type: string(mcxml.Prearranged)}
	profile := sip.Profile{Allow: []string{"private-call", "private-call-participation"}, ImplicitAffiliations: []string{group.ID}}
	service := sip.Config{Trusted: []string{pair.Peers.IP4.String()}, PreEstablishedPSI: launch.ID("sessions"), MaxSessions: b.load.sessions}
	for _, name := range names {
		id := launch.ID(name)
		service.Users, group.Members = append(service.Users, sip.User{ID: id, Profile: profile}), append(group.Members, id)
	}
	service.Groups = []sip.Group{group}
	files, err := launch.NewLab(service)
	if err != nil {
		return nil, nil, err
	}
	defer files.Close()
	cfg := launch.Config{
		Program: b.Program, Host: pair.Proxy.Host, CPUs: b.bothCPUs(), Media: pair.Proxy.IP4,
		Low: sipLowPort, High: sipHighPort, HTTPPort: 7380, FastPath: launch.Kernel, Lab: files, SIPPort: sipPort,
	}
	clients := make([]labclient.Config, len(names))
	for i, name := range names {
		if clients[i], err = files.Client(name, cfg.SIP()); err != nil {
			return nil, nil, err
		}
		clients[i].Host, clients[i].SessionPSI = pair.Peers.Host, service.PreEstablishedPSI
	}
	proxy, err := launch.Serve(ctx, cfg)
	return proxy, clients, err
}

func (b *lab) openSwitchboard(ctx context.Context, pair *hosts.Pair, users int, listening bool) (*switchboard, error) {
	names := make([]string, users)
	for i := range names {
		names[i] = fmt.Sprint("user", i)
	}
	proxy, clients, err := b.serveSIP(ctx, pair, names...)
	if err != nil {
		return nil, err
	}
	sb := &switchboard{proxy: proxy, tally: signalling{failures: map[string]int{}}}
	for _, client := range clients {
		if err := sb.login(ctx, client, listening); err != nil {
			sb.close()
			return nil, fmt.Errorf("%s: %w", client.User, err)
		}
	}
	return sb, nil
}

func (sb *switchboard) login(ctx context.Context, cfg labclient.Config, listening bool) (err error) {
	p := &phone{user: cfg.User, events: make(chan notice, maxEvents)}
	cfg.Notify = func(event labclient.Event) {
		select {
		case p.events <- notice{event, time.Now()}:
		default: // those of a call that has failed
		}
	}
	if listening {
		p.sounds, cfg.AutoAnswer = make(chan sound, maxEvents), true
		cfg.Hear = func(_ handset.Codec, packet []byte) {
			select {
			case p.sounds <- sound{bytes.Clone(packet), time.Now()}:
			default: // only the first matters
			}
		}
	}
	if p.Client, err = labclient.New(cfg); err != nil {
		return err
	}
	sb.phones = append(sb.phones, p)
	return p.Login(ctx)
}

func (sb *switchboard) close() {
	for _, p := range sb.phones {
		p.Close()
	}
	sb.proxy.Stop()
}

// drained checks that the proxy has released what the clients have.
func (sb *switchboard) drained(ctx context.Context) error {
	for deadline := time.Now().Add(callPatience); ; time.Sleep(settleTime) {
		status, err := sb.proxy.Status(ctx)
		if err != nil || status.Calls == 0 && status.Legs == status.Sessions {
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("the proxy still holds %d calls and %d legs", status.Calls, status.Legs)
		}
	}
}

func (p *phone) await(ctx context.Context, kind labclient.EventKind) (notice, error) {
	for {
		select {
		case a := <-p.events:
			switch a.Kind {
			case kind:
				return a, nil
			case labclient.Ended:
				return a, cmp.Or(a.Err, errors.New("the call ended early"))
			}
		case <-ctx.Done():
			return notice{}, fmt.Errorf("no %q event within %v", kind, callPatience)
		}
	}
}
