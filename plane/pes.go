package plane

import (
	"context"
	"errors"
	"slices"
	"strings"

	"mediaproxy/control"
	"mediaproxy/floor"
	"mediaproxy/internal/sdp"
)

// A pre-established session is a leg that moves from call to call, with its
// ports, SSRC and keys. Between calls it is the only leg of a home: a call without
// a name, which gives it a lock and timers. A call's lock is taken before a home's.

// pes is what such a leg has beyond an ordinary one. It is replaced, never changed.
type pes struct {
	Name     control.SessionID
	Created  moment
	Settings *settings // its own, as against those that a call gives it
	User     string
	Own      callTerms // as its own SDP has them
	loan

	stragglers
}

// stragglers is what may still come from a session's last call, for stragglerTime.
type stragglers struct {
	Former  []floor.SSRC // that it talked with
	AnySSRC bool         // it talked with one that nothing announced
	Freed   moment
}

func (s *stragglers) include(ssrc floor.SSRC) bool {
	return s.AnySSRC || slices.Contains(s.Former, ssrc)
}

var homeHosting = hosting{Floorless: true}

func newHome(created moment) *call {
	return &call{home: true, callRecord: callRecord{Priority: control.Normal, Created: created, hosting: &homeHosting}}
}

// editPES must come before any change to a session's record.
func (t *change) editPES(l *leg) *pes {
	t.edit(l).PES = new(*l.PES)
	return l.PES
}

// lockSession returns a session's leg and whichever call has it, locked, or nils.
func (p *Plane) lockSession(name control.SessionID) (*leg, *call) {
	for {
		l, _ := p.sessions.Load(name)
		if l == nil {
			return nil, nil
		}
		if c := l.lock(); c != nil {
			return l, c
		}
	}
}

var errRaced = errors.New("another request has created the session")

// onSession makes one change to a session, as request does to a call.
func (p *Plane) onSession(name control.SessionID, create presence, edit func(*change, *leg) error, reply func(*call, *leg)) error {
	if err := checkName("session", string(name)); err != nil {
		return err
	}
	for {
		l, c := p.lockSession(name)
		if l == nil && create == mustExist {
			return noSession(name)
		} else if l == nil {
			c = newHome(present())
			c.mu.Lock()
		}
		err := p.apply(c, func(t *change) (err error) {
			if l == nil {
				if l, err = t.createSession(name); err != nil {
					return err
				}
			}
			return edit(t, l)
		}, func(c *call) {
			if reply != nil {
				reply(c, l)
			}
		})
		if !errors.Is(err, errRaced) {
			return err
		}
	}
}

func noSession(name control.SessionID) error {
	return refuse(control.ErrNotFound, "there is no session %q", name)
}

func (t *change) createSession(name control.SessionID) (*leg, error) {
	l, err := t.ensureLeg(control.LegID(name))
	if err != nil {
		return nil, err
	}
	l.PES = &pes{Name: control.SessionID(l.Name), Created: t.call.Created, Settings: l.Settings}
	if _, taken := t.plane.sessions.LoadOrStore(l.PES.Name, l); taken {
		l.PES = nil
		return nil, errRaced
	}
	return l, nil
}

// PutSession implements control.API.
func (p *Plane) PutSession(_ context.Context, name control.SessionID, s control.LegSettings) (view control.Session, err error) {
	err = p.onSession(name, mayCreate, func(t *change, l *leg) error {
		if s.Upstream || s.Untouched {
			return refuse(control.ErrInvalid, "session %q: upstream and untouched are not for a client's session", name)
		}
		inCall, inCallUser := l.Settings, l.User
		if err := t.configure(t.edit(l), s); err != nil {
			return refuse(control.ErrInvalid, "session %q: %v", name, err)
		}
		own := t.editPES(l)
		if own.Settings, own.User = l.Settings, l.User; !t.call.home {
			l.Settings, l.User = t.call.share(own.lend(*inCall)), inCallUser
		}
		return nil
	}, func(c *call, l *leg) { view = c.viewSession(l, true) })
	return view, err
}

// lend returns a call's settings for the session, but for those that say where
// its client is.
func (p *pes) lend(s settings) settings {
	own := p.Settings
	s.Source, s.SourceIP, s.Interface, s.Family, s.Latch, s.Multiplex = own.Source, own.SourceIP, own.Interface, own.Family, own.Latch, own.Multiplex
	return s
}

// OfferSession implements control.API.
func (p *Plane) OfferSession(_ context.Context, name control.SessionID, text string) (out string, err error) {
	if _, err := describe(text); err != nil {
		return "", err
	}
	err = p.onSession(name, mayCreate, func(t *change, l *leg) (err error) {
		out, err = t.answerSession(l, mustDescribe(text))
		return err
	}, nil)
	return out, err
}

