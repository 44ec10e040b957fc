package sip

import (
	"slices"
	"time"

	"mediaproxy/control"
	"mediaproxy/internal/mcxml"
	"mediaproxy/internal/sipstack"
)

// records is all that the function knows, apart from transactions in progress.
// A slice in a record is replaced, never changed in place. The names of the
// records' members are the stored format: see store.go.
type records struct {
	locations     table[location]
	clients       table[client]
	activations   table[activation]
	calls         table[call]
	members       table[member]
	preSessions   table[preSession]
	emergencies   table[emergency]
	farSessions   table[farSession]
	subscriptions table[subscription]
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
func (l location) sound() bool { return l.IMPU != "" }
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

	AliasesTag string
	AliasPID   string

	Keys *clientKeys // nil if it has none
}

func clientKey(user, id string) string { return user + " " + id }
func (c client) key() string           { return clientKey(c.User, c.ID) }

func (c client) sound() bool { return c.User != "" }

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

// activation is a user's interest in a functional alias (TS 24.379 clause 9A).
// For an alias that another server owns, it is what that server last said.
type activation struct {
	Alias, User string
	Client      string // the ID of the client that asked, if it is ours
	Status      mcxml.AliasStatus
	TakeOver    bool // it was asked for in the request that the owner has yet to answer
	Since       time.Time
}

func activationKey(alias, user string) string { return alias + " " + user }
func (a activation) key() string              { return activationKey(a.Alias, a.User) }
func (a activation) sound() bool              { return a.Alias != "" && a.User != "" }
func (a activation) refs() []ref              { return []ref{{refAlias, a.Alias}, {refUser, a.User}} }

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

func (c call) key() string { return string(c.ID) }

func (c call) sound() bool {
	roles := []control.Role{control.Participating, control.Controlling, control.NonControlling}
	return c.ID != "" && slices.Contains(roles, c.Role) && slices.Contains(classes, c.Priority)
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
	peer
	Upstream bool // its peer is the controlling function
	Started  bool // it started the call
	Told     control.Priority
	Origin   origin
	Key      keying // its latest, in a private call that we control
	Rekeyed  bool   // that is not the one with which the call began
	KeyOwed  bool   // it has yet to hear of the other end's new key
	FloorKey keyMark
	timing
	// Session is set if it takes part through a pre-established session. Its
	// dialog then holds only a tag to name it by, and the client's URI.
	Session   control.SessionID
	Connected bool // the session has been sent Connect

	// The rest lets the next process wind up an offer that is open.

	Offering bool               // our last request is an INVITE that has no final response
	Fallback *sipstack.Prepared // the refusal of its own INVITE, while that has none
}

// peer is the far end of a hop, which decides the keys.
type peer struct {
	Client   string // the key of our own client; empty for a server
	Server   string // that server's PSI
	Controls bool   // we face it as our controlling_psi
}

// timing is the session timer of a dialog (RFC 4028).
type timing struct {
	Interval  time.Duration
	Refresher bool // we refresh
	Updates   bool // the peer takes UPDATE
	Renewed   time.Time
}

func (m member) key() string { return m.LocalTag }

func (m member) sound() bool {
	return m.LocalTag != "" && m.Stage > gone && m.Stage <= joined && m.Interval > 0 && (m.Told == "" || slices.Contains(classes, m.Told))
}

func (m member) refs() []ref {
	refs := append(make([]ref, 0, 3), ref{refCall, string(m.Call)})
	if m.Client != "" {
		refs = append(refs, ref{refClient, m.Client})
	}
	if m.Settings.Alias != "" {
		refs = append(refs, ref{refAlias, m.Settings.Alias})
	}
	if m.borrowed() {
		refs = append(refs, ref{refSession, string(m.Session)})
	}
	return refs
}

// stage is stored by its number.
type stage uint8

const (
	gone    stage = iota
	calling       // it waits for our answer
	invited       // we wait for its answer
	joined
)

// preSession is the dialog of a pre-established session. Our tag names it in the
// media plane, and in its URI.
type preSession struct {
	sipstack.Dialog
	timing
	Client   string
	SourceIP string
	FloorKey keyMark
	Origin   origin // empty until it has been answered
	Offering bool   // as in member
}

func (ps preSession) key() string           { return ps.LocalTag }
func (ps preSession) sound() bool           { return ps.LocalTag != "" && ps.Interval > 0 }
func (ps preSession) refs() []ref           { return []ref{{refClient, ps.Client}} }
func (ps preSession) id() control.SessionID { return control.SessionID(ps.LocalTag) }
func (ps preSession) peer() peer            { return peer{Client: ps.Client} }

// emergency is the in-progress emergency or imminent-peril state of a group or
// a pair of users. It outlasts their call.
type emergency struct {
	Scope    string
	Priority control.Priority
	Expires  time.Time
}

func (e emergency) key() string { return e.Scope }
func (e emergency) sound() bool { return slices.Contains(classes, e.Priority) }
func (emergency) refs() []ref   { return nil }

// farSession maps the identity that we gave out to that of a group's latest
// call on another server, so that clients can rejoin it.
type farSession struct{ Group, Identity, URI string }

func (s farSession) key() string { return s.Group }
func (s farSession) sound() bool { return s.Identity != "" }
func (s farSession) refs() []ref { return []ref{{refCall, s.Identity}} }

// subscription is a dialog of RFC 6665.
type subscription struct {
	sipstack.Dialog
	Event string // the header, with any id
	Topic ref    // a user's affiliations or aliases, an alias's holders, or a call's participants
	peer
	Watcher string // whose limit it counts towards: a client, or a user of another server
	Version uint32
	Told    uint32 // a checksum of the last body that was acknowledged
	Expires time.Time
	// Twin is our tag in the other dialog of a subscription that is relayed.
	// In the Upstream one we are the subscriber.
	Twin     string
	Upstream bool
}

func (s subscription) key() string { return s.LocalTag }
func (s subscription) sound() bool { return s.LocalTag != "" }
func (s subscription) refs() []ref { return []ref{s.Topic, {refClient, s.Watcher}} }
