package sip

import "mediaproxy/control"

// Config describes the service: what TS 24.481 and TS 24.484 keep in the
// group, user profile and service configuration documents. docs/sip.md has the
// defaults and the limits.
type Config struct {
	// PSI is the participating function: the Request-URI of clients' requests.
	PSI string `json:"psi"`
	// ControllingPSI, if set, lets other servers use our controlling function.
	ControllingPSI string `json:"controlling_psi"`
	// PreEstablishedPSI is the Request-URI that sets up a pre-established session.
	PreEstablishedPSI string `json:"pre_established_psi"`
	// PrivateController is the PSI of another server's controlling function for
	// private calls, or "none". By default they are controlled here.
	PrivateController string `json:"private_controller"`
	// OutboundProxy is the SIP URI through which new requests are sent.
	OutboundProxy string `json:"outbound_proxy"`
	// Trusted lists the addresses and prefixes that may send us requests.
	Trusted    []string   `json:"trusted"`
	Tokens     Tokens     `json:"tokens"`
	Protection Protection `json:"protection"`

	MaxAuthorizations int `json:"max_authorizations"` // clients per user
	MaxCalls          int `json:"max_calls"`          // priority calls may exceed it
	MaxSessions       int `json:"max_sessions"`       // pre-established, for each client
	// Codecs are the encoding names of which an offer must have one.
	Codecs []string `json:"codecs"`
	// Floor is the policy of private calls, and of groups that have none.
	Floor            control.FloorPolicy `json:"floor"`
	MaxPrivateCall   control.Millis      `json:"max_private_call_ms"`
	EmergencyTimeout control.Millis      `json:"emergency_timeout_ms"` // TNG2
	// ResourcePriority gives the Resource-Priority value of each class (RFC 8101).
	ResourcePriority map[control.Priority]string `json:"resource_priority"`

	Users  []User  `json:"users"`
	Groups []Group `json:"groups"`

	// AllowTakeover lets a user who has the permission take an alias from another.
	AllowTakeover bool    `json:"allow_takeover"`
	Aliases       []Alias `json:"aliases"`
}

// Tokens says whose access tokens are accepted. It needs one of KeyFile and JWKSURL.
type Tokens struct {
	Issuer  string `json:"issuer"`
	KeyFile string `json:"key_file"` // PEM public keys or certificates
	JWKSURL string `json:"jwks_url"`
}

// Protection says which hops are protected, and with what. The protections are
// named confidentiality, integrity and floor.
type Protection struct {
	// Require lists those that every client must use, and every server that is not in Servers.
	Require []string `json:"require"`
	// KeyFile holds our keys from the key server. With it, clients may upload theirs.
	KeyFile          string `json:"key_file"`
	UploadsPerSecond int    `json:"uploads_per_second"`
	// ClearFloor leaves the floor control of clients that have a key unprotected.
	ClearFloor bool     `json:"clear_floor"`
	Servers    []Server `json:"servers"`
}

// Server is the protection of the hop to another server.
type Server struct {
	PSI string   `json:"psi"`
	SPK *Key     `json:"spk"`
	Use []string `json:"use"` // nil means every protection, if there is a key
}

// Key is a provisioned key, in hex.
type Key struct {
	ID   string `json:"id"`   // 4 bytes
	Key  string `json:"key"`  // 16 bytes
	Rand string `json:"rand"` // optional: for the derivation of SRTCP keys
}

// String keeps the key out of logs.
func (k Key) String() string { return "key " + k.ID }

// User is an MCPTT user. It has either the one profile that it embeds, or Profiles.
type User struct {
	ID string `json:"id"`
	// Server is the PSI of the participating function, if another server serves the user.
	Server string `json:"server"`
	CSK    *Key   `json:"csk"` // its client-server key, unless its clients upload theirs
	Profile
	Profiles []Profile `json:"profiles"`
}

// Profile is what a user may do.
type Profile struct {
	Index       int  `json:"index"`
	Preselected bool `json:"preselected"`
	// Allow lists permissions by their names in TS 24.484, without "allow-".
	Allow []string `json:"allow"`
	// PrivateCallsTo and PrivateCallsFrom, unless empty, are the only users
	// whom it may call and who may call it.
	PrivateCallsTo       []string `json:"private_calls_to"`
	PrivateCallsFrom     []string `json:"private_calls_from"`
	ImplicitAffiliations []string `json:"implicit_affiliations"`
	MaxAuthorizations    int      `json:"max_authorizations"`
	MaxAffiliations      int      `json:"max_affiliations"` // N2, for each client
	MaxPriority          *uint8   `json:"max_priority"`     // of its floor requests
	Aliases              []string `json:"aliases"`          // that it may activate
}

// Group is an MCPTT group.
type Group struct {
	ID   string `json:"id"`
	Type string `json:"type"` // prearranged or chat
	// Controller is the PSI of the controlling function, if another server owns the group.
	Controller string `json:"controller"`
	// Members are users, and groups of other servers, which take part through
	// their non-controlling function.
	Members     []string `json:"members"`
	Required    []string `json:"required"`     // members whose answer the caller waits for
	ReceiveOnly []string `json:"receive_only"` // members who neither talk nor start a call
	// Joins lists other servers' groups whose calls this group takes part in.
	// Nil allows any, and an empty list none.
	Joins []string `json:"joins"`

	MinAnswers       int                  `json:"min_answers"` // before the caller is answered
	MaxParticipants  int                  `json:"max_participants"`
	MaxDuration      control.Millis       `json:"max_duration_ms"` // TNG3
	EndWithInitiator bool                 `json:"end_with_initiator"`
	Floor            *control.FloorPolicy `json:"floor"`
}

// Alias is a functional alias.
type Alias struct {
	ID string `json:"id"`
	// Owner is the PSI of the controlling function, if another server owns the alias.
	Owner          string   `json:"owner"`
	Users          []string `json:"users"` // who may activate it
	MaxActivations int      `json:"max_activations"`
}