// answerSession gives a session our own addresses and one codec (TS 24.379
// §6.3.2.1.2.2), since the client could not know which of several a call has.
func (t *change) answerSession(l *leg, offer *description) (string, error) {
	last := l.Agreed
	if last != nil && last.Remote == offer.text {
		return last.Local, nil
	}
	if offer.Control() == nil {
		return "", refuse(control.ErrInvalid, "the SDP has no m=application section for MCPTT, which a session needs for Connect")
	}
	codec, err := speechCodec(offer)
	if err != nil {
		return "", err
	}
	if last != nil {
		if err := l.checkCodec(offer); err == nil {
			codec = l.codec()
		} else if !t.call.home {
			return "", err
		}
	}
	offer.keep(section.isMCPTT)
	streams, err := t.place(t.edit(l), offer, placement{theirs: true})
	if err != nil {
		return "", err
	}
	next := &session{Since: t.now, Streams: streams}
	draft := outline{
		layout: offer, codec: offer, only: &codec, streams: streams,
		direction: offer.Speech().Direction.Reverse(), answers: true, params: l.sessionParams(offer.params()),
	}
	t.writeOwn(l, next, draft, last)
	ours := mustDescribe(next.Local)
	if err := t.agree(l, next, offer, ours); err != nil {
		return "", err
	}
	own := t.editPES(l)
	own.Own = termsOf(ours)
	own.Own.Secure = offer.protects(offer.Speech())
	t.fit(l)
	return next.Local, nil
}

// sessionParams answers the parameters of a session's offer. No call is there
// yet to grant anything.
func (l *leg) sessionParams(offered sdp.Params) sdp.Params {
	priority, _ := offered.Number(sdp.Priority)
	s := session{Queueing: offered.Has(sdp.Queueing), MaxPriority: floor.Priority(min(priority, maxOfferedPriority))}
	if limit := l.PES.Settings.MaxPriority; limit != nil {
		s.MaxPriority = min(s.MaxPriority, floor.Priority(*limit))
	}
	floorless := offered.Has(sdp.NoFloorControl)
	params := s.floorParams(floorless)
	if offered.Has(sdp.ImplicitRequest) && !floorless {
		params = params.With(sdp.ImplicitRequest)
	}
	if offered.Has(sdp.FloorSSRC) {
		params = params.WithNumber(sdp.FloorSSRC, uint32(l.id))
	}
	return params
}

// codec returns a session's.
func (l *leg) codec() sdp.Codec {
	codec, _ := speechCodec(mustDescribe(l.Agreed.Local))
	return codec
}

// checkCodec refuses SDP that lacks a session's codec.
func (l *leg) checkCodec(d *description) error {
	if _, err := speechCodec(d); err != nil {
		return err
	}
	if codec := l.codec(); !slices.Contains(d.Speech().Codecs(), codec) {
		return invalid(d.Speech().Errorf("it lacks the codec of session %q, with its payload type and packing: %s", l.PES.Name, codec))
	}
	return nil
}

// DeleteSession implements control.API.
func (p *Plane) DeleteSession(_ context.Context, name control.SessionID) error {
	err := p.onSession(name, mustExist, func(t *change, l *leg) error {
		if t.call.home {
			t.end(reasonDeleted)
		} else {
			t.wipe(l)
			t.repartner(l)
		}
		return nil
	}, nil)
	if errors.Is(err, control.ErrNotFound) {
		return nil
	}
	return err
}

// Session implements control.API.
func (p *Plane) Session(_ context.Context, name control.SessionID) (control.Session, error) {
	l, c := p.lockSession(name)
	if l == nil {
		return control.Session{}, noSession(name)
	}
	defer c.mu.Unlock()
	return c.viewSession(l, true), nil
}

// Sessions implements control.API.
func (p *Plane) Sessions(_ context.Context, page control.Page) (control.SessionList, error) {
	names, next, err := firstNames(p.sessions.Range, page, func(name control.SessionID, l *leg) bool {
		c := l.lock()
		if c == nil {
			return false
		}
		defer c.mu.Unlock()
		return (!page.Active || !c.home) && (strings.Contains(string(name), page.Match) || l.mentions(page.Match))
	})
	list := control.SessionList{Sessions: make([]control.Session, 0, len(names)), Next: next}
	for _, name := range names {
		if l, c := p.lockSession(name); l != nil {
			list.Sessions = append(list.Sessions, c.viewSession(l, false))
			c.mu.Unlock()
		}
	}
	return list, err
}

func (c *call) viewSession(l *leg, withSDP bool) control.Session {
	leg, own := c.viewLeg(l), l.PES
	v := control.Session{
		ID: own.Name, LegSettings: own.Settings.view(own.User), State: control.SessionNotInUse, Created: own.Created.time(),
		FloorSSRC: leg.FloorSSRC, Protected: leg.Protected, Streams: leg.Streams,
	}
	switch {
	case l.Agreed == nil:
		v.State = control.SessionNew
		return v
	case !c.home:
		v.State, v.Call, v.Leg = control.SessionInUse, c.Name, l.Name
	case own.Phase == phaseReleasing:
		v.State = control.SessionReleasing
	}
	if withSDP {
		v.SDP = l.Agreed.Local
	}
	return v
}
