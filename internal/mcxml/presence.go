package mcxml

import "slices"

const (
	affiliationSpace = "urn:3gpp:ns:mcpttPresInfo:1.0"
	aliasSpace       = "urn:3gpp:ns:mcpttPresInfoFA:1.0"
)

// Presence is affiliation in a PIDF body (TS 24.379 clause 9.3.1). Between a
// client and its server the entity is a user, each tuple is a client, and the
// affiliations name groups. Between servers the entity is a group, each tuple
// is a user, and the affiliations name clients.
type Presence struct {
	Entity string
	Tuples []Tuple
	PID    string // ties a NOTIFY to the PUBLISH that caused it
	// Aliases is set by ParsePresence when the body is about functional
	// aliases, which share the event package.
	Aliases bool
}

// Tuple holds the affiliations of one client or one user.
type Tuple struct {
	ID           string
	Affiliations []Affiliation
}

// Affiliation names a group or a client.
type Affiliation struct {
	Group, Client string
	Status        AffiliationStatus
}

// AffiliationStatus is how far an affiliation has come. A PUBLISH has none.
type AffiliationStatus string

// The states of an affiliation.
const (
	Affiliating   AffiliationStatus = "affiliating"
	Affiliated    AffiliationStatus = "affiliated"
	Deaffiliating AffiliationStatus = "deaffiliating"
)

// ParsePresence reads a PIDF body.
func ParsePresence(data []byte) (Presence, error) {
	root, err := parse(data, "presence")
	if err != nil {
		return Presence{}, err
	}
	var r reader
	p := Presence{
		Entity:  r.id("the entity", root.attr("entity")),
		PID:     r.id("<p-id>", root.child("p-id", affiliationSpace).text()),
		Aliases: root.uses(aliasSpace),
	}
	for _, element := range root.all("tuple") {
		tuple := Tuple{ID: r.id("a tuple's id", element.attr("id"))}
		for _, a := range element.child("status").all("affiliation", affiliationSpace) {
			tuple.Affiliations = append(tuple.Affiliations, Affiliation{
				Group:  r.id("a group", a.attr("group")),
				Client: r.id("a client", a.attr("client")),
				Status: AffiliationStatus(a.attr("status")),
			})
		}
		p.Tuples = append(p.Tuples, tuple)
	}
	return p, r.err
}

func (n *node) uses(space string) bool {
	return n.name.Space == space || slices.ContainsFunc(n.children, func(c *node) bool { return c.uses(space) })
}

// Part returns the PIDF body.
func (p Presence) Part() Part {
	w := newWriter()
	w.open("presence", "xmlns", "urn:ietf:params:xml:ns:pidf", "xmlns:mcpttPI10", affiliationSpace, "entity", p.Entity)
	for _, tuple := range p.Tuples {
		w.open("tuple", "id", tuple.ID)
		w.open("status")
		for _, a := range tuple.Affiliations {
			w.open("mcpttPI10:affiliation", "group", a.Group, "client", a.Client, "status", string(a.Status))
			w.close("mcpttPI10:affiliation")
		}
		w.close("status", "tuple")
	}
	w.leaf("mcpttPI10:p-id", p.PID)
	w.close("presence")
	return Part{TypePresence, w.Bytes()}
}
