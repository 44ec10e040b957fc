package ptt

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
	"unicode"

	"golang.org/x/term"

	"mediaproxy/control"
	"mediaproxy/internal/labclient"
)

const (
	keyHelp   = "Keys: space talk (tap twice, or hold), a answer, h hang up, c call again, e emergency on or off, q quit"
	repeatGap = 150 * time.Millisecond // more than between the repeats of a key that is held

	ctrlC, ctrlD, escape = 3, 4, 27
)

// followKeys works the phone from a terminal, until the user quits.
func (p *phone) followKeys(ctx context.Context, in *os.File, dial Dial) error {
	before, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return fmt.Errorf("read keys: %w", err)
	}
	p.screen.setRaw(true)
	defer func() {
		_ = term.Restore(int(in.Fd()), before) // a terminal that has gone needs no restoring
		p.screen.setRaw(false)
	}()
	ctx, cancel := context.WithCancel(ctx)
	k := keyboard{phone: p, dial: dial}
	defer k.pending.Wait()
	defer cancel()

	p.screen.say(keyHelp)
	if dial.wanted() {
		k.report(k.act(ctx, 'c'))
	}
	keys := make(chan stroke)
	go readKeys(ctx, in, keys) // a read of a terminal cannot be interrupted, so it is left behind
	k.follow(ctx, keys)
	return nil
}

// stroke is a key that was hit, or that the terminal repeats because it is held.
type stroke struct {
	key      rune
	repeated bool
}

// readKeys leaves out the letters in the sequences of arrow keys.
func readKeys(ctx context.Context, in io.Reader, keys chan<- stroke) {
	defer close(keys)
	var (
		buffer [64]byte
		last   byte
		lastAt time.Time
	)
	for {
		n, err := in.Read(buffer[:])
		if err != nil {
			return
		}
		typed, _, _ := bytes.Cut(buffer[:n], []byte{escape})
		for _, key := range typed {
			s := stroke{unicode.ToLower(rune(key)), key == last && time.Since(lastAt) < repeatGap}
			last, lastAt = key, time.Now()
			select {
			case keys <- s:
			case <-ctx.Done():
				return
			}
		}
	}
}

// follow lets the space bar be tapped or held. A terminal reports no key going
// up, so a second space releases only once no repeat follows it.
func (k *keyboard) follow(ctx context.Context, keys <-chan stroke) {
	var letGo <-chan time.Time
	for {
		select {
		case s, open := <-keys:
			switch {
			case !open, s.key == 'q', s.key == ctrlC, s.key == ctrlD:
				return
			case s.key == ' ' && k.isDown():
				letGo = time.After(repeatGap)
			case !s.repeated:
				k.report(k.act(ctx, s.key))
			}
		case <-letGo:
			k.report(k.withCall(k.release))
		case <-ctx.Done():
			return
		}
	}
}

type keyboard struct {
	*phone
	dial    Dial
	pending sync.WaitGroup // actions that wait for the server
}

func (k *keyboard) report(err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		k.screen.say("Cannot do that: %v", err)
	}
}

func (k *keyboard) act(ctx context.Context, key rune) error {
	later := func(f func(*labclient.Call) error) error {
		return k.withCall(func(call *labclient.Call) error {
			k.pending.Go(func() { k.report(f(call)) })
			return nil
		})
	}
	switch key {
	case ' ':
		return k.withCall(func(call *labclient.Call) error { return k.press(call, 0, nil) })
	case 'a':
		return later(func(call *labclient.Call) error { return call.Answer(ctx) })
	case 'h':
		return later(func(call *labclient.Call) error { return call.Hangup(ctx) })
	case 'e':
		return later(func(call *labclient.Call) error {
			return call.Change(ctx, labclient.Change{Emergency: call.State().Priority != control.Emergency})
		})
	case 'c':
		if !k.dial.wanted() {
			return errors.New("--call named nobody")
		}
		_, err := k.phone.dial(ctx, k.dial)
		return err
	case '?':
		k.screen.say(keyHelp)
	}
	return nil
}
