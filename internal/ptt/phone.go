package ptt

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/pion/rtp"

	"mediaproxy/internal/handset"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/speech"
)

// maxEvents bounds those that wait to be shown, and those kept for a script.
const maxEvents = 1024

var errNoCall = errors.New("there is no call")

// phone is a client with a button, a voice and an ear.
type phone struct {
	config      labclient.Config
	directory   Directory
	screen      screen
	clip        *speech.Clip
	whole       bool // the clip is played once; else it repeats while the floor is held
	keepSession bool // a session that is lost is set up again for the next call
	recorder    *speech.Recorder

	client      *labclient.Client
	unreachable bool
	events      chan func()
	workers     sync.WaitGroup
	heard       atomic.Int64           // packets that have not been reported
	alias       atomic.Pointer[string] // under which the user calls and talks
	history     history
	listening   bool // Floor Taken has come, and no Floor Idle since; only handle uses it

	mu     sync.Mutex // guards button
	button button
}

func newPhone(o Options) *phone {
	return &phone{
		config: o.Client, directory: o.Directory, screen: screen{out: o.Out}, keepSession: o.Session,
		clip: speech.Hum(0), events: make(chan func(), maxEvents),
	}
}

func (p *phone) open() (err error) {
	p.config.Hear = p.hear
	p.config.Notify = func(e labclient.Event) {
		select {
		case p.events <- func() { p.handle(e) }:
		default: // the output is stuck, and the client must not be
		}
	}
	if p.client, err = labclient.New(p.config); err == nil {
		p.workers.Go(func() {
			for f := range p.events {
				f()
			}
		})
	}
	return err
}

func (p *phone) close() {
	ctx, cancel := context.WithTimeoutCause(context.Background(), logoutPatience, labclient.ErrNoServer)
	defer cancel()
	var err error
	if !p.unreachable {
		err = p.client.Logout(ctx)
	}
	p.client.Close()
	p.lift(nil)
	close(p.events)
	p.workers.Wait()
	if err != nil {
		p.screen.say("Not logged out: %v", err)
	}
}

// catchUp waits until the events so far have been handled.
func (p *phone) catchUp() {
	done := make(chan struct{})
	p.events <- func() { close(done) }
	<-done
}

func (p *phone) hear(codec handset.Codec, packet []byte) {
	var parsed rtp.Packet
	// Keep-alives, tones and comfort noise are not speech.
	if parsed.Unmarshal(packet) != nil || parsed.Version != 2 || parsed.PayloadType != codec.Type || len(parsed.Payload) == 0 {
		return
	}
	if p.heard.Add(1); p.recorder != nil {
		p.recorder.Write(codec, &parsed)
	}
}

// dial starts a call. A prearranged one needs the affiliation first.
func (p *phone) dial(ctx context.Context, d Dial) (*labclient.Call, error) {
	r, err := p.directory.request(d)
	if err != nil {
		return nil, err
	}
	if p.client.Current() != nil {
		return nil, labclient.ErrBusy
	}
	if p.keepSession && len(p.client.Sessions()) == 0 {
		if err := patiently(establish)(ctx, p); err != nil {
			p.screen.say("Calling on demand: cannot %v", err)
		}
	}
	if r.As = p.ownAlias(); r.Type == mcxml.Prearranged {
		limited, cancel := context.WithTimeout(ctx, serverPatience)
		_, _ = p.client.Affiliate(limited, r.To...) // if it matters, the call's refusal says so
		cancel()
	}
	p.catchUp()
	p.history.clear()
	p.setButton(button{down: d.Talk})
	p.screen.say("Calling %s", p.directory.names(r.To))
	call, err := p.client.Dial(r)
	if err != nil {
		p.setButton(button{})
	}
	return call, err
}

// call makes a call, and waits until it is connected.
func (p *phone) call(ctx context.Context, d Dial) error {
	call, err := p.dial(ctx, d)
	if err != nil {
		return err
	}
	defer p.catchUp()
	return call.Wait(ctx)
}

func (p *phone) withCall(f func(*labclient.Call) error) error {
	call := p.client.Current()
	if call == nil {
		return errNoCall
	}
	return f(call)
}
