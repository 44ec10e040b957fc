package ptt

import (
	"context"
	"errors"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/labclient"
	"mediaproxy/internal/speech"
)

// releaseDelay keeps Floor Release from overtaking the last packet.
const releaseDelay = 60 * time.Millisecond

// button is the push-to-talk button, and the speech that goes with it.
type button struct {
	down   bool
	length time.Duration      // of the speech; 0 for the default
	stop   context.CancelFunc // ends the speech; nil while there is none
	result chan<- error       // if not nil, takes one outcome: nil once all is said
}

func (p *phone) setButton(b button) (before button) {
	p.mu.Lock()
	defer p.mu.Unlock()
	before, p.button = p.button, b
	return before
}

func (p *phone) isDown() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.button.down
}

// press asks for the floor. The speech starts when that is granted.
func (p *phone) press(call *labclient.Call, length time.Duration, result chan<- error) error {
	state := call.State()
	if state.Direction != "" && !state.Direction.Sends() {
		return errors.New("this call is for listening only")
	}
	p.mu.Lock()
	wasDown := p.button.down
	if !wasDown {
		p.button = button{down: true, length: length, result: result}
	}
	p.mu.Unlock()
	if wasDown {
		return errors.New("the button is down already")
	}
	err := call.PressAs(p.ownAlias())
	// The floor is not asked for again before the last release is answered.
	for end := time.Now().Add(serverPatience); errors.Is(err, floor.ErrNoProcedure) && time.Now().Before(end) && p.isDown(); {
		time.Sleep(10 * time.Millisecond)
		err = call.PressAs(p.ownAlias())
	}
	if err != nil {
		p.setButton(button{})
	} else if !state.Control.IsValid() {
		p.speak(call)
	}
	return err
}

// lift puts the button up, and tells whoever waits for the outcome.
func (p *phone) lift(outcome error) { p.setButton(button{}).finish(outcome) }

func (b button) finish(outcome error) {
	if b.stop != nil {
		b.stop()
	}
	if b.result != nil {
		b.result <- outcome
	}
}

func (p *phone) release(call *labclient.Call) error {
	p.lift(nil)
	return call.Release()
}

// speak plays the speech in the background, and then releases.
func (p *phone) speak(call *labclient.Call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.button.stop != nil {
		return
	}
	ctx, stop := context.WithCancel(context.Background()) // the end of the call lifts the button too
	p.button.stop, p.button.down = stop, true             // a grant may come unasked
	length := p.button.length
	p.workers.Go(func() {
		err := p.play(ctx, call, length)
		select {
		case <-ctx.Done(): // somebody else has lifted the button
		case <-time.After(releaseDelay):
			b := p.setButton(button{}) // first, or what the release brings about could spoil the outcome
			_ = call.Release()         // it fails only if the call is over
			b.finish(err)
		}
	})
}

func (p *phone) play(ctx context.Context, call *labclient.Call, length time.Duration) error {
	clip, err := p.clip.In(call.State().Codec)
	if err != nil {
		p.screen.say("Nothing to say: %v", err)
		return err
	}
	frames, sent := clip.Frames, 0
	if length > 0 {
		frames = clip.Lasting(length)
	} else if !p.whole {
		frames = clip.Lasting(speech.MaxLength)
	}
	err = call.Handset.Talk(ctx, frames, func([]byte) { sent++ })
	p.screen.say("Sent %d packets", sent)
	if err == nil && sent < len(frames) {
		return errors.New("the floor was lost")
	}
	return err
}
