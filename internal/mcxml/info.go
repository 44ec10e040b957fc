package mcxml

import "slices"

const infoSpace = "urn:3gpp:ns:mcpttInfo:1.0"

// SessionType is the kind of call.
type SessionType string

// The session types of TS 24.379 annex F.1.3.
const (
	Chat             SessionType = "chat"
	Prearranged      SessionType = "prearranged"
	Private          SessionType = "private"
	FirstToAnswer    SessionType = "first-to-answer"
	AmbientListening SessionType = "ambient-listening"
)

// AmbientType says which side starts an ambient listening call.
type AmbientType string

// The kinds of ambient listening.
const (
	RemoteInit AmbientType = "remote-init" // the listener calls
	LocalInit  AmbientType = "local-init"  // the one who is listened to calls
)

// ReleaseReason explains a BYE.
type ReleaseReason string

// The release reasons. The spelling of KeyFailure is the schema's.
const (
	PrivateCallExpiry   ReleaseReason = "private-call-expiry"
	AdministratorAction ReleaseReason = "administrator-action"
	NotSelected         ReleaseReason = "not selected for call"
	CallForListenedTo   ReleaseReason = "call-request-for-listened-to-client"
	CallByListenedTo    ReleaseReason = "call-request-initiated-by-listened-to-client"
	KeyFailure          ReleaseReason = "authentication of the MIKEY-SAKE I_MESSAGE failed"
)

// AliasStatusRequest is the request type of a SUBSCRIBE to functional aliases.
const AliasStatusRequest = "functional-alias-status-determination"

// FloorState is what a non-controlling function says of its floor.
type FloorState string

// The floor states. An absent one means idle.
const (
	FloorIdle  FloorState = "floor-idle"
	FloorTaken FloorState = "floor-taken"
)

// Info is an mcptt-info body (TS 24.379 annex F.1). What is empty is absent.
type Info struct {
	AccessToken     string
	SessionType     SessionType
	RequestURI      string
	CallingUser     string
	CalledParty     string
	CallingGroup    string
	Required        Flag
	Emergency       Flag
	Alert           Flag
	ImminentPeril   Flag
	Broadcast       Flag
	FloorState      FloorState
	AssociatedGroup string
	OriginatedBy    string
	ClientID        string

	// The rest stands in <anyExt>.

	AmbientType     AmbientType
	ReleaseReason   ReleaseReason
	RequestType     string
	FunctionalAlias string
	CallToAlias     Flag
	CalledAlias     string
	MultipleDevices Flag
}

// The elements that wrap a value of the schema's contentType.
const (
	bare     = ""
	asURI    = "mcpttURI"
	asString = "mcpttString"
	asBool   = "mcpttBoolean"
)

// param ties an element to a member of Info: text or flag.
type param struct {
	name, wrapper string
	text          *string
	flag          *Flag
}

// params lists the children of <mcptt-Params> in the schema's order.
func (i *Info) params() [15]param {
	return [...]param{
		{"mcptt-access-token", asString, &i.AccessToken, nil},
		{"session-type", bare, (*string)(&i.SessionType), nil},
		{"mcptt-request-uri", asURI, &i.RequestURI, nil},
		{"mcptt-calling-user-id", asURI, &i.CallingUser, nil},
		{"mcptt-called-party-id", asURI, &i.CalledParty, nil},
		{"mcptt-calling-group-id", asURI, &i.CallingGroup, nil},
		{"required", asBool, nil, &i.Required},
		{"emergency-ind", asBool, nil, &i.Emergency},
		{"alert-ind", asBool, nil, &i.Alert},
		{"imminentperil-ind", asBool, nil, &i.ImminentPeril},
		{"broadcast-ind", bare, nil, &i.Broadcast},
		{"floor-state", bare, (*string)(&i.FloorState), nil},
		{"associated-group-id", asURI, &i.AssociatedGroup, nil},
		{"originated-by", asURI, &i.OriginatedBy, nil},
		{"mcptt-client-id", asString, &i.ClientID, nil},
	}
}

// extensions lists the children of <anyExt>.
func (i *Info) extensions() [7]param {
	return [...]param{
		{"ambient-listening-type", bare, (*string)(&i.AmbientType), nil},
		{"release-reason", bare, (*string)(&i.ReleaseReason), nil},
		{"request-type", bare, &i.RequestType, nil},
		{"functional-alias-URI", asURI, &i.FunctionalAlias, nil},
		{"call-to-functional-alias-ind", bare, nil, &i.CallToAlias},
		{"called-functional-alias-URI", asURI, &i.CalledAlias, nil},
		{"multiple-devices-ind", asBool, nil, &i.MultipleDevices},
	}
}

// ParseInfo reads an mcptt-info body of any release. That includes the first
// draft, which misspells the root and has neither namespace nor wrappers.
func ParseInfo(data []byte) (Info, error) {
	root, err := parse(data, "mcpttinfo", "mpcttinfo")
	if err != nil {
		return Info{}, err
	}
	var (
		info Info
		r    reader
	)
	params := root.child("mcptt-Params", infoSpace)
	// Senders disagree about which elements belong in which <anyExt>.
	places := []*node{params, params.child("anyExt", infoSpace), root.child("anyExt", infoSpace)}
	main, extensions := info.params(), info.extensions()
	for _, p := range slices.Concat(main[:], extensions[:]) {
		for _, place := range places {
			if element := place.child(p.name, infoSpace); element != nil {
				r.param(p, element)
				break
			}
		}
	}
	r.id("<mcptt-client-id>", info.ClientID)
	return info, r.err
}

func (r *reader) param(p param, element *node) {
	if element.attr("type") == "Encrypted" {
		r.fail(ErrEncrypted)
		return
	}
	value := element.text()
	for _, wrapper := range [...]string{asURI, asString, asBool} {
		if inner := element.child(wrapper, infoSpace); inner != nil {
			value = inner.text()
		}
	}
	switch {
	case p.flag != nil:
		*p.flag = r.flag(p.name, value)
	case p.wrapper == asURI:
		*p.text = r.id("<"+p.name+">", value)
	default:
		*p.text = value
	}
}

// Part returns the body in the form of Release 18.
func (i Info) Part() Part {
	w := newWriter()
	w.open("mcpttinfo", "xmlns", infoSpace)
	w.open("mcptt-Params")
	for _, p := range i.params() {
		w.param(p)
	}
	if extensions := i.extensions(); slices.ContainsFunc(extensions[:], func(p param) bool { return p.value() != "" }) {
		w.open("anyExt")
		for _, p := range extensions {
			w.param(p)
		}
		w.close("anyExt")
	}
	w.close("mcptt-Params", "mcpttinfo")
	return Part{Type: TypeInfo, Data: w.Bytes()}
}

func (p param) value() string {
	if p.flag != nil {
		return p.flag.text()
	}
	return *p.text
}

func (w *writer) param(p param) {
	value := p.value()
	if p.wrapper == bare || value == "" {
		w.leaf(p.name, value)
		return
	}
	w.open(p.name, "type", "Normal")
	w.leaf(p.wrapper, value)
	w.close(p.name)
}
