package siptest

import (
	"context"
	"slices"
	"time"

	"mediaproxy/floor"
	"mediaproxy/internal/handset"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

var pcma = handset.Codec{Type: 8, Name: "PCMA", Rate: 8000}

// Call is a phone's end of a call.
type Call struct {
	*Phone
	Dialog *sipstack.Dialog
	Media  *handset.Handset
	Proxy  handset.Session // what the server's SDP said
	// Edit, if set, changes the SDP that the phone sends.
	Edit   func(string) string
	Invite *sipstack.Message
}

// NewCall prepares a call to a URI, or the answer to one.
func (p *Phone) NewCall(uri string) *Call {
	p.t.Helper()
	media, err := handset.New(p.host, p.Addr.Addr(), pcma)
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(media.Close)
	if !p.Settings.Multiplex {
		media.Session.FloorSSRC = 0
	}
	return &Call{Phone: p, Dialog: p.Dialog(uri), Media: media}
}

// SDP returns the phone's offer or answer.
func (c *Call) SDP() mcxml.Part {
	if c.Edit != nil {
		return mcxml.SDP(c.Edit(c.Media.Session.SDP()))
	}
	return mcxml.SDP(c.Media.Session.SDP())
}

// Dial sends an INVITE, or a re-INVITE once the call is connected. Empty info
// and an empty list are left out.
func (c *Call) Dial(info mcxml.Info, list mcxml.List, headers ...string) *Call {
	parts := mcxml.Parts{c.SDP()}
	if info != (mcxml.Info{}) {
		parts = append(parts, info.Part())
	}
	if list != nil {
		parts = append(parts, list.Part())
	}
	usual := []string{"Supported: timer", "Accept-Contact: *" + Tags + ";require;explicit"}
	c.Invite = c.Send(c.Dialog, "INVITE", parts, append(usual, headers...)...)
	return c
}

// Dial calls some users by name, or the group in info.
func (p *Phone) Dial(info mcxml.Info, names []string, headers ...string) *Call {
	p.t.Helper()
	var list mcxml.List
	for _, name := range names {
		list = append(list, ID(name))
	}
	return p.NewCall(p.PSI).Dial(info, list, headers...)
}

// Outcome returns the final response to the call's last INVITE, and follows it.
func (c *Call) Outcome() Message {
	c.t.Helper()
	m := c.Final(c.Invite)
	if m.Status == 200 {
		c.Dialog.Establish(m.Message)
		c.follow(m.SDP)
	}
	return m
}

func (c *Call) follow(sdp string) {
	c.t.Helper()
	var err error
	if c.Proxy, err = handset.Negotiated(sdp, nil); err != nil {
		c.t.Fatalf("%v in\n%s", err, sdp)
	}
	c.Media.Connect(c.Proxy)
}

// Answer accepts an INVITE or a re-INVITE.
func (c *Call) Answer(invite Message, headers ...string) *Call {
	c.t.Helper()
	if invite.To.Tag() == "" {
		c.Dialog = &sipstack.Dialog{CallID: invite.CallID, LocalURI: invite.To.URI, LocalTag: c.tag, RemoteURI: invite.From.URI}
		c.Dialog.Establish(invite.Message)
	}
	c.follow(invite.SDP)
	c.Respond(invite, 200, mcxml.Parts{c.SDP()}, headers...)
	c.Take("ACK", func(m Message) bool { return m.Method == "ACK" && m.CallID == invite.CallID && m.CSeq == invite.CSeq })
	return c
}

// Pickup answers the next INVITE.
func (p *Phone) Pickup() *Call {
	p.t.Helper()
	return p.NewCall(p.PSI).Answer(p.Expect("INVITE"))
}

// Cancel cancels the call's INVITE, and returns the response to that.
func (c *Call) Cancel() Message {
	c.t.Helper()
	m := &sipstack.Message{Method: "CANCEL", URI: c.Invite.URI, Headers: c.Invite.Pick("Via", "From", "To", "Call-ID")}
	m.Add("CSeq", "1 CANCEL")
	c.Write(m.Bytes())
	return c.Final(m)
}

// Tell sends a request within the call, and returns its final response.
func (c *Call) Tell(method string, parts mcxml.Parts, headers ...string) Message {
	c.t.Helper()
	return c.Final(c.Send(c.Dialog, method, parts, headers...))
}

// Bye hangs up.
func (c *Call) Bye(parts ...mcxml.Part) {
	c.t.Helper()
	c.Tell("BYE", parts).Is(200)
}

// Speak takes the floor, checks that each listener hears the burst, and
// releases the floor. It returns what the last listener was told of the talker.
func (c *Call) Speak(listeners ...*Call) (taken floor.Event) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	must := func(step string, err error) {
		c.t.Helper()
		if err != nil {
			c.t.Fatalf("%s speaks: %s: %v", c.User, step, err)
		}
	}
	await := func(who *Call, kind floor.EventKind) floor.Event {
		c.t.Helper()
		event, err := who.Media.Await(ctx, kind)
		must("waiting for "+who.User, err)
		return event
	}
	must("press", c.Media.Press(floor.Press{}))
	await(c, floor.EventGranted)
	for _, l := range listeners {
		taken = await(l, floor.EventTaken)
	}
	var last []byte
	must("talk", c.Media.Talk(ctx, []handset.Frame{{Payload: []byte(sipstack.Token())}}, func(packet []byte) { last = slices.Clone(packet) }))
	for _, l := range listeners {
		for !slices.ContainsFunc(l.Media.Heard(), func(packet []byte) bool { return slices.Equal(packet, last) }) {
			must(l.User+" listens", ctx.Err())
			time.Sleep(2 * time.Millisecond)
		}
	}
	c.Media.Release()
	for _, l := range listeners {
		await(l, floor.EventIdle)
	}
	return taken
}
