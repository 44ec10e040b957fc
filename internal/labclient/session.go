package labclient

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/sipstack"
)

// ErrNoSession means that a pre-established session has ended.
var ErrNoSession = errors.New("the pre-established session is over")

// Session is a pre-established session (TS 24.379 clause 8): media that is
// negotiated once, and lent to call after call. An idle one has no goroutine,
// and shares its ports with the client's others. Its methods are safe for
// concurrent use.
type Session struct {
	ready chan struct{} // closed when it is up or over
	done  chan struct{}

	// The client's goroutine owns the rest.
	link
	line         *handset.Line
	stage        stage
	err          error
	disconnected string // the identity in the last Disconnect, until the next Connect
}

// Establish sets up a pre-established session (clause 8.2.1). From then on the
// server may connect calls to it, and Dial prefers it.
func (c *Client) Establish(ctx context.Context) (*Session, error) {
	if c.cfg.SessionPSI == "" {
		return nil, errors.New("the identity of the server's pre-established sessions is not known")
	}
	s := &Session{ready: make(chan struct{}), done: make(chan struct{})}
	s.link = link{client: c, session: s, dialog: c.newDialog(c.cfg.SessionPSI)}
	if err := c.do(s.establish); err != nil {
		return nil, err
	}
	select {
	case <-s.ready:
	case <-ctx.Done():
		c.post(s.release)
		return nil, context.Cause(ctx)
	}
	if err := c.do(func() error { return s.err }); err != nil {
		return nil, err
	}
	return s, nil
}

// Sessions returns the client's sessions that are up, oldest first.
func (c *Client) Sessions() []*Session {
	return fetch(c, func() []*Session {
		return slices.DeleteFunc(slices.Clone(c.sessions), func(s *Session) bool { return s.stage != up })
	})
}

func (s *Session) establish() (err error) {
	c := s.client
	if c.radio == nil {
		if c.radio, err = c.ports().OpenRadio(); err != nil {
			return fmt.Errorf("open the media ports: %w", err)
		}
	}
	s.line = c.radio.Line(c.cfg.Codec, func(m floor.Message) {
		if !c.overloaded() { // the server repeats it
			c.post(func() { s.control(m) })
		}
	})
	offer := s.line.Session
	offer.Params, offer.Secure = c.floorParams(), c.cfg.Keys.Speech
	s.media.standing = offer.Params
	s.stage, c.sessions, c.links[s.dialog.LocalTag] = calling, append(c.sessions, s), &s.link
	s.outgoing = c.send(s.dialog, c.attach(s.invite(service, acceptFeature, acceptService), s.media.describe(offer)), s.progress)
	return nil
}

func (s *Session) progress(response *sipstack.Message) {
	if response.Status < 200 || s.stage == over {
		return
	}
	if err := refusalIn(response); err != nil {
		s.end(err)
		return
	}
	s.dialog.Establish(response)
	err := s.followAnswer(response, s.media.own)
	switch {
	case s.stage == leaving: // the 200 crossed our CANCEL
		s.bye(ErrCancelled)
	case err != nil:
		s.bye(err)
	case !s.media.peer.Control.IsValid():
		s.bye(errors.New("the answer has no control channel, by which calls could be connected"))
	case s.media.peer.FloorSSRC == 0 && len(s.client.sessions) > 1:
		s.bye(errors.New("the server does not multiplex, so only one session can use the ports"))
	default:
		s.stage = up
		s.timeAsCaller(response)
		close(s.ready)
	}
}

// Done is closed when the session has ended.
func (s *Session) Done() <-chan struct{} { return s.done }

// Refresh offers the session's media again (clause 8.3.1), as its timer would.
func (s *Session) Refresh(ctx context.Context) error {
	done := make(chan error, 1)
	s.client.post(func() {
		s.reoffer(reoffer{session: s.media.own, done: func(_ *sipstack.Message, err error) { done <- err }})
	})
	return s.client.wait(ctx, done)
}

// Release ends the session and any call on it (clause 8.4.1), and waits for that.
func (s *Session) Release(ctx context.Context) error {
	s.client.post(s.release)
	return awaitEnd(ctx, s.done, &s.err)
}

func (s *Session) release() {
	switch s.stage {
	case calling:
		s.stage = leaving
		s.outgoing.Cancel()
	case up:
		s.bye(nil)
	}
}

func (s *Session) end(why error) {
	if s.stage == over {
		return
	}
	c, ours := s.client, s.stage == leaving
	s.stage, s.err = over, why
	if s.call != nil && (ours || why != nil) {
		s.call.end(why)
	} else if s.call != nil {
		s.call.end(ErrNoSession)
	}
	s.timer.stop()
	s.line.Close()
	delete(c.links, s.dialog.LocalTag)
	c.sessions = slices.DeleteFunc(c.sessions, func(other *Session) bool { return other == s })
	select {
	case <-s.ready:
		c.cfg.Notify(Event{Kind: SessionEnded, Err: why})
	default:
		if why == nil {
			s.err = ErrNoSession
		}
		close(s.ready)
	}
	close(s.done)
}

// sessionFor returns the session on which a call is to be made, or nil.
func (c *Client) sessionFor(r Request, codec handset.Codec) (*Session, error) {
	// A key is wrapped for one user, and only an INVITE learns who holds an alias.
	possible := r.Ambient == "" && (!c.cfg.Keys.Speech || !r.redirects())
	switch s := r.Session; {
	case s == nil && (r.OnDemand || !possible):
		return nil, nil
	case s == nil:
		free := func(s *Session) bool {
			return s.stage == up && s.call == nil && strings.EqualFold(s.media.own.Codec.Name, codec.Name)
		}
		if i := slices.IndexFunc(c.sessions, free); i >= 0 {
			return c.sessions[i], nil
		}
		return nil, nil
	case !possible:
		return nil, errors.New("such a call cannot be made on a pre-established session")
	case s.client != c || s.stage != up:
		return nil, ErrNoSession
	case s.call != nil:
		return nil, ErrBusy
	}
	return r.Session, nil
}
