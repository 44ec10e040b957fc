package labclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// Commencement is how a private call asks to be answered (RFC 5373).
type Commencement string

// The commencement modes. The zero value leaves it to the callee.
const (
	Automatic Commencement = "auto"
	Manual    Commencement = "manual"
	Forced    Commencement = "forced" // automatic, whatever the callee's setting
)

// Request describes a call to make.
type Request struct {
	Type         mcxml.SessionType
	To           []string // one user or group; for first-to-answer, any number of users
	Ambient      mcxml.AmbientType
	Commencement Commencement
	NoFloor      bool // a private call in which both may talk at once
	Talk         bool // an implicit floor request (TS 24.379 clause 6.4)
	Emergency    bool
	Alert        bool // an emergency alert along with the emergency

	ToAlias bool   // To names functional aliases, whose holders are called
	As      string // a functional alias of the caller's, to be shown

	// The call goes by REFER on Session, or else on any session that is free and
	// can take it, unless it is to be OnDemand.
	Session  *Session
	OnDemand bool
}

func (r Request) asksForFloor() bool { return !r.NoFloor && (r.Talk || r.Ambient == mcxml.LocalInit) }

// redirects reports whether an INVITE would be answered with whom to call.
func (r Request) redirects() bool { return r.ToAlias && r.Type == mcxml.Private }

func (r Request) toGroup() bool { return r.Type == mcxml.Prearranged || r.Type == mcxml.Chat }

// Check reports what is wrong with the request itself.
func (r Request) Check() error {
	private := r.Type == mcxml.Private || r.Type == mcxml.FirstToAnswer
	switch {
	case !private && !r.toGroup() && r.Type != mcxml.AmbientListening:
		return fmt.Errorf("%q is not a type of call", r.Type)
	case len(r.To) == 0 || len(r.To) > mcxml.MaxEntries:
		return fmt.Errorf("a call needs 1 to %d targets", mcxml.MaxEntries)
	case len(r.To) > 1 && r.Type != mcxml.FirstToAnswer:
		return errors.New("only a first-to-answer call has several targets")
	case r.NoFloor && !private:
		return errors.New("only private and first-to-answer calls can do without floor control")
	case r.Commencement != "" && r.Type != mcxml.Private:
		return errors.New("only a private call has a commencement mode")
	case (r.Type == mcxml.AmbientListening) != (r.Ambient != ""):
		return errors.New("ambient listening, and nothing else, is remotely or locally initiated")
	case r.Emergency && r.Ambient != "":
		return errors.New("ambient listening cannot be an emergency")
	case r.Talk && r.Ambient == mcxml.RemoteInit:
		return errors.New("an ambient listener cannot talk")
	case r.Alert && !r.Emergency:
		return errors.New("an alert needs an emergency")
	case r.ToAlias && !private:
		return errors.New("only private and first-to-answer calls can be made to a functional alias")
	case r.OnDemand && r.Session != nil:
		return errors.New("a call is either on demand or on a session")
	case r.As != "" && checkURI(r.As) != nil:
		return checkURI(r.As)
	}
	for _, uri := range r.To {
		if err := checkURI(uri); err != nil {
			return err
		}
	}
	return nil
}

// require checks the user profile, where the client has it.
func (c *Client) require(right string) error {
	if rights := c.cfg.Profile.Rights; rights != nil && !slices.Contains(rights, right) {
		return fmt.Errorf("the user profile of %s does not allow %s", c.cfg.User, right)
	}
	return nil
}

// Dial starts a call (clauses 10.1.1.2.1.1, 10.1.2.2.1.1, 11.1.1.2.1.1 and
// 11.1.6.2.1.1). Call.Wait tells how that went.
func (c *Client) Dial(r Request) (*Call, error) {
	err := r.Check()
	if err == nil && r.Type == mcxml.FirstToAnswer {
		err = c.require("request-first-to-answer-call")
	}
	if err == nil && r.Emergency {
		err = c.require(emergencyRight(r.toGroup(), true))
	}
	if err != nil {
		return nil, err
	}
	made := make(chan *Call, 1)
	if err := c.do(func() error { return c.dial(r, made) }); err != nil {
		return nil, err
	}
	return <-made, nil
}

// Call is Dial and Wait. It cancels the call if ctx ends first.
func (c *Client) Call(ctx context.Context, r Request) (*Call, error) {
	call, err := c.Dial(r)
	if err != nil {
		return nil, err
	}
	if err := call.Wait(ctx); err != nil {
		c.post(call.hangup)
		return nil, err
	}
	return call, nil
}

