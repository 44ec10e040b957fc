// Package ptt is the user's side of the lab client: keys or a script in, a line
// for each event out, and speech from one file and into another.
package ptt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"mediaproxy/internal/labclient"
	"mediaproxy/internal/sipstack"
	"mediaproxy/internal/speech"
)

const (
	serverPatience = 10 * time.Second // for what the server should do at once
	logoutPatience = 2 * time.Second
)

// Options describe a run.
type Options struct {
	Client    labclient.Config // without Notify and Hear
	Directory Directory
	Affiliate []string
	Session   bool   // set up a pre-established session
	Alias     string // to activate
	TakeOver  bool   // of that alias
	Call      Dial   // made at the start, if it names anybody

	Play, Record, Script string // files; each is optional

	In  *os.File // keys are read from it if it is a terminal and there is no script
	Out io.Writer
}

// Run logs in, and works until the script ends, the user quits or ctx ends.
// With neither a script nor a terminal, it also stops when Options.Call is over.
func Run(ctx context.Context, o Options) error {
	if err := run(ctx, o); err != nil {
		return errors.New(printable(err.Error())) // it may quote the server
	}
	return nil
}

func run(ctx context.Context, o Options) (err error) {
	p := newPhone(o)
	// Whatever is wrong with the input is said before anything is sent.
	steps, err := p.prepare(o)
	if err != nil {
		return err
	}
	if o.Record != "" {
		if p.recorder, err = speech.Record(o.Record); err != nil {
			return fmt.Errorf("record: %w", err)
		}
		defer func() {
			if failed := p.recorder.Close(); failed != nil {
				err = cmp.Or(err, fmt.Errorf("record to %s: %w", o.Record, failed))
			}
		}()
	}
	if err := p.open(); err != nil {
		return err
	}
	defer p.close()
	if err := p.login(ctx, o); err != nil {
		return err
	}
	if o.Script == "" && o.In != nil && term.IsTerminal(int(o.In.Fd())) {
		return p.followKeys(ctx, o.In, o.Call)
	}
	return p.unattended(ctx, o, steps)
}

func (p *phone) prepare(o Options) (steps []step, err error) {
	if o.Play != "" {
		if p.clip, err = speech.Load(o.Play); err != nil {
			return nil, fmt.Errorf("play %s: %w", o.Play, err)
		}
		if p.config.Codec.Name == "" && p.clip.Codec.Name == "" {
			return nil, fmt.Errorf("play %s: it holds %s, which says nothing of the codec; name that with --codec", o.Play, p.clip)
		}
		p.config.Codec, p.whole = cmp.Or(p.config.Codec, p.clip.Codec), true
		if _, err := p.clip.In(p.config.Codec); err != nil {
			return nil, fmt.Errorf("play %s: %w", o.Play, err)
		}
		p.screen.say("Speech: %s from %s", p.clip, o.Play)
	}
	if o.Record != "" && (sameFile(o.Record, o.Play) || sameFile(o.Record, o.Script)) {
		return nil, fmt.Errorf("recording would overwrite %s", o.Record)
	}
	if o.TakeOver && o.Alias == "" {
		return nil, errors.New("--take-over needs --alias")
	}
	if o.Call.wanted() {
		if _, err := o.Directory.request(o.Call); err != nil {
			return nil, err
		}
	}
	if o.Script != "" {
		steps, err = readScript(o.Script, o.Directory)
	}
	return steps, err
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	second, otherErr := os.Stat(b)
	return err == nil && otherErr == nil && os.SameFile(first, second)
}

func (p *phone) login(ctx context.Context, o Options) error {
	limited, cancel := context.WithTimeoutCause(ctx, serverPatience, labclient.ErrNoServer)
	defer cancel()
	if err := p.client.Login(limited); errors.Is(err, labclient.ErrNoServer) {
		p.unreachable = true
		if p.config.Server.Transport == sipstack.TLS {
			return fmt.Errorf("%w at %s, or its certificate is not trusted", err, p.config.Server)
		}
		return fmt.Errorf(`%w at %s; is "mediaproxy serve" running?`, err, p.config.Server)
	} else if err != nil {
		return err
	}
	// Another make of server may have no such subscription, and calls need none.
	if err := p.affiliate(ctx, o.Affiliate); err != nil && len(o.Affiliate) > 0 {
		return err
	} else if err != nil {
		p.screen.say("%v", err)
	}
	if o.Alias != "" {
		if err := activate(o.Alias, o.TakeOver)(ctx, p); err != nil {
			return err
		}
	}
	if o.Session {
		if err := patiently(establish)(ctx, p); err != nil {
			return err
		}
	}
	p.screen.say("Logged in as %s at %s", p.config.User, p.config.Server)
	return nil
}

func (p *phone) affiliate(ctx context.Context, names []string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, serverPatience, labclient.ErrNoServer)
	defer cancel()
	groups, err := p.client.Affiliate(ctx, p.directory.uris(names)...)
	if err == nil && len(groups) > 0 {
		p.screen.say("Affiliated to %s", p.directory.names(groups))
	}
	return err
}

func (p *phone) unattended(ctx context.Context, o Options, steps []step) error {
	if o.Call.wanted() {
		if err := p.call(ctx, o.Call); err != nil {
			return err
		}
	}
	for _, s := range steps {
		if err := s.run(ctx, p); err != nil {
			return fmt.Errorf("%s line %d (%s): %w", o.Script, s.line, strings.Join(s.words, " "), err)
		}
	}
	if o.Script != "" {
		return nil
	}
	var over <-chan struct{}
	if o.Call.wanted() {
		call := p.client.Current()
		if call == nil {
			return nil
		}
		over = call.Done()
	}
	select {
	case <-over:
	case <-ctx.Done():
	}
	return nil
}
