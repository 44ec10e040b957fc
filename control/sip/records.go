package sip

import (
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// state is all that the function knows, apart from transactions in progress.
// A slice in a record is replaced, never changed in place.
type state struct {
	locations     table[location]     // by key()
	clients       table[client]       // by key()
	calls         table[call]         // by ID
	members       table[member]       // by our tag in the dialog
	emergencies   table[emergency]    // by Scope
	farSessions   table[farSession]   // by Group
	subscriptions table[subscription] // by our tag in the dialog
}

// location is a registration: where a public user identity is reached.
type location struct {
	IMPU, Contact string
	Target        sipstack.Target
	Source        sipstack.Hop // of the REGISTER
	Instance      string       // tells the device apart when its contact changes
	ThirdParty    bool
	Device        string // +g.3gpp.registration-token, with resource sharing
	Since         time.Time
	Expires       time.Time
}

func (l location) key() string { return l.IMPU + " " + l.Contact }
func (l location) refs() []ref { return []ref{{refIMPU, l.IMPU}} }

// client binds an MCPTT ID and a client ID to a public user identity (TS 24.379
// clause 7.3). Without an IMPU it is another server's client, known by its
// affiliations alone.
type client struct {
	User, ID, IMPU string
	Device         string       // as in location
	Source         sipstack.Hop // of its last request for service
	Direct         bool         // that request passed no proxy
	Translated     bool         // and came from behind NAT
	Registered     bool         // a REGISTER authorised it
	Expires        time.Time

	Settings       mcxml.Settings
	SettingsTag    string // the entity tag of RFC 3903
	SettingsExpire time.Time

	Groups    []mcxml.Affiliation
	GroupsTag string
	PID       string
}

func clientKey(user, id string) string { return user + " " + id }
func (c client) key() string           { return clientKey(c.User, c.ID) }

func (c client) refs() []ref {
	refs := append(make([]ref, 0, 2+len(c.Groups)), ref{refUser, c.User}, ref{refIMPU, c.IMPU})
	for _, a := range c.Groups {
		refs = append(refs, ref{refGroup, a.Group})
	}
	return refs
}

func (c client) live() bool        { return time.Now().Before(c.Expires) }
func (c client) hasSettings() bool { return c.live() && time.Now().Before(c.SettingsExpire) }

func (c client) affiliation(group string) int {
	return slices.IndexFunc(c.Groups, func(a mcxml.Affiliation) bool { return a.Group == group })
}

// call is an MCPTT session. Its ID names it in the media plane too.
type call struct {
	ID       control.CallID
	Role     control.Role
	Identity string // the gr parameter of the session identity
	// Info is what invitations say, apart from the invitee and the priority.
	Info     mcxml.Info
	Group    string
	Listened string
	Scope    string // of its emergency state
	Priority control.Priority
	RaisedBy string // the user who last changed its class
	Answered bool
	Company  time.Time     // when it first had two participants
	Hang     time.Duration // T4
	Ends     time.Time
}

func (c call) refs() []ref {
	switch {
	case c.Listened != "":
		return []ref{{refListened, c.Listened}}
	case c.Group != "" && c.Role != control.Participating:
		return []ref{{refGroup, c.Group}}
	}
	return nil
}

// member is one dialog of a call, and its leg in the media plane.
type member struct {
	sipstack.Dialog
	Call     control.CallID
	Leg      control.LegID
	Settings control.LegSettings
	Stage    stage
	User     string // or the group that a non-controlling function stands for
	Client   string // the key of our own client; empty for a server
	Upstream bool   // its peer is the controlling function
	Started  bool   // it started the call
	Told     control.Priority
	Origin   origin
	Key      keying // its latest, in a private call that we control
	Rekeyed  bool   // that is not the one with which the call began
	KeyOwed  bool   // it has yet to hear of the other end's new key

	Interval  time.Duration // of the session timer
	Refresher bool          // we refresh
	Updates   bool          // it takes UPDATE
}

func (m member) refs() []ref {
	if m.Client == "" {
		return []ref{{refCall, string(m.Call)}}
	}
	return []ref{{refCall, string(m.Call)}, {refClient, m.Client}}
}

type stage uint8

const (
	gone    stage = iota
	calling       // it waits for our answer
	invited       // we wait for its answer
	joined
)

// emergency is the in-progress emergency or imminent-peril state of a group or
// a pair of users. It outlasts their call.
type emergency struct {
	Scope    string
	Priority control.Priority
	Expires  time.Time
}

func (emergency) refs() []ref { return nil }

// farSession maps the identity that we gave out to that of a group's latest
// call on another server, so that clients can rejoin it.
type farSession struct{ Group, Identity, URI string }

func (s farSession) refs() []ref { return []ref{{refCall, s.Identity}} }

// subscription is a dialog of RFC 6665.
type subscription struct {
	sipstack.Dialog
	Event   string // the header, with any id
	Topic   ref    // a user's affiliations, or a call's participants
	Client  string
	Version uint32
	Expires time.Time
	// Twin is our tag in the other dialog of a subscription that is relayed.
	// In the Upstream one we are the subscriber.
	Twin     string
	Upstream bool
}

func (s subscription) refs() []ref { return []ref{s.Topic, {refClient, s.Client}} }
