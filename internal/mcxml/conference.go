package mcxml

import "strconv"

// Conference says who is in a call (RFC 4575, TS 24.379 clause 6.3.3.4).
type Conference struct {
	Entity  string // the group
	Version uint32
	Partial bool // it adds to the document before
	Users   []Participant
}

// Participant is a user, with the contact of each device that is connected.
type Participant struct {
	ID        string
	Endpoints []string
}

// Part returns the conference-info body.
func (c Conference) Part() Part {
	state := "full"
	if c.Partial {
		state = "partial"
	}
	w := newWriter()
	w.open("conference-info", "xmlns", "urn:ietf:params:xml:ns:conference-info",
		"entity", c.Entity, "state", state, "version", strconv.FormatUint(uint64(c.Version), 10))
	w.open("users", "state", state)
	for _, user := range c.Users {
		w.open("user", "entity", user.ID)
		for _, endpoint := range user.Endpoints {
			w.open("endpoint", "entity", endpoint)
			w.leaf("status", "connected")
			w.close("endpoint")
		}
		w.close("user")
	}
	w.close("users", "conference-info")
	return Part{Type: TypeConference, Data: w.Bytes()}
}