func (c *Client) dial(r Request, made chan<- *Call) error {
	if c.busy() {
		return ErrBusy
	}
	state := State{Type: r.Type, Priority: control.Normal, Alias: sipstack.Identity(r.As)}
	switch target := sipstack.Identity(r.To[0]); {
	case r.toGroup():
		state.Group = target
	case len(r.To) == 1 && r.ToAlias:
		state.PeerAlias = target
	case len(r.To) == 1:
		state.Peer = target
	}
	codec := c.codecFor(state.Group)
	s, err := c.sessionFor(r, codec)
	if err != nil {
		return err
	}
	l := &link{client: c, dialog: c.newDialog(c.cfg.PSI)}
	if s != nil {
		l = &s.link
	}
	call := c.newCall(l, state, calling)
	call.request, call.secure, call.floorless, call.state.Emergency = r, c.cfg.Keys.Speech, r.NoFloor, call.earlier
	if s == nil {
		err = call.open(codec)
	}
	if err == nil {
		err = call.place()
	}
	if err != nil {
		if call.Handset != nil {
			call.Handset.Close()
		}
		return err
	}
	call.adopt()
	made <- call
	return nil
}

// place sends the call's INVITE or REFER.
func (call *Call) place() error {
	c, r := call.client, call.request
	offer, err := call.offer()
	if err != nil {
		return err
	}
	info := mcxml.Info{SessionType: r.Type, AmbientType: r.Ambient, ClientID: c.id, FunctionalAlias: r.As}
	if r.toGroup() {
		info.RequestURI = r.To[0]
	}
	if r.ToAlias {
		info.CallToAlias = mcxml.True
	} else {
		info.CalledAlias = call.state.PeerAlias
	}
	if r.Emergency {
		call.requestEmergency(r.Alert, &info)
	}
	if call.session != nil {
		call.referCall(offer, info)
		return nil
	}
	parts := mcxml.Parts{call.media.describe(offer), info.Part()}
	if !r.toGroup() {
		parts = append(parts, mcxml.List(r.To).Part())
	}
	invite := call.invite(service, r.answerMode(), acceptFeature, acceptService, call.urgency())
	call.outgoing = c.send(call.dialog, c.attach(invite, parts...), call.progress)
	return nil
}

// redirect calls the user whom the server has named for an alias (clause 11.1.1.2.1.1).
func (call *Call) redirect(response *sipstack.Message) error {
	b, err := call.client.read(response)
	if err != nil || checkURI(b.info.RequestURI) != nil {
		return cmp.Or(err, refusalIn(response))
	}
	call.request.To, call.request.ToAlias = []string{b.info.RequestURI}, false
	call.state.Peer = sipstack.Identity(b.info.RequestURI)
	return call.place() // with the same Call-ID and tag, as RFC 3261 section 8.1.3.4 advises
}

// answeredBy notes who has taken a call that had several targets, or an alias.
func (call *Call) answeredBy(user string) {
	if call.state.Type == mcxml.FirstToAnswer || call.request.ToAlias {
		call.state.Peer = cmp.Or(call.state.Peer, sipstack.Identity(user))
	}
}

func (r Request) answerMode() sipstack.Header {
	switch {
	case r.Commencement == Forced, r.Type == mcxml.AmbientListening:
		return header("Priv-Answer-Mode", "Auto")
	case r.Commencement == Automatic:
		return header("Answer-Mode", "Auto")
	case r.Commencement == Manual:
		return header("Answer-Mode", "Manual")
	}
	return sipstack.Header{}
}

// progress takes the responses to the call's first INVITE.
func (call *Call) progress(response *sipstack.Message) {
	switch {
	case call.stage != calling, response.Status == 100:
		return
	case response.Status < 200:
		call.notify(Ringing)
		return
	case response.Status >= 300 && call.unwanted:
		call.end(ErrCancelled)
		return
	case response.Status == 300 && call.request.redirects():
		if err := call.redirect(response); err != nil {
			call.end(err)
		}
		return
	case response.Status >= 300:
		call.end(refusalIn(response))
		return
	}
	call.dialog.Establish(response)
	b, err := call.client.read(response)
	if err == nil {
		err = call.media.takeAnswer(b.sdp())
	}
	if err == nil && !call.unwanted {
		call.answeredBy(b.info.CalledParty)
		if err = call.takeKey(call.media.peer.Key); err == nil {
			err = call.checkKeyed()
		}
	}
	switch {
	case call.unwanted: // the 200 crossed our CANCEL
		call.bye(ErrCancelled)
	case errors.Is(err, errKey):
		call.leaveForKey(err)
	case err != nil:
		call.bye(fmt.Errorf("the answer is of no use: %w", err))
	default:
		call.state.Warning = warningIn(response)
		call.confirmEmergency(call.state.Warning)
		call.follow(b.info) // the group may be in an emergency already
		call.timeAsCaller(response)
		call.start()
	}
}
